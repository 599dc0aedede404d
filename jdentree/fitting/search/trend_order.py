"""An order of the columns in which each scores as a trend or as a tree, whichever is better.

Trends are judged on all rows and without chance, so they decide the direction within a tightly bound group.
Every score is a least-squares fit on one covariance matrix, so the rows are read only once.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import entr

from jdentree.fitting.search.climb import Arcs
from jdentree.fitting.search.keys import lookup_features
from jdentree.fitting.search.ordering import NO_OPTION, Query, Ranked, as_mask, best_order, from_masks
from jdentree.fitting.search.strata import Strata
from jdentree.fitting.search.tier import LEAST_ROWS
from jdentree.fitting.trends.design import Design
from jdentree.fitting.trends.stepwise import Choice, Features, Prices, covariance, stepwise
from jdentree.fitting.trends.targets import FINEST, target_in, views_for
from jdentree.maps.views import VALUE
from jdentree.tables.column import Continuous

_SCALE_NATS = 40  # the most that a scale is taken to have gained by seeing these rows
# Nats. Lines in the values score alike in either direction, so chance should not pick another view.
_PLAINER = 0.02
_TREE_OPTIMISM = 0.06  # nats by which the best of a column's cheap trees may flatter it
_LEAST_LOG_SLOPE = -20  # so that no far row decides
_SHORTLIST = 16  # numbers that a column's line may read, so that a sweep grows only with the columns
_WORK = 4e7  # bounds the sweeps, times the columns squared and the features


class _Target(NamedTuple):
    """One way to regress a column: a view of a number, or a column of two values as it is."""

    column: int
    values: Float[np.ndarray, " rows"]  # standardised
    log_slope: float = 0.0  # its mean, from the column's places to these values
    entropy: float = np.inf  # finite for two values, since no line can gain more
    is_plain: bool = False  # whether it is in the view of the values themselves


def _as_binary(design: Design, j: int) -> _Target | None:
    """The column, if it has two values."""
    column, x = design.columns[j], design.values[j][: design.rows]
    if isinstance(column, Continuous):
        if not column.step or np.nanmax(x) - np.nanmin(x) > 2 * column.step:
            return None
        x = np.rint((x + column.origin - column.anchor) / column.step)
    counts = np.unique(x[~np.isnan(x)], return_counts=True)[1]
    if len(counts) != 2:
        return None
    return _Target(j, (x - np.nanmean(x)) / np.nanstd(x), entropy=entr(counts / counts.sum()).sum())


def _in_view(design: Design, j: int, column: Continuous, view: int) -> _Target:
    target = target_in(view, column, design.values[j][: design.rows])
    values, log_slope = target.link.chain(view).forward(target.y)
    log_slope = (log_slope + target.log_slope).clip(_LEAST_LOG_SLOPE)
    known = ~np.isnan(log_slope)
    return _Target(j, values, design.weights[known].mean(log_slope[known]), is_plain=view == VALUE)


def _targets(design: Design) -> list[_Target]:
    """Those of all columns. Among labels alone trees know better, so then there are none."""
    numbers, binaries = [], []
    for j, column in enumerate(design.columns):
        if design.weights_of(j).size < LEAST_ROWS:
            continue
        if binary := _as_binary(design, j):
            binaries.append(binary)
        elif isinstance(column, Continuous) and column.scale:
            numbers += [_in_view(design, j, column, view) for view in views_for(column, column.scale)]
    return numbers + binaries if numbers else []


class _Regressions:
    """What targets gain from lines on the design's terms, and on the means that keys give them."""

    def __init__(self, design: Design, targets: list[_Target], keys: list[int], prices: Prices) -> None:
        self._design, self._prices, weights = design, prices, design.weights
        columns, values, self._log_slopes, self._entropies, _ = map(np.array, zip(*targets, strict=True))
        values = np.nan_to_num(values)
        lookups = lookup_features(values, {j: design.values[j][: design.rows] for j in keys})

        # The features are the design's terms, then the targets, and then the lookups.
        added = np.vstack([values, *lookups.values()])
        cross = design.matrix @ weights.times(weights.centred(added)).T / weights.size
        gram = np.block([[design.gram, cross], [cross.T, covariance(added, weights.uneven)]])
        owner = np.array([*design.owner, *columns, *np.repeat(list(lookups), len(targets))], np.int64)
        plain, trust = np.pad(design.plain, (0, len(added))), np.ones(len(gram))
        self._features = Features(gram, weights.size, owner, plain, len(design.columns) / 2, trust)
        self._feature = len(design.owner) + np.arange(len(targets))  # of each target
        self._is_term = ~np.isin(range(len(gram)), self._feature)
        self._strata = Strata(design, added)

        # A scale has seen these rows, which must not count against a trend that leaves it aside.
        alone = self.gains(np.arange(len(targets)), np.zeros((len(targets), len(design.columns)), bool))
        is_number = np.isinf(self._entropies)
        self._log_slopes += np.where(is_number, np.clip(-alone, 0, _SCALE_NATS / weights.size), -alone)

    def _choose(
        self, targets: Int[np.ndarray, " queries"], free: Bool[np.ndarray, "queries columns"]
    ) -> Choice:
        offered = free[:, self._features.owner] & self._is_term
        return stepwise(self._features, self._feature[targets], offered, self._prices)

    def gains(
        self, targets: Int[np.ndarray, " queries"], free: Bool[np.ndarray, "queries columns"]
    ) -> Float[np.ndarray, " queries"]:
        """The nats per row by which each target's line on its `free` columns beats the column's scale."""
        choice, rows = self._choose(targets, free), self._design.weights.size
        gains = self._log_slopes[targets] - np.log(2 * np.pi * np.e * (choice.residual + FINEST**2)) / 2
        of_numbers = gains + self._strata.gains(self._feature[targets], choice, free) / rows
        # Two values have only so much entropy, and it falls a little more slowly than their variance.
        entropy = np.minimum(self._entropies[targets], 1)
        most = entropy * (1 - choice.residual ** np.maximum(0.85, 0.5 / entropy))
        gains = np.where(np.isinf(self._entropies[targets]), of_numbers, np.minimum(gains, most.clip(0)))
        return gains - choice.price / 2 / rows

    def shortlists(
        self, targets: Int[np.ndarray, " queries"], free: Bool[np.ndarray, "queries columns"]
    ) -> Bool[np.ndarray, "queries columns"]:
        """Of the `free` columns: all labels, those that a line takes, and those that look best alone."""
        gram = self._features.gram
        alone = gram[self._feature[targets]] ** 2 / np.maximum(np.diag(gram), 1e-300) * self._is_term
        terms = self._choose(targets, free).terms
        alone[np.nonzero(terms >= 0)[0], terms[terms >= 0]] = np.inf
        merit = np.zeros(free.shape)
        np.maximum.at(merit.T, self._features.owner, alone.T)
        is_number = np.array([isinstance(column, Continuous) for column in self._design.columns])
        ranks = np.argsort(np.argsort(-np.where(free & is_number, merit, -1), axis=1), axis=1)
        return free & (~is_number | (ranks < _SHORTLIST))


class _Scores:
    """Scores a column, given those before it, by its line in its best view or by its tree."""

    def __init__(self, lines: _Regressions, targets: list[_Target], trees: Ranked, allowed: Arcs) -> None:
        self._lines, self._trees, self._columns = lines, trees, len(allowed)
        self._known: dict[Query, float] = {}
        columns = [target.column for target in targets]
        merits = lines.gains(np.arange(len(targets)), allowed.T[columns])
        merits += _PLAINER * np.array([target.is_plain for target in targets])
        self._target = {columns[i]: i for i in np.argsort(merits).tolist()}  # the last for a column stays
        shortlists = lines.shortlists(np.array([*self._target.values()]), allowed.T[[*self._target]])
        self._readable = {
            j: as_mask(np.flatnonzero(own)) for j, own in zip(self._target, shortlists, strict=True)
        }

    def __call__(self, queries: list[Query]) -> list[float]:
        of_lines = [(j, before & self._readable.get(j, 0)) for j, before in queries]
        if new := [query for query in {*of_lines} - self._known.keys() if query[0] in self._target]:
            targets = np.array([self._target[j] for j, _ in new])
            gains = self._lines.gains(targets, from_masks([mask for _, mask in new], self._columns))
            self._known |= zip(new, gains.tolist(), strict=True)
        return list(map(_better, map(self._known.get, of_lines), self._trees(queries)))


def _better(line: float | None, tree: float) -> float:
    if line is None or tree == NO_OPTION:
        return tree
    return max(line, tree - _TREE_OPTIMISM, min(tree, 0))


def reorder(
    design: Design, keys: list[int], trees: Ranked, order: list[int], allowed: Arcs, prices: Prices
) -> list[int]:
    """Moves each column to its best place in the order. A table too wide for that keeps the order it has."""
    sweeps = _WORK / (len(order) ** 2 * max(len(design.owner), 1))
    if sweeps < 1 or not (targets := _targets(design)):
        return order
    scores = _Scores(_Regressions(design, targets, keys, prices), targets, trees, allowed)
    return best_order(scores, order, int(min(sweeps / 8 + 1, 6)))
