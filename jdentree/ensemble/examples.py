"""An expert's training rows on a device, and the likelihood that it gives to them."""

from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdentree.ensemble.expert import Expert, Head
from jdentree.ensemble.gaussians import Gaussians, Warped
from jdentree.ensemble.inputs import Features, Inputs, room_for
from jdentree.ensemble.warp import Warp
from jdentree.leaves.em import take
from jdentree.trees.batches import padded

PART = 1024  # rows that are prepared or validated at once

_features = jax.jit(Inputs.features)


def features_of(inputs: Inputs, parents: Annotated[np.ndarray, "rows parents"]) -> Features:
    """As NumPy arrays, from the very function that scoring uses."""
    parts = []
    for first in range(0, len(parents), PART):
        part = padded(padded(parents[first : first + PART].astype(np.float32), PART).T, inputs.arity)
        parts.append(_features(inputs, part))
    return Features._make(
        np.concatenate(side, axis=1)[:, : len(parents)] for side in zip(*parts, strict=True)
    )


class Examples(NamedTuple):
    """A row's entries are adjacent, since rows are read at random."""

    numbers: Annotated[Array, "rows 2*continuous"]
    codes: Annotated[Array, "rows labels"]
    target: Annotated[Array, "rows"]  # the height under the warp, or the label's code as an integer

    @staticmethod
    def of(features: Features, target: np.ndarray) -> "Examples":
        size = room_for(len(target), 2**13, 8)
        arrays: Sequence[Any] = features.numbers.T, features.codes.T, target
        return jax.device_put(Examples(*(padded(array, size) for array in arrays)))

    def at(self, rows: Array) -> tuple[Features, Array]:
        return Features(take(self.numbers, rows).T, take(self.codes, rows).T), take(self.target, rows)


def log_likelihood(head: Head, target: Array) -> Array:
    if target.dtype.kind == "f":
        return Gaussians.of(head).log_pdf(target)
    return jnp.take_along_axis(jax.nn.log_softmax(head, axis=0), target[None], axis=0)[0]


@jax.jit
def _density(
    expert: Expert, warp: Warp | None, examples: Examples, uniform: Array, rows: Array, v: Array
) -> Array:
    features, target = examples.at(rows)
    head = expert.head(features)
    if warp is None:
        return (1 - uniform) * jnp.exp(log_likelihood(head, target)) + uniform / len(head)
    return (1 - uniform) * Warped.of(head, warp).density(v) + uniform


class Validation:
    """Rows that an expert never trains on. `v` is their target on the unit interval, if it is continuous."""

    def __init__(
        self, examples: Examples, warp: Warp | None, rows: np.ndarray, v: np.ndarray, uniform: float
    ) -> None:
        self._examples, self._warp, self._count, self._uniform = examples, warp, len(rows), uniform
        self._parts = [
            (
                padded(rows[i : i + PART].astype(np.int32), PART),
                padded(v[i : i + PART].astype(np.float32), PART),
            )
            for i in range(0, len(rows), PART)
        ]

    def scores(self, expert: Expert) -> np.ndarray:
        """Each row's log-likelihood on the unit interval."""
        parts = [_density(expert, self._warp, self._examples, self._uniform, *part) for part in self._parts]
        return np.log(np.concatenate([np.zeros(0, np.float32), *parts])[: self._count])

    def merit(self, expert: Expert) -> float:
        return float(self.scores(expert).sum()) / max(self._count, 1)
