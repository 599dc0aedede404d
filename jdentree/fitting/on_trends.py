"""Gives each column a tree on a trend or a plain tree, whichever is the better."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from jdentree.factors.learner import as_learner
from jdentree.factors.tree import MANY_LEVELS
from jdentree.fitting.growing import label_trees, with_remainders
from jdentree.fitting.job import Job
from jdentree.fitting.plan import Planned
from jdentree.fitting.search.climb import Arcs, Cap, Climb, Tiers
from jdentree.fitting.search.tier import LEAST_ROWS, Tier
from jdentree.fitting.trends.design import Design
from jdentree.fitting.trends.forecast import is_steep, trend_in_time
from jdentree.fitting.trends.labels import labels_trend
from jdentree.fitting.trends.trend import Trend
from jdentree.maps.trends import TREND
from jdentree.runtime.graphs import Graph, Scope
from jdentree.runtime.workers import in_threads
from jdentree.tables.column import Continuous

_WORST = 20.0  # nats that one row may count against a trend
_LEAST_LEAD = 0.005  # a grid's evidence pays for what a tree learns, and a left-out row's score does not
_DOUBT = 0.07  # times a plain tree's gain squared, since a grid saturates; real trees decide a closer race
_LEAST_DOUBT = 0.1
_LABEL_PARENTS = 40
# A label's trend works out every label's logit for each row that is scored, where a tree reads one number.
# So for each label, a term must gain the first of these nats per row, and the whole trend the second.
_LOGIT_TERM, _LOGIT = 1e-4, 0.003
_CHANCE = 3.0  # nats that the luckiest of many useless terms may gain, even on rows that are left out


def _trend_of(job: Job, design: Design, free: Arcs, child: int) -> Trend | None:
    prices = job.prices._replace(most_parents=job.prices.most_parents - len(job.required[child]))
    free = free[:, child]
    if design.weights_of(child).size < LEAST_ROWS or not free.any() or prices.most_parents < 1:
        return None
    if isinstance(job.columns[child], Continuous):
        return trend_in_time(design, child, free, prices, job.loose_trends)
    if not job.loose_trends:
        return None
    free = free & ~design.clocks
    most = _LABEL_PARENTS if job.search.max_parents is None else prices.most_parents
    least_gain = _LOGIT_TERM * int(job.dataset.cube.levels[child])
    prices = prices._replace(most_parents=most, least_gain=least_gain, margin=1.0)
    return labels_trend(design, child, free, prices)


class OnTrends:
    """`free` says which columns each one may read. If the graph is `fixed`, its parents stay as they are."""

    def __init__(self, job: Job, scopes: Sequence[Scope], free: Arcs, fixed: bool) -> None:
        self._job, self._free, self._fixed, self.plain = job, free, fixed, dict(scopes)
        found = in_threads(partial(_trend_of, job, job.design, free), list(self.plain))
        self._trends = {child: trend for child, trend in zip(self.plain, found, strict=True) if trend}
        numbers = {child: trend for child, trend in self._trends.items() if trend.link}
        self._rest = {child: len(job.columns) + 2 * i for i, child in enumerate(numbers)}
        self._seen = np.arange(len(job.dataset.encoded))
        self._dataset, self._jacobians = with_remainders(job.dataset, job.design, numbers, self._seen)
        self._counts = job.counts.on(self._dataset)
        self._trees = Tier(self._dataset, as_learner(job.search.compare), job.search.compare_rows, job.tells)
        self._graph: Graph = tuple(self.plain.get(j, ()) for j in range(len(self._dataset.columns)))

    def _scope(self, child: int) -> Scope:
        return Scope(child, self._graph[child])

    def _mean(self, child: int, values: np.ndarray) -> float:
        """Of the first rows that have the child, as far as they have its trend's parents too."""
        counted = self._trees.counted(Scope(child, tuple(self._trends[child].parents)))[: len(values)]
        values, weights = self._trees.known(child, np.where(counted, values, np.nan))
        return float(weights.mean(values)) if weights.size >= LEAST_ROWS // 4 else -np.inf

    def _leads(self) -> dict[int, float]:
        """The nats per row by which each tree on a trend is ahead of its column's plain tree."""
        children = [j for j in self._rest if not is_steep(self._job.design, self._trends[j])]
        leads, close = dict.fromkeys(self._rest, np.inf), []  # a steep line in time always stays
        jacobians = {j: self._jacobians[j][self._dataset.rows(j)] for j in children}
        gains = self._counts.gains([self._scope(j) for child in children for j in (child, self._rest[child])])
        for child, plain, rest in zip(children, gains[::2], gains[1::2], strict=True):
            rest += self._counts.unevenness(self._rest[child]) - self._counts.unevenness(child)
            jacobian = self._mean(child, np.maximum(jacobians[child], -_WORST))
            leads[child], doubt = rest + jacobian - plain - _LEAST_LEAD, _DOUBT * plain**2
            if doubt > max(abs(leads[child]), _LEAST_DOUBT):
                close.append(child)
        found = self._trees.scores([self._scope(j) for child in close for j in (child, self._rest[child])])
        for child, before, after in zip(close, found[::2], found[1::2], strict=True):
            leads[child] = self._mean(
                child, np.maximum(after + jacobians[child][: len(after)] - before, -_WORST)
            )
        return leads

    def climb(self) -> None:
        """Finds the parents of both trees."""
        job, size, count = self._job, len(self._graph), len(self._job.columns)
        allowed = np.zeros((size, size), bool)
        allowed[:count, :count] = self._free
        for child, place in self._rest.items():
            allowed[:count, place], allowed[place + 1, place] = self._free[:, child], True
            if job.search.max_parents is not None and not self._fixed:
                allowed[:count, place] &= np.isin(
                    range(count), [*self._trends[child].parents, *job.required[child]]
                )
            if job.design.clocks[list(self._trends[child].parents)].any():
                # Beside a line in time, an era and the prediction would only tell past days apart.
                allowed[[*np.flatnonzero(job.design.eras), place + 1], place] = False
        plain = [] if self._fixed or not job.loose_trends else list(self.plain)
        required, cap = job.required + ((),) * (size - count), Cap(job.cap, job.label_cap)
        children, tiers = [*plain, *self._rest.values()], Tiers(self._counts, self._counts)
        climb = Climb(self._dataset, job.search, tiers, children, cap, allowed, required)
        self._graph, _ = climb.run(job.search.max_rounds, self._graph)
        self.plain = {child: self._graph[child] for child in self.plain}

    def _planned(self, child: int, of_tree: Sequence[int]) -> Planned:
        job, trend = self._job, self._trends[child]
        core = tuple(j if j < len(job.columns) else TREND for j in of_tree)
        parents = {*trend.parents, *core, *job.required[child]} - {TREND}
        stated = self.plain[child] if self._fixed else ()  # which lacks a time, since no tree reads that
        return Planned(Scope(child, tuple(dict.fromkeys([*stated, *sorted(parents)]))), core, trend)

    def _labels(self) -> Iterator[Planned]:
        job, most = self._job, self._job.search.max_parents
        scopes = [self._scope(child) for child in self._trends if child not in self._rest]
        planned = [self._planned(*scope) for scope in scopes]
        if most is not None:
            planned = [
                one if len(one.scope.parents) <= most else self._planned(one.scope.child, ())
                for one in planned
            ]
        trees = label_trees(job.dataset, job.design, job.learner, planned, self._seen)
        learner = replace(job.learner, kind=job.kind.tree.name, effort=1.0)
        real = Tier(job.dataset, learner, job.search.compare_rows, job.tells)
        for one, scope, (tree, scores), plain in zip(
            planned, scopes, trees, self._counts.gains(scopes), strict=True
        ):
            child, rows = one.scope.child, job.dataset.rows(one.scope.child)
            labels, weights = job.dataset.cube.points.codes[child, rows], job.dataset.weights(child)
            alone = np.log(np.bincount(labels, weights.each)[labels] / weights.size)
            lead = self._mean(child, scores - alone) - plain - min(_LEAST_LEAD, plain / 10)
            # Validation does not smooth many labels as a final tree does.
            if -_DOUBT * plain**2 < lead < -_LEAST_LEAD and labels.max() < MANY_LEVELS:
                (held,) = real.scores([scope])
                lead = self._mean(child, scores[: len(held)] - held) - _LEAST_LEAD
            if lead > _CHANCE / weights.size + _LOGIT * (labels.max() - 1):
                yield (one if len(tree["probs"]) > 1 else self._planned(child, ()))._replace(tree=tree)

    def winners(self) -> list[Planned]:
        """The columns that take their trend."""
        ahead = (child for child, lead in self._leads().items() if lead > 0)
        return [*(self._planned(child, self._graph[self._rest[child]]) for child in ahead), *self._labels()]
