"""How columns vary together, as a Gaussian copula: enough to guess what a conditional's inputs might be."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from jdentree.maps.box import BITS
from jdentree.runtime.arrays import Arrays, Numbers, readable
from jdentree.runtime.validity import Shapes, check_shapes, check_sums, require
from jdentree.tables.column import Column, Discrete
from jdentree.trees.cube import Cube

MOST_COLUMNS = 1000
_ROWS = 20_000
_LEAST_VARIANCE = 1e-4  # in any direction
_PRIOR_ROWS = 1e-3  # of each label, so that none has an empty share
_REACH = 1e-5  # places nearer to an end count as there


class Copula(NamedTuple):
    """Of the normal scores of places. A label's place is anywhere within its share of the unit interval."""

    mean: Float[Numbers, " columns"]
    covariance: Float[Numbers, "columns columns"]
    # Where each column's labels start, and the last one ends; None for a column of numbers.
    edges: tuple[Float[Numbers, " _edges"], ...]

    @staticmethod
    def fit(cube: Cube, chosen: Sequence[int]) -> "Copula":
        """Of the `chosen` columns of the training rows. Each pair of them counts the rows that have both."""
        rng, used = np.random.default_rng(0), list(chosen)
        codes, present = cube.points.codes[used, :_ROWS], cube.present[used, :_ROWS]
        weight = present * cube.weights.each[:_ROWS].astype(float)
        places, edges = (codes + 0.5) / 2**BITS, list[Numbers]([None] * len(used))
        for i in np.flatnonzero(levels := cube.levels[used]):
            counts = np.bincount(codes[i], weight[i], levels[i]) + _PRIOR_ROWS
            edges[i] = np.append(0, np.cumsum(counts) / counts.sum()).astype(np.float32)
            places[i] = edges[i][codes[i]] + rng.random(codes.shape[1]) * np.diff(edges[i])[codes[i]]
        z = ndtri(places.clip(_REACH, 1 - _REACH))
        mean = (z * weight).sum(axis=1) / np.maximum(weight.sum(axis=1), 1e-9)
        z = (z - mean[:, None]) * present
        pairwise = (z * weight) @ z.T / np.maximum(weight @ present.T, 1e-9)
        # Covariances of different rows need not be positive definite together.
        variances, axes = np.linalg.eigh(pairwise)
        covariance = (axes * np.maximum(np.abs(variances), _LEAST_VARIANCE)) @ axes.T
        return Copula(mean.astype(np.float32), covariance.astype(np.float32), tuple(edges))

    def select(self, chosen: Sequence[int]) -> "Copula":
        """The marginal copula of these columns."""
        kept = np.array(chosen, np.int32)
        mean, covariance = readable(self.mean)[kept], readable(self.covariance)[kept][:, kept]
        return Copula(mean, covariance, tuple(self.edges[j] for j in chosen))

    @property
    def arrays(self) -> Arrays:
        """As a file holds it."""
        edges = {f"edges/{j}": np.asarray(a) for j, a in enumerate(self.edges) if a is not None}
        return {"mean": np.asarray(self.mean), "covariance": np.asarray(self.covariance)} | edges

    @staticmethod
    def read(arrays: Arrays, columns: Sequence[Column]) -> "Copula":
        """From a file's `arrays`, after checking all that the kernels rely on."""
        count = len(columns)
        shapes: Shapes = {
            f"edges/{j}": (len(c.levels) + 1,) for j, c in enumerate(columns) if isinstance(c, Discrete)
        }
        check_shapes(arrays, shapes | {"mean": (count,), "covariance": (count, count)})
        for name in shapes:
            check_sums(np.diff(arrays[name]), np.array([arrays[name][-1], 1 - arrays[name][0]]), name)
        covariance = arrays["covariance"].astype(np.float64)
        is_symmetric = np.allclose(covariance, covariance.T, atol=1e-5)
        require(
            is_symmetric and (np.linalg.eigvalsh(covariance) > 0).all(),
            "its copula's covariance is not valid",
        )
        edges = tuple(arrays.get(f"edges/{j}") for j in range(count))
        return Copula(arrays["mean"], arrays["covariance"], edges)
