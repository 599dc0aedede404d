"""Settles a model's graph, from which `conditionals` goes on to the form of each conditional."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jdentree.factors.learner import Learner
from jdentree.fitting.blanks import plan_blanks
from jdentree.fitting.conditionals import plan_columns
from jdentree.fitting.job import Job, job_for
from jdentree.fitting.mixture import clusters_of
from jdentree.fitting.plan import Plan, Searched
from jdentree.fitting.rules.finder import Finder
from jdentree.fitting.search.blanks import BlankPattern
from jdentree.fitting.search.climb import Arcs, arcs_of, not_forbidden
from jdentree.fitting.search.keys import FIRST_LEVELS, keys_of
from jdentree.fitting.search.ordering import Ranked
from jdentree.fitting.search.settings import Search
from jdentree.fitting.search.tier import Move
from jdentree.fitting.search.trend_order import reorder
from jdentree.fitting.times import for_trees, graph_with_readings, time_first, with_readings, without_readings
from jdentree.inference.copula import MOST_COLUMNS, Copula
from jdentree.model import Step
from jdentree.runtime.graphs import Graph, Scope, topological_order
from jdentree.tables.columns import Columns
from jdentree.trees.axes import parent_axes
from jdentree.trees.dataset import Dataset

_PLAIN_ROUNDS = 1  # before trends have their say in the order
_WIDE = 250  # columns; in a wider table plain trees are too slow to order them


def _late_last(graph: Graph, order: list[int], rank: np.ndarray) -> list[int]:
    """An `order` of the graph, sorted by rank, as far as its arcs allow."""
    rank = rank.copy()
    for child in order:
        rank[child] = rank[[child, *graph[child]]].max()
    return sorted(order, key=rank.__getitem__)


def _search_graph(job: Job, rank: np.ndarray, children: list[int]) -> Searched:
    """Climbs with plain trees. If the learner takes trends, they reorder the result of a short climb."""
    climb, rounds = job.climb(children), job.search.max_rounds
    if not job.loose_trends or not rounds:
        graph, steps = climb.run(rounds)
        return Searched(graph, graph, _late_last(graph, topological_order(graph), rank), steps)
    graph, steps = climb.run(min(rounds, _PLAIN_ROUNDS) * (len(job.columns) <= _WIDE))
    moves = [
        Move("add", j, j, None, (Scope(j, own),)) for j, own in enumerate(graph) if own != job.required[j]
    ]
    job.tiers.compare.learn(moves, job.required)
    for move in moves:
        climb.options[move.child][graph[move.child]] = max(job.tiers.compare.gain(move, job.required)[0], 0)
    trees = Ranked(climb.options)
    order = reorder(
        job.design, keys_of(job.dataset.cube), trees, topological_order(graph), job.allowed, job.prices
    )
    return Searched(graph, trees.graph(order), _late_last(trees.graph(order), order, rank), steps)


def _last_steps(
    steps: tuple[Step, ...], searched: Graph, scopes: list[Scope], columns: Columns
) -> tuple[Step, ...]:
    """The arcs that went and came once trends had their say, as one more round."""
    number, names = steps[-1].round + 1 if steps else 1, columns.names
    return tuple(
        Step(number, move, names[j], names[child], None, None, None, None, True)
        for child, parents in scopes
        for move, own in (
            ("remove", {*searched[child]} - {*parents}),
            ("add", {*parents} - {*searched[child]}),
        )
        for j in sorted(own)
    )


def _finder(job: Job, recorded: Dataset, allowed: Arcs, fixed: bool) -> Finder | None:
    """What finds the rules along these arcs, if the learner takes any."""
    if not job.on_trends or not allowed.any():
        return None
    most = None if fixed else job.search.max_parents
    return Finder(recorded, without_readings(job.columns, allowed), job.required, most)


class _Skeleton(NamedTuple):
    """The graph before rules and trends have taken parents of their own."""

    parents: Graph  # of each column's plain tree
    order: list[int]  # of the columns, with parents before children
    free: Arcs  # that rules and trends may add
    finder: Finder | None  # of rules


def _ranks(dataset: Dataset, pattern: BlankPattern, is_given: np.ndarray, paper: bool) -> np.ndarray:
    """Columns of a lower rank come first: the given ones, and then keys among those with like blanks."""
    is_key = (dataset.cube.levels[: len(is_given)] > FIRST_LEVELS) & (not paper)
    return pattern.rank - is_given - is_key / 2


def _learned_skeleton(
    job: Job, recorded: Dataset, rank: np.ndarray, children: list[int], searched: Searched | None
) -> tuple[_Skeleton, Searched]:
    """Equations are found before the search, since a total must follow its parts."""
    adding = job.allowed & job.adds_parents(job.search.max_rounds > 0)
    if finder := _finder(job, recorded, adding, fixed=False):
        job.allowed = finder.narrowed(job.allowed)
    searched = searched or _search_graph(job, rank, children)
    order = finder.reordered(searched.order) if finder else searched.order
    position = np.argsort(order)
    is_before = position[:, None] < position[None]
    parents = tuple(tuple(i for i in own if is_before[i, j]) for j, own in enumerate(searched.plain))
    return _Skeleton(parents, order, adding & is_before, finder), searched


def _stated_skeleton(job: Job, recorded: Dataset, rank: np.ndarray, graph: Graph) -> _Skeleton:
    """Rules and trends keep to the arcs that the user has stated."""
    graph = graph_with_readings(job.dataset, graph)
    arcs = arcs_of(graph)
    order = _late_last(graph, topological_order(graph), rank)
    return _Skeleton(graph, order, arcs, _finder(job, recorded, arcs, fixed=True))


def plan_network(
    dataset: Dataset,
    learner: Learner,
    search: Search,
    graph: Graph | None,
    recorded: Dataset,
    searched: Searched | None = None,
    given: tuple[int, ...] = (),
) -> Plan:
    """The plan of a network, on the stated `graph` or on one that it learns.

    `recorded` has the same rows with all their blanks, of which `dataset` may have some filled.
    If the table has been `searched` before, its order stays. The `given` columns come first and get no
    conditional. As for a conditional's inputs, their blanks always tell, and have no indicators.
    """
    columns, size = dataset.columns, len(dataset.columns)
    is_given, cube = np.isin(range(size), given), recorded.cube
    children = np.flatnonzero(~is_given).tolist()
    pattern = BlankPattern(columns, replace(cube, present=cube.present | is_given[:, None]))

    def tells(parent: int, child: int) -> bool:
        """The columns that trends add have no blanks of their own."""
        return max(parent, child) < size and (parent in given or pattern.informs(parent, child))

    # The arcs that may be added: those that the user allows, from columns of no later rank
    allowed = not_forbidden(search, columns) & ~is_given
    rank = _ranks(dataset, pattern, is_given, learner.paper)
    allowed, rank = time_first(columns, allowed, rank, is_given)
    allowed = with_readings(dataset, allowed) if graph is None else allowed
    in_order = (rank[:, None] <= rank) | ((pattern.rank[:, None] <= pattern.rank) & ~allowed.T)
    job = job_for(learner)(dataset, learner, search, allowed & in_order, tells)

    # The graph
    if graph is None:
        skeleton, searched = _learned_skeleton(job, recorded, rank, children, searched)
    else:
        skeleton = _stated_skeleton(job, recorded, rank, graph)
        allowed = skeleton.free  # which bounds the parents of the blanks too
    parents, order, free, finder = skeleton

    # Rules and trends
    ruled = finder.ruled(order, without_readings(columns, free)) if finder else []
    scopes = [Scope(j, parents[j]) for j in children]
    planned, ruled, scopes = plan_columns(job, ruled, recorded, scopes, free, fixed=graph is not None)
    steps = searched.steps if searched else ()
    if searched and (job.loose_trends or ruled):
        steps += _last_steps(steps, searched.graph, scopes, columns)

    # What inference needs beside the conditionals
    found = dict(scopes)
    blanks = plan_blanks(recorded, pattern, tuple(found.get(j, ()) for j in range(size)), order, allowed, job)
    copula = Copula.fit(dataset.cube, range(size)) if size <= MOST_COLUMNS else None
    return Plan(planned, ruled, copula, searched, steps, blanks, clusters_of(dataset))


def plan_last_column(dataset: Dataset, learner: Learner, search: Search) -> Plan:
    """The plan of a conditional. It is asked about rows with blanks too, so every blank tells."""
    child, allowed = len(dataset.columns) - 1, with_readings(dataset, not_forbidden(search, dataset.columns))
    job = job_for(learner)(dataset, learner, search, allowed, lambda parent, child: True)
    parents = tuple(np.flatnonzero(allowed[:, child]).tolist())
    if choose := len(for_trees(job.columns, parents)) > job.cap:
        parents = job.climb([child]).run(search.max_rounds)[0][child]
    free = allowed & job.adds_parents(search.max_rounds > 0 or not choose)
    free[:, :child] = False
    fixed = not job.adds_parents(choose)
    finder = _finder(job, dataset, free, fixed)
    ruled = finder.ruled(range(child + 1), without_readings(job.columns, free)) if finder else []
    planned, ruled, (scope,) = plan_columns(job, ruled, dataset, [Scope(child, parents)], free, fixed)
    return Plan(planned, ruled, Copula.fit(dataset.cube, parent_axes(dataset.columns, scope.parents)))
