"""A continuous conditional as a row of pieces along the target, each a leaf's conditional times a weight.

Everything here is written for one row, on the unit interval.
"""

from dataclasses import replace
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jdentree.maps.box import BITS, LAST
from jdentree.runtime.arrays import clip, take
from jdentree.runtime.pytree import Shelved, Static, pytree
from jdentree.scoring.implicit import implicit
from jdentree.scoring.means import Averager
from jdentree.trees.leaves.protocol import LeafFamily

_NEGLIGIBLE = 1e-6  # of a leaf's mass at each end, which the quadrature skips to find a narrow peak


class Point(NamedTuple):
    """One row on a tree's axes. A query that has no target puts zero in its place."""

    unit: tuple[Array, ...]  # the continuous axes
    codes: tuple[Array, ...]  # all axes, as integers

    def with_target(self, u: Array) -> "Point":
        axis = len(self.unit) - 1
        codes = (*self.codes[:axis], quantise(u), *self.codes[axis + 1 :])
        return Point((*self.unit[:axis], u), codes)


def quantise(u: Array) -> Array:
    return (u * 2**BITS).astype(jnp.int32)


def interval(centre: Array) -> tuple[Array, Array]:
    """Where a box starts on one axis, and its width."""
    half = centre & -centre
    return (centre - half).astype(jnp.float32) / 2**BITS, half.astype(jnp.float32) / 2 ** (BITS - 1)


def _within(u: Array, low: Array, width: Array) -> Array:
    return clip((u - low) / width, 0.0, 1.0)


def _invert(family: LeafFamily, conditional: Any, q: Array, flat: Array | float = 0.0) -> Array:
    """A leaf's quantile, with `flat` of the uniform mixed in."""
    if hasattr(family, "quantile"):
        return family.quantile(conditional, q, flat)

    def halve(step: Array, t: Array) -> Array:
        ahead = t + 1 / (2 << step).astype(jnp.float32)
        return jnp.where((1 - flat) * family.cdf(conditional, ahead) + flat * ahead <= q, ahead, t)

    return jax.lax.fori_loop(0, BITS, halve, jnp.zeros_like(q))


@pytree
class Piece:
    family: Static[LeafFamily]
    conditional: Any
    low: Array
    width: Array
    weight: Array
    before: Array  # the weight of the pieces below this one

    def density(self, u: Array) -> Array:
        return self.weight * self._local(u) / self.width

    def _local(self, u: Array) -> Array:
        t = _within(u, self.low, self.width)
        if hasattr(self.family, "plain_density"):
            return self.family.plain_density(self.conditional, t)
        return jnp.exp(self.family.log_density(self.conditional, t))

    def cdf(self, u: Array) -> Array:
        return self.before + self.weight * self.family.cdf(self.conditional, _within(u, self.low, self.width))

    def quantile(self, q: Array, uniform: Array) -> Array:
        """Inverts the cdf with `uniform` of the uniform mixed in."""
        return _quantile((self, uniform), q)

    def mean(self, averager: Averager) -> Array:
        """The mean of the piece in the column's units, counted from the averager's base."""
        fixed = jax.lax.stop_gradient(self.conditional)
        start, stop = (_invert(self.family, fixed, jnp.float32(q)) for q in (_NEGLIGIBLE, 1 - _NEGLIGIBLE))
        start, stop = (self.low + self.width * t for t in (start, stop + (1 - LAST)))
        return averager.over(self._local, start, stop)


@implicit(
    lambda own, u: (1 - own[1]) * own[0].cdf(u) + own[1] * u,
    lambda own, u: (1 - own[1]) * own[0].density(u) + own[1],
)
def _quantile(smoothed: tuple[Piece, Array], q: Array) -> Array:
    piece, uniform = smoothed
    mass = jnp.maximum((1 - uniform) * piece.weight + uniform * piece.width, 1e-37)
    inside = jnp.clip((q - (1 - uniform) * piece.before - uniform * piece.low) / mass, 0, 1)
    u = piece.low + piece.width * _invert(
        piece.family, piece.conditional, inside, uniform * piece.width / mass
    )
    return jnp.minimum(u, jnp.nextafter(piece.low + piece.width, jnp.float32(0)))


@pytree
class Leaves:
    """The continuous part of a tree's leaves."""

    family: Static[LeafFamily]
    centre: Shelved[Annotated[Array, "leaves continuous"]]
    params: Shelved[Annotated[Array, "leaves params"]]

    @property
    def free(self) -> dict[str, Array]:
        """The parameters without constraints, if the family offers that."""
        if not (hasattr(self.family, "unconstrain") and self.params.size):
            return {}
        return {"leaves": jax.vmap(self.family.unconstrain)(self.params)}

    def with_free(self, free: dict[str, Array]) -> "Leaves":
        family: Any = self.family
        return replace(self, params=jax.vmap(family.constrain)(free["leaves"])) if "leaves" in free else self

    def _condition(self, leaf: Array, point: Point) -> tuple[Array, Any, Array, Array]:
        """Parents outside the leaf, as under a region that was left unrefined, are clamped to it."""
        centre = take(self.centre, leaf)
        local = [_within(u, *interval(centre[axis])) for axis, u in enumerate(point.unit[:-1])]
        marginal, conditional = self.family.condition(take(self.params, leaf), jnp.array(local, jnp.float32))
        return marginal, conditional, *interval(centre[-1])

    def piece(self, leaf: Array, point: Point, weight: Array, before: Array) -> Piece:
        _, conditional, low, width = self._condition(leaf, point)
        return Piece(self.family, conditional, low, width, weight, before)

    def log_marginal(self, leaf: Array, point: Point, discrete_target: bool) -> Array:
        """The log-density of the continuous parents, with the leaf's box as the unit cube."""
        if not point.unit:
            return jnp.float32(0)
        marginal, conditional, low, width = self._condition(leaf, point)
        if discrete_target:
            marginal += self.family.log_density(conditional, _within(point.unit[-1], low, width))
        return marginal
