"""The density that an expert's head gives to a continuous target: Gaussians on the scale of its warp.

A warp has finite ends. Whatever mass lies beyond them is spread evenly over the unit interval, so any head
gives a density that integrates to one.
"""

import math
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jdentree.factors.ensemble.expert import Head
from jdentree.factors.ensemble.warp import Warp
from jdentree.runtime.arrays import clip
from jdentree.runtime.forms import fold, softmax
from jdentree.scoring.means import Averager

COMPONENTS = 8
SHIFT, SPREAD = 0, 1  # a head has these two, then the logits, the means and the log widths
BOOSTED = COMPONENTS + 2
OUTPUTS = 3 * COMPONENTS + 2

_LOG_WIDTHS = -12.0, 6.0  # a warp's heights are standardised, and float32 resolves no narrower Gaussian
_FAR = 1e4  # widths

ByComponent = Annotated[Array, "components rows"]


def normal_pdf(r: Array) -> Array:
    return jnp.exp(-0.5 * r * r) / math.sqrt(2 * math.pi)


def normal_cdf(r: Array) -> Array:
    return 0.5 + 0.5 * jax.lax.erf(r * math.sqrt(0.5))


def _total(parts: ByComponent) -> Array:
    return fold(jnp.add, parts)


class Gaussians(NamedTuple):
    weight: ByComponent
    mean: ByComponent
    sharpness: ByComponent  # one over the width

    @staticmethod
    def of(head: Head) -> "Gaussians":
        shift, spread, logits, means, log_widths = jnp.split(head, [1, 2, BOOSTED, BOOSTED + COMPONENTS])
        spread = clip(spread, *_LOG_WIDTHS)
        sharpness = jnp.exp(-clip(spread + log_widths, *_LOG_WIDTHS))
        return Gaussians(softmax(logits), shift + jnp.exp(spread) * means, sharpness)

    def distance(self, z: Array) -> ByComponent:
        """From each mean to heights [rows], or to one height, in widths."""
        return clip((z.reshape(1, -1) - self.mean) * self.sharpness, -_FAR, _FAR)

    def pdf(self, z: Array) -> Array:
        return _total(self.weight * self.sharpness * normal_pdf(self.distance(z)))

    def log_pdf(self, z: Array) -> Array:
        """Unlike the log of `pdf`, this keeps a gradient far from every mean."""
        terms = jnp.log(self.weight * self.sharpness + 1e-20) - 0.5 * self.distance(z) ** 2
        return jax.nn.logsumexp(terms, axis=0) - 0.5 * math.log(2 * math.pi)

    def cdf(self, z: Array) -> Array:
        return _total(self.weight * normal_cdf(self.distance(z)))


class Warped(NamedTuple):
    """A density on the unit interval for each row."""

    gaussians: Gaussians
    warp: Warp
    below: Annotated[Array, "rows"]  # the mass under the warp's lower end
    outside: Annotated[Array, "rows"]  # that beyond either end

    @staticmethod
    def of(head: Head, warp: Warp) -> "Warped":
        gaussians, warp = Gaussians.of(head), jax.lax.stop_gradient(warp)
        below, inside = gaussians.cdf(warp.heights[0]), gaussians.cdf(warp.heights[-1])
        return Warped(gaussians, warp, below, jnp.maximum(1 - inside + below, 0))

    def density(self, v: Array) -> Array:
        z, slope = self.warp.at(v)
        return self.gaussians.pdf(z) * slope + self.outside

    def cdf(self, v: Array) -> Array:
        return self.gaussians.cdf(self.warp.at(v)[0]) - self.below + self.outside * v

    def mean(self, averager: Averager) -> Array:
        """Counted from the averager's base. Between two knots, values are taken as linear in the height."""
        (weight, mean, sharpness), heights = self.gaussians, self.warp.heights
        knots = jnp.minimum(self.warp.knots, 1)
        flat, halves = jax.vmap(averager.flat), (knots[:-1] + knots[1:]) / 2
        lower, upper = flat(knots[:-1], halves), flat(halves, knots[1:])
        middles, widths = (lower + upper) / 2, 2 * (upper - lower)

        def add(total: Array, piece: tuple[Array, ...]) -> tuple[Array, None]:
            low, high, middle, width, share = piece
            a, b = self.gaussians.distance(low), self.gaussians.distance(high)
            masses = weight * (normal_cdf(b) - normal_cdf(a))
            lean = masses * (mean - (low + high) / 2) + weight * (normal_pdf(a) - normal_pdf(b)) / sharpness
            mass = _total(masses)
            lean = jnp.clip(_total(lean) / jnp.maximum(high - low, 1e-9), -mass / 2, mass / 2)
            return total + (mass + self.outside * share) * middle + lean * width, None

        pieces = heights[:-1], heights[1:], middles, widths, jnp.diff(knots)
        return jax.lax.scan(add, jnp.zeros_like(self.below), pieces)[0]
