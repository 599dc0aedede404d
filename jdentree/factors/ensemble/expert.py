"""An expert maps a row's features to a head: the logits of labels, or the parameters of a Gaussian mixture.

The head is the sum of a linear map, a small neural network and boosted trees. The trees are oblivious: all
nodes of a layer make the same test, so a row's leaf is a few comparisons and needs no descent.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jdentree.factors.ensemble.inputs import Features
from jdentree.runtime.arrays import Numbers, library, matmul, padded, take
from jdentree.runtime.forms import is_for_cpu, stored
from jdentree.runtime.loops import either, scan
from jdentree.runtime.shapes import PerRow

HIDDEN = 48
DEPTH = 5
BLOCK = 8  # trees are grown, kept and evaluated this many at a time
_LANES = 16  # XLA adds a shorter leaf one number at a time on a CPU, which takes three times as long

Head = Float[Numbers, "outputs rows"]
_Sums = Float[Numbers, "rows width"]  # of the leaves that each row has reached


def _silu(x: PerRow) -> PerRow:
    """By the tanh, which a CPU computes faster than a sigmoid."""
    return x / 2 * (1 + library(x).tanh(x / 2))


class Perceptron(NamedTuple):
    """The smooth part of an expert: two hidden layers, beside a linear term."""

    embedding: Float[Numbers, "*members codes width"]
    first: Float[Numbers, "*members hidden features"]
    first_bias: Float[Numbers, "*members hidden"]
    second: Float[Numbers, "*members hidden hidden"]
    second_bias: Float[Numbers, "*members hidden"]
    last: Float[Numbers, "*members outputs hidden"]
    direct: Float[Numbers, "*members features"]  # a linear term of the first output
    bias: Float[Numbers, "*members outputs"]

    def embed(self, features: Features) -> Float[Numbers, "features rows"]:
        """The numbers' features, and then the embedding of each label."""
        xp, width = library(features.codes), self.embedding.shape[1]
        codes = features.codes[:, None]
        place = xp.maximum(codes, 0) * width + xp.arange(width, dtype=np.int32)[None, :, None]
        embedded = xp.where(codes < 0, 0, take(self.embedding.ravel(), place))
        return xp.concatenate([features.numbers, embedded.reshape(-1, codes.shape[-1])])

    def head(self, x: Float[Numbers, "features rows"], dropout: Float[Numbers, "*#units"] = 1.0) -> Head:
        xp = library(x)
        both = matmul(xp.concatenate([self.first, self.direct[None]]), x)
        hidden, linear = xp.split(both, [len(self.first)])
        hidden = _silu(hidden + self.first_bias[:, None])
        hidden = _silu(matmul(self.second, hidden) + self.second_bias[:, None]) * dropout
        head = matmul(self.last, hidden) + self.bias[:, None]
        return xp.where(np.arange(len(head))[:, None] == 0, head + linear, head)


class Boosted(NamedTuple):
    """Trees in blocks of `BLOCK`. A leaf holds what it adds to the first outputs of the head."""

    axis: Int[Numbers, "*members blocks trees layers"]
    cut: Float[Numbers, "*members blocks trees layers"]
    leaves: Float[Numbers, "*members blocks trees leaves boosted"]
    blocks: Int[Numbers, "*members"]  # those after this many are padding

    def add_to(self, head: Head, x: Float[Numbers, "features rows"]) -> Head:
        """The head, plus the leaf that the features `x` reach in each tree."""
        xp, boosted = library(x), self.leaves.shape[-1]
        width = _LANES if xp is not np and is_for_cpu() and _LANES / 4 < boosted < _LANES else boosted

        def step(result: _Sums, block: tuple[Numbers, ...]) -> tuple[_Sums, None]:
            used, axis, cut, leaves = block

            def add() -> _Sums:
                leaf = roots
                for layer in range(DEPTH):
                    leaf = 2 * leaf + (take(x, axis[:, layer]) > cut[:, layer, None])
                return sum((take(leaves.reshape(-1, width), found) for found in stored(leaf)), result)

            return either(used, add, lambda: result), None

        roots = xp.zeros_like(x[:1], np.int32) + xp.arange(BLOCK, dtype=np.int32)[:, None]
        leaves = padded(self.leaves, *self.leaves.shape[:-1], width)
        blocks = xp.arange(len(self.axis)) < self.blocks, self.axis, self.cut, leaves
        result = scan(step, xp.zeros_like(head, shape=(head.shape[1], width)), blocks)[0]
        return xp.concatenate([head[:boosted] + result[:, :boosted].T, head[boosted:]])


class Expert(NamedTuple):
    perceptron: Perceptron
    boosted: Boosted

    def head(self, features: Features) -> Head:
        x = self.perceptron.embed(features)
        return self.boosted.add_to(self.perceptron.head(x), x)
