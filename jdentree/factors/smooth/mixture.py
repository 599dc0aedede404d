"""The distribution that a head gives a continuous target: Gaussians on each of two warps, and a heavy tail.

Bounds cut the whole mixture off, and what is left is scaled to one.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jdentree.factors.ensemble.expert import Head
from jdentree.factors.ensemble.gaussians import ByComponent, Gaussians
from jdentree.factors.smooth.warps import Cells, Warps
from jdentree.maps.box import LAST
from jdentree.maps.target import cdf_with_ends, quantile_with_ends
from jdentree.maps.views import Cell, normal_cdf
from jdentree.runtime.arrays import Numbers, clip, library, matmul
from jdentree.runtime.forms import stored
from jdentree.runtime.implicit import bisect_floats, implicit
from jdentree.runtime.loops import largest, total
from jdentree.runtime.pytree import pytree
from jdentree.runtime.shapes import PerColumn, PerRow

COMPONENTS = 6  # on each warp
OUTPUTS = 3 * COMPONENTS + 2  # for each warp, in the order of an expert's

_PARTS = 1, 2, 2 + COMPONENTS, 2 + 2 * COMPONENTS
_LOG_WIDTHS = -11.0, 1.0  # heights are standardised, and float32 resolves no narrower Gaussian
_REACH = 50.0  # of a mean
_LOG_RATIO = 75.0  # of a Gaussian's density to the tail's; only wild weights come near it
_LEAST_TAIL = 1e-5  # the mass within bounds is at least the tail's, and float32 must resolve it


def _kept(x: PerRow, low: float, high: float) -> PerRow:
    """`x` between the ends, and at most one beyond them, with a continuous slope."""
    inside = clip(x, low, high)
    beyond = clip(x - inside, -2.0, 2.0)
    return inside + beyond * (1 - library(x).abs(beyond) / 4)


def _sum(parts: Sequence[ByComponent]) -> PerRow:
    """Over the components of both warps. It is a product, since XLA would not vectorise a plain sum."""
    return matmul(np.ones((2, COMPONENTS), np.float32), parts[0] + parts[1])[0]


class Side(NamedTuple):
    """The Gaussians on one warp."""

    logit: ByComponent
    mean: ByComponent
    log_width: ByComponent

    @staticmethod
    def of(head: Head) -> "Side":
        xp = library(head)
        shift, spread, logit, means, log_widths = xp.split(head, _PARTS)
        spread = _kept(spread, *_LOG_WIDTHS)
        mean = _kept(shift + xp.exp(spread) * means, -_REACH, _REACH)
        return Side(logit, mean, _kept(spread + log_widths, *_LOG_WIDTHS))


class Mixture(NamedTuple):
    """For each row, the Gaussians on both warps and the tail, before any bounds cut them off."""

    sides: tuple[Side, ...]
    share: Float[Numbers, " rows"]  # turns the exponential of a logit into a weight
    tail: PerColumn  # its weight

    @staticmethod
    def of(head: Head, tail: PerColumn) -> "Mixture":
        xp, tail = library(head), library(tail).maximum(tail, _LEAST_TAIL)
        sides = list(map(Side.of, xp.split(head, 2)))
        top = largest(xp.maximum(sides[0].logit, sides[1].logit))
        sides = [side._replace(logit=side.logit - top) for side in sides]
        return Mixture(tuple(sides), (1 - tail) / _sum([xp.exp(side.logit) for side in sides]), tail)

    @property
    def gaussians(self) -> list[Gaussians]:
        exp = library(self.share).exp
        return [
            Gaussians(self.share * exp(logit), mean, exp(-log_width)) for logit, mean, log_width in self.sides
        ]

    def log_density(self, cells: Cells) -> PerRow:
        """By the Gaussians' ratio to the tail, which needs no search for the largest term."""
        xp, ratios = library(self.share), []
        by_warp = zip(self.sides, self.gaussians, cells.heights, cells.log_slopes, strict=True)
        for side, gaussians, z, log_slope in by_warp:
            logs = side.logit - side.log_width + (log_slope - cells.tail) - gaussians.distance(z) ** 2 / 2
            ratios.append(xp.exp(clip(logs, -_LOG_RATIO, _LOG_RATIO)))
        return cells.tail + xp.log(self.tail + self.share * _sum(ratios) / math.sqrt(2 * math.pi))

    def beyond(self, side: PerRow) -> Callable[[Cells], PerRow]:
        """The mass below some cells if `side` is one, and above them if it is minus one."""
        turned = [gaussians._replace(sharpness=side * gaussians.sharpness) for gaussians in self.gaussians]

        def mass(cells: Cells) -> PerRow:
            by_warp = zip(turned, cells.heights, strict=True)
            of_gaussians = _sum(
                [gaussians.weight * normal_cdf(gaussians.distance(z)) for gaussians, z in by_warp]
            )
            sine = side * cells.sine
            return of_gaussians + self.tail * (1 + sine) ** 2 * (2 - sine) / 4

        return mass

    def within(self, low: Cells, high: Cells) -> PerRow:
        """The mass between two bounds. The tail's part is added last, so that rounding cannot take it."""
        pairs = zip(self.gaussians, low.heights, high.heights, strict=True)
        masses = (g.weight * (normal_cdf(g.distance(b)) - normal_cdf(g.distance(a))) for g, a, b in pairs)
        rise = (high.sine * (3 - high.sine**2) - low.sine * (3 - low.sine**2)) / 4
        return library(self.share).maximum(sum(map(total, masses)), 0) + self.tail * rise


@pytree
class SmoothNumbers:
    mixture: Mixture
    warps: Warps
    support: Float[Numbers, " 2"]
    knots: Float[Numbers, " knots"]  # between which the warps are nearly straight
    ends: tuple[Cells, Cells] | None  # None without bounds

    @property
    def _mass(self) -> PerRow:
        """That of the mixture within the bounds."""
        return np.float32(1) if self.ends is None else self.mixture.within(*self.ends)

    def _cells(self, x: PerRow) -> Cells:
        x = library(x).where(library(x).isfinite(x), x, self.warps.numbers[0])
        return Cells(*map(stored, self.warps.at(stored(x))))

    def log_prob(self, cell: Cell) -> PerRow:
        xp, x, (low, high) = library(cell.value), cell.value, self.support
        found = self.mixture.log_density(self._cells(x)) - xp.log(self._mass)
        impossible = xp.isinf(x) | (x < low) | (x > high)
        return xp.where(xp.isnan(x), np.nan, xp.where(impossible, -np.inf, found))

    def beyond(self, side: PerRow) -> Callable[[PerRow], PerRow]:
        """The probability below a value if `side` is one, and above it if that is minus one."""
        beyond, outside, mass = self.mixture.beyond(side), 0, self._mass
        if self.ends is not None:
            pairs = zip(*self.ends, strict=True)
            outside = beyond(Cells._make(library(side).where(side > 0, *pair) for pair in pairs))
        return lambda x: (beyond(self._cells(x)) - outside) / mass

    def cdf(self, cell: Cell) -> PerRow:
        return cdf_with_ends(_cdf(self, cell.value), cell.value, self.support)

    def quantile(self, q: PerRow) -> PerRow:
        return quantile_with_ends(partial(_quantile, self), q, self.support)

    def draw(self, u: PerRow) -> PerRow:
        """A quantile, so that a draw moves smoothly with its parents."""
        return _quantile(self, clip(u, 1 - LAST, LAST))

    def mean(self) -> PerRow:
        """Between two knots, values are taken as linear in each height."""
        centre, unit = self.warps.numbers[:2]
        v = (self.knots - centre) / unit
        middles, widths = (v[:-1] + v[1:]) / 2, v[1:] - v[:-1]
        sides = zip(self.mixture.gaussians, self.warps.at(self.knots).heights, strict=True)
        of_gaussians = sum(gaussians.moment(heights, middles, widths) for gaussians, heights in sides)
        of_tail = self.mixture.tail * ((1 + v[0] ** 2) ** -1.5 - (1 + v[-1] ** 2) ** -1.5) / 4
        return centre + unit * (of_gaussians + of_tail) / self._mass


def _cdf(numbers: SmoothNumbers, x: PerRow) -> PerRow:
    return numbers.beyond(library(x).ones_like(x))(x)


@implicit(_cdf)
def _quantile(numbers: SmoothNumbers, q: PerRow) -> PerRow:
    """Masses count from the nearer end, since float32 is coarse near one."""
    xp = library(q)
    side = xp.where(q > 0.5, np.float32(-1), np.float32(1))
    beyond, share = numbers.beyond(side), xp.minimum(q, 1 - q)
    return clip(bisect_floats(lambda x: side * (beyond(x) - share) < 0, q), *numbers.support)
