"""A smooth, rising map of each column by itself, from about a standard normal to the column's values.

A sampler takes it at every step, so it is not the inverse of the ranked warp, which takes a search, but a
broken line through that inverse, with rounded corners. It is level at a bound, and so never passes one.
"""

from collections.abc import Sequence
from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtr, ndtri

from jdentree.factors.smooth.warps import RANKED_DEVIATION, Warps
from jdentree.runtime.arrays import FARTHEST, Numbers, clip
from jdentree.runtime.pytree import pytree
from jdentree.tables.column import Continuous

_SCORES = np.linspace(-6, 6, 49)  # of the inner corners
_ROUNDING = 0.2  # the width of a corner
_LONGEST = 1e12  # of the two pieces that go on to the bounds
_LEVEL = 80 * _ROUNDING  # so far beyond the last corner, float32 has no slope left
_KNOTS = 512
_HALVINGS = 64


def _broken_line(warps: Warps, column: Continuous) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The scores and the encoded values of its corners, and the slopes between them."""
    low, high = support = np.array(column.unit.support, float).clip(-FARTHEST, FARTHEST)
    knots = np.unique(warps.knots(support, _KNOTS))
    heights = np.maximum.accumulate(warps.at(knots).ranked) / RANKED_DEVIATION
    first, last = ndtr(heights[[0, -1]])
    inner = np.interp(ndtri(first + (last - first) * ndtr(_SCORES)), heights, knots)
    slopes = np.pad(np.maximum(np.diff(inner) / np.diff(_SCORES), np.ptp(inner) / _LONGEST**2), 1, "edge")
    under, over = np.minimum([inner[0] - low, high - inner[-1]] / slopes[[0, -1]], _LONGEST)
    scores = np.r_[_SCORES[0] - under, _SCORES, _SCORES[-1] + over]
    ends = max(low, inner[0] - under * slopes[0]), min(high, inner[-1] + over * slopes[-1])
    return scores, column.encoded(np.r_[ends[0], inner, ends[1]]), slopes


@pytree
class Margins:
    """Its methods take and give arrays [..., columns]. NumPyro also calls them outside `jit`."""

    scores: Annotated[Numbers, "columns corners"]
    values: Annotated[Numbers, "columns corners"]
    slopes: Annotated[Numbers, "columns corners+1"]  # the first and the last are zero
    log_weights: Annotated[Numbers, "columns corners-1"]  # of the pieces in the rounded line's slope

    @staticmethod
    def of(warps: Sequence[Warps], columns: Sequence[Continuous]) -> "Margins":
        scores, values, slopes = map(np.array, zip(*map(_broken_line, warps, columns), strict=True))
        with np.errstate(divide="ignore"):
            log_weights = np.log(slopes) + np.log(-np.expm1(-np.diff(scores) / _ROUNDING))
        return Margins(scores, values, np.pad(slopes, [(0, 0), (1, 1)]), log_weights)

    def _past(self, z: Array) -> Array:
        """How far each corner has been passed, in its widths."""
        return (z[..., None] - self.scores) / _ROUNDING

    @jax.jit
    def forward(self, z: Array) -> Array:
        """The broken line, plus what rounding adds. A piece counts from its inner end, to keep digits."""
        scores, values, slopes = map(jnp.asarray, (self.scores, self.values, self.slopes))
        past, column = self._past(z), np.arange(len(scores))
        piece = (past >= 0).sum(axis=-1)
        corner = piece - (z >= 0)
        line = values[column, corner] + slopes[column, piece] * (z - scores[column, corner])
        bulges = jnp.log1p(jnp.exp(jnp.where(past >= 0, -past, past)))
        return clip(line + _ROUNDING * (jnp.diff(slopes) * bulges).sum(axis=-1), values[:, 0], values[:, -1])

    @jax.jit
    def log_slope(self, z: Array) -> Array:
        """Of `forward`, as a sum of positive terms, which stays finite however near a bound."""
        past = self._past(z)
        within = jax.nn.log_sigmoid(past[..., :-1]) + jax.nn.log_sigmoid(-past[..., 1:])
        return jax.nn.logsumexp(self.log_weights + within, axis=-1)

    @jax.jit
    def inverse(self, x: Array) -> Array:
        """By bisection. A value on a bound gets a finite score."""

        def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            short = self.forward(jnp.sinh(middle)) < target
            return jnp.where(short, middle, ends[0]), jnp.where(short, ends[1], middle)

        target = jax.lax.stop_gradient(x)
        reach = self.scores[:, 0] - _LEVEL, self.scores[:, -1] + _LEVEL
        ends = tuple(jnp.broadcast_to(jnp.arcsinh(end), x.shape) for end in reach)
        z = jnp.sinh(jax.lax.fori_loop(0, _HALVINGS, halve, ends)[1])
        return jax.lax.custom_root(
            lambda z: self.forward(z) - x, z, lambda _, z: z, lambda line, y: y / line(jnp.ones_like(y))
        )
