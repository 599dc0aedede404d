"""The compiled queries of a mixture, given its experts' heads and its density trees' parents."""

from collections.abc import Callable
from functools import partial
from typing import Annotated, Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jdentree.factors.ensemble.gaussians import Warped
from jdentree.factors.ensemble.warp import Warp
from jdentree.maps.box import UnitMap
from jdentree.runtime.forms import each, fold, softmax, when
from jdentree.scoring.means import Averager
from jdentree.scoring.protocol import Parents
from jdentree.scoring.ruler import Ruler
from jdentree.scoring.scorer import TreeScorer

T = TypeVar("T")
Heads = Annotated[Array, "experts outputs rows"]
Probs = Annotated[Array, "rows levels"]


def _weighted(weights: Array, parts: Array) -> Array:
    return fold(jnp.add, weights.reshape(-1, *[1] * (parts.ndim - 1)) * parts)


class Readout(NamedTuple):
    """What turns heads into distributions. Each is mixed with `uniform` of the uniform one."""

    warps: Warp | None  # None for a discrete target
    weights: Annotated[Array, "experts"]
    target: Annotated[Array, "4"]  # its linear box, or the identity if it has a scale
    uniform: Array

    @property
    def unit(self) -> UnitMap:
        return UnitMap(*jax.lax.stop_gradient(self.target))

    def total(self, experts: T, query: Callable[[T, Warp], Array], flat: Array) -> Array:
        """The experts' weighted sum of a query, to which the uniform distribution answers `flat` [rows]."""

        def add(total: Array, member: tuple[T, Warp, Array]) -> tuple[Array, None]:
            expert, warp, weight = member
            found = when(weight > 0, lambda _: query(expert, warp), total)
            return total + weight * ((1 - self.uniform) * found + self.uniform * flat), None

        members: Any = experts, self.warps, self.weights
        return jax.lax.scan(add, jnp.zeros_like(flat), members)[0]

    def probs(self, heads: Heads) -> Probs:
        """The experts' weighted sum."""
        own = (1 - self.uniform) * jax.vmap(softmax)(heads) + self.uniform / heads.shape[1]
        return _weighted(self.weights, own).T


class Bag(NamedTuple):
    """The density trees, stacked on a first axis. Each has unit maps of its own."""

    trees: TreeScorer
    weights: Annotated[Array, "trees"]

    def total(self, query: Callable[[TreeScorer], Array]) -> Array:
        return _weighted(self.weights, each(query, self.trees))


class Members(NamedTuple):
    """The experts and the density trees, with all that they need to know of some rows' parents."""

    readout: Readout
    heads: Heads
    bag: Bag
    parents: Parents


def experts_share(
    readout: Readout, experts: T, head: Callable[[T], Array], y: Array
) -> tuple[Array, Array, Array]:
    """Its log; `y` with a stand-in where it is NaN or impossible; and what to add to the result there."""
    possible = jnp.isfinite(y) & (y >= readout.unit.support[0]) & (y <= readout.unit.support[1])
    safe = jnp.where(possible, y, readout.unit.low)
    v, log_slope = readout.unit.forward(safe)
    share = readout.total(experts, lambda own, warp: Warped.of(head(own), warp).density(v), jnp.ones_like(v))
    return jnp.log(share) + log_slope, safe, jnp.where(possible, 0, jnp.where(jnp.isnan(y), y, -jnp.inf))


@jax.jit
def _heads_share(readout: Readout, heads: Heads, y: Array) -> tuple[Array, Array, Array]:
    return experts_share(readout, heads, lambda head: head, y)


@jax.jit
def _add_trees(bag: Bag, parents: Parents, share: Array, y: Array, penalty: Array) -> Array:
    def add(total: Array, member: Bag) -> tuple[Array, None]:
        return jnp.logaddexp(total, member.trees.log_prob(y, parents) + jnp.log(member.weights)), None

    return jax.lax.scan(add, share, bag)[0] + penalty


def log_density(members: Members, y: Array) -> Array:
    return _add_trees(members.bag, members.parents, *_heads_share(members.readout, members.heads, y))


def cumulative(members: Members) -> Callable[[Array], Array]:
    """The cdf, with all that does not depend on the target's value worked out."""
    readout, heads, bag, parents = members
    experts = jax.vmap(Warped.of)(heads, readout.warps)  # type: ignore[arg-type]

    def at(y: Array) -> Array:
        v, _ = readout.unit.forward(y)
        own = (1 - readout.uniform) * jax.vmap(Warped.cdf, (0, None))(experts, v) + readout.uniform * v[None]
        return _weighted(readout.weights, own) + bag.total(lambda tree: tree.cdf(y, parents))

    return at


@jax.jit
def cdf(members: Members, y: Array) -> Array:
    lowest, highest = members.readout.unit.support
    result = jnp.clip(cumulative(members)(jnp.where(jnp.isfinite(y), y, 0)), 0, 1)
    return jnp.where(jnp.isnan(y), jnp.nan, jnp.where(y <= lowest, 0, jnp.where(y >= highest, 1, result)))


@partial(jax.jit, static_argnums=2)
def mean(members: Members, ruler: Ruler | None, width: int) -> Array:
    readout, heads, bag, parents = members
    averager = Averager(readout.unit, ruler)
    flat = jnp.full_like(heads[0, 0], averager.base + averager.flat(0.0, 1.0))
    experts = readout.total(
        heads, lambda head, warp: averager.base + Warped.of(head, warp).mean(averager), flat
    )
    return experts + bag.total(lambda tree: tree.mean(experts, parents, ruler, width))


@jax.jit
def probs(members: Members) -> Probs:
    readout, heads, bag, parents = members
    return readout.probs(heads) + bag.total(lambda tree: tree.probs(heads[0, 0], parents))
