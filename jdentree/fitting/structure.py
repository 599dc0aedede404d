"""Settles a model's graph, and fits a factor for each of its scopes."""

import numpy as np

from jdentree.conditional import Conditional
from jdentree.factors.factor import Factor
from jdentree.factors.learner import Learner
from jdentree.fitting.blanks import fit_blanks
from jdentree.fitting.centres import centres_of
from jdentree.fitting.job import Job, job_for
from jdentree.fitting.on_trends import OnTrends
from jdentree.fitting.search.blanks import BlankPattern
from jdentree.fitting.search.climb import Arcs, not_forbidden
from jdentree.fitting.search.ordering import Ranked
from jdentree.fitting.search.settings import Search
from jdentree.fitting.search.trend_order import reorder
from jdentree.inference.copula import MOST_COLUMNS, Copula
from jdentree.model import Parts, Step
from jdentree.network import Network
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


def _search_graph(job: Job, rank: np.ndarray) -> tuple[Graph, Graph, list[int], tuple[Step, ...]]:
    """The graph that the steps lead to, the plain trees to go on from, their order, and the steps."""
    climb, rounds = job.climb(range(len(job.columns))), job.search.max_rounds
    if not job.loose_trends or not rounds:
        graph, steps = climb.run(rounds)
        return graph, graph, _late_last(graph, topological_order(graph), rank), steps
    graph, steps = climb.run(min(rounds, _PLAIN_ROUNDS) * (len(job.columns) <= _WIDE))
    changed = [child for child, parents in enumerate(graph) if parents != job.required[child]]
    scores = job.tiers.compare.scores([Scope(j, own[j]) for j in changed for own in (graph, job.required)])
    for child, own, base in zip(changed, scores[::2], scores[1::2], strict=True):
        gain = job.trainer.weights(child, len(own)).mean(np.nan_to_num(own - base))
        climb.options[child][graph[child]] = float(gain)
    trees = Ranked(climb.options)
    order = reorder(job.design, trees, topological_order(graph), job.allowed, job.prices)
    return graph, trees.graph(order), _late_last(trees.graph(order), order, rank), steps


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


def _fit_scopes(job: Job, scopes: list[Scope], free: Arcs, given: bool) -> tuple[list[Scope], list[Factor]]:
    """Trends and ensembles also take parents from the columns that are `free` for each scope."""
    found = []
    if job.on_trends:
        trends = OnTrends(job, scopes, free, given)
        trends.climb()
        found = trends.winners()
        done = {scope.child for scope, _ in found}
        scopes = [Scope(child, parents) for child, parents in trends.plain.items() if child not in done]
    if scopes:
        found += job.factors(scopes, None if given else free)
    found.sort(key=lambda pair: pair[0])
    return [scope for scope, _ in found], [factor for _, factor in found]


def fit_network(
    trainer: Trainer, learner: Learner, search: Search, graph: Graph | None, recorded: Trainer
) -> Network:
    """`recorded` has the same rows with all their blanks, of which `trainer` may have some filled."""
    columns, size = trainer.columns, len(trainer.columns)
    pattern, allowed = BlankPattern(columns, recorded.cube), not_forbidden(search, columns)

    def tells(parent: int, child: int) -> bool:
        """The columns that trends add have no blanks of their own."""
        return max(parent, child) < size and pattern.informs(parent, child)

    job = job_for(learner)(trainer, learner, search, allowed & pattern.allowed, tells)
    steps: tuple[Step, ...] = ()
    if graph is None:
        searched, plain, order, steps = _search_graph(job, pattern.rank)
        position = np.argsort(order)
        free = job.allowed & (position[:, None] < position[None]) & job.adds_parents(search.max_rounds > 0)
    else:  # it bounds the parents of the blanks too
        plain, order = graph, _late_last(graph, topological_order(graph), pattern.rank)
        free = allowed = np.array([np.isin(range(size), own) for own in graph]).T
    scopes, factors = _fit_scopes(job, [Scope(*scope) for scope in enumerate(plain)], free, graph is not None)
    if graph is None and job.loose_trends:
        steps += _last_steps(steps, searched, scopes, columns)
    blanks = fit_blanks(recorded, pattern, tuple(scope.parents for scope in scopes), order, allowed, job.cap)
    copula = Copula.fit(trainer.cube, range(size)) if size <= MOST_COLUMNS else None
    centres = centres_of(trainer)
    return Network(
        Parts.of(columns, scopes, factors, blanks=blanks, steps=steps, copula=copula, centres=centres)
    )


def fit_last_column(trainer: Trainer, learner: Learner, search: Search) -> Conditional:
    """A conditional is asked about rows with blanks too, so every blank tells."""
    child, allowed = len(trainer.columns) - 1, not_forbidden(search, trainer.columns)
    job = job_for(learner)(trainer, learner, search, allowed, lambda parent, child: True)
    parents = tuple(np.flatnonzero(allowed[:, child]).tolist())
    if choose := len(parents) > job.cap:
        parents = job.climb([child]).run(search.max_rounds)[0][child]
    free = allowed & job.adds_parents(search.max_rounds > 0 or not choose)
    free[:, :child] = False
    scopes, factors = _fit_scopes(job, [Scope(child, parents)], free, not job.adds_parents(choose))
    copula = Copula.fit(trainer.cube, parent_axes(trainer.columns, scopes[0].parents))
    return Conditional(Parts.of(trainer.columns, scopes, factors, copula=copula))
