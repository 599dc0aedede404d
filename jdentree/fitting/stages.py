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
from jdentree.trees.dataset import Dataset

# Cells. A larger table has evidence enough, and is slow to fill.
_REFILLED, _REFILLED_FOR_TREES = 500_000, 15_000
_TRACKS_EACH = 5  # of a column: a trend adds two, and blanks one to the column and one to its residual


class Aim(NamedTuple):
    """The model that is asked for."""

    learner: Learner
    search: Search
    graph: Graph | None = None  # if the user has stated it
    given: tuple[int, ...] = ()  # the columns that are only read
    is_conditional: bool = False  # of the last column, given all others


class _Filled(NamedTuple):
    dataset: Dataset  # with stand-ins for some missing cells
    recorded: Dataset  # the same rows with all their blanks
    searched: Searched | None = None  # if filling them took a fit


def fit_network(dataset: Dataset, aim: Aim) -> Network:
    """The network of a dataset's columns."""
    filled = _fill_gaps(dataset, aim)
    return Network(_fit_parts(filled, aim)[0])


def fit_last_column(dataset: Dataset, learner: Learner, search: Search) -> Conditional:
    """The conditional of a dataset's last column. It will be asked about blanks too, so none is filled."""
    aim = Aim(learner, search, given=tuple(range(len(dataset.columns) - 1)), is_conditional=True)
    return Conditional(_fit_parts(_Filled(dataset, dataset), aim)[0])


def _fit_parts(filled: _Filled, aim: Aim) -> tuple[Parts, Searched | None]:
    """The stages from times to trees. Also gives what the search found."""
    (dataset, recorded, searched), search, graph = filled, aim.search, aim.graph
    learner, hosts = _within_room(dataset, aim.learner), dataset.hosts
    sample_rows = None if learner.paper and not hosts.several else max(SAMPLE_ROWS, search.compare_rows)

    # Times: their readings stand among the columns until the trees are grown.
    stated, given = graph or required_graph(search, dataset.columns), aim.given
    if timed := _read_times(recorded, sample_rows, aim, stated):
        dataset, given = timed.extended(dataset), given + timed.added
        recorded = dataset if recorded is filled.dataset else timed.extended(recorded)

    # Rules, graph and trends
    sample, seen = sample_of(dataset, sample_rows)
    if aim.is_conditional:
        plan = hosts.once(lambda: plan_last_column(sample, learner, search))
    else:
        with_blanks = sample if recorded is dataset else sample_of(recorded, sample_rows)[0]
        plan = hosts.once(lambda: plan_network(sample, learner, search, graph, with_blanks, searched, given))

    # Trees
    parts = grow(plan, dataset, learner, seen, recorded)
    parts = timed.folded(parts, sample, stated) if timed else parts
    if not aim.is_conditional:
        parts = replace(parts, graph_given=graph is not None).with_given(aim.given)
    return parts, plan.searched


def _within_room(dataset: Dataset, learner: Learner) -> Learner:
    """The learner, without trends if their columns would make the table too large to index."""
    if _TRACKS_EACH * max(dataset.hosts.gather(dataset.encoded.size)) <= MAX_CELLS:
        return learner
    return replace(learner, trend=False, leaf=KINDS[learner.kind].family(learner))


def _read_times(dataset: Dataset, sample_rows: int | None, aim: Aim, stated: Graph) -> Timed | None:
    """The readings of the table's times, if any. A stated graph has those of all its parents."""
    inputs = len(dataset.columns) - aim.is_conditional
    if not any(map(may_be_time, dataset.columns[:inputs])):
        return None
    sample = sample_of(dataset, sample_rows)[0]
    if aim.graph is not None:
        return Timed.of(sample, inputs, set(chain(*stated)), range(inputs))
    return Timed.of(sample, inputs, aim.given, [j for j, parents in enumerate(stated) if parents])


def _fill_gaps(dataset: Dataset, aim: Aim) -> _Filled:
    """Gaps are filled by lines. Where it is worth a second fit, a network of single trees fills them anew."""
    learner, hosts = aim.learner, dataset.hosts
    if learner.paper:
        return _Filled(dataset, dataset)
    sample = sample_of(dataset, SAMPLE_ROWS)[0] if hosts.several else dataset
    gappy = hosts.once(lambda: [j for j in scattered(sample) if j not in aim.given])
    if not gappy:
        return _Filled(dataset, dataset)
    recorded = without_routes(dataset, gappy)
    if hosts.several:
        return _Filled(share_by_lines(recorded, sample, gappy), recorded)

    filled, tree = _Filled(by_lines(recorded, gappy), recorded), KINDS[learner.kind].tree.name
    is_small = dataset.encoded.size <= (_REFILLED_FOR_TREES if tree == learner.kind else _REFILLED)
    if is_small and dataset.cube.present[list(aim.given)].all():  # a given blank cannot be integrated out
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            parts, searched = _fit_parts(
                filled, aim._replace(learner=replace(learner, kind=tree, effort=1.0))
            )
            return _Filled(by_network(Network(parts), recorded, gappy), recorded, searched)
    return filled if tree == learner.kind else _Filled(dataset, dataset)  # experts cannot skip guessed cells
