"""The scorer of an ensemble. Its queries take and give columns of rows, as those of a tree's scorer do."""

from dataclasses import replace
from typing import Annotated

import jax
import jax.numpy as jnp
from jax import Array

from jdentree.ensemble import blend, draws
from jdentree.ensemble.expert import LARGEST_WEIGHT, Expert, Head, Perceptron
from jdentree.ensemble.inputs import Inputs
from jdentree.leaves.simplex import to_logits, to_shares
from jdentree.runtime.arrays import take
from jdentree.runtime.blocks import Vectors
from jdentree.runtime.forms import each, when
from jdentree.runtime.pytree import pytree
from jdentree.scoring.protocol import Mapped, Params, Parents
from jdentree.scoring.ruler import Ruler
from jdentree.scoring.scorer import TreeScorer, draw_label, label_log_prob

_STRETCH = 64  # an expert's weights are this much larger as `params`, so one learning rate suits all


@jax.jit
def _heads(
    inputs: Inputs, experts: Expert, weights: Array, values: list[Array], places: list[Array]
) -> blend.Heads:
    features = inputs.features(jnp.stack(values), jnp.stack(places))
    blank = jnp.zeros_like(values[0], shape=(experts.perceptron.bias.shape[1], len(values[0])))

    def one(member: tuple[Expert, Array]) -> Head:
        return when(member[1] > 0, lambda _: member[0].head(features), blank)

    return each(one, (experts, weights))


@jax.jit
def _pick(own: Array, places: list[Array]) -> Vectors:
    return tuple(take(jnp.stack(places), own))


@pytree
class Mixture:
    """Experts are stacked on a first axis. Those of no weight are padding, and are never evaluated."""

    inputs: Inputs
    experts: Expert
    readout: blend.Readout
    bag: blend.Bag
    bag_parents: Annotated[Array, "parents"]  # which of the parents they are, in the order of the trees' axes

    by_value = False

    @property
    def row_bytes(self) -> int:
        *_, experts, outputs, hidden = self.experts.perceptron.last.shape
        numbers = 6 * outputs + 4 * hidden + 2 * self.experts.perceptron.direct.shape[-1]
        return 4 * experts * numbers + self.bag.weights.shape[-1] * self.bag.trees.row_bytes

    @property
    def arity(self) -> int:
        return self.inputs.arity

    @property
    def uniform(self) -> Array:
        return self.readout.uniform

    def _members(self, like: Array, parents: Parents) -> blend.Members:
        """A query is several kernels, so that the numbers of their shapes add and do not multiply."""
        spare = [like] * (self.arity - len(parents))  # no feature depends on the padding
        values, places = [*(p.value for p in parents), *spare], [*(p.place for p in parents), *spare]
        heads = _heads(self.inputs, self.experts, self.readout.weights, values, places)
        return blend.Members(
            self.readout, heads, self.bag, tuple(map(Mapped.plain, _pick(self.bag_parents, places)))
        )

    def log_prob(self, y: Array, parents: Parents) -> Array:
        if self.readout.warps is None:
            return label_log_prob(self.probs(y, parents), y, self.uniform)
        return blend.log_density(self._members(y, parents), y)

    def cdf(self, y: Array, parents: Parents) -> Array:
        return blend.cdf(self._members(y, parents), y)

    def quantile(self, q: Array, parents: Parents) -> Array:
        if self.readout.warps is None:
            return draw_label(self.probs(q, parents), q)
        return draws.quantile(self._members(q, parents), q)

    def draw(self, u: Array, parents: Parents) -> Array:
        if self.readout.warps is None:
            return self.quantile(u, parents)
        return draws.draw(self._members(u, parents), u)

    def mean(self, like: Array, parents: Parents, ruler: Ruler | None, width: int) -> Array:
        return blend.mean(self._members(like, parents), ruler, width)

    def probs(self, like: Array, parents: Parents) -> Annotated[Array, "rows levels"]:
        return blend.probs(self._members(like, parents))

    @property
    def params(self) -> Params:
        perceptron, boosted = self.experts
        return {
            "weights": to_logits(jnp.concatenate([self.readout.weights, self.bag.weights])),
            "experts": jax.tree.map(lambda array: array * _STRETCH, (tuple(perceptron), boosted.leaves)),
            "trees": jax.vmap(lambda tree: tree.params)(self.bag.trees),
        }

    def with_params(self, params: Params) -> "Mixture":
        used = jnp.concatenate([self.readout.weights, self.bag.weights]) > 0
        weights = jnp.split(to_shares(params["weights"], used), [len(self.readout.weights)])
        perceptron, leaves = jax.tree.map(
            lambda array: jnp.clip(array / _STRETCH, -LARGEST_WEIGHT, LARGEST_WEIGHT), params["experts"]
        )
        return replace(
            self,
            experts=Expert(Perceptron(*perceptron), self.experts.boosted._replace(leaves=leaves)),
            readout=self.readout._replace(weights=weights[0]),
            bag=blend.Bag(jax.vmap(TreeScorer.with_params)(self.bag.trees, params["trees"]), weights[1]),
        )
