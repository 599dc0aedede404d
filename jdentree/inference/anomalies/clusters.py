"""The clusters of a network's training rows, and the distance from a row to the nearest.

They are a Gaussian mixture with semi-tied covariances: one whitening removes the correlations that all
clusters share, and each keeps a variance for every feature. It sees what a chain of conditionals blurs, such
as the space between two small clusters.
"""

from collections.abc import Sequence
from dataclasses import fields

import numpy as np
from jaxtyping import Float, Int

from jdentree.maps.views import asinh
from jdentree.runtime.arrays import Arrays, Values, clip, library, matmul, take
from jdentree.runtime.blocks import Block
from jdentree.runtime.forms import stored
from jdentree.runtime.loops import either, total
from jdentree.runtime.pytree import pytree
from jdentree.runtime.validity import Shapes, check_shapes, require
from jdentree.tables.column import Column, Continuous

NUMBER = -1  # in place of a label's code
_COARSE = 1000  # recording steps in a column's range; with more, rounding moves no distance
_FARTHEST = 1e15  # widths, so that a square stays finite


def _product(
    matrix: Float[Values, "outputs features"], block: Float[Values, "features rows"]
) -> Float[Values, "outputs rows"]:
    """`matrix @ block`, which on NumPy would round a row by its position, and break ties with a threshold."""
    return np.einsum("ij,jk", matrix, block) if library(matrix, block) is np else matmul(matrix, block)


@pytree
class Rounding:
    """Takes coarse numbers back to their recorded values, on which clusters are fitted.

    A draw lies anywhere in its value's step, and so would be far from a cluster in which all have that value.
    """

    step: Float[Values, "columns 1"]  # zero for labels and fine numbers
    anchor: Float[Values, "columns 1"]

    @staticmethod
    def of(columns: Sequence[Column]) -> "Rounding":
        found = np.zeros((2, len(columns), 1), np.float32)
        for j, column in enumerate(columns):
            if isinstance(column, Continuous) and column.unit.high - column.unit.low < _COARSE * column.step:
                found[:, j, 0] = column.step, column.anchor - column.origin
        return Rounding(*found)

    def __call__(self, x: Block) -> Block:
        xp = library(x, self.step)
        is_near = xp.abs(x - self.anchor) < _COARSE * self.step
        steps = xp.where(is_near, x - self.anchor, 0) / xp.where(is_near, self.step, 1)
        return xp.where(is_near, self.anchor + xp.rint(steps) * self.step, x)


@pytree
class Features:
    """Numbers on a scale that shortens their tails, and indicators of single labels."""

    column: Int[Values, " features"]
    code: Int[Values, "features 1"]  # of the label that it indicates, or `NUMBER`
    centre: Float[Values, "features 1"]
    width: Float[Values, "features 1"]  # within this of the centre, the scale is nearly linear

    def __call__(self, x: Block) -> Float[Values, "features rows"]:
        """NaN where a cell is blank."""
        xp, cells = library(x, self.column), take(x, self.column)
        cells = xp.where((self.code == NUMBER) | xp.isnan(cells), cells, cells == self.code)
        return asinh(clip((cells - self.centre) / self.width, -_FARTHEST, _FARTHEST))


@pytree
class Clusters:
    features: Features
    whitening: Float[Values, "features features"]  # symmetric, so each result stays near its feature
    means: Float[Values, "clusters features"]  # whitened
    variances: Float[Values, "clusters features"]
    penalties: Float[Values, "clusters 1"]  # for being wide or small; the least is zero

    def distance(self, x: Block) -> Float[Values, " rows"]:
        """The least, over the clusters, of a row's squared Mahalanobis distance plus the penalty.

        A blank is taken to be at its column's centre, and the features that lean on it count for less.
        What they lose is made up with the usual square, which is one.
        """
        features = stored(self.features(x))
        xp = library(features)
        blank = xp.isnan(features)
        white = _product(self.whitening, xp.where(blank, 0, features))
        trust = either(
            blank.any(),
            lambda: 1 / (1 + _product(self.whitening**2, blank.astype(np.float32))),
            lambda: xp.ones_like(white),
        )
        # The square is multiplied out, so that one product of matrices gives the distances to all clusters.
        terms = xp.concatenate([trust * white**2, trust * white, trust])
        weights = xp.hstack([xp.ones_like(self.means), -2 * self.means, self.means**2])
        squares = _product(weights / xp.tile(self.variances, 3), terms)
        return xp.maximum((squares + self.penalties).min(axis=0), 0) + total(1 - trust)

    @property
    def arrays(self) -> Arrays:
        """What a file holds."""
        named = vars(self.features) | vars(self)
        return {name: np.asarray(array) for name, array in named.items() if name != "features"}

    @staticmethod
    def read(arrays: Arrays, columns: int) -> "Clusters":
        """From a file's arrays, for a model of so many columns."""
        count, size = arrays["means"].shape
        shapes: Shapes = {"centre": (size, 1), "width": (size, 1), "whitening": (size, size)}
        shapes |= {"means": (count, size), "variances": (count, size), "penalties": (max(count, 1), 1)}
        check_shapes(arrays, shapes, {"column": (size,), "code": (size, 1)})
        require(np.isin(arrays["column"], range(columns)).all(), "its clusters are not of its columns")
        require((arrays["variances"] > 0).all() and (arrays["width"] > 0).all(), "a cluster has no width")
        features = Features(*(arrays[field.name] for field in fields(Features)))
        return Clusters(features, *(arrays[field.name] for field in fields(Clusters)[1:]))
