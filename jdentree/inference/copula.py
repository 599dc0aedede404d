"""How columns vary together, as a Gaussian copula: enough to guess what a conditional's inputs might be."""

from collections.abc import Sequence
from typing import Annotated, NamedTuple

import numpy as np
from scipy.special import ndtri

from jdentree.maps.box import BITS
from jdentree.runtime.arrays import Arrays, Numbers, readable
from jdentree.runtime.validity import Shapes, check_shapes, check_sums, require
from jdentree.tables.column import Column, Discrete
from jdentree.trees.cube import Cube

MOST_COLUMNS = 1000
_ROWS = 20_000
_LEAST_VARIANCE = 1e-4  # in any direction


class Copula(NamedTuple):
    """Of the normal scores of places. A label's place is anywhere within its share of the unit interval."""

    mean: Annotated[Numbers, "columns"]
    covariance: Annotated[Numbers, "columns columns"]
    edges: tuple[Numbers, ...]  # where each column's labels start, and the last one ends; None for numbers

    @staticmethod
    def fit(cube: Cube, chosen: Sequence[int]) -> "Copula":
        """Each pair of columns counts the rows that have both."""
        rng, used = np.random.default_rng(0), list(chosen)
        codes, weight = cube.points.codes[used, :_ROWS], cube.present[used, :_ROWS] * 1.0
        share = weight * cube.weights.each[:_ROWS]
        places, edges = (codes + 0.5) / 2**BITS, list[Numbers]()
        for i, levels in enumerate(cube.levels[used]):
            edges.append(None)
            if levels:
                counts = np.bincount(codes[i], share[i], levels) + 1e-3
                edges[i] = np.append(0, np.cumsum(counts) / counts.sum()).astype(np.float32)
                places[i] = edges[i][codes[i]] + rng.random(codes.shape[1]) * np.diff(edges[i])[codes[i]]
        z = ndtri(places.clip(1e-5, 1 - 1e-5))
        mean = (z * share).sum(axis=1) / np.maximum(share.sum(axis=1), 1e-9)
        z = (z - mean[:, None]) * weight
        variances, axes = np.linalg.eigh((z * share) @ z.T / np.maximum(share @ weight.T, 1e-9))
        covariance = (axes * np.maximum(np.abs(variances), _LEAST_VARIANCE)) @ axes.T
        return Copula(mean.astype(np.float32), covariance.astype(np.float32), tuple(edges))

    def select(self, chosen: Sequence[int]) -> "Copula":
        kept = np.array(chosen, np.int32)
        mean, covariance = readable(self.mean)[kept], readable(self.covariance)[kept][:, kept]
        return Copula(mean, covariance, tuple(self.edges[j] for j in chosen))

    @property
    def arrays(self) -> Arrays:
        edges = {f"edges/{j}": np.asarray(a) for j, a in enumerate(self.edges) if a is not None}
        return {"mean": np.asarray(self.mean), "covariance": np.asarray(self.covariance)} | edges

    @staticmethod
    def read(arrays: Arrays, columns: Sequence[Column]) -> "Copula":
        """Checks all that kernels trust."""
        count = len(columns)
        shapes: Shapes = {
            f"edges/{j}": (len(c.levels) + 1,) for j, c in enumerate(columns) if isinstance(c, Discrete)
        }
        check_shapes(arrays, shapes | {"mean": (count,), "covariance": (count, count)})
        for name in shapes:
            check_sums(np.diff(arrays[name]), np.array([arrays[name][-1], 1 - arrays[name][0]]), name)
        covariance = arrays["covariance"].astype(np.float64)
        sound = (
            np.allclose(covariance, covariance.T, atol=1e-5) and (np.linalg.eigvalsh(covariance) > 0).all()
        )
        require(sound, "its copula's covariance is not valid")
        return Copula(
            arrays["mean"], arrays["covariance"], tuple(arrays.get(f"edges/{j}") for j in range(count))
        )
