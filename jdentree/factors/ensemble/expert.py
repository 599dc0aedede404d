"""An expert maps a row's features to a head: the logits of labels, or the parameters of a Gaussian mixture.

The head is the sum of a linear map, a small neural network and boosted trees. The trees are oblivious: all
nodes of a layer make the same test, so a row's leaf is a few comparisons and needs no descent.
"""

from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jdentree.factors.ensemble.inputs import Features
from jdentree.runtime.arrays import take
from jdentree.runtime.forms import apart, is_for_cpu, when

HIDDEN = 48
DEPTH = 5
BLOCK = 8  # trees are grown, kept and evaluated this many at a time
LARGEST_WEIGHT = 1e6  # no product of such weights overflows
_LANES = 16  # XLA adds a shorter leaf one number at a time on a CPU, which takes three times as long

Head = Annotated[Array, "outputs rows"]


def dot(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision="highest")


def _silu(x: Array) -> Array:
    """By the tanh, which a CPU computes faster than a sigmoid."""
    return x / 2 * (1 + jnp.tanh(x / 2))


class Perceptron(NamedTuple):
    """The smooth part of an expert: two hidden layers, beside a linear term."""

    embedding: Annotated[Array, "codes EMBEDDING"]
    first: Annotated[Array, "hidden features"]
    first_bias: Annotated[Array, "hidden"]
    second: Annotated[Array, "hidden hidden"]
    second_bias: Annotated[Array, "hidden"]
    last: Annotated[Array, "outputs hidden"]
    direct: Annotated[Array, "features"]  # a linear term of the first output
    bias: Annotated[Array, "outputs"]

    def embed(self, features: Features) -> Annotated[Array, "features rows"]:
        codes = features.codes[:, None]
        width = self.embedding.shape[1]
        place = jnp.maximum(codes, 0) * width + jnp.arange(width, dtype=jnp.int32)[None, :, None]
        embedded = jnp.where(codes < 0, 0, take(self.embedding.ravel(), place))
        return jnp.concatenate([features.numbers, embedded.reshape(-1, codes.shape[-1])])

    def head(self, x: Annotated[Array, "features rows"], dropout: Array | float = 1.0) -> Head:
        hidden, linear = jnp.split(dot(jnp.concatenate([self.first, self.direct[None]]), x), [HIDDEN])
        hidden = _silu(hidden + self.first_bias[:, None])
        hidden = _silu(dot(self.second, hidden) + self.second_bias[:, None]) * dropout
        first, rest = jnp.split(dot(self.last, hidden) + self.bias[:, None], [1])
        return jnp.concatenate([first + linear, rest])


class Boosted(NamedTuple):
    """A leaf holds what it adds to the first outputs of the head."""

    axis: Annotated[Array, "blocks BLOCK DEPTH"]
    cut: Annotated[Array, "blocks BLOCK DEPTH"]
    leaves: Annotated[Array, "blocks BLOCK 2**DEPTH boosted"]
    blocks: Array  # those after this many are padding

    def add_to(self, head: Head, x: Annotated[Array, "features rows"]) -> Head:
        boosted = self.leaves.shape[-1]
        width = _LANES if is_for_cpu() and _LANES / 4 < boosted < _LANES else boosted

        def find(axis: Array, cut: Array) -> Array:
            leaf = jnp.arange(BLOCK, dtype=jnp.int32)[:, None]
            for layer in range(DEPTH):
                leaf = 2 * leaf + (take(x, axis[:, layer]) > cut[:, layer, None])
            return leaf

        def step(total: Array, block: tuple[Array, ...]) -> tuple[Array, None]:
            number, axis, cut, leaves = block

            def add(total: Array) -> Array:
                found = apart(lambda: find(axis, cut))
                return sum((take(leaves.reshape(-1, width), own) for own in found), total)

            return when(number < self.blocks, add, total), None

        leaves = jnp.pad(self.leaves, [(0, 0)] * 3 + [(0, width - boosted)])
        blocks = jnp.arange(len(self.axis), dtype=jnp.int32), self.axis, self.cut, leaves
        total = jax.lax.scan(step, jnp.zeros_like(head, shape=(head.shape[1], width)), blocks)[0]
        return jnp.concatenate([head[:boosted] + total[:, :boosted].T, head[boosted:]])


class Expert(NamedTuple):
    perceptron: Perceptron
    boosted: Boosted

    def head(self, features: Features) -> Head:
        x = self.perceptron.embed(features)
        return self.boosted.add_to(self.perceptron.head(x), x)
