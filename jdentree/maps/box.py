"""A column's linear box: a map onto [0, 1] that is linear over its bulk, with a tail on each open side.

At a distance `d` beyond the bulk a tail has `share * r**3` of the unit interval left, where
`r = scale / (scale + d)`. A uniform density therefore falls like `d**-4` and has a finite variance.
The scale makes the slope continuous.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Num

from jdentree.runtime.arrays import FARTHEST, Values, clip, library, on_host, or_one
from jdentree.runtime.logarithm import log_of_positive, power_of_positive
from jdentree.runtime.shapes import PerColumn, PerRow

BITS = 24  # trees see a coordinate as an integer of this many bits, which float32 holds exactly
MAX_DEPTH = 20  # halvings of an axis
TAIL_POWER = 3
LAST = 1 - 2.0**-BITS  # the largest float32 under one
_LEAST_LEFT = 2.0**-BITS  # of a squeezed tail, which keeps its values finite
_VANISHED = 1e3  # scales into a tail, past which the coordinate no longer changes in 24 bits


class UnitMap(NamedTuple):
    """The box as a bijection from centred values onto [0, 1]."""

    low: PerColumn  # the ends of the bulk
    high: PerColumn
    below: PerColumn  # each tail's share of the unit interval; zero where the end is a bound
    above: PerColumn

    @property
    def slope(self) -> PerColumn:
        """That of the map over the bulk."""
        return (1 - self.below - self.above) / (self.high - self.low)

    def tail_scale(self, share: PerRow) -> PerRow:
        """The scale of a tail that has this share."""
        return TAIL_POWER * share / self.slope

    def forward(self, x: PerRow) -> tuple[PerRow, PerRow]:
        """The unit coordinate of `x`, and the log of the slope there, which is -inf past a bound."""
        xp = library(x)
        under, over = x < self.low, x > self.high
        outside = under | over
        linear = self.below + (xp.where(outside, self.low, x) - self.low) * self.slope

        # The tail on the side of each value:
        scales = [self.tail_scale(or_one(share)) for share in (self.below, self.above)]
        share, scale = xp.where(under, self.below, self.above), xp.where(under, *scales)
        distance = xp.where(under, self.low - x, xp.where(over, x - self.high, 0.0))
        stretch = 1 + clip(distance, 0.0, _VANISHED * scale) * xp.where(under, *(1 / s for s in scales))
        beyond = share / (stretch * stretch * stretch)
        log_r = xp.where(under, *map(xp.log, scales)) - xp.log(scale + distance)

        u = xp.where(under, beyond, xp.where(over, 1 - beyond, linear))
        log_slope = xp.log(self.slope) + (TAIL_POWER + 1) * xp.where(outside, log_r, 0.0)
        return xp.where(u > LAST, LAST, u), xp.where(outside & (share == 0), -xp.inf, log_slope)

    def inverse(self, u: PerRow) -> PerRow:
        """The value at the unit coordinate `u`; always finite, and within the bounds."""
        xp = library(u)
        under, over = u < self.below, (u > 1 - self.above) & (self.above > 0)
        outside = under | over
        share = xp.where(outside, xp.where(under, self.below, self.above), 1.0)
        beyond = xp.where(outside, xp.maximum(xp.where(under, u, 1 - u), (1 - LAST) / 2), 1.0)
        distance = self.tail_scale(share) * xp.expm1(xp.log(share / beyond) / TAIL_POWER)
        linear = clip(self.low + (u - self.below) / self.slope, self.low, self.high)
        return xp.where(under, self.low - distance, xp.where(over, self.high + distance, linear))

    @property
    def support(self) -> tuple[PerColumn, PerColumn]:
        """The bounds, which are infinite on a side that has a tail."""
        xp = library(self.low)
        return xp.where(self.below > 0, -np.inf, self.low), xp.where(self.above > 0, np.inf, self.high)


class Squeeze(NamedTuple):
    """A `UnitMap` in the column's units: the bulk stays as it is, and each tail gets a finite length."""

    low: PerColumn
    high: PerColumn
    # Of the lower tail, and then of the upper one:
    length: tuple[PerColumn, PerColumn]  # zero at a bound
    scale: tuple[PerColumn, PerColumn]
    log_scale: tuple[PerColumn, PerColumn]  # -inf at a bound

    @staticmethod
    def of(box: UnitMap) -> "Squeeze":
        down, up = box.below / box.slope, box.above / box.slope
        scales = TAIL_POWER * down or 1.0, TAIL_POWER * up or 1.0
        logs = math.log(scales[0]) if down else -math.inf, math.log(scales[1]) if up else -math.inf
        return Squeeze(box.low, box.high, (down, up), scales, logs)

    def _tail(self, x: PerRow) -> tuple[PerRow, ...]:
        """The nearest point of the bulk; and for the tail on that side its sign, length, scale and log."""
        xp, under = library(x), x < self.low
        pairs = (np.float32(-1), np.float32(1)), self.length, self.scale, self.log_scale
        return clip(x, self.low, self.high), *(xp.where(under, *pair) for pair in pairs)

    def forward(self, x: PerRow) -> tuple[PerRow, PerRow]:
        nearest, sign, length, scale, log_scale = self._tail(x)
        pole = scale + sign * (x - nearest)
        r = scale / pole
        log_r = library(x).where(x == nearest, 0, log_scale - log_of_positive(pole))
        return nearest + sign * length * (1 - r * r * r), (TAIL_POWER + 1) * log_r

    def inverse(self, y: PerRow) -> PerRow:
        nearest, sign, length, scale, _ = self._tail(y)
        r_cubed = clip(1 - sign * (y - nearest) * TAIL_POWER / scale, _LEAST_LEFT, 1.0)
        distance = sign * scale * (power_of_positive(r_cubed, -1 / TAIL_POWER) - 1)
        return nearest + library(y).where(length > 0, distance, 0)


class Straight(NamedTuple):
    """Leaves a place as it is, but for keeping it under one."""

    def forward(self, x: PerRow) -> tuple[PerRow, int]:
        return clip(x, 0.0, LAST), 0

    def inverse(self, u: PerRow) -> PerRow:
        return u


class Bend(NamedTuple):
    """A smooth map of [0, 1] onto itself, which moves its middle by a quarter of `amount`.

    It gives each tree of an ensemble's bag other borders.
    """

    amount: PerColumn

    def forward(self, x: PerRow) -> tuple[PerRow, PerRow]:
        xp, x = library(x), clip(x, 0.0, 1.0)
        u = x + self.amount * x * (1 - x)
        return xp.where(u > LAST, LAST, u), xp.log(1 + self.amount * (1 - 2 * x))

    def inverse(self, u: PerRow) -> PerRow:
        rise = 1 + self.amount
        return 2 * u / (rise + library(u).sqrt(rise**2 - 4 * self.amount * u))


def far_correction(values: Num[Values, "*shape"]) -> Float[np.ndarray, "*shape"] | None:
    """A float64 beyond `FARTHEST` is scored there. This is the log-density that the tail loses on the way."""
    host = on_host(values)
    if host is None or host.dtype.itemsize <= 4 or not (np.abs(host) > FARTHEST).any():
        return None
    beyond = np.fmax(np.abs(host) / FARTHEST, 1)
    return (-(TAIL_POWER + 1) * np.log(beyond)).astype(np.float32)
