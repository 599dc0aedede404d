"""Gives each column a tree on a trend or a plain tree, whichever held-out rows favour."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from jdentree.factors.factor import Factor
from jdentree.factors.learner import Learner
from jdentree.factors.on_trend import unit_column, with_trend
from jdentree.factors.registry import KINDS, format_of
from jdentree.fitting.job import Job
from jdentree.fitting.search.climb import Arcs, Cap, Climb, Tiers
from jdentree.fitting.search.tier import LEAST_ROWS
from jdentree.fitting.trends.design import Design
from jdentree.fitting.trends.exact import exact_trend
from jdentree.fitting.trends.labels import label_factors, labels_trend
from jdentree.fitting.trends.numbers import numbers_trend, remainder
from jdentree.fitting.trends.trend import Trend
from jdentree.maps.trends import TREND
from jdentree.runtime.arrays import Arrays
from jdentree.runtime.graphs import Graph, Scope
from jdentree.runtime.workers import in_threads
from jdentree.tables.column import Continuous
from jdentree.trees.axes import parent_axes
from jdentree.trees.boxes import LEAF
from jdentree.trees.cube import shuffle

_ROUNDS = 3
_WORST = 20.0  # nats that one row may count against a trend
_FAR = 0.03  # nats per row
_LABEL_PARENTS = 40
_CLASSIFIER = "cart"


def _trend_of(job: Job, design: Design, free: Arcs, child: int) -> Trend | None:
    prices = job.prices._replace(most_parents=job.prices.most_parents - len(job.required[child]))
    free = free[:, child]
    if design.weights_of(child).size < LEAST_ROWS or not free.any() or prices.most_parents < 1:
        return None
    if (exact := exact_trend(design, child, free, prices)) or not job.loose_trends:
        return exact
    if isinstance(job.columns[child], Continuous):
        return numbers_trend(design, child, free, prices)
    most = _LABEL_PARENTS if job.search.max_parents is None else prices.most_parents
    return labels_trend(design, child, free, prices._replace(most_parents=most, least_gain=2e-4, margin=1.0))


class OnTrends:
    """`free` says which columns each one may read. If the graph is `given`, its parents stay as they are."""

    def __init__(self, job: Job, scopes: Sequence[Scope], free: Arcs, given: bool) -> None:
        self._job, self._free, self._given, self.plain = job, free, given, dict(scopes)
        found = in_threads(partial(_trend_of, job, job.design, free), list(self.plain))
        self._trends = {child: trend for child, trend in zip(self.plain, found, strict=True) if trend}
        numbers = [child for child, trend in self._trends.items() if trend.link]
        # The trainer gains two columns for each: what its trend leaves of it, and then the trend itself.
        self._rest = {child: len(job.columns) + 2 * i for i, child in enumerate(numbers)}
        self._trainer, self._jacobians = job.trainer, dict[int, np.ndarray]()
        if numbers:
            encoded = np.empty((len(job.trainer.encoded), len(job.columns) + 2 * len(numbers)), order="F")
            encoded[:, : len(job.columns)] = job.trainer.encoded
            order = shuffle(len(encoded), job.trainer.seed)
            for child, place in self._rest.items():
                rest, self._jacobians[child], axis = remainder(job.design, child, self._trends[child])
                if self._trends[child].exact:  # a row that lacks a parent would blur the line
                    needed = [j for j in self._trends[child].parents if not job.tells(j, child)]
                    rest[~job.trainer.cube.present[needed].all(axis=0)] = np.nan
                encoded[order, place], encoded[order, place + 1] = rest, axis
            more = map(unit_column, range(2 * len(numbers)))
            self._trainer = job.trainer.with_columns([*job.columns, *more], encoded)
        self._tiers = Tiers(*(tier.on(self._trainer) for tier in job.tiers))
        self._graph: Graph = tuple(self.plain.get(j, ()) for j in range(len(self._trainer.columns)))

    def _scope(self, child: int) -> Scope:
        return Scope(child, self._graph[child])

    def _leads(self) -> dict[int, float]:
        """The nats per row by which each tree on a trend is ahead of its column's plain tree."""
        children = [j for j in self._rest if not self._trends[j].exact]
        leads = dict.fromkeys(self._rest, np.inf)  # an exact line always stays
        found = self._tiers.compare.scores(
            [self._scope(j) for child in children for j in (child, self._rest[child])]
        )
        for child, plain, rest in zip(children, found[::2], found[1::2], strict=True):
            jacobian = self._jacobians[child][self._trainer.rows(child)][: len(rest)]
            leads[child] = self._mean(child, np.maximum(rest + jacobian - plain, -_WORST))
        return leads

    def _mean(self, child: int, leads: np.ndarray) -> float:
        counted = self._tiers.compare.counted(Scope(child, tuple(self._trends[child].parents)))[: len(leads)]
        leads, weights = self._tiers.compare.known(child, np.where(counted, leads, np.nan))
        return float(weights.mean(leads)) if weights.size >= LEAST_ROWS // 4 else -np.inf

    def climb(self) -> None:
        """Finds the parents of both trees. A plain one that is far behind from the start is left as it is."""
        job, size, count = self._job, len(self._graph), len(self._job.columns)
        allowed = np.zeros((size, size), bool)
        allowed[:count, :count] = self._free
        for child, place in self._rest.items():
            allowed[:count, place], allowed[place + 1, place] = self._free[:, child], True
            if job.search.max_parents is not None and not self._given:
                allowed[:count, place] &= np.isin(
                    range(count), [*self._trends[child].parents, *job.required[child]]
                )
            allowed[:, place] &= not self._trends[child].exact
        behind = {child for child, lead in self._leads().items() if lead > _FAR}
        plain = [] if self._given or not job.loose_trends else [j for j in self.plain if j not in behind]
        required, cap = job.required + ((),) * (size - count), Cap(job.cap, job.label_cap)
        climb = Climb(
            self._trainer, job.search, self._tiers, [*plain, *self._rest.values()], cap, allowed, required
        )
        self._graph, _ = climb.run(min(job.search.max_rounds, _ROUNDS), self._graph)
        self.plain = {child: self._graph[child] for child in self.plain}

    def _factor(self, child: int, kind: str, tree: Arrays, of_tree: Sequence[int]) -> tuple[Scope, Factor]:
        job, trend = self._job, self._trends[child]
        own = [j if j < len(job.columns) else TREND for j in parent_axes(self._trainer.columns, of_tree)]
        parents = {*trend.parents, *own, *job.required[child]} - {TREND}
        scope = Scope(child, self.plain[child] if self._given else tuple(sorted(parents)))
        arrays = with_trend(tree, trend.arrays(parent_axes(job.columns, scope.parents), own))
        family = job.kind.tree.family(job.learner)
        return scope, Factor.of(format_of(kind, True), arrays, family, job.learner.uniform_share)

    def _numbers(self) -> list[tuple[Scope, Factor]]:
        job, children = self._job, [child for child, lead in self._leads().items() if lead > 0]
        kind = job.kind.tree
        scopes = [self._scope(self._rest[child]) for child in children]
        trees = kind.fit(self._trainer, job.learner, scopes, scopes)
        fitted = zip(children, trees, scopes, strict=True)
        return [self._factor(child, kind.name, tree, scope.parents) for child, tree, scope in fitted]

    def _labels(self) -> Iterator[tuple[Scope, Factor]]:
        scopes = [self._scope(child) for child in self._trends if child not in self._rest]
        trees = KINDS[_CLASSIFIER].fit(self._trainer, Learner(_CLASSIFIER), scopes, scopes)
        for scope, tree, plain in zip(scopes, trees, self._tiers.compare.scores(scopes), strict=True):
            child, rows = scope.child, self._trainer.rows(scope.child)
            trend, y = self._trends[child], self._job.design.values[child][rows]
            most = self._job.search.max_parents
            region = self._trainer.regions(scope, tree["cells"], rows)
            fits = most is None or len({*trend.parents, *scope.parents}) <= most
            factors, scores = label_factors(
                trend, rows, y, region * fits, len(tree["probs"]), self._trainer.weights(child)
            )
            if self._mean(child, scores[: len(plain)] - plain) > 0:
                cells, parents = (
                    (tree["cells"], scope.parents) if len(factors) > 1 else (np.full(1, LEAF, np.int32), ())
                )
                yield self._factor(
                    child, _CLASSIFIER, {"cells": cells, "probs": factors.astype(np.float32)}, parents
                )

    def winners(self) -> list[tuple[Scope, Factor]]:
        """The columns that take their trend."""
        return [*self._numbers(), *self._labels()]
