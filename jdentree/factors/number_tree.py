"""A continuous column's tree, perhaps on a trend, and the distribution that it gives some rows."""

from collections.abc import Hashable

import numpy as np
from jaxtyping import Float

from jdentree.factors.protocol import Packed
from jdentree.factors.tree_axes import Axes, Grid, view_for
from jdentree.maps.box import UnitMap
from jdentree.maps.packed_scale import PackedScale
from jdentree.maps.parents import TARGET, Parents, source_of
from jdentree.maps.target import InBox, OnScale, TargetMap
from jdentree.maps.trends import Prediction, Trend
from jdentree.maps.views import Cell
from jdentree.runtime.arrays import Numbers, fixed, library
from jdentree.runtime.forms import is_long_on_cpu, stored
from jdentree.runtime.logarithm import log_of_positive
from jdentree.runtime.pytree import pytree
from jdentree.runtime.shapes import PerColumn, PerRow
from jdentree.runtime.stacks import Maybe
from jdentree.trees.exact import ExactTree
from jdentree.trees.pieces import Point, quantile_in
from jdentree.trees.regions import RegionTree

_ROW_BYTES = 64  # of its maps and its descent


def target_map(grid: Grid, scale: PackedScale, trend: Maybe[Prediction]) -> TargetMap:
    """The chain that ends in this grid. A linear box takes the place of a scale, and never has a trend."""
    return InBox(scale, fixed(grid)) if isinstance(grid, UnitMap) else OnScale(scale, fixed(grid), trend)


@pytree
class NumberTree(Packed):
    """The fitted conditional, which `given` turns into a distribution for some rows' parents."""

    tree: RegionTree | ExactTree
    axes: Axes
    grid: Grid  # of the target
    uniform: PerColumn  # the weight of the uniform distribution
    trend: Maybe[Trend] = Maybe()

    def given(self, parents: Parents, scale: PackedScale) -> "NumberDistribution":
        """Works out the trend for the target's map, and puts the rows' parents on the tree's axes."""
        xp, source = library(parents.sheet), self.axes.source
        prediction = self.trend.map(Trend.predict, parents)
        x = parents.read(xp.maximum(source, 0))
        predicted = prediction.then(Prediction.coordinate, lambda: x[0])  # without a trend it is never chosen
        x = xp.where(source < 0, predicted, x)  # a negative source is the trend's prediction
        target = target_map(self.grid, scale, prediction)
        return NumberDistribution(self.tree, self.axes.locate(x), target, self.uniform)

    def in_turn(self, rows: Float[Numbers, "... rows"]) -> bool:
        return self.tree.uneven and is_long_on_cpu(rows)

    @property
    def sources(self) -> list[int]:
        of_trend = self.trend.part.sources if self.trend.part else []
        return [source_of(np.int32(TARGET), view_for(self.grid)), *self.axes.source.ravel(), *of_trend]

    @property
    def key(self) -> Hashable:
        return NumberTree, self.axes.key, self.tree.key

    @property
    def row_bytes(self) -> int:
        return _ROW_BYTES + self.tree.row_bytes


@pytree
class NumberDistribution:
    """The distribution of a continuous column in some rows, mixed with a little of the uniform one."""

    tree: RegionTree | ExactTree
    point: Point  # of the parents
    target: TargetMap
    uniform: PerColumn

    def _smoothed(self, of_tree: PerRow, of_uniform: PerRow) -> PerRow:
        return (1 - self.uniform) * of_tree + self.uniform * of_uniform

    def log_prob(self, cell: Cell) -> PerRow:
        """The change of variables: the tree's density on the axis, times the slope of the map onto it."""
        u, log_slope = self.target.forward(cell)
        density = self.tree.piece_at(u, self.point).density(u)
        return log_of_positive(stored(self._smoothed(density, 1.0))) + stored(log_slope)

    def _cdf_on_axis(self, u: PerRow) -> PerRow:
        return self._smoothed(self.tree.piece_at(u, self.point).cdf(u), u)

    def cdf(self, cell: Cell) -> PerRow:
        return self.target.cdf(cell, self._cdf_on_axis)

    def _quantile_on_axis(self, q: PerRow) -> PerRow:
        piece = self.tree.piece_at_quantile(q, self.point, self.uniform)
        return quantile_in((piece, self.uniform), q)

    def quantile(self, q: PerRow) -> PerRow:
        return self.target.quantile(q, self._quantile_on_axis)

    def draw(self, u: PerRow) -> PerRow:
        return self.target.inverse(self._quantile_on_axis(u))

    def mean(self) -> PerRow:
        of_tree = self.tree.average(lambda piece: piece.mean(self.target), self.point)
        start = library(of_tree).zeros_like(of_tree)
        return self.target.base + self._smoothed(of_tree, self.target.mean(start, start + 1))
