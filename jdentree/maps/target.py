"""The chain of maps from a continuous target to a tree's axis: its scale, its trend, and a bend or a box.

A trend whose view is not the normal one takes the values themselves, and leaves the scale aside.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jdentree.maps.box import TAIL_POWER, Bend, UnitMap
from jdentree.maps.link import Prediction
from jdentree.maps.packed_scale import PackedScale
from jdentree.maps.views import NORMAL, Scaled
from jdentree.runtime.arrays import Numbers, clip, leading, library
from jdentree.runtime.forms import either

Density = Callable[[Numbers], Numbers]

_EVEN = np.linspace(0, 1, 41)
_EDGES = np.float32(1 - np.cos(np.pi * (1 - np.cos(np.pi * _EVEN)) / 2)) / 2  # crowded at both ends
_NODES, _WEIGHTS = (a.astype(np.float32) for a in np.polynomial.legendre.leggauss(16))


def _mean_in_box(box: UnitMap, density: Density, start: Numbers, stop: Numbers) -> Numbers:
    """The mean of x - box.low under an unnormalised density of u, by Gauss-Legendre quadrature.

    In a tail it integrates over the map's `r`, in which a linear leaf is a polynomial and the rule exact.
    """
    xp = library(start)

    def nodes(a: Numbers, b: Numbers) -> tuple[Numbers, Numbers]:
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
    return xp.where(whole > 0, (mass * x).sum(axis=0) / xp.where(whole > 0, whole, 1), middle)


class TargetMap(NamedTuple):
    axis: UnitMap | Bend  # a box for a column without a scale
    scale: PackedScale | None
    trend: Prediction | None = None

    @property
    def _by_value(self) -> Numbers:
        return np.False_ if self.trend is None else ~(self.trend.view == NORMAL)

    def scaled(self, x: Numbers) -> Scaled:
        return Scaled.plain(x) if self.scale is None else self.scale.forward(x)

    def _residual(self, trend: Prediction, y: Scaled) -> tuple[Numbers, Numbers]:
        xp, by_value = library(y.value), self._by_value
        x, log_slope, low, high = either(
            by_value, lambda: (y.value, 0, *trend.link.box.support), lambda: (y.place, y.log_slope, 0, 1)
        )
        residual, more = trend.forward(xp.where(xp.isfinite(x), x, 0.5), xp.where(xp.isnan(x), 0, y.normal))
        return xp.where(x <= low, 0, xp.where(x >= high, 1, residual)), log_slope + more

    def forward(self, y: Scaled) -> tuple[Numbers, Numbers]:
        """The target on the axis, and the log of the slope: -inf if it is impossible, and NaN if missing."""
        xp = library(y.value)
        x, log_slope = (y.place, y.log_slope) if self.trend is None else self._residual(self.trend, y)
        u, more = self.axis.forward(xp.where(xp.isfinite(x), x, 0))
        u = xp.where(xp.isinf(x), x > 0, u)
        return u, xp.where(
            xp.isfinite(y.value), log_slope + more, xp.where(xp.isnan(y.value), np.nan, -np.inf)
        )

    def cdf(self, y: Scaled, on_axis: Density) -> Numbers:
        """From a cdf on the axis, which stops just short of one."""
        xp, u, high = library(y.value), self.forward(y)[0], self.axis.support[1]
        ended = either(self._by_value, lambda: y.value >= self.support[1], lambda: y.place >= high)
        found = xp.where(ended, 1, xp.where(u > 0, clip(on_axis(u), 0.0, 1.0), 0))
        return xp.where(xp.isnan(y.value), np.nan, found)

    @property
    def support(self) -> tuple[Numbers, Numbers]:
        return (self.axis if self.scale is None else self.scale).support

    def _off_trend(self, u: Numbers) -> Numbers:
        """Places, or values where the trend takes those."""
        x, trend = self.axis.inverse(u), self.trend
        return x if trend is None else trend.inverse(x)

    def inverse(self, u: Numbers) -> Numbers:
        x, scale = self._off_trend(u), self.scale
        return x if scale is None else either(self._by_value, lambda: x, lambda: scale.inverse(x))

    def quantile(self, q: Numbers, on_axis: Density) -> Numbers:
        """From a quantile function on the axis, which is asked only strictly between zero and one."""
        return self.at_ends(q, lambda q: self.inverse(on_axis(q)))

    def at_ends(self, q: Numbers, quantile: Density) -> Numbers:
        """Completes a quantile function of values with the column's bounds."""
        xp, inside, (low, high) = library(q), (q > 0) & (q < 1), self.support
        ends = xp.where(q == 0, low, xp.where(q == 1, high, np.nan))
        return xp.where(inside, quantile(xp.where(inside, q, 0.5)), ends)

    @property
    def base(self) -> Numbers:
        """What `mean` counts from, so that float32 keeps the detail of a column that is far from zero."""
        return self.axis[0] if self.scale is None else self.scale.ends.middle

    def mean(self, start: Numbers, stop: Numbers, density: Density | None = None) -> Numbers:
        """Under an unnormalised density on a part of the axis. A scale jumps, so slices are averaged."""
        density, scale = density or library(start).ones_like, self.scale
        if scale is None:
            return _mean_in_box(UnitMap(*self.axis), density, start, stop)
        edges = start + (stop - start) * leading(_EDGES, start)
        middles = (edges[1:] + edges[:-1]) / 2
        mass = (density(middles) + 1e-30) * leading(np.diff(_EDGES), start)
        values = either(
            self._by_value,
            lambda: self._off_trend(middles) - self.base,
            lambda: scale.averages(self._off_trend(edges)),
        )
        return (mass * values).sum(axis=0) / mass.sum(axis=0)
