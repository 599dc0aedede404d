"""A mixture's quantiles, by bisection, and its draws, by picking one member for each row."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jdentree.factors.ensemble.blend import Members, cumulative, log_density
from jdentree.factors.ensemble.gaussians import Gaussians
from jdentree.factors.ensemble.warp import KNOTS
from jdentree.maps.box import BITS, LAST
from jdentree.runtime.arrays import take
from jdentree.runtime.draws import scrambled
from jdentree.runtime.forms import apart, each, fold
from jdentree.scoring.implicit import implicit
from jdentree.scoring.scorer import at_the_ends


def _bisect(below: Callable[[Array], Array], like: Array) -> Array:
    """The last point of the unit interval that is `below` the answer."""

    def halve(step: Array, v: Array) -> Array:
        ahead = v + 1 / (2 << step).astype(jnp.float32)
        return jnp.where(below(ahead), ahead, v)

    return jax.lax.fori_loop(0, BITS, halve, jnp.zeros_like(like))


_implicit = implicit(lambda own, y: cumulative(own)(y), lambda own, y: jnp.exp(log_density(own, y)))


@_implicit
def _invert(members: Members, q: Array) -> Array:
    unit, cdf = members.readout.unit, cumulative(members)
    return unit.inverse(_bisect(lambda v: cdf(unit.inverse(v)) <= q, q))


@jax.jit
def quantile(members: Members, q: Array) -> Array:
    y = _invert(members, jnp.where((q > 0) & (q < 1), q, 0.5))
    return at_the_ends(q, y, members.readout.unit.support)


def _from_experts(members: Members, expert: Array, u: Array) -> Array:
    """Each row's draw from its own expert, on the unit interval."""
    readout, heads = members.readout, members.heads
    assert readout.warps is not None
    head = fold(jnp.add, jnp.where(jnp.arange(len(heads))[:, None, None] == expert[None, None], heads, 0))
    gaussians, first = apart(lambda: Gaussians.of(head)), expert * KNOTS
    knots, heights = (table.ravel() for table in readout.warps)
    low, high = take(heights, first), take(heights, first + KNOTS - 1)
    below = gaussians.cdf(low)
    inside = gaussians.cdf(high) - below
    z = low + (high - low) * _bisect(lambda t: gaussians.cdf(low + (high - low) * t) < below + u * inside, u)

    def halve(piece: Array, step: Array) -> tuple[Array, None]:
        return jnp.where(take(heights, piece + step) < z, piece + step, piece), None

    piece = jax.lax.scan(halve, first, KNOTS >> jnp.arange(1, KNOTS.bit_length(), dtype=jnp.int32))[0]
    piece = jnp.minimum(piece, first + KNOTS - 2)
    (start, stop), (bottom, top) = ((take(a, piece), take(a, piece + 1)) for a in (knots, heights))
    v = start + (stop - start) * jnp.clip((z - bottom) / jnp.maximum(top - bottom, 1e-30), 0, 1)
    return jnp.where(scrambled(u, 1) < (1 - readout.uniform) * inside, jnp.minimum(v, LAST), u)


@jax.jit
@_implicit
def draw(members: Members, u: Array) -> Array:
    """The member is picked by a hash of `u`, so the draw still rises with `u` within each member."""
    readout, _, bag, parents = members
    running = jnp.cumsum(jnp.concatenate([readout.weights, bag.weights]))
    member = fold(jnp.add, (running[:-1, None] <= (scrambled(u, 0) * running[-1])[None]).astype(jnp.int32))
    tree = member - len(readout.weights)
    of_trees = each(lambda own: own.quantile(u, parents), bag.trees)
    of_experts = readout.unit.inverse(_from_experts(members, jnp.where(tree < 0, member, 0), u))
    return jnp.where(tree < 0, of_experts, jnp.take_along_axis(of_trees, tree.clip(0)[None], axis=0)[0])
