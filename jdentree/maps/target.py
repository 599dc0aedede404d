"""The chain of maps from a continuous target's cells to a tree's axis, and back."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from jdentree.maps.box import TAIL_POWER, Bend, Straight, UnitMap
from jdentree.maps.packed_scale import PackedScale
from jdentree.maps.trends import Prediction
from jdentree.maps.views import Cell
from jdentree.runtime.arrays import Numbers, clip, fixed, leading, library, or_one
from jdentree.runtime.forms import stored
from jdentree.runtime.pytree import pytree
from jdentree.runtime.shapes import PerColumn, PerRow
from jdentree.runtime.stacks import Maybe

OfRows = Callable[[PerRow], PerRow]  # such as a density, a cdf or a quantile function
_ByPoint = Float[Numbers, "points *#rows"]  # at the nodes or slices of a quadrature

_EVEN = np.linspace(0, 1, 41)
_EDGES = np.float32(1 - np.cos(np.pi * (1 - np.cos(np.pi * _EVEN)) / 2)) / 2  # crowded at both ends
_NODES, _WEIGHTS = (a.astype(np.float32) for a in np.polynomial.legendre.leggauss(16))


def _mean_in_box(box: UnitMap, density: OfRows, start: PerRow, stop: PerRow) -> PerRow:
    """The mean of x - box.low under an unnormalised density of u, by Gauss-Legendre quadrature.

    In a tail it integrates over the map's `r`, in which a linear leaf is a polynomial and the rule exact.
    """
    xp = library(start)

    def nodes(a: PerRow, b: PerRow) -> tuple[_ByPoint, _ByPoint]:
        return a + (b - a) * leading(_NODES + 1, a) / 2, xp.abs(b - a) * leading(_WEIGHTS, a)

    u, du = nodes(*(clip(end, box.below, 1 - box.above) for end in (start, stop)))
    parts = [(u, du, (u - box.below) / box.slope)]
    for share, upper in ((box.below, False), (box.above, True)):
        left = (1 - end if upper else end for end in (start, stop))
        r, dr = nodes(*(xp.minimum(u / xp.maximum(share, 1e-30), 1) ** (1 / TAIL_POWER) for u in left))
        u, du = share * r**TAIL_POWER, share * TAIL_POWER * r ** (TAIL_POWER - 1) * dr
        distance = box.tail_scale(share) * (1 / xp.maximum(r, 1e-6) - 1)
        parts.append((1 - u, du, box.high - box.low + distance) if upper else (u, du, -distance))
    u, du, x = map(xp.concatenate, zip(*parts, strict=True))
    mass = density(u) * du
    whole = mass.sum(axis=0)
    middle = box.inverse(start) - box.low  # for a piece too narrow for float32 to integrate
    return xp.where(whole > 0, (mass * x).sum(axis=0) / or_one(whole), middle)


def cdf_with_ends(cdf: PerRow, x: PerRow, support: tuple[PerColumn, PerColumn]) -> PerRow:
    """Completes the `cdf` at `x`: exactly zero and one from the bounds on, and NaN for a missing value."""
    xp, (low, high) = library(x), support
    found = xp.where(x >= high, 1, xp.where(x <= low, 0, clip(cdf, 0.0, 1.0)))
    return xp.where(xp.isnan(x), np.nan, found)


def quantile_with_ends(quantile: OfRows, q: PerRow, support: tuple[PerColumn, PerColumn]) -> PerRow:
    """Completes a quantile function, which is asked only strictly between zero and one, with the bounds."""
    xp, (low, high) = library(q), support
    inside = (q > 0) & (q < 1)
    ends = xp.where(q == 0, low, xp.where(q == 1, high, np.nan))
    return xp.where(inside, quantile(xp.where(inside, q, 0.5)), ends)


def _if_finite(cell: Cell, log_slope: PerRow) -> PerRow:
    """The log-slope where the cell is finite; NaN for a missing value, and -inf for an infinite one."""
    xp = library(log_slope)
    return xp.where(xp.isfinite(cell.value), log_slope, -xp.abs(fixed(cell.value)))


class TargetMap(ABC):
    """A bijection from a column's values to the unit interval, which takes their cells."""

    scale: PackedScale

    @abstractmethod
    def forward(self, cell: Cell) -> tuple[PerRow, PerRow]:
        """The target on the axis, and the log of the slope: -inf if it is impossible, and NaN if missing."""

    @abstractmethod
    def inverse(self, u: PerRow) -> PerRow:
        """The value at a point of the axis."""

    @abstractmethod
    def mean(self, start: PerRow, stop: PerRow, density: OfRows | None = None) -> PerRow:
        """The mean value less `base`, under an unnormalised density on a part of the axis."""

    @property
    def base(self) -> PerColumn:
        """What `mean` counts from, so that float32 keeps the detail of a column that is far from zero."""
        return self.scale.middle

    def cdf(self, cell: Cell, on_axis: OfRows) -> PerRow:
        """The cdf at each cell, from a cdf on the axis, which stops just short of one."""
        u, _ = self.forward(cell)
        return cdf_with_ends(library(u).where(u > 0, on_axis(u), 0), cell.value, self.scale.support)

    def quantile(self, q: PerRow, on_axis: OfRows) -> PerRow:
        """The value at each quantile `q`, from a quantile function on the axis."""
        return quantile_with_ends(lambda q: self.inverse(on_axis(q)), q, self.scale.support)


@pytree
class OnScale(TargetMap):
    """The target's place on its scale, or else its residual from a trend; and then perhaps a bend."""

    scale: PackedScale
    bend: Bend | Straight = Straight()
    trend: Maybe[Prediction] = Maybe()

    def forward(self, cell: Cell) -> tuple[PerRow, PerRow]:
        xp = library(cell.value)
        u, log_slope = self.trend.then(Prediction.forward, lambda: (cell.place, cell.log_slope), cell)
        u, more = self.bend.forward(xp.where(xp.isnan(u), 0, u))
        return stored(u), _if_finite(cell, log_slope + more)

    def inverse(self, u: PerRow) -> PerRow:
        u = self.bend.inverse(u)
        return self.trend.then(Prediction.inverse, lambda: self.scale.inverse(u), u, self.scale)

    def mean(self, start: PerRow, stop: PerRow, density: OfRows | None = None) -> PerRow:
        """For one column, as a sum over slices. A scale jumps across gaps, so it is averaged over each."""
        edges = start + (stop - start) * leading(_EDGES, start)
        middles = (edges[1:] + edges[:-1]) / 2
        density = density or library(start).ones_like
        mass = (density(middles) + 1e-30) * leading(np.diff(_EDGES), start)

        def on_trend(trend: Prediction) -> _ByPoint:
            view, residual = trend
            at_middles, at_edges = (view.standardise.inverse(residual.inverse(u)) for u in (middles, edges))
            return view.by_value.then(
                lambda by_value: by_value.inverse(at_middles) - self.base,
                lambda: self.scale.averages(view.normal.inverse(at_edges)),
            )

        values = self.trend.then(on_trend, lambda: self.scale.averages(self.bend.inverse(edges)))
        return (mass * values).sum(axis=0) / mass.sum(axis=0)


@pytree
class InBox(TargetMap):
    """The paper's map, a linear box. Each tree of a bag has another."""

    scale: PackedScale
    box: UnitMap

    def forward(self, cell: Cell) -> tuple[PerRow, PerRow]:
        xp = library(cell.value)
        u, log_slope = self.box.forward(xp.where(xp.isfinite(cell.value), cell.value, 0))
        return stored(u), _if_finite(cell, log_slope)

    def inverse(self, u: PerRow) -> PerRow:
        return self.box.inverse(u)

    @property
    def base(self) -> PerColumn:
        return self.box.low

    def mean(self, start: PerRow, stop: PerRow, density: OfRows | None = None) -> PerRow:
        return _mean_in_box(self.box, density or library(start).ones_like, start, stop)
