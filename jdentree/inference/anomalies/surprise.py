"""How surprising a cell is: its density, against the densities that a model gives its own draws.

A surprise is `-log mean(min(1, density / drawn))`. That is near the log of the share of draws that are less
likely, and goes on rising past the least likely. It has no units, and a spike earns no more than zero.
"""

import numpy as np
from jaxtyping import Float

from jdentree.runtime.arrays import Values, clip, library
from jdentree.runtime.blocks import Block
from jdentree.runtime.loops import total
from jdentree.runtime.pytree import pytree

_MOST = 1e4  # nats: beyond any finite value's, so that sums over impossible cells stay finite
_LESS_LIKELY = np.array([1, 3 / 4, 1 / 2, 1 / 4, 1 / 8, 1 / 16, 1 / 64, 1 / 256, 1 / 1024, 0], np.float32)
"""The share of draws that are less likely than each knot."""


@pytree
class Surprise:
    """Each column's surprise, as a piecewise linear function of a cell's cost, its negative log-density."""

    knots: Float[Values, "pieces columns 1"]  # the cost at which each piece starts
    widths: Float[Values, "pieces columns 1"]
    slopes: Float[Values, "pieces columns 1"]

    @staticmethod
    def of(log_density: Float[Values, "columns draws"]) -> "Surprise":
        """Exact at its knots, and past the last. Draws without a finite density are left out."""
        xp = library(log_density)
        known = xp.isfinite(log_density)
        count = xp.maximum(known.sum(axis=1, dtype=np.float32, keepdims=True), 1)
        costs = xp.sort(xp.where(known, -log_density, _MOST), axis=1)
        ranks = ((count - 1) * (1 - _LESS_LIKELY)).astype(np.int32)
        knots = xp.take_along_axis(costs, ranks, axis=1).T[..., None]

        ratios = xp.exp(xp.minimum(-log_density - knots, 0))
        heights = -xp.log(xp.maximum(xp.where(known, ratios, 0).sum(axis=2, keepdims=True), 1) / count)
        # Past the least likely draw, surprise rises as fast as the cost.
        widths, rises = (xp.diff(array, axis=0, append=array[-1:] + _MOST) for array in (knots, heights))
        return Surprise(knots, widths, clip(rises / xp.maximum(widths, 1e-6), 0.0, 1.0))

    def __call__(self, log_density: Block) -> Block:
        """In nats. A cell whose density is NaN has none."""
        cost = library(log_density).where(log_density < _MOST, -log_density, -_MOST)
        return total(self.slopes * clip(cost - self.knots, 0.0, self.widths))
