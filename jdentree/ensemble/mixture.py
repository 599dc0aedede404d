"""The scorer of an ensemble. Its queries take and give columns of rows, as those of a tree's scorer do."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Annotated, Any

import jax
import jax.numpy as jnp
from jax import Array

from jdentree.columns.unit import BITS, UnitMap
from jdentree.conditionals.kernels import Parents, Scorer, at_the_ends, is_code, unseen_share
from jdentree.conditionals.pieces import mean_over
from jdentree.conditionals.pytree import pytree
from jdentree.ensemble.expert import LARGEST_WEIGHT, Expert, Head
from jdentree.ensemble.gaussians import Warped
from jdentree.ensemble.inputs import Inputs
from jdentree.ensemble.warp import Warp
from jdentree.leaves.em import take
from jdentree.leaves.simplex import to_logits, to_shares

Stacked = Annotated[Array, "arity rows"]  # the parents, padded

_STRETCH = 64  # an expert's weights are this much larger as `params`, so one learning rate suits all


def _weighted(weights: Array, parts: Array) -> Array:
    return (weights.reshape(-1, *[1] * (parts.ndim - 1)) * parts).sum(axis=0)


@pytree
class Panel:
    """The experts, stacked on a first axis. Each is mixed with `uniform` of the uniform distribution."""

    inputs: Inputs
    experts: Expert
    warps: Warp | None  # None for a discrete target
    weights: Annotated[Array, "experts"]  # zero for padding, which is never evaluated
    target: Annotated[Array, "4"]  # its unit map
    uniform: Array

    @property
    def unit(self) -> UnitMap:
        return UnitMap(*jax.lax.stop_gradient(self.target))

    def each(self, parents: Stacked, query: Callable[[Head, Any], Any]) -> Any:
        """`query(head, warp)` for each expert, stacked."""
        features = self.inputs.features(parents)
        blank = jnp.zeros_like(parents, shape=(self.experts.smooth.bias.shape[1], parents.shape[1]))

        def one(member: tuple[Expert, Warp | None, Array]) -> Any:
            expert, warp, weight = member
            return query(jax.lax.cond(weight > 0, lambda: expert.head(features), lambda: blank), warp)

        return jax.lax.map(one, (self.experts, self.warps, self.weights))

    def mix(self, parts: Array, flat: Array | float) -> Array:
        """The experts' weighted sum, given what the uniform distribution has in place of `parts`."""
        return _weighted(self.weights, (1 - self.uniform) * parts + self.uniform * flat)


@pytree
class Bag:
    """The density trees, stacked on a first axis. Each has unit maps of its own."""

    trees: Scorer
    parents: Annotated[Array, "parents"]  # places among the ensemble's, in the order of the trees' axes
    weights: Annotated[Array, "trees"]

    def each(self, parents: Stacked, query: Callable[[Scorer, Parents], Array]) -> Array:
        own = tuple(take(parents, self.parents))
        return jax.lax.map(lambda tree: query(tree, own), self.trees)


# The two halves compile separately, so that the numbers of their shapes add and do not multiply.


@jax.jit
def _panel_density(panel: Panel, y: Array, parents: Stacked) -> tuple[Array, Array, Array]:
    """The log of the experts' share; `y` with a stand-in where it is NaN or impossible; and what to add."""
    possible = jnp.isfinite(y) & (y >= panel.unit.support[0]) & (y <= panel.unit.support[1])
    safe = jnp.where(possible, y, panel.unit.low)
    v, log_slope = panel.unit.forward(safe)
    density = panel.mix(panel.each(parents, lambda head, warp: Warped.of(head, warp).density(v)), 1.0)
    return jnp.log(density) + log_slope, safe, jnp.where(possible, 0, jnp.where(jnp.isnan(y), y, -jnp.inf))


@jax.jit
def _add_bag(bag: Bag, parents: Stacked, experts: Array, y: Array, penalty: Array) -> Array:
    trees = bag.each(parents, lambda tree, own: tree.log_prob(y, own)) + jnp.log(bag.weights)[:, None]
    return jax.nn.logsumexp(jnp.concatenate([experts[None], trees]), axis=0) + penalty


_stack = jax.jit(jnp.stack)


@pytree
class Mixture:
    panel: Panel
    bag: Bag

    block_rows = 8192  # the experts' hidden layers should stay near the cache

    @property
    def arity(self) -> int:
        return self.panel.inputs.arity

    @property
    def uniform(self) -> Array:
        return self.panel.uniform

    def _stacked(self, like: Array, parents: Parents) -> Stacked:
        """No feature depends on what pads the parents."""
        return _stack([*parents, *[like] * (self.arity - len(parents))])

    def log_prob(self, y: Array, parents: Parents) -> Array:
        stacked = self._stacked(y, parents)
        if self.panel.warps is None:
            return _label_log_prob(self, y, stacked)
        return _add_bag(self.bag, stacked, *_panel_density(self.panel, y, stacked))

    def cdf(self, y: Array, parents: Parents) -> Array:
        return _cdf(self, y, self._stacked(y, parents))

    def quantile(self, q: Array, parents: Parents) -> Array:
        return (_label if self.panel.warps is None else _quantile)(self, q, self._stacked(q, parents))

    def mean(self, like: Array, parents: Parents, width: int) -> Array:
        return _mean(self, self._stacked(like, parents), width)

    def probs(self, like: Array, parents: Parents) -> Annotated[Array, "rows levels"]:
        return _probs(self, self._stacked(like, parents))

    @property
    def params(self) -> dict[str, Any]:
        experts = self.panel.experts
        return {
            "weights": to_logits(jnp.concatenate([self.panel.weights, self.bag.weights])),
            "smooth": {name: array * _STRETCH for name, array in experts.smooth._asdict().items()},
            "boosted": experts.boosted.leaves * _STRETCH,
            "trees": jax.vmap(lambda tree: tree.params)(self.bag.trees),
        }

    def with_params(self, params: dict[str, Any]) -> "Mixture":
        (smooth, boosted), count = self.panel.experts, len(self.panel.weights)
        weights = to_shares(params["weights"], jnp.concatenate([self.panel.weights, self.bag.weights]) > 0)
        smooth, leaves = jax.tree.map(_bounded, (smooth._replace(**params["smooth"]), params["boosted"]))
        panel = replace(
            self.panel, experts=Expert(smooth, boosted._replace(leaves=leaves)), weights=weights[:count]
        )
        trees = jax.vmap(Scorer.with_params)(self.bag.trees, params["trees"])
        return Mixture(panel, replace(self.bag, trees=trees, weights=weights[count:]))


def _bounded(weights: Array) -> Array:
    return jnp.clip(weights / _STRETCH, -LARGEST_WEIGHT, LARGEST_WEIGHT)


def _cumulative(mixture: Mixture, experts: Warped, y: Array, parents: Stacked) -> Array:
    panel, bag = mixture.panel, mixture.bag
    v, _ = panel.unit.forward(y)
    trees = bag.each(parents, lambda tree, own: tree.cdf(y, own))
    return panel.mix(jax.vmap(Warped.cdf, (0, None))(experts, v), v[None]) + _weighted(bag.weights, trees)


@jax.jit
def _cdf(mixture: Mixture, y: Array, parents: Stacked) -> Array:
    experts, (lowest, highest) = mixture.panel.each(parents, Warped.of), mixture.panel.unit.support
    result = jnp.clip(_cumulative(mixture, experts, jnp.where(jnp.isfinite(y), y, 0), parents), 0, 1)
    return jnp.where(jnp.isnan(y), jnp.nan, jnp.where(y <= lowest, 0, jnp.where(y >= highest, 1, result)))


@jax.jit
def _quantile(mixture: Mixture, q: Array, parents: Stacked) -> Array:
    unit, safe = mixture.panel.unit, jnp.where((q > 0) & (q < 1), q, 0.5)
    return at_the_ends(q, _invert(mixture, mixture.panel.each(parents, Warped.of), safe, parents), unit)


@jax.custom_jvp
def _invert(mixture: Mixture, experts: Warped, q: Array, parents: Stacked) -> Array:
    """Bisects the unit interval. The heads are computed once, so a step costs little."""
    unit = mixture.panel.unit

    def halve(step: Array, v: Array) -> Array:
        ahead = v + 1 / (2 << step).astype(jnp.float32)
        return jnp.where(_cumulative(mixture, experts, unit.inverse(ahead), parents) <= q, ahead, v)

    return unit.inverse(jax.lax.fori_loop(jnp.int32(0), jnp.int32(BITS), halve, jnp.zeros_like(q)))


@_invert.defjvp
def _implicit_slope(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    (mixture, experts, _, parents), y = primals, _invert(*primals)

    def miss(mixture: Mixture, experts: Warped, q: Array, parents: Stacked) -> Array:
        return q - _cumulative(mixture, experts, y, parents)

    density = jax.jvp(lambda y: _cumulative(mixture, experts, y, parents), (y,), (jnp.ones_like(y),))[1]
    return y, jax.jvp(miss, primals, tangents)[1] / jnp.maximum(density, 1e-30)


@partial(jax.jit, static_argnums=2)
def _mean(mixture: Mixture, parents: Stacked, width: int) -> Array:
    panel, bag, unit = mixture.panel, mixture.bag, mixture.panel.unit
    experts = unit.low + panel.each(parents, lambda head, warp: Warped.of(head, warp).mean(unit))
    flat = unit.low + mean_over(unit, jnp.ones_like, jnp.float32(0), jnp.float32(1))
    trees = bag.each(parents, lambda tree, own: tree.mean(parents[0], own, width))
    return panel.mix(experts, flat) + _weighted(bag.weights, trees)


@jax.jit
def _probs(mixture: Mixture, parents: Stacked) -> Annotated[Array, "rows levels"]:
    panel, bag = mixture.panel, mixture.bag
    experts = panel.each(parents, lambda head, _: jax.nn.softmax(head, axis=0))
    trees = bag.each(parents, lambda tree, own: tree.probs(parents[0], own))
    return panel.mix(experts, 1 / experts.shape[1]).T + _weighted(bag.weights, trees)


@jax.jit
def _label_log_prob(mixture: Mixture, y: Array, parents: Stacked) -> Array:
    probs = _probs(mixture, parents)
    seen, unseen = is_code(y, probs.shape[1]), unseen_share(mixture.panel.uniform, probs.shape[1])
    prob = jnp.take_along_axis(probs, jnp.where(seen, y, 0).astype(jnp.int32)[:, None], axis=1)[:, 0]
    return jnp.where(jnp.isnan(y), jnp.nan, jnp.log(jnp.where(seen, (1 - unseen) * prob, unseen)))


@jax.jit
def _label(mixture: Mixture, q: Array, parents: Stacked) -> Array:
    return (
        (jnp.cumsum(_probs(mixture, parents), axis=1)[:, :-1] <= q[:, None]).sum(axis=1).astype(jnp.float32)
    )
