"""A continuous column's tree, perhaps on a trend, and the distribution that it gives some rows."""

from collections.abc import Hashable

import numpy as np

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
from jdentree.runtime.stacks import Maybe
from jdentree.trees.exact import ExactTree
from jdentree.trees.pieces import Point, quantile_in
from jdentree.trees.regions import RegionTree

_ROW_BYTES = 64  # of its maps and its descent


def target_map(grid: Grid, scale: PackedScale, trend: Maybe[Prediction]) -> TargetMap:
    """The chain that ends in this grid. A linear box takes the place of a scale, and never has a trend."""
    return InBox(scale, fixed(grid)) if isinstance(grid, UnitMap) else OnScale(scale, fixed(grid), trend)


@pytree
class NumberTree:
    """The fitted conditional, which `given` turns into a distribution for some rows' parents."""

    tree: RegionTree | ExactTree
    axes: Axes
    grid: Grid  # of the target
    uniform: Numbers  # the weight of the uniform distribution
    trend: Maybe[Trend] = Maybe()

    def in_turn(self, rows: Numbers) -> bool:
        return self.tree.uneven and is_long_on_cpu(rows)

    def given(self, parents: Parents, scale: PackedScale) -> "NumberDistribution":
        """Works out the trend for the target's map, and puts the rows' parents on the tree's axes."""
        xp, source = library(parents.sheet), self.axes.source
        prediction = self.trend.map(Trend.predict, parents)
        x: Numbers = parents[xp.maximum(source, 0)]
        predicted = prediction.then(Prediction.coordinate, lambda: x[0])  # without a trend it is never chosen
        x = xp.where(source < 0, predicted, x)  # a negative source is the trend's prediction
        target = target_map(self.grid, scale, prediction)
        return NumberDistribution(self.tree, self.axes.locate(x), target, self.uniform)

    @property
    def sources(self) -> list[int]:
        of_trend = self.trend.part.sources if self.trend.part else []
        return [source_of(np.array(TARGET), view_for(self.grid)), *self.axes.source.ravel(), *of_trend]

    @property
    def key(self) -> Hashable:
        return "numbers", type(self.grid).__name__, len(self.axes.source), self.tree.key

    @property
    def row_bytes(self) -> int:
        return _ROW_BYTES + self.tree.row_bytes

    @property
    def on_numpy(self) -> bool:
        return self.tree.on_numpy

    @property
    def rough(self) -> "NumberTree":
        return self


@pytree
class NumberDistribution:
    """The distribution of a continuous column in some rows, mixed with a little of the uniform one."""

    tree: RegionTree | ExactTree
    point: Point  # of the parents
    target: TargetMap
    uniform: Numbers

    def _smoothed(self, of_tree: Numbers, of_uniform: Numbers) -> Numbers:
        return (1 - self.uniform) * of_tree + self.uniform * of_uniform

    def log_prob(self, cell: Cell) -> Numbers:
        """The change of variables: the tree's density on the axis, times the slope of the map onto it."""
        u, log_slope = self.target.forward(cell)
        density = self.tree.piece_at(u, self.point).density(u)
        return log_of_positive(stored(self._smoothed(density, 1))) + stored(log_slope)

    def cdf(self, cell: Cell) -> Numbers:
        return self.target.cdf(cell, lambda u: self._smoothed(self.tree.piece_at(u, self.point).cdf(u), u))

    def _on_axis(self, q: Numbers) -> Numbers:
        return quantile_in((self.tree.piece_at_quantile(q, self.point, self.uniform), self.uniform), q)

    def quantile(self, q: Numbers) -> Numbers:
        return self.target.quantile(q, self._on_axis)

    def draw(self, u: Numbers) -> Numbers:
        return self.target.inverse(self._on_axis(u))

    def mean(self) -> Numbers:
        of_tree = self.tree.average(lambda piece: piece.mean(self.target), self.point)
        start = library(of_tree).zeros_like(of_tree)
        return self.target.base + self._smoothed(of_tree, self.target.mean(start, start + 1))
