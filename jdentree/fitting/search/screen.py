"""A shortlist of parents for wide tables, where even cheap trees on every pair would take too long."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jdentree.fitting.search.settings import TREE_PARENTS
from jdentree.runtime.graphs import Scope
from jdentree.tables.row_weights import RowWeights
from jdentree.trees.cube import Cube
from jdentree.trees.dataset import Dataset

_FEATURES = 4
_ROWS = 10_000
_RIDGE = 1e-3
_BLOCK = 16  # columns whose covariances are worked out together, since one large product is the faster
_MOST_PARENTS = 32
_ROWS_PER_PARENT = 15
_LEAST_PARENTS = 6


def _features(
    codes: np.ndarray, levels: int, weights: RowWeights, rng: np.random.Generator
) -> Float[np.ndarray, "features rows"]:
    """Polynomials of a continuous column's ranks, or random functions of a discrete one's labels."""
    features: np.ndarray
    if levels:
        features = rng.standard_normal((_FEATURES, levels))[:, codes]
    else:
        rank = np.argsort(np.argsort(codes))
        features = np.polynomial.legendre.legvander((2 * rank + 1) / len(rank) - 1, _FEATURES).T[1:]
    features = weights.centred(features)
    features = features / np.maximum(np.sqrt(weights.variance(features))[:, None], 1e-9)
    # Plain means of their products are then weighted ones.
    return weights.times(features, 0.5) * np.sqrt(weights.rows / weights.size)


class Screen:
    """Conditional mutual information as if a few non-linear features of each column were jointly Gaussian."""

    def __init__(self, cube: Cube) -> None:
        rng, weights = np.random.default_rng(0), cube.weights[:_ROWS]
        tracks = (
            _features(cube.points.codes[t, :_ROWS], cube.levels[t], weights, rng) for t in cube.as_input
        )
        self._features = np.stack(list(tracks)).astype(np.float32)
        self._within = np.einsum("cfn,cgn->cfg", self._features, self._features) / self._features.shape[-1]
        self._cross: dict[int, np.ndarray] = {}

    def _with(self, column: int) -> Float[np.ndarray, "columns features features"]:
        """The covariances of every column's features with this one's."""
        block, place = divmod(column, _BLOCK)
        if block not in self._cross:
            rows = self._features.shape[-1]
            own = self._features[block * _BLOCK : (block + 1) * _BLOCK].reshape(-1, rows)
            products = self._features.reshape(-1, rows) @ own.T / rows
            self._cross[block] = products.reshape(len(self._features), _FEATURES, -1, _FEATURES)
        return self._cross[block][:, :, place]

    def _log_volume(self, columns: list[int], known: list[int]) -> Float[np.ndarray, " columns"]:
        """The log-determinant of each column's covariance once the `known` columns are regressed out."""
        residual = self._within[columns].astype(np.float64) + _RIDGE * np.eye(_FEATURES)
        if known:
            cross = np.concatenate([self._with(j) for j in known], axis=2, dtype=np.float64)
            among = cross[known].reshape(cross.shape[2], -1) + _RIDGE * np.eye(cross.shape[2])
            residual -= cross[columns] @ np.linalg.inv(among) @ cross[columns].transpose(0, 2, 1)
        return np.linalg.slogdet(residual)[1]

    def best(self, child: int, parents: Sequence[int], candidates: list[int], count: int) -> list[int]:
        """So many of the candidates as tell most about the child, beside its parents."""
        information = self._log_volume(candidates, [*parents]) - self._log_volume(
            candidates, [*parents, child]
        )
        return [candidates[i] for i in np.argsort(-information, kind="stable")[:count]]


def _extend(screen: Screen, child: int, parents: Sequence[int], free: Sequence[int], size: int) -> list[int]:
    """Adds the most informative of the free columns, one at a time, until there are `size` parents."""
    chosen, free = list(parents), [j for j in free if j not in parents]
    if len(chosen) + len(free) <= size:
        return sorted(chosen + free)
    while len(chosen) < size:
        chosen += screen.best(child, chosen, free, 1)
        free.remove(chosen[-1])
    return sorted(chosen)


def widen(dataset: Dataset, screen: Screen, scope: Scope, free: Sequence[int], most: int | None) -> Scope:
    """Adds parents from the `free` columns: an ensemble's experts read many more than a density tree can."""
    if most is None:
        rows = int(dataset.weights(scope.child).size)
        most = min(max(rows // _ROWS_PER_PARENT, _LEAST_PARENTS), _MOST_PARENTS)
    return Scope(scope.child, tuple(_extend(screen, *scope, free, most)))


def narrow(screen: Screen, scope: Scope) -> Scope:
    """The parents that an ensemble's density trees use."""
    return Scope(scope.child, tuple(_extend(screen, scope.child, (), scope.parents, TREE_PARENTS)))
