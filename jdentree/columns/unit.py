"""The map of a continuous column onto [0, 1]: linear over its bulk, with a heavy tail on each open side.

At a distance `d` beyond the bulk a tail has `share * r**3` of the unit interval left, where
`r = scale / (scale + d)`. A uniform density therefore falls like `d**-4` and has a finite variance.
The scale makes the slope continuous.
"""

from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

BITS = 24  # trees see a coordinate as an integer of this many bits, which float32 holds exactly
TAIL_POWER = 3
LAST = 1 - 2.0**-BITS  # the largest float32 under one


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
        under = x < self.low
        outside = under | (x > self.high)
        share = xp.where(under, self.below, self.above)
        scale = self.tail_scale(xp.where(share > 0, share, 1.0))
        distance = xp.where(outside, xp.where(under, self.low - x, x - self.high), 0.0)
        log_r = xp.log(scale) - xp.log(scale + distance)
        left = share * xp.exp(TAIL_POWER * log_r)
        linear = self.below + (xp.where(outside, self.low, x) - self.low) * self.slope
        u = xp.where(outside, xp.where(under, left, 1 - left), linear)
        log_slope = xp.log(self.slope) + (TAIL_POWER + 1) * log_r
        return xp.minimum(u, LAST), xp.where(outside & (share == 0), -xp.inf, log_slope)

    def inverse(self, u: Array) -> Array:
        """The value at the unit coordinate `u`; always finite, and within the bounds."""
        under, over = u < self.below, (u > 1 - self.above) & (self.above > 0)
        outside = under | over
        share = jnp.where(outside, jnp.where(under, self.below, self.above), 1.0)
        left = jnp.where(outside, jnp.maximum(jnp.where(under, u, 1 - u), (1 - LAST) / 2), 1.0)
        distance = self.tail_scale(share) * jnp.expm1(jnp.log(share / left) / TAIL_POWER)
        linear = jnp.clip(self.low + (u - self.below) / self.slope, self.low, self.high)
        return jnp.where(under, self.low - distance, jnp.where(over, self.high + distance, linear))

    @property
    def support(self) -> tuple[Array, Array]:
        return jnp.where(self.below > 0, -jnp.inf, self.low), jnp.where(self.above > 0, jnp.inf, self.high)
