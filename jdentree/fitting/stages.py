"""A fit has two stages: a plan from a sample of the rows, and then trees from all of them."""

import warnings
from dataclasses import replace

from jdentree.conditional import Conditional
from jdentree.factors.learner import Learner
from jdentree.factors.registry import KINDS
from jdentree.fitting.growing import grow
from jdentree.fitting.incomplete import by_lines, by_network, scattered, without_routes
from jdentree.fitting.plan import SAMPLE_ROWS, Searched, sample_of
from jdentree.fitting.search.settings import Search, is_by_trees
from jdentree.fitting.structure import plan_last_column, plan_network
from jdentree.network import Network
from jdentree.runtime.graphs import Graph
from jdentree.tables.columns import MAX_CELLS
from jdentree.trees.trainer import Trainer

# Cells. A larger table has evidence enough, and is slow to fill.
_REFILLED, _REFILLED_FOR_TREES = 500_000, 15_000


def _limits(trainer: Trainer, learner: Learner, search: Search) -> tuple[Learner, int | None]:
    """The learner as far as the table has room for it, and the rows of its sample; None for all."""
    if 4 * trainer.encoded.size > MAX_CELLS:  # a trend adds two columns for each of the table's
        learner = replace(learner, trend=False, leaf=KINDS[learner.kind].family(learner))
    return learner, None if is_by_trees(search, learner) else max(SAMPLE_ROWS, search.compare_rows)


def _network(
    trainer: Trainer, learner: Learner, search: Search, graph: Graph | None, recorded: Trainer,
    searched: Searched | None,
) -> tuple[Network, Searched | None]:  # fmt: skip
    learner, rows = _limits(trainer, learner, search)
    sample, seen = sample_of(trainer, rows)
    blank = sample if recorded is trainer else sample_of(recorded, rows)[0]
    plan = plan_network(sample, learner, search, graph, blank, searched)
    return Network(grow(plan, trainer, learner, seen, recorded)), plan.searched


def fit_network(trainer: Trainer, learner: Learner, search: Search, graph: Graph | None) -> Network:
    """Gaps are filled by lines. Where it is worth a second fit, a network of single trees fills them anew."""
    if learner.paper or not (gappy := scattered(trainer)):
        return _network(trainer, learner, search, graph, trainer, None)[0]
    recorded, searched, tree = without_routes(trainer, gappy), None, KINDS[learner.kind].tree.name
    filled = by_lines(recorded, gappy)
    if trainer.encoded.size <= (_REFILLED_FOR_TREES if tree == learner.kind else _REFILLED):
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            net, searched = _network(
                filled, replace(learner, kind=tree, effort=1.0), search, graph, recorded, None
            )
            filled = by_network(net, recorded, gappy)
    elif tree != learner.kind:  # experts cannot leave out guessed cells
        recorded = filled = trainer
    return _network(filled, learner, search, graph, recorded, searched)[0]


def fit_last_column(trainer: Trainer, learner: Learner, search: Search) -> Conditional:
    learner, rows = _limits(trainer, learner, search)
    sample, seen = sample_of(trainer, rows)
    return Conditional(grow(plan_last_column(sample, learner, search), trainer, learner, seen, trainer))
