"""The density that an expert's head gives to a continuous target: Gaussians on the scale of its warp.

A warp has finite ends. Whatever mass lies beyond them is spread evenly over the unit interval, so any head
gives a density that integrates to one.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jdentree.factors.ensemble.expert import Head
from jdentree.factors.ensemble.warp import Warp
from jdentree.maps.target import TargetMap
from jdentree.maps.views import normal_cdf, normal_pdf
from jdentree.runtime.arrays import Numbers, clip, fixed, library
from jdentree.runtime.loops import scan, softmax, total
from jdentree.runtime.shapes import PerColumn, PerRow

COMPONENTS = 8
SHIFT, SPREAD = 0, 1  # a head has these two, then the logits, the means and the log widths
BOOSTED = COMPONENTS + 2
OUTPUTS = 3 * COMPONENTS + 2

_LOG_WIDTHS = -12.0, 6.0  # a warp's heights are standardised, and float32 resolves no narrower Gaussian
_FAR = 1e4  # widths

ByComponent = Float[Numbers, "components rows"]


class Gaussians(NamedTuple):
    """A mixture of Gaussians for each row, over the heights of a warp."""

    weight: ByComponent
    mean: ByComponent
    sharpness: ByComponent  # one over the width

    @staticmethod
    def of(head: Head) -> "Gaussians":
        xp = library(head)
        shift, spread, logits, means, log_widths = xp.split(head, [1, 2, BOOSTED, BOOSTED + COMPONENTS])
        spread = clip(spread, *_LOG_WIDTHS)
        sharpness = xp.exp(-clip(spread + log_widths, *_LOG_WIDTHS))
        return Gaussians(softmax(logits), shift + xp.exp(spread) * means, sharpness)

    def distance(self, z: PerRow) -> ByComponent:
        """From each mean to heights [rows], or to one height, in widths."""
        return clip((z.reshape(1, -1) - self.mean) * self.sharpness, -_FAR, _FAR)

    def pdf(self, z: PerRow) -> PerRow:
        return total(self.weight * self.sharpness * normal_pdf(self.distance(z)))

    def log_pdf(self, z: PerRow) -> PerRow:
        """Unlike the log of `pdf`, this keeps a gradient far from every mean."""
        terms = jnp.log(self.weight * self.sharpness + 1e-20) - 0.5 * self.distance(z) ** 2
        return jax.nn.logsumexp(terms, axis=0) - 0.5 * math.log(2 * math.pi)

    def cdf(self, z: PerRow) -> PerRow:
        return total(self.weight * normal_cdf(self.distance(z)))

    def moment(
        self,
        heights: Float[Numbers, " knots"],
        middles: Float[Numbers, " pieces"],
        widths: Float[Numbers, " pieces"],
    ) -> PerRow:
        """The integral of a value that is linear between each two heights, with these middles and widths."""
        xp, (weight, mean, sharpness) = library(self.mean), self

        def add(result: PerRow, piece: tuple[PerColumn, ...]) -> tuple[PerRow, None]:
            low, high, middle, width = piece
            a, b = self.distance(low), self.distance(high)
            masses = weight * (normal_cdf(b) - normal_cdf(a))
            leans = masses * (mean - (low + high) / 2) + weight * (normal_pdf(a) - normal_pdf(b)) / sharpness
            mass = total(masses)
            # The moment about the middle of the piece, in units of its length:
            lean = clip(total(leans) / xp.maximum(high - low, 1e-9), -mass / 2, mass / 2)
            return result + mass * middle + lean * width, None

        return scan(add, xp.zeros_like(mean[0]), (heights[:-1], heights[1:], middles, widths))[0]


class Warped(NamedTuple):
    """A density on the unit interval for each row."""

    gaussians: Gaussians
    warp: Warp
    below: Float[Numbers, " rows"]  # the mass under the warp's lower end
    outside: Float[Numbers, " rows"]  # that beyond either end

    @staticmethod
    def of(head: Head, warp: Warp) -> "Warped":
        gaussians, warp = Gaussians.of(head), fixed(warp)
        below, inside = gaussians.cdf(warp.heights[0]), gaussians.cdf(warp.heights[-1])
        return Warped(gaussians, warp, below, library(head).maximum(1 - inside + below, 0))

    def density(self, v: PerRow) -> PerRow:
        z, slope = self.warp.at(v)
        return self.gaussians.pdf(z) * slope + self.outside

    def cdf(self, v: PerRow) -> PerRow:
        return self.gaussians.cdf(self.warp.at(v)[0]) - self.below + self.outside * v

    def mean(self, target: TargetMap) -> PerRow:
        """Counted from the map's base. Between two knots, values are taken as linear in the height."""
        xp = library(self.warp.knots)
        knots = xp.minimum(self.warp.knots, 1)
        halves = (knots[:-1] + knots[1:]) / 2
        lower, upper = target.mean(knots[:-1], halves), target.mean(halves, knots[1:])
        middles = (lower + upper) / 2
        within = self.gaussians.moment(self.warp.heights, middles, 2 * (upper - lower))
        return within + self.outside * (xp.diff(knots) * middles).sum()
