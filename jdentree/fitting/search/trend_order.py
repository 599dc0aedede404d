"""An order of the columns in which each scores as a trend or as a tree, whichever is better.

Trends are judged on all rows and without chance, so they decide the direction within a tightly bound group.
"""

from typing import Annotated

import numpy as np
from scipy.special import entr

from jdentree.fitting.search.climb import Arcs
from jdentree.fitting.search.keys import lookup_features
from jdentree.fitting.search.ordering import NO_OPTION, Query, Ranked, best_order
from jdentree.fitting.search.strata import Strata
from jdentree.fitting.search.tier import LEAST_ROWS
from jdentree.fitting.trends.design import Design
from jdentree.fitting.trends.stepwise import Prices, covariance, stepwise
from jdentree.fitting.trends.targets import FINEST, target_in, views_for
from jdentree.maps.views import VALUE
from jdentree.tables.column import Continuous

_SCALE_NATS = 40
# Nats. Lines in the values score alike in either direction, so chance should not pick another view.
_PLAINER = 0.02
_TREE_OPTIMISM = 0.06  # nats by which the best of a column's cheap trees may flatter it
_WORK = 4e7  # bounds the sweeps, times the columns squared and the features


def _as_binary(design: Design, j: int) -> np.ndarray | None:
    """A column of two values, standardised."""
    column, x = design.columns[j], design.values[j][: design.rows]
    if isinstance(column, Continuous):
        if not column.step or np.nanmax(x) - np.nanmin(x) > 2 * column.step:
            return None
        x = np.rint((x + column.origin - column.anchor) / column.step)
    return (x - np.nanmean(x)) / np.nanstd(x) if len(np.unique(x[~np.isnan(x)])) == 2 else None


def _entropy(marks: np.ndarray) -> float:
    share = (marks > 0).sum() / (~np.isnan(marks)).sum()
    return entr(share) + entr(1 - share)


class _Lines:
    """Scores a column by least squares: in its best view, or as 0 and 1 if it has two values."""

    def __init__(self, design: Design, keys: list[int], trees: Ranked, allowed: Arcs, prices: Prices) -> None:
        self._design, self._trees, self._allowed, self._prices = design, trees, allowed, prices
        self._cache: dict[Query, float] = {}
        columns = [j for j in range(len(design.columns)) if design.weights_of(j).size >= LEAST_ROWS]
        binary = {j: marks for j in columns if (marks := _as_binary(design, j)) is not None}
        targets = [
            (j, target_in(view, column, design.values[j][: design.rows]))
            for j in columns
            if isinstance(column := design.columns[j], Continuous) and column.scale and j not in binary
            for view in views_for(column, column.scale)
        ]
        viewed = [target.link.chain(target.view).forward(target.y) for _, target in targets]
        binary = binary if targets else {}  # among labels alone, trees know better
        h = np.nan_to_num([*(h for h, _ in viewed), *binary.values()]).reshape(-1, design.rows)
        labels = {j: design.values[j][: design.rows] for j in keys if targets}
        lookups, weights = lookup_features(h, labels), design.weights
        added = np.vstack([h, *lookups.values()])
        cross = design.matrix @ weights.times(weights.centred(added)).T / weights.size
        self._gram = np.block([[design.gram, cross], [cross.T, covariance(added, weights.uneven)]])
        self._strata = Strata(design, added)
        slopes = np.array([slope + t.log_slope for (_, slope), (_, t) in zip(viewed, targets, strict=True)])
        slopes = slopes.reshape(-1, design.rows).clip(-20)
        offsets = weights.sum(np.where(np.isnan(slopes), 0, slopes)) / weights.sum(~np.isnan(slopes))
        self._offsets = np.pad(offsets, (0, len(binary)))
        owners = np.array([*(j for j, _ in targets), *binary], np.int64)
        self._owner = np.array([*design.owner, *owners, *np.repeat(list(lookups), len(h))], np.int64)
        self._is_term = ~np.isin(range(len(self._owner)), len(design.owner) + np.arange(len(h)))
        self._most = np.array([np.inf] * len(targets) + [_entropy(marks) for marks in binary.values()])
        self.best_view: dict[int, int] = {}  # each column's place among the targets
        if targets:
            every = np.arange(len(h))
            # A scale has seen these rows, which must not count against a trend that leaves it aside.
            alone = self._scores(every, np.zeros((len(h), len(allowed)), bool))
            self._offsets += np.where(
                every < len(targets), np.clip(-alone, 0, _SCALE_NATS / weights.size), -alone
            )
            plainer = np.pad([target.view == VALUE for _, target in targets], (0, len(binary)))
            scores = self._scores(every, allowed[:, owners].T) + _PLAINER * plainer
            self.best_view = {int(owners[i]): int(i) for i in np.argsort(scores)}

    def _scores(self, targets: np.ndarray, free: Annotated[np.ndarray, "queries columns"]) -> np.ndarray:
        design, count = self._design, len(self._design.owner)
        allowed = free[:, self._owner] & self._is_term
        plain = np.pad(design.plain, (0, len(self._owner) - count))
        rows, choices = design.weights.size, np.full(len(targets), len(design.columns) / 2)
        choice = stepwise(
            self._gram, rows, count + targets, allowed, self._owner, plain, self._prices, choices
        )
        entropy = np.log(2 * np.pi * np.e * (choice.residual + FINEST**2)) / 2
        strata = self._strata.gains(count + targets, choice, free) * np.isinf(self._most[targets])
        gains = self._offsets[targets] - entropy + strata / rows
        # Two values have only so much entropy, and it falls a little more slowly than their variance.
        most = np.minimum(self._most[targets], 1)
        most *= 1 - choice.residual ** np.maximum(0.85, 0.5 / most)
        return (
            np.where(np.isinf(self._most[targets]), gains, np.minimum(gains, most.clip(0)))
            - choice.price / 2 / rows
        )

    def __call__(self, queries: list[Query]) -> list[float]:
        if new := [q for q in dict.fromkeys(queries) if q not in self._cache and q[0] in self.best_view]:
            size = -(-len(self._allowed) // 8)
            masks = np.frombuffer(b"".join(mask.to_bytes(size, "little") for _, mask in new), np.uint8)
            free = np.unpackbits(masks.reshape(len(new), size), 1, len(self._allowed), "little").astype(bool)
            columns = [j for j, _ in new]
            targets = np.array([self.best_view[j] for j in columns])
            scores = self._scores(targets, free & self._allowed[:, columns].T)
            self._cache |= dict(zip(new, scores.tolist(), strict=True))
        return [self._better(query, tree) for query, tree in zip(queries, self._trees(queries), strict=True)]

    def _better(self, query: Query, tree: float) -> float:
        if tree == NO_OPTION or query not in self._cache:
            return tree
        return max(self._cache[query], tree - _TREE_OPTIMISM, min(tree, 0))


def reorder(
    design: Design, keys: list[int], trees: Ranked, order: list[int], allowed: Arcs, prices: Prices
) -> list[int]:
    sweeps = _WORK / (len(order) ** 2 * max(len(design.owner), 1))
    if sweeps < 1 or not (lines := _Lines(design, keys, trees, allowed, prices)).best_view:
        return order
    return best_order(lines, order, int(min(sweeps / 8 + 1, 6)))
