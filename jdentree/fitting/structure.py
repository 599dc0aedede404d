"""Settles a model's graph, and the form of each conditional."""

from dataclasses import replace

import numpy as np

from jdentree.factors.learner import Learner
from jdentree.fitting.blanks import plan_blanks
from jdentree.fitting.centres import centres_of
from jdentree.fitting.job import Job, job_for
from jdentree.fitting.on_trends import OnTrends
from jdentree.fitting.plan import Plan, Planned, Searched
from jdentree.fitting.search.blanks import BlankPattern
from jdentree.fitting.search.climb import Arcs, not_forbidden
from jdentree.fitting.search.ordering import Ranked
from jdentree.fitting.search.settings import Search
from jdentree.fitting.search.tier import Move
from jdentree.fitting.search.trend_order import reorder
from jdentree.inference.copula import MOST_COLUMNS, Copula
from jdentree.model import Step
from jdentree.runtime.graphs import Graph, Scope, topological_order
from jdentree.tables.columns import Columns
from jdentree.trees.axes import parent_axes
from jdentree.trees.trainer import Trainer

_PLAIN_ROUNDS = 1  # before trends have their say in the order
_WIDE = 250  # columns; in a wider table plain trees are too slow to order them


def _late_last(graph: Graph, order: list[int], rank: np.ndarray) -> list[int]:
    """An `order` of the graph, sorted by rank, as far as its arcs allow."""
    rank = rank.copy()
    for child in order:
        rank[child] = rank[[child, *graph[child]]].max()
    return sorted(order, key=rank.__getitem__)


def _search_graph(job: Job, rank: np.ndarray, children: list[int]) -> Searched:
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
    order = reorder(job.design, trees, topological_order(graph), job.allowed, job.prices)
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


def _plan_scopes(job: Job, scopes: list[Scope], free: Arcs, given: bool) -> list[Planned]:
    """Trends and ensembles also take parents from the columns that are `free` for each scope."""
    found = []
    if job.on_trends:
        trends = OnTrends(job, scopes, free, given)
        trends.climb()
        found = trends.winners()
        done = {one.scope.child for one in found}
        scopes = [Scope(child, parents) for child, parents in trends.plain.items() if child not in done]
    if scopes:
        found += job.planned(scopes, None if given else free)
    return sorted(found, key=lambda one: one.scope)


def plan_network(
    trainer: Trainer,
    learner: Learner,
    search: Search,
    graph: Graph | None,
    recorded: Trainer,
    searched: Searched | None = None,
    given: tuple[int, ...] = (),
) -> Plan:
    """`recorded` has the same rows with all their blanks, of which `trainer` may have some filled.

    If the table has been `searched` before, its order stays. The `given` columns come first and get no
    conditional. As for a conditional's inputs, their blanks always tell, and have no indicators.
    """
    columns, size = trainer.columns, len(trainer.columns)
    is_given, cube = np.isin(range(size), given), recorded.cube
    pattern = BlankPattern(columns, replace(cube, present=cube.present | is_given[:, None]))
    allowed, children = not_forbidden(search, columns) & ~is_given, np.flatnonzero(~is_given).tolist()
    rank = pattern.rank - is_given

    def tells(parent: int, child: int) -> bool:
        """The columns that trends add have no blanks of their own."""
        return max(parent, child) < size and (parent in given or pattern.informs(parent, child))

    job = job_for(learner)(trainer, learner, search, allowed & pattern.allowed, tells)
    steps: tuple[Step, ...] = ()
    if graph is None:
        _, plain, order, steps = searched = searched or _search_graph(job, rank, children)
        position = np.argsort(order)
        free = job.allowed & (position[:, None] < position[None]) & job.adds_parents(search.max_rounds > 0)
    else:  # it bounds the parents of the blanks too
        plain, order = graph, _late_last(graph, topological_order(graph), rank)
        free = allowed = np.array([np.isin(range(size), own) for own in graph]).T
    planned = _plan_scopes(job, [Scope(j, plain[j]) for j in children], free, graph is not None)
    scopes = [one.scope for one in planned]
    if searched and job.loose_trends:
        steps += _last_steps(steps, searched.graph, scopes, columns)
    found = dict(scopes)
    blanks = plan_blanks(recorded, pattern, tuple(found.get(j, ()) for j in range(size)), order, allowed, job)
    copula = Copula.fit(trainer.cube, range(size)) if size <= MOST_COLUMNS else None
    return Plan(planned, copula, searched, steps, blanks, centres_of(trainer))


def plan_last_column(trainer: Trainer, learner: Learner, search: Search) -> Plan:
    """A conditional is asked about rows with blanks too, so every blank tells."""
    child, allowed = len(trainer.columns) - 1, not_forbidden(search, trainer.columns)
    job = job_for(learner)(trainer, learner, search, allowed, lambda parent, child: True)
    parents = tuple(np.flatnonzero(allowed[:, child]).tolist())
    if choose := len(parents) > job.cap:
        parents = job.climb([child]).run(search.max_rounds)[0][child]
    free = allowed & job.adds_parents(search.max_rounds > 0 or not choose)
    free[:, :child] = False
    planned = _plan_scopes(job, [Scope(child, parents)], free, not job.adds_parents(choose))
    return Plan(planned, Copula.fit(trainer.cube, parent_axes(trainer.columns, planned[0].scope.parents)))
