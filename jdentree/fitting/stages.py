"""A fit has two stages: a plan from a sample of the rows, and then trees from all of them."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from jdentree.conditional import Conditional
from jdentree.factors.learner import Learner
from jdentree.factors.registry import KINDS
from jdentree.fitting.growing import grow
from jdentree.fitting.incomplete import by_lines, by_network, scattered, without_routes
from jdentree.fitting.plan import SAMPLE_ROWS, Searched, sample_of
from jdentree.fitting.search.climb import required_graph
from jdentree.fitting.search.settings import Search
from jdentree.fitting.structure import plan_last_column, plan_network
from jdentree.fitting.times import Timed, may_be_time
from jdentree.network import Network
from jdentree.runtime.graphs import Graph
from jdentree.runtime.hosts import ALONE
from jdentree.tables.columns import MAX_CELLS
from jdentree.tables.row_weights import RowWeights
from jdentree.trees.trainer import Trainer

# Cells. A larger table has evidence enough, and is slow to fill.
_REFILLED, _REFILLED_FOR_TREES = 500_000, 15_000


def _limits(trainer: Trainer, learner: Learner, search: Search) -> tuple[Learner, int | None]:
    """The learner as far as the table has room for it, and the rows of its sample; None for all."""
    if (
        4 * max(trainer.hosts.gather(trainer.encoded.size)) > MAX_CELLS
    ):  # a trend adds two columns for each of the table's
        learner = replace(learner, trend=False, leaf=KINDS[learner.kind].family(learner))
    whole = learner.paper and not trainer.hosts.several
    return learner, None if whole else max(SAMPLE_ROWS, search.compare_rows)


def _timed(
    trainer: Trainer, rows: int | None, at: int, given: Sequence[int], stated: Graph, complete: bool
) -> Timed | None:
    """The readings of the table's times. If the `stated` arcs are `complete`, those of all their parents."""
    if not any(map(may_be_time, trainer.columns[:at])):
        return None
    if complete:
        return Timed.of(sample_of(trainer, rows)[0], at, set(chain(*stated)), range(at))
    return Timed.of(sample_of(trainer, rows)[0], at, given, [j for j, own in enumerate(stated) if own])


def _network(
    trainer: Trainer, learner: Learner, search: Search, graph: Graph | None, recorded: Trainer,
    searched: Searched | None, given: tuple[int, ...],
) -> tuple[Network, Searched | None]:  # fmt: skip
    learner, rows = _limits(trainer, learner, search)
    stated, own = graph or required_graph(search, trainer.columns), given
    if timed := _timed(recorded, rows, len(stated), given, stated, graph is not None):
        same, trainer, own = recorded is trainer, timed.extended(trainer), given + timed.added
        recorded = trainer if same else timed.extended(recorded)
    sample, seen = sample_of(trainer, rows)
    blank = sample if recorded is trainer else sample_of(recorded, rows)[0]
    plan = trainer.hosts.once(lambda: plan_network(sample, learner, search, graph, blank, searched, own))
    parts = grow(plan, trainer, learner, seen, recorded)
    parts = replace(timed.folded(parts, sample, stated) if timed else parts, graph_given=graph is not None)
    return Network(parts.with_given(given)), plan.searched


def _to_fill(trainer: Trainer, given: tuple[int, ...]) -> list[int]:
    return [j for j in scattered(trainer) if j not in given]


def _filled_share(trainer: Trainer, given: tuple[int, ...]) -> tuple[Trainer, Trainer]:
    """One host's rows with their gaps filled, and as recorded. Lines also read the sample of all hosts."""
    hosts, count = trainer.hosts, len(trainer.encoded)
    sample = sample_of(trainer, SAMPLE_ROWS)[0]
    if not (gappy := hosts.once(lambda: _to_fill(sample, given))):
        return trainer, trainer
    recorded, encoded = without_routes(trainer, gappy), np.concatenate([trainer.encoded, sample.encoded])
    weights = RowWeights.of(np.concatenate([trainer.row_weights.each, sample.row_weights.each]))
    both = by_lines(replace(recorded, encoded=encoded, row_weights=weights, hosts=ALONE), gappy)
    assert both.guessed is not None
    return replace(recorded, encoded=both.encoded[:count], guessed=both.guessed[:count]), recorded


def fit_network(
    trainer: Trainer, learner: Learner, search: Search, graph: Graph | None, given: tuple[int, ...] = ()
) -> Network:
    """Gaps are filled by lines. Where it is worth a second fit, a network of single trees fills them anew."""
    if trainer.hosts.several and not learner.paper:
        filled, recorded = _filled_share(trainer, given)
        return _network(filled, learner, search, graph, recorded, None, given)[0]
    if learner.paper or not (gappy := _to_fill(trainer, given)):
        return _network(trainer, learner, search, graph, trainer, None, given)[0]
    recorded, searched, tree = without_routes(trainer, gappy), None, KINDS[learner.kind].tree.name
    filled = by_lines(recorded, gappy)
    small = trainer.encoded.size <= (_REFILLED_FOR_TREES if tree == learner.kind else _REFILLED)
    if small and trainer.cube.present[list(given)].all():  # a blank that is given cannot be integrated out
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            net, searched = _network(
                filled, replace(learner, kind=tree, effort=1.0), search, graph, recorded, None, given
            )
            filled = by_network(net, recorded, gappy)
    elif tree != learner.kind:  # experts cannot leave out guessed cells
        recorded = filled = trainer
    return _network(filled, learner, search, graph, recorded, searched, given)[0]


def fit_last_column(trainer: Trainer, learner: Learner, search: Search) -> Conditional:
    learner, rows = _limits(trainer, learner, search)
    inputs, stated = range(len(trainer.columns) - 1), required_graph(search, trainer.columns)
    if timed := _timed(trainer, rows, len(inputs), inputs, stated, False):
        trainer = timed.extended(trainer)
    sample, seen = sample_of(trainer, rows)
    plan = trainer.hosts.once(lambda: plan_last_column(sample, learner, search))
    parts = grow(plan, trainer, learner, seen, trainer)
    return Conditional(timed.folded(parts, sample, stated) if timed else parts)
