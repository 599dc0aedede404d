"""The map that takes a trend out of a continuous target, and leaves a number in [0, 1] for the tree.

A view of the target, less the predicted location and over the predicted spread, goes through a logistic
cdf with heavy tails. That is cut off at the ends of the target's range, so the range is kept.
"""

import math
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdentree.maps.box import LAST, Bend, UnitMap
from jdentree.maps.views import NORMAL, SOFT, Views
from jdentree.runtime.arrays import clip
from jdentree.runtime.pytree import Static, pytree

LINK_NUMBERS = 12

_LOG_SPREADS = -16.0, 6.0


class Link(NamedTuple):
    """Fields are scalars. The view is standardised, and so are a trend's predictions."""

    box: UnitMap  # the range of the target's values, with short tails; unused for the normal view
    views: Views
    shift: Any
    gain: Any
    weight: Any  # of the tails: near zero they are logistic, and at one as heavy as Cauchy's
    narrowest: Any  # the range of the log of the spread
    widest: Any
    least: Any = 0.0  # the ends of the view, which `settled` works out
    greatest: Any = 0.0

    @staticmethod
    def of(numbers: Any) -> "Link":
        return Link(UnitMap(*numbers[:4]), Views(*numbers[4:7]), *numbers[7:])

    @property
    def numbers(self) -> list[float]:
        return [*self.box, *self.views, *self[2:-2]]

    def view(self, view: int, y: Any, xp: ModuleType = jnp) -> tuple[Any, Any]:
        """Of values, or for the normal view of places; and the log of its slope."""
        if view == NORMAL:
            h = self.views.normal(y, xp)
            log_slope = h * h / 2 + xp.log(math.sqrt(2 * math.pi) * (1 - 2 * self.views.margin))
        else:
            v, log_slope = self.box.forward(y, xp)
            h, log_slope = self._unboxed(view, v, xp), log_slope - xp.log(self.box.slope)
            if view == SOFT:
                log_slope -= xp.abs(h) + xp.log((1 + xp.exp(-2 * xp.abs(h))) * (self.views.width / 2))
        return (h - self.shift) * self.gain, log_slope + xp.log(self.gain)

    def _unboxed(self, view: int, v: Any, xp: ModuleType) -> Any:
        x = self.box.low + (v - self.box.below) / self.box.slope
        return self.views.soft(x, xp) if view == SOFT else x

    def ends(self, view: int) -> list[float]:
        ends = (
            self.views.normal(v, np) if view == NORMAL else self._unboxed(view, v, np) for v in (0.0, 1.0)
        )
        return [(end - self.shift) * self.gain for end in ends]

    def settled(self, view: int) -> "Link":
        least, greatest = self.ends(view)
        return self._replace(least=least, greatest=greatest)

    def unview(self, view: int, h: Array) -> Array:
        h = h / self.gain + self.shift
        if view == NORMAL:
            share = 0.5 + 0.5 * jax.lax.erf(h * math.sqrt(0.5))
            return jnp.clip((share - self.views.margin) / (1 - 2 * self.views.margin), 0, 1)
        x = self.views.centre + self.views.width * jnp.sinh(h) if view == SOFT else h
        return self.box.inverse(jnp.clip(self.box.below + (x - self.box.low) * self.box.slope, 0, 1))


def logistic(z: Any, weight: Any, xp: ModuleType = jnp, factor: Any = 1.0) -> tuple[Any, Any]:
    """The cdf `sigmoid(asinh(weight * z) / weight)`, and the log of its density times `factor`."""
    t = weight * xp.where(z < 0, -z, z)
    root = xp.sqrt(1 + t * t)
    log_odds = xp.log(t + root) * (-1 / weight)
    odds = xp.exp(log_odds)
    near = 1 / (1 + odds)
    return xp.where(z < 0, odds * near, near), xp.log(near * near / root * factor) + log_odds


@pytree
class Guess:
    """A trend's own distribution for some rows, as a chart of the target."""

    view: Static[int]
    link: Link
    location: Any
    sharpness: Any
    below: Any  # the mass under the target's range
    inside: Any

    @staticmethod
    def of(view: int, link: Link, location: Any, log_spread: Any, xp: ModuleType = jnp) -> "Guess":
        low, high = link.least, link.greatest
        location = clip(location, low, high, xp)
        narrowest, widest = (xp.clip(end, *_LOG_SPREADS) for end in (link.narrowest, link.widest))
        sharpness = xp.exp(-clip(log_spread, narrowest, widest, xp))
        below, above = (
            logistic(z * sharpness, link.weight, xp)[0] for z in (low - location, location - high)
        )
        return Guess(view, link, location, sharpness, below, xp.maximum(1 - above - below, 1e-6))

    @property
    def low(self) -> Any:
        return self.link.box.low

    @property
    def rows(self) -> tuple[Any, ...]:
        """The fields that differ by row."""
        return self.location, self.sharpness, self.below, self.inside

    @property
    def support(self) -> tuple[Array, Array]:
        return Bend(0).support if self.view == NORMAL else self.link.box.support

    def axis(self, xp: ModuleType = jnp) -> Any:
        """The location, as a parent of the tree."""
        return 0.5 + 0.5 * self.location / xp.sqrt(1 + self.location**2)

    def forward(self, y: Any, xp: ModuleType = jnp) -> tuple[Any, Any]:
        return self.of_view(*self.link.view(self.view, y, xp), xp)

    def of_view(self, h: Any, log_slope: Any, xp: ModuleType = jnp) -> tuple[Any, Any]:
        z = (h - self.location) * self.sharpness
        share, log_density = logistic(z, self.link.weight, xp, self.sharpness / self.inside)
        return clip((share - self.below) / self.inside, 0, 1, xp), log_slope + log_density

    def inverse(self, rest: Array) -> Array:
        share, weight = jnp.clip(self.below + rest * self.inside, 1 - LAST, LAST), self.link.weight
        z = jnp.sinh(weight * jnp.log(share / (1 - share))) / weight
        low, high = self.link.least, self.link.greatest
        return self.link.unview(self.view, jnp.clip(self.location + z / self.sharpness, low, high))
