"""The scorer of an ensemble. Its queries take and give columns of rows, as those of a tree's scorer do."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from operator import itemgetter
from typing import Annotated, Any

import jax
import jax.numpy as jnp
from jax import Array

from jdentree.factors.ensemble import blend, draws
from jdentree.factors.ensemble.expert import LARGEST_WEIGHT, Expert, Head, Perceptron
from jdentree.factors.ensemble.inputs import Inputs
from jdentree.runtime.arrays import readable, take
from jdentree.runtime.forms import each, when
from jdentree.runtime.pytree import Static, pytree
from jdentree.runtime.stacks import Whole
from jdentree.scoring.protocol import Mapped, Params, Parents
from jdentree.scoring.ruler import Ruler
from jdentree.scoring.schedule import MIXING, TREES, ZEROS, Reads, Ref, Scheduler
from jdentree.scoring.scorer import TreeScorer, draw_label, label_log_prob
from jdentree.trees.leaves.simplex import to_logits, to_shares

_STRETCH = 64  # an expert's weights are this much larger as `params`, so one learning rate suits all


@jax.jit
def _heads(
    inputs: Inputs, experts: Expert, weights: Array, values: Array | list[Array], places: Array | list[Array]
) -> blend.Heads:
    features = inputs.features(jnp.asarray(values), jnp.asarray(places))
    blank = jnp.zeros_like(values[0], shape=(experts.perceptron.bias.shape[1], *values[0].shape))

    def one(member: tuple[Expert, Array]) -> Head:
        return when(member[1] > 0, lambda _: member[0].head(features), blank)

    return each(one, (experts, weights))


@jax.jit
def _heaviest(weights: Array) -> Array:
    return jnp.where(jnp.arange(len(weights)) == weights.argmax(), weights.sum(), 0)


def _experts_job(member: tuple[Inputs, Expert, blend.Readout], reads: tuple[Reads, ...]) -> list[Array]:
    """The log of the experts' weighted sum."""
    (inputs, experts, readout), y = member, reads[0].at(0)
    values, places = (take(own.sheet, own.places) for own in reads[1:])
    if readout.warps is None:
        heads, total = _heads(inputs, experts, readout.weights, values, places), readout.weights.sum()
        return [label_log_prob(readout.probs(heads) / total, y, readout.uniform) + jnp.log(total)]
    features = inputs.features(values, places)
    share, _, penalty = blend.experts_share(readout, experts, lambda own: own.head(features), y)
    return [share + penalty]


def _drawing(member: Whole, reads: tuple[Reads, ...]) -> list[Array]:
    (inputs, experts, readout, bag), (u, *parents) = member.tree, reads[0].between(0, len(reads[0].places))
    heads = _heads(inputs, experts, readout.weights, *(take(own.sheet, own.places) for own in reads[1:]))
    members = blend.Members(readout, heads, bag, tuple(map(Mapped.plain, parents)))
    return [draw_label(blend.probs(members), u) if readout.warps is None else draws.draw(members, u)]


def _mixing(weights: Array, reads: tuple[Reads, ...]) -> list[Array]:
    """The first input is the experts', and the others are the trees'. Gradients stay finite."""
    first, *trees = reads[0].between(0, len(weights) + 1)
    sound = jnp.isfinite(first)
    logs = [jnp.where(sound, own, 0) for own in (first, *trees)]
    top = jax.lax.stop_gradient(reduce(jnp.maximum, logs))
    total = sum((weights[i] * jnp.exp(own - top) for i, own in enumerate(logs[1:])), jnp.exp(logs[0] - top))
    return [jnp.where(sound, top + jnp.log(total), first)]


@pytree
class Mixture:
    """Experts are stacked on a first axis. Those of no weight are padding, and are never evaluated."""

    inputs: Inputs
    experts: Expert
    readout: blend.Readout
    bag: blend.Bag
    bag_parents: Static[tuple[int, ...]]  # which of the parents they are, in the order of the trees' axes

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

    @property
    def rough(self) -> "Mixture":
        """The weightiest expert stands in for all."""
        return replace(self, readout=self.readout._replace(weights=_heaviest(self.readout.weights)))

    def _padded(self, parents: Sequence[Any], like: Any) -> tuple[list[Any], list[Any]]:
        """Their values and their places. No feature depends on the padding."""
        spare = [like] * (self.arity - len(parents))
        return [*(p.value for p in parents), *spare], [*(p.place for p in parents), *spare]

    def _members(self, like: Array, parents: Parents) -> blend.Members:
        """A query is several kernels, so that the numbers of their shapes add and do not multiply."""
        heads = _heads(self.inputs, self.experts, self.readout.weights, *self._padded(parents, like))
        return blend.Members(
            self.readout, heads, self.bag, tuple(Mapped.plain(parents[j].place) for j in self.bag_parents)
        )

    def log_prob(self, y: Array, parents: Parents) -> Array:
        if self.readout.warps is None:
            return label_log_prob(self.probs(y, parents), y, self.uniform)
        return blend.log_density(self._members(y, parents), y)

    def schedule(self, scheduler: Scheduler, y: Ref, parents: Sequence[Any]) -> list[Ref]:
        member, labels = (self.inputs, self.experts, self.readout), self.readout.warps is None
        key = self.experts.perceptron.last.shape, self.arity, len(self.inputs.label), labels
        logs = [scheduler.add(TREES, _experts_job, key, member, [y], *self._padded(parents, ZEROS))(0)]
        trees, given = jax.tree.map(readable, self.bag.trees), [parents[j] for j in self.bag_parents]
        for number in range(len(self.bag.weights)):
            logs += jax.tree.map(itemgetter(number), trees).schedule(scheduler, y, given)
        return [scheduler.add(MIXING, _mixing, len(logs), self.bag.weights, logs)(0)]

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

    def schedule_draw(self, scheduler: Scheduler, u: Ref, parents: Sequence[Any]) -> Ref:
        member = Whole.of((self.inputs, self.experts, self.readout, self.bag))
        given = [u, *(parents[j].place for j in self.bag_parents)]
        return scheduler.add(TREES, _drawing, member.key, member, given, *self._padded(parents, ZEROS))(0)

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
