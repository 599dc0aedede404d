"""Gives each column a tree on a trend or a plain tree, whichever is the better."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from jaxtyping import Float

from jdentree.factors.learner import as_learner
from jdentree.factors.tree import MANY_LEVELS
from jdentree.fitting.growing import label_trees, with_remainders
from jdentree.fitting.job import Job
from jdentree.fitting.plan import Planned
from jdentree.fitting.search.climb import Arcs, Cap, Climb, Tiers
from jdentree.fitting.search.tier import LEAST_ROWS, Tier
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
# These are the nats per row that must pay for it.
_LOGIT_TERM = 1e-4  # for each term and label
_LOGIT, _CHEAP_LOGITS = 0.006, 3  # for each label beyond so many
_CHANCE = 3.0  # nats that the luckiest of many useless terms may gain, even on rows that are left out


def _trend_of(job: Job, free: Arcs, child: int) -> Trend | None:
    """The best trend of a column, from those that are `free` for it."""
    design, offered = job.design, free[:, child]
    prices = job.prices._replace(most_parents=job.prices.most_parents - len(job.required[child]))
    if design.weights_of(child).size < LEAST_ROWS or not offered.any() or prices.most_parents < 1:
        return None
    if isinstance(job.columns[child], Continuous):
        return trend_in_time(design, child, offered, prices, job.loose_trends)
    if not job.loose_trends:
        return None
    most = _LABEL_PARENTS if job.search.max_parents is None else prices.most_parents
    least_gain = _LOGIT_TERM * int(job.dataset.cube.levels[child])
    prices = prices._replace(most_parents=most, least_gain=least_gain, margin=1.0)
    return labels_trend(design, child, offered & ~design.clocks, prices)


class OnTrends:
    """A race between each column's plain tree and its tree on a trend.

    A number's trend adds two columns to the dataset: its residual, and right after that its prediction. The
    search then finds parents for the residual as for any column. A label's two trees have the same parents.

    Attributes:
        plain: The parents of each column's plain tree.
    """

    def __init__(self, job: Job, scopes: Sequence[Scope], free: Arcs, fixed: bool) -> None:
        """`free` says which columns each one may read. If the graph is `fixed`, parents stay as they are."""
        self._job, self._free, self._fixed, self.plain = job, free, fixed, dict(scopes)
        design = job.design  # made here, and not by each thread
        found = in_threads(partial(_trend_of, job, free), list(self.plain))
        self._trends = {child: trend for child, trend in zip(self.plain, found, strict=True) if trend}
        numbers = {child: trend for child, trend in self._trends.items() if trend.link}
        self._residual = {child: len(job.columns) + 2 * i for i, child in enumerate(numbers)}
        self._rows = np.arange(len(job.dataset.encoded))
        self._dataset, self._jacobians = with_remainders(job.dataset, design, numbers, self._rows)
        self._counts = job.counts.on(self._dataset)
        self._trees = Tier(self._dataset, as_learner(job.search.compare), job.search.compare_rows, job.tells)
        self._graph = self._climb(tuple(self.plain.get(j, ()) for j in range(len(self._dataset.columns))))
        self.plain = {child: self._graph[child] for child in self.plain}

    def _allowed(self) -> Arcs:
        """The arcs among the table's columns, and those into each residual."""
        job, count = self._job, len(self._job.columns)
        allowed = np.pad(self._free, (0, len(self._dataset.columns) - count))
        for child, residual in self._residual.items():
            parents, prediction = list(self._trends[child].parents), residual + 1
            allowed[:count, residual], allowed[prediction, residual] = self._free[:, child], True
            if job.search.max_parents is not None and not self._fixed:
                allowed[:count, residual] &= np.isin(range(count), [*parents, *job.required[child]])
            if job.design.clocks[parents].any():
                # Beside a line in time, an era and the prediction would only tell past days apart.
                allowed[[*np.flatnonzero(job.design.eras), prediction], residual] = False
        return allowed

    def _climb(self, start: Graph) -> Graph:
        """The parents of the plain trees and of the residuals."""
        job, plain = self._job, [] if self._fixed or not self._job.loose_trends else list(self.plain)
        required = job.required + ((),) * (len(start) - len(job.columns))
        children, tiers = [*plain, *self._residual.values()], Tiers(self._counts, self._counts)
        cap = Cap(job.cap, job.label_cap)
        climb = Climb(self._dataset, job.search, tiers, children, cap, self._allowed(), required)
        return climb.run(job.search.max_rounds, start)[0]

    def _scope(self, child: int) -> Scope:
        return Scope(child, self._graph[child])

    def _both(self, children: Sequence[int]) -> list[Scope]:
        """For each number in turn, the scope of its plain tree and that of its residual's."""
        return [self._scope(j) for child in children for j in (child, self._residual[child])]

    def _mean(self, child: int, values: Float[np.ndarray, " rows"]) -> float:
        """Of the first rows that have the child, as far as they have its trend's parents too."""
        counted = self._trees.counted(Scope(child, tuple(self._trends[child].parents)))[: len(values)]
        values, weights = self._trees.known(child, np.where(counted, values, np.nan))
        return float(weights.mean(values)) if weights.size >= LEAST_ROWS // 4 else -np.inf

    def _leads(self) -> dict[int, float]:
        """The nats per row by which each number's tree on a trend is ahead of its plain tree."""
        leads = dict.fromkeys(self._residual, np.inf)  # a steep line in time always stays
        children = [j for j in leads if not is_steep(self._job.design, self._trends[j])]
        jacobians = {j: self._jacobians[j][self._dataset.rows(j)] for j in children}

        # Grids of counts decide most races.
        gains, close = self._counts.gains(self._both(children)), []
        for child, plain, on_trend in zip(children, gains[::2], gains[1::2], strict=True):
            on_trend += self._counts.unevenness(self._residual[child]) - self._counts.unevenness(child)
            jacobian = self._mean(child, np.maximum(jacobians[child], -_WORST))
            leads[child] = on_trend + jacobian - plain - _LEAST_LEAD
            if _DOUBT * plain**2 > max(abs(leads[child]), _LEAST_DOUBT):
                close.append(child)

        # Real trees decide the close ones.
        scores = self._trees.scores(self._both(close))
        for child, before, after in zip(close, scores[::2], scores[1::2], strict=True):
            each = after + jacobians[child][: len(after)] - before
            leads[child] = self._mean(child, np.maximum(each, -_WORST))
        return leads

    def _planned(self, child: int, of_tree: Sequence[int]) -> Planned:
        """The column on its trend, with a tree that has these parents."""
        job, trend = self._job, self._trends[child]
        core = tuple(j if j < len(job.columns) else TREND for j in of_tree)
        parents = {*trend.parents, *core, *job.required[child]} - {TREND}
        stated = self.plain[child] if self._fixed else ()  # which lacks a time, since no tree reads that
        return Planned(Scope(child, tuple(dict.fromkeys([*stated, *sorted(parents)]))), core, trend)

    def _planned_label(self, scope: Scope) -> Planned:
        """With the parents of its plain tree too, unless that would make too many."""
        planned, most = self._planned(*scope), self._job.search.max_parents
        return (
            planned if most is None or len(planned.scope.parents) <= most else self._planned(scope.child, ())
        )

    def _winning_labels(self) -> Iterator[Planned]:
        job = self._job
        scopes = [self._scope(child) for child in self._trends if child not in self._residual]
        planned = list(map(self._planned_label, scopes))
        trees = label_trees(job.dataset, job.design, job.learner, planned, self._rows)
        learner = replace(job.learner, kind=job.kind.tree.name, effort=1.0)
        real = Tier(job.dataset, learner, job.search.compare_rows, job.tells)
        gains = self._counts.gains(scopes)
        for one, scope, (tree, scores), plain in zip(planned, scopes, trees, gains, strict=True):
            child, weights = scope.child, job.dataset.weights(scope.child)
            labels = job.dataset.cube.points.codes[child, job.dataset.rows(child)]
            alone = np.log(np.bincount(labels, weights.each)[labels] / weights.size)
            lead = self._mean(child, scores - alone) - plain - min(_LEAST_LEAD, plain / 10)
            # A real tree decides a close race, unless it has many labels: validation does not smooth those.
            if -_DOUBT * plain**2 < lead < -_LEAST_LEAD and labels.max() < MANY_LEVELS:
                (held,) = real.scores([scope])
                lead = self._mean(child, scores[: len(held)] - held) - _LEAST_LEAD
            if lead > _CHANCE / weights.size + _LOGIT * max(labels.max() + 1 - _CHEAP_LOGITS, 0):
                has_splits = len(tree["probs"]) > 1
                yield (one if has_splits else self._planned(child, ()))._replace(tree=tree)

    def winners(self) -> list[Planned]:
        """The columns that take their trend."""
        ahead = [child for child, lead in self._leads().items() if lead > 0]
        numbers = [self._planned(child, self._graph[self._residual[child]]) for child in ahead]
        return [*numbers, *self._winning_labels()]
