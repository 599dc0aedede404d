"""One column's tree of any kind, perhaps on a trend, and the distribution that it gives some rows."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Annotated, NamedTuple

import numpy as np

from jdentree.factors.labels import Labels, codes_of
from jdentree.maps.box import Bend, UnitMap
from jdentree.maps.link import Prediction
from jdentree.maps.packed_scale import PackedScale
from jdentree.maps.parents import Parents, source_of
from jdentree.maps.target import TargetMap
from jdentree.maps.trends import Terms, Trend
from jdentree.maps.views import PLACE, Scaled
from jdentree.runtime.arrays import FARTHEST, Numbers, clip, fixed, is_code, library, padded, room_for
from jdentree.runtime.forms import either, largest, total
from jdentree.runtime.pytree import Static, pytree
from jdentree.runtime.stacks import against_rows
from jdentree.tables.column import Column, Continuous, Discrete
from jdentree.trees.exact import ExactTree
from jdentree.trees.jumps import AXES_PER_WORD
from jdentree.trees.leaves.per_point import PerPoint
from jdentree.trees.pieces import Point, quantile_in, quantise
from jdentree.trees.regions import ClassTree, RegionTree

AnyTree = RegionTree | ClassTree | ExactTree


class Axis(NamedTuple):
    """What a tree knows of the column on one axis."""

    low: Numbers = 0  # the linear box of a continuous column
    high: Numbers = 0
    below: Numbers = 0
    above: Numbers = 0
    bend: Numbers = 0
    levels: Numbers = 0  # the number of a discrete one's labels
    typical: Numbers = 0
    routed: Numbers = 0  # whether missing cells have a branch of their own

    @staticmethod
    def of(column: Column) -> "Axis":
        if isinstance(column, Discrete):
            return Axis(levels=len(column.levels), typical=column.typical, routed=column.missing_route)
        return Axis(
            *column.unit, column.bend, 0, column.place(np.array(column.typical)), column.missing_route
        )

    def map(self, boxed: bool) -> UnitMap | Bend:
        """From a column's places, or without a scale its values, to the unit interval."""
        high = library(self.high).where(self.high > self.low, self.high, 1)
        return UnitMap(self.low, high, self.below, self.above) if boxed else Bend(self.bend)

    def locate(self, x: Numbers, boxed: bool) -> tuple[Numbers, Numbers]:
        """A parent's coordinate and code. A blank or an unseen label has its own route, or a typical one."""
        xp, missing = library(x), library(x).isnan(x)
        known = clip(xp.where(missing, self.typical, x), *((-FARTHEST, FARTHEST) if boxed else (0.0, 1.0)))
        u = self.map(boxed).forward(known)[0]
        u = either(self.routed > 0, lambda: xp.where(missing, 0.75, u / 2), lambda: u)
        other = xp.where(self.routed > 0, self.levels, self.typical)
        return u, either(
            self.levels > 0,
            lambda: xp.where(is_code(x, self.levels), x, other).astype(np.int32),
            lambda: quantise(u),
        )


@pytree
class PackedTree:
    discrete: Static[bool]  # the target
    boxed: Static[bool]  # whether its continuous columns have linear boxes in place of scales
    bent: Static[bool]  # and if not, whether any has a bend
    tree: AnyTree
    axes: Annotated[Numbers, "axes fields"]  # each row is an Axis: the target, the parents, and padding
    sources: Annotated[Numbers, "axes-1"]  # of the parents; negative for the trend's prediction
    uniform: Numbers  # the weight of the uniform distribution
    trend: Trend | Terms | None = None  # of labels, the logit of each but the first

    @staticmethod
    def of(tree: AnyTree, uniform: float, target: Column, parents: Sequence[Column]) -> "PackedTree":
        columns = target, *parents
        axes = padded(
            np.array(list(map(Axis.of, columns)), np.float32), room_for(len(columns), AXES_PER_WORD)
        )
        boxed = any(isinstance(column, Continuous) and column.scale is None for column in columns)
        factor = PackedTree(
            isinstance(target, Discrete),
            boxed,
            bool(Axis(*axes.T).bend.any()),
            tree,
            axes,
            None,
            np.float32(uniform),
        )
        return factor.reading(np.arange(len(parents)))

    def reading(self, parents: np.ndarray) -> "PackedTree":
        """With these of the column's parents on its axes."""
        return replace(self, sources=padded(source_of(parents, PLACE), len(self.axes) - 1))

    @property
    def _levels(self) -> int:
        """At least the target's."""
        return self.tree.target.entries.shape[1] if self.discrete else 0  # type: ignore[union-attr]

    @property
    def key(self) -> Hashable:
        """Labels stack with those of about their number."""
        levels = 2 if self._levels <= 2 else room_for(self._levels, 8, 8)
        return self.discrete, self.boxed, self.bent, len(self.axes), self.tree.key, levels, self.trend is None

    @property
    def row_bytes(self) -> int:
        terms = self.trend.terms if isinstance(self.trend, Trend) else self.trend
        return (
            256
            + self.tree.row_bytes
            + 16 * self._levels
            + (0 if terms is None else 16 * terms.source.shape[-1])
        )

    @property
    def together(self) -> bool:
        """In a stack, every exact tree weighs as many leaves as the widest, which only saves NumPy calls."""
        return not isinstance(self.tree, ExactTree) or library(self.uniform) is np

    @property
    def on_numpy(self) -> bool:
        return self.tree.leaves is None or not isinstance(self.tree.leaves.family, PerPoint)

    @property
    def rough(self) -> "PackedTree":
        return self

    def given(self, parents: Parents, scale: PackedScale | None, stacked: bool) -> "TreeNumbers | TreeLabels":
        """Puts the rows' parents on the tree's axes, and works out the trend for the target's map."""
        tree, axes, sources, uniform = against_rows(
            (self.tree, fixed(self.axes), self.sources, self.uniform), stacked
        )
        trend, xp = None if self.trend is None else self.trend(parents), library(sources)
        x, target, others = parents[xp.maximum(sources, 0)], Axis(*axes[0]), Axis(*axes[1:].swapaxes(0, 1))
        if not self.bent:
            target, others = target._replace(bend=None), others._replace(bend=None)
        if isinstance(trend, Prediction):
            x = xp.where(sources < 0, trend.coordinate, x)
        point = Point(*others.locate(x, self.boxed))
        if self.discrete:
            return TreeLabels(tree, point, target.levels, uniform, trend)  # type: ignore[arg-type]
        return TreeNumbers(tree, point, TargetMap(target.map(self.boxed), scale, trend), uniform)  # type: ignore[arg-type]


@pytree
class TreeNumbers:
    """The distribution of a continuous column in some rows, mixed with a little of the uniform one."""

    tree: RegionTree | ExactTree
    point: Point
    target: TargetMap
    uniform: Numbers

    def _smoothed(self, of_tree: Numbers, of_uniform: Numbers) -> Numbers:
        return (1 - self.uniform) * of_tree + self.uniform * of_uniform

    def log_prob(self, y: Scaled) -> Numbers:
        u, log_slope = self.target.forward(y)
        density = self.tree.piece_at(u, self.point).density(u)
        return library(u).log(self._smoothed(density, 1)) + log_slope

    def cdf(self, y: Scaled) -> Numbers:
        return self.target.cdf(y, lambda u: self._smoothed(self.tree.piece_at(u, self.point).cdf(u), u))

    def quantile(self, q: Numbers) -> Numbers:
        def on_axis(q: Numbers) -> Numbers:
            return quantile_in((self.tree.piece_at_quantile(q, self.point, self.uniform), self.uniform), q)

        return self.target.quantile(q, on_axis)

    draw = quantile

    def mean(self) -> Numbers:
        of_tree, start = (
            self.tree.average(lambda piece: piece.mean(self.target), self.point),
            0 * self.point.unit[0],
        )
        return self.target.base + self._smoothed(of_tree, self.target.mean(start, start + 1))


@pytree
class TreeLabels(Labels):
    """On a trend, the tree's probabilities multiply those of its logits."""

    tree: ClassTree | ExactTree
    point: Point
    levels: Numbers
    uniform: Numbers
    logits: Annotated[Numbers, "levels-1 ... rows"] | None

    def _smoothed(self, prob: Numbers) -> Numbers:
        return (1 - self.uniform) * prob + self.uniform / self.levels

    def probs(self) -> Annotated[Numbers, "levels ... rows"]:
        probs = self.tree.probs(self.point)
        xp, real = library(probs), codes_of(probs) < self.levels

        if self.logits is not None:
            logits = padded(xp.concatenate([xp.zeros_like(probs[:1]), self.logits]), len(probs))
            logits = xp.where(real, logits, -np.inf)
            sizes = xp.exp(logits - largest(logits)) * self._smoothed(probs)
            probs = sizes / total(sizes)
        return xp.where(real, self._smoothed(probs), 0)

    def prob(self, code: Numbers) -> Numbers:
        return (
            self._smoothed(self.tree.prob(code, self.point))
            if self.logits is None
            else Labels.prob(self, code)
        )
