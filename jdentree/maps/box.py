"""A column's linear box: a map onto [0, 1] that is linear over its bulk, with a tail on each open side.

At a distance `d` beyond the bulk a tail has `share * r**3` of the unit interval left, where
`r = scale / (scale + d)`. A uniform density therefore falls like `d**-4` and has a finite variance.
The scale makes the slope continuous.
"""

from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jdentree.runtime.arrays import FARTHEST, Values, clip, on_host

BITS = 24  # trees see a coordinate as an integer of this many bits, which float32 holds exactly
MAX_DEPTH = 20  # halvings of an axis
TAIL_POWER = 3
LAST = 1 - 2.0**-BITS  # the largest float32 under one
_VANISHED = 1e3  # scales into a tail, past which the coordinate no longer changes in 24 bits


class UnitMap(NamedTuple):
    """Fields are scalars: Python floats on the host, arrays in a kernel."""

    low: Any  # the ends of the bulk
    high: Any
    below: Any  # each tail's share of the unit interval; zero where the end is a bound
    above: Any

    @property
    def slope(self) -> Any:
        return (1 - self.below - self.above) / (self.high - self.low)

    def tail_scale(self, share: Any) -> Any:
        return TAIL_POWER * share / self.slope

    def forward(self, x: Any, xp: ModuleType = jnp) -> tuple[Any, Any]:
        """The unit coordinate of `x` and the log of the map's derivative, which is -inf past a bound."""
        under, over = x < self.low, x > self.high
        scales = [self.tail_scale(xp.where(share > 0, share, 1.0)) for share in (self.below, self.above)]
        share, scale = xp.where(under, self.below, self.above), xp.where(under, *scales)
        distance = xp.where(under, self.low - x, xp.where(over, x - self.high, 0.0))
        ratio = clip(distance, 0.0, _VANISHED * scale, xp) * xp.where(under, *(1 / s for s in scales))
        left = share / (1 + ratio) ** TAIL_POWER
        linear = self.below + (xp.where(under | over, self.low, x) - self.low) * self.slope
        u = xp.where(under, left, xp.where(over, 1 - left, linear))
        log_r = xp.where(under, *map(xp.log, scales)) - xp.log(scale + distance)
        log_slope = xp.log(self.slope) + (TAIL_POWER + 1) * xp.where(under | over, log_r, 0.0)
        return xp.where(u > LAST, LAST, u), xp.where((under | over) & (share == 0), -xp.inf, log_slope)

    def inverse(self, u: Any, xp: ModuleType = jnp) -> Any:
        """The value at the unit coordinate `u`; always finite, and within the bounds."""
        under, over = u < self.below, (u > 1 - self.above) & (self.above > 0)
        outside = under | over
        share = xp.where(outside, xp.where(under, self.below, self.above), 1.0)
        left = xp.where(outside, xp.maximum(xp.where(under, u, 1 - u), (1 - LAST) / 2), 1.0)
        distance = self.tail_scale(share) * xp.expm1(xp.log(share / left) / TAIL_POWER)
        linear = xp.clip(self.low + (u - self.below) / self.slope, self.low, self.high)
        return xp.where(under, self.low - distance, xp.where(over, self.high + distance, linear))

    @property
    def bounds(self) -> tuple[float, float]:
        """The support, on the host."""
        return -np.inf if self.below else self.low, np.inf if self.above else self.high

    @property
    def support(self) -> tuple[Array, Array]:
        return jnp.where(self.below > 0, -jnp.inf, self.low), jnp.where(self.above > 0, jnp.inf, self.high)


class Bend(NamedTuple):
    """A smooth map of [0, 1] onto itself, which moves its middle by a quarter of `amount`.

    It stands in for the `UnitMap` of a column whose scale has already put it in that interval.
    """

    amount: Any

    def forward(self, x: Any, xp: ModuleType = jnp) -> tuple[Any, Any]:
        u = x + self.amount * x * (1 - x)
        return xp.where(u > LAST, LAST, u), xp.log(self.slope(x))

    def slope(self, x: Any) -> Any:
        return 1 + self.amount * (1 - 2 * x)

    def inverse(self, u: Any, xp: ModuleType = jnp) -> Any:
        rise = 1 + self.amount
        return 2 * u / (rise + xp.sqrt(rise**2 - 4 * self.amount * u))

    @property
    def support(self) -> tuple[Array, Array]:
        return jnp.float32(0), jnp.float32(1)


def far_correction(values: Values) -> np.ndarray | None:
    """What the tail loses between the farthest value that kernels take and a float64 beyond it."""
    host = on_host(values)
    if host is None or host.dtype.itemsize <= 4 or not (np.abs(host) > FARTHEST).any():
        return None
    beyond = np.fmax(np.abs(host) / FARTHEST, 1)
    return (-(TAIL_POWER + 1) * np.log(beyond)).astype(np.float32)
