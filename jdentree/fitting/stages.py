"""The stages of a fit, in order. Each reads the dataset, and some add columns to it.

| Stage | What it settles | Where |
|---|---|---|
| Schema and scales | Each column's type, and its map onto [0, 1] | `prepare` |
| Gaps | Stand-ins for scattered missing cells | `incomplete` |
| Times | What other columns may read of a time | `times` |
| Rules, graph and trends | A `Plan`, from a bounded sample of the rows | `structure` |
| Trees | Every conditional, from all the rows | `growing` |
"""

import warnings
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

from jdentree.conditional import Conditional
from jdentree.factors.learner import Learner
from jdentree.factors.registry import KINDS
from jdentree.fitting.growing import grow
from jdentree.fitting.incomplete import by_lines, by_network, scattered, share_by_lines, without_routes
from jdentree.fitting.plan import SAMPLE_ROWS, Searched, sample_of
from jdentree.fitting.search.climb import required_graph
from jdentree.fitting.search.settings import Search
from jdentree.fitting.structure import plan_last_column, plan_network
from jdentree.fitting.times import Timed, may_be_time
from jdentree.model import Parts
from jdentree.network import Network
from jdentree.runtime.graphs import Graph
from jdentree.tables.columns import MAX_CELLS
from jdentree.trees.trainer import Trainer

# Cells. A larger table has evidence enough, and is slow to fill.
_REFILLED, _REFILLED_FOR_TREES = 500_000, 15_000
_COLUMNS_EACH = 4  # the most that a fit makes of one: its trend adds two, and its blanks one


class Aim(NamedTuple):
    """The model that is asked for."""

    learner: Learner
    search: Search
    graph: Graph | None = None  # if the user has stated it
    given: tuple[int, ...] = ()  # the columns that are only read
    is_conditional: bool = False  # of the last column, given all others


class _Filled(NamedTuple):
    dataset: Trainer  # with stand-ins for some missing cells
    recorded: Trainer  # the same rows with all their blanks
    searched: Searched | None = None  # if filling them took a fit


def fit_network(trainer: Trainer, aim: Aim) -> Network:
    """The network of a dataset's columns."""
    filled = _fill_gaps(trainer, aim)
    return Network(_fit_parts(filled, aim)[0])


def fit_last_column(trainer: Trainer, learner: Learner, search: Search) -> Conditional:
    """The conditional of a dataset's last column. It will be asked about blanks too, so none is filled."""
    aim = Aim(learner, search, given=tuple(range(len(trainer.columns) - 1)), is_conditional=True)
    return Conditional(_fit_parts(_Filled(trainer, trainer), aim)[0])


def _fit_parts(filled: _Filled, aim: Aim) -> tuple[Parts, Searched | None]:
    """The stages from times to trees. Also gives what the search found."""
    (trainer, recorded, searched), search, graph = filled, aim.search, aim.graph
    learner, hosts = _within_room(trainer, aim.learner), trainer.hosts
    sample_rows = None if learner.paper and not hosts.several else max(SAMPLE_ROWS, search.compare_rows)

    # Times: their readings stand among the columns until the trees are grown.
    stated, given = graph or required_graph(search, trainer.columns), aim.given
    if timed := _read_times(recorded, sample_rows, aim, stated):
        trainer, given = timed.extended(trainer), given + timed.added
        recorded = trainer if recorded is filled.dataset else timed.extended(recorded)

    # Rules, graph and trends
    sample, seen = sample_of(trainer, sample_rows)
    if aim.is_conditional:
        plan = hosts.once(lambda: plan_last_column(sample, learner, search))
    else:
        with_blanks = sample if recorded is trainer else sample_of(recorded, sample_rows)[0]
        plan = hosts.once(lambda: plan_network(sample, learner, search, graph, with_blanks, searched, given))

    # Trees
    parts = grow(plan, trainer, learner, seen, recorded)
    parts = timed.folded(parts, sample, stated) if timed else parts
    if not aim.is_conditional:
        parts = replace(parts, graph_given=graph is not None).with_given(aim.given)
    return parts, plan.searched


def _within_room(trainer: Trainer, learner: Learner) -> Learner:
    """The learner, without trends if their columns would make the table too large to index."""
    if _COLUMNS_EACH * max(trainer.hosts.gather(trainer.encoded.size)) <= MAX_CELLS:
        return learner
    return replace(learner, trend=False, leaf=KINDS[learner.kind].family(learner))


def _read_times(trainer: Trainer, sample_rows: int | None, aim: Aim, stated: Graph) -> Timed | None:
    """The readings of the table's times, if any. A stated graph has those of all its parents."""
    inputs = len(trainer.columns) - aim.is_conditional
    if not any(map(may_be_time, trainer.columns[:inputs])):
        return None
    sample = sample_of(trainer, sample_rows)[0]
    if aim.graph is not None:
        return Timed.of(sample, inputs, set(chain(*stated)), range(inputs))
    return Timed.of(sample, inputs, aim.given, [j for j, parents in enumerate(stated) if parents])


def _fill_gaps(trainer: Trainer, aim: Aim) -> _Filled:
    """Gaps are filled by lines. Where it is worth a second fit, a network of single trees fills them anew."""
    learner, hosts = aim.learner, trainer.hosts
    if learner.paper:
        return _Filled(trainer, trainer)
    sample = sample_of(trainer, SAMPLE_ROWS)[0] if hosts.several else trainer
    gappy = hosts.once(lambda: [j for j in scattered(sample) if j not in aim.given])
    if not gappy:
        return _Filled(trainer, trainer)
    recorded = without_routes(trainer, gappy)
    if hosts.several:
        return _Filled(share_by_lines(recorded, sample, gappy), recorded)

    filled, tree = _Filled(by_lines(recorded, gappy), recorded), KINDS[learner.kind].tree.name
    is_small = trainer.encoded.size <= (_REFILLED_FOR_TREES if tree == learner.kind else _REFILLED)
    if is_small and trainer.cube.present[list(aim.given)].all():  # a given blank cannot be integrated out
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            parts, searched = _fit_parts(
                filled, aim._replace(learner=replace(learner, kind=tree, effort=1.0))
            )
            return _Filled(by_network(Network(parts), recorded, gappy), recorded, searched)
    return filled if tree == learner.kind else _Filled(trainer, trainer)  # experts cannot skip guessed cells
