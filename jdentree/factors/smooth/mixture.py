"""The distribution that a head gives a continuous target: Gaussians on each of two warps, and a heavy tail.

Bounds cut the whole mixture off, and what is left is scaled to one.
"""

import math
from collections.abc import Callable
from typing import Annotated, NamedTuple

import numpy as np

from jdentree.factors.ensemble.expert import Head
from jdentree.factors.ensemble.gaussians import Gaussians, normal_cdf
from jdentree.factors.smooth.warps import Cells, Warps, saturated
from jdentree.maps.box import LAST
from jdentree.maps.views import Scaled
from jdentree.runtime.arrays import Numbers, clip, fixed, library
from jdentree.runtime.forms import largest, scan, total
from jdentree.runtime.implicit import bisect_floats, implicit
from jdentree.runtime.pytree import pytree

COMPONENTS = 6  # on each warp
OUTPUTS = 3 * COMPONENTS + 2  # for each warp, in the order of an expert's

_PARTS = 1, 2, 2 + COMPONENTS, 2 + 2 * COMPONENTS
_LOG_WIDTHS = -11.0, 1.0  # heights are standardised, and float32 resolves no narrower Gaussian
_REACH = 50.0  # of a mean
_LARGEST = 1e4  # output; only wild weights come near it
_LEAST_TAIL = 1e-5  # the mass within bounds is at least the tail's, and float32 must resolve it

ByComponent = Annotated[Numbers, "warps components rows"]


class Mixture(NamedTuple):
    log_weight: ByComponent
    mean: ByComponent
    log_width: ByComponent
    tail: Numbers  # its weight

    @staticmethod
    def of(head: Head, tail: Numbers) -> "Mixture":
        xp, tail = library(head), library(tail).maximum(tail, _LEAST_TAIL)
        head = clip(head, -_LARGEST, _LARGEST).reshape(2, OUTPUTS, head.shape[-1])
        shift, spread, logits, means, log_widths = xp.split(head, _PARTS, axis=1)
        spread = saturated(spread, *_LOG_WIDTHS)[0]
        logits = logits - xp.maximum(*map(largest, logits))
        whole = xp.add(*map(total, xp.exp(logits)))
        mean = saturated(shift + xp.exp(spread) * means, -_REACH, _REACH)[0]
        return Mixture(
            logits + xp.log((1 - tail) / whole), mean, saturated(spread + log_widths, *_LOG_WIDTHS)[0], tail
        )

    @property
    def gaussians(self) -> list[Gaussians]:
        xp = library(self.mean)
        return list(map(Gaussians, xp.exp(self.log_weight), self.mean, xp.exp(-self.log_width)))

    def log_density(self, cells: Cells) -> Numbers:
        xp, parts = library(self.mean), []
        for i, gaussians in enumerate(self.gaussians):
            level = self.log_weight[i] - self.log_width[i] + (cells[2 + i] - math.log(2 * math.pi) / 2)
            parts.append(level - gaussians.distance(cells[i]) ** 2 / 2)
        tail = xp.log(self.tail) + cells.tail
        top = xp.maximum(xp.maximum(*map(largest, parts)), fixed(tail))
        return top + xp.log(sum(total(xp.exp(part - top)) for part in parts) + xp.exp(tail - top))

    def beyond(self, cells: Cells, side: Numbers) -> Numbers:
        """The mass below the cells if `side` is one, and above them if it is minus one."""
        sine = side * cells.sine
        masses = (
            total(g.weight * normal_cdf(side * g.distance(z)))
            for g, z in zip(self.gaussians, cells, strict=False)
        )
        return sum(masses) + self.tail * (1 + sine) ** 2 * (2 - sine) / 4

    def within(self, low: Cells, high: Cells) -> Numbers:
        """The tail's part is added last, so that rounding cannot take it."""
        pairs = zip(self.gaussians, low, high, strict=False)
        masses = (g.weight * (normal_cdf(g.distance(b)) - normal_cdf(g.distance(a))) for g, a, b in pairs)
        rise = (high.sine * (3 - high.sine**2) - low.sine * (3 - low.sine**2)) / 4
        return library(self.mean).maximum(sum(map(total, masses)), 0) + self.tail * rise


@pytree
class SmoothNumbers:
    mixture: Mixture
    warps: Warps
    support: Annotated[Numbers, "2"]
    knots: Annotated[Numbers, "knots"]  # between which the warps are nearly straight
    ends: tuple[Cells, Cells] | None  # None without bounds

    @property
    def _mass(self) -> Numbers:
        return np.float32(1) if self.ends is None else self.mixture.within(*self.ends)

    def _cells(self, x: Numbers) -> Cells:
        return self.warps.at(library(x).where(library(x).isfinite(x), x, self.warps.numbers[0]))

    def log_prob(self, y: Scaled) -> Numbers:
        xp, x, (low, high) = library(y.value), y.value, self.support
        found = self.mixture.log_density(self._cells(x)) - xp.log(self._mass)
        return xp.where(xp.isnan(x), np.nan, xp.where(xp.isinf(x) | (x < low) | (x > high), -np.inf, found))

    def beyond(self, side: Numbers) -> Callable[[Numbers], Numbers]:
        """The probability below a value if `side` is one, and above it if that is minus one."""
        if self.ends is None:
            return lambda x: self.mixture.beyond(self._cells(x), side)
        end = Cells._make(library(side).where(side > 0, *pair) for pair in zip(*self.ends, strict=True))
        outside, mass = self.mixture.beyond(end, side), self._mass
        return lambda x: (self.mixture.beyond(self._cells(x), side) - outside) / mass

    def cdf(self, y: Scaled) -> Numbers:
        xp, x, (low, high) = library(y.value), y.value, self.support
        found = xp.where(x <= low, 0, xp.where(x >= high, 1, clip(_cdf(self, x), 0.0, 1.0)))
        return xp.where(xp.isnan(x), np.nan, found)

    def quantile(self, q: Numbers) -> Numbers:
        xp, inside, (low, high) = library(q), (q > 0) & (q < 1), self.support
        ends = xp.where(q == 0, low, xp.where(q == 1, high, np.nan))
        return xp.where(inside, _quantile(self, xp.where(inside, q, 0.5)), ends)

    def draw(self, u: Numbers) -> Numbers:
        """A quantile, so that a draw moves smoothly with its parents."""
        return _quantile(self, clip(u, 1 - LAST, LAST))

    def mean(self) -> Numbers:
        """Between two knots, values are taken as linear in each height."""
        xp, (centre, unit), gaussians = library(self.knots), self.warps.numbers[:2], self.mixture.gaussians
        cells, v = self.warps.at(self.knots), (self.knots - centre) / unit

        def add(result: Numbers, piece: tuple[Numbers, ...]) -> tuple[Numbers, None]:
            middle, width, *heights = piece
            parts = map(Gaussians.between, gaussians, heights[:2], heights[2:])
            return result + sum(mass * middle + lean * width for mass, lean in parts), None

        pieces = (v[:-1] + v[1:]) / 2, xp.diff(v), *(z[:-1] for z in cells[:2]), *(z[1:] for z in cells[:2])
        tail = self.mixture.tail * ((1 + v[0] ** 2) ** -1.5 - (1 + v[-1] ** 2) ** -1.5) / 4
        moment = scan(add, xp.zeros_like(self.mixture.mean[0, 0]), pieces)[0] + tail
        return centre + unit * moment / self._mass


def _cdf(numbers: SmoothNumbers, x: Numbers) -> Numbers:
    return numbers.beyond(library(x).ones_like(x))(x)


@implicit(_cdf)
def _quantile(numbers: SmoothNumbers, q: Numbers) -> Numbers:
    """Masses count from the nearer end, since float32 is coarse near one."""
    xp = library(q)
    side = xp.where(q > 0.5, np.float32(-1), np.float32(1))
    beyond, share = numbers.beyond(side), xp.minimum(q, 1 - q)
    return clip(bisect_floats(lambda x: side * (beyond(x) - share) < 0, q), *numbers.support)
