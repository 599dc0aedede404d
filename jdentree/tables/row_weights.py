"""Survey weights of rows, and what a set of weighted rows is worth as evidence.

Rows with weights `w` tell as much as `sum(w)**2 / sum(w**2)` rows of equal weight, which is Kish's effective
size. Whatever is estimated from some rows scales their weights to add up to that, so that priors, prices and
margins keep counting in rows.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float, Int, Real, Shaped

Reduced = Any  # a number, or an array if there were other axes than the rows


def effective_scale(
    mass: Real[np.ndarray, "*sets"], squares: Real[np.ndarray, "*sets"]
) -> Float[np.ndarray, "*sets"]:
    """What turns weights with this sum, and this sum of squares, into effective rows; one for no rows."""
    return np.divide(mass, squares, out=np.ones(np.shape(mass)), where=squares > 0)


def within(
    weights: Float[np.ndarray, " rows"], group: Int[np.ndarray, " rows"]
) -> Float[np.ndarray, " rows"]:
    """The weights, scaled so that those of each group add up to its effective size."""
    return weights * effective_scale(np.bincount(group, weights), np.bincount(group, weights**2))[group]


@dataclass(frozen=True, eq=False)
class RowWeights:
    """Weights that add up to their effective size. In every method, rows lie on the last axis."""

    rows: int
    uneven: Float[np.ndarray, " rows"] | None = None  # None if all are one

    @staticmethod
    def of(weights: Float[np.ndarray, " rows"]) -> "RowWeights":
        """From weights of any scale."""
        return RowWeights(len(weights), weights * effective_scale(weights.sum(), weights @ weights))

    def __getitem__(self, rows: np.ndarray | slice) -> "RowWeights":
        chosen = self.each[rows]
        return RowWeights(len(chosen)) if self.uneven is None else RowWeights.of(chosen)

    @property
    def each(self) -> Float[np.ndarray, " rows"]:
        return np.broadcast_to(1.0, self.rows) if self.uneven is None else self.uneven

    @cached_property
    def size(self) -> float:
        """The effective number of rows."""
        return self.rows if self.uneven is None else float(self.uneven.sum())

    def times(
        self, x: Shaped[np.ndarray, "*others rows"], power: float = 1.0
    ) -> Shaped[np.ndarray, "*others rows"]:
        """Each row's values times a power of its weight."""
        if self.uneven is None:
            return x
        return x * (self.uneven**power).astype(np.result_type(x, np.float32))

    def sum(self, x: Shaped[np.ndarray, "*others rows"]) -> Reduced:
        return self.times(x).sum(axis=-1)

    def mean(self, x: Float[np.ndarray, "*others rows"]) -> Reduced:
        return x.mean(axis=-1) if self.uneven is None else self.sum(x) / self.size

    def centred(self, x: Float[np.ndarray, "*others rows"]) -> Float[np.ndarray, "*others rows"]:
        return x - self.mean(x)[..., None]

    def variance(self, x: Float[np.ndarray, "*others rows"]) -> Reduced:
        return self.mean(self.centred(x) ** 2)

    def variance_of_mean(self, x: Float[np.ndarray, " rows"]) -> float:
        """With uneven weights by the jackknife, which does not trust a mean that one row has made."""
        if self.uneven is None:
            return x.var() / len(x)
        return np.square(self.times(self.centred(x)) / np.maximum(self.size - self.uneven, 1e-9)).sum()

    def quantile(self, x: Float[np.ndarray, " rows"], q: float | np.ndarray) -> Reduced:
        if self.uneven is None:
            return np.quantile(x, q)
        order = np.argsort(x)
        weights = self.uneven[order]
        return np.interp(q * self.size, np.cumsum(weights) - weights / 2, x[order])

    def median(self, x: Float[np.ndarray, " rows"]) -> float:
        return np.median(x) if self.uneven is None else self.quantile(x, 0.5)

    def trust(
        self, x: Float[np.ndarray, "features rows"], squares: Float[np.ndarray, " rows"]
    ) -> Float[np.ndarray, " features"]:
        """The share of its usual evidence that each feature's slope has, given the rows' squared errors.

        It is under one if the rows that decide the slope are the heavy ones.
        """
        if self.uneven is None:
            return np.ones(len(x))
        leverage = self.centred(x) ** 2
        scale = effective_scale(leverage @ self.times(squares), leverage @ self.times(squares, 2))
        return np.minimum(scale, 1)

    def thinned(self) -> Int[np.ndarray, " chosen"] | slice:
        """Some of the rows, each at most once, that are roughly a sample of the population."""
        if self.uneven is None:
            return slice(None)
        return np.flatnonzero(np.diff(np.rint(np.cumsum(self.uneven)), prepend=0))

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Int[np.ndarray, "*shape"]:
        """Rows at random, in proportion to their weights."""
        if self.uneven is None:
            return rng.integers(self.rows, size=shape)
        return np.searchsorted(self._running[:-1], rng.random(shape) * self.size)

    @cached_property
    def _running(self) -> Float[np.ndarray, " rows"]:
        return np.cumsum(self.each)
