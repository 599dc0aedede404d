"""The likelihood that an expert gives to rows: as its training steps need it, and on held-out rows."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, Num

from jdentree.factors.ensemble.expert import Expert, Head
from jdentree.factors.ensemble.gaussians import Gaussians, Warped
from jdentree.factors.ensemble.rows import DeviceRows, Examples, in_parts
from jdentree.factors.ensemble.warp import Warp

Headed = tuple[Float[Array, "features rows"], Head, Num[Array, " rows"]]  # features, heads and targets


def log_likelihood(head: Head, target: Num[Array, " rows"]) -> Float[Array, " rows"]:
    """Of heights under a warp, or of the integer codes of labels."""
    if target.dtype.kind == "f":
        return Gaussians.of(head).log_pdf(target)
    return jnp.take_along_axis(jax.nn.log_softmax(head, axis=0), target[None], axis=0)[0]


@jax.jit
def _headed(expert: Expert, data: DeviceRows, rows: Int[Array, " rows"]) -> Headed:
    features, target = data.at(rows)
    return expert.perceptron.embed(features), expert.head(features), target


def heads(expert: Expert, data: DeviceRows, rows: Int[np.ndarray, " chosen"]) -> list[Headed]:
    """What the expert makes of each part of these rows."""
    return [_headed(expert, data, part) for part in in_parts(rows, np.int32)]


@jax.jit
def _density(head: Head, warp: Warp | None, v: Float[Array, " rows"]) -> Float[Array, " rows"]:
    if warp is None:
        return jnp.exp(log_likelihood(head, v.astype(jnp.int32)))
    return Warped.of(head, warp).density(v)


@dataclass(frozen=True)
class Validation:
    """Scores experts on the held-out rows as a finished ensemble will."""

    examples: Examples
    data: DeviceRows
    warp: Warp | None  # None for labels
    v: Float[np.ndarray, " held"]  # the target: on the unit interval, or a code
    uniform: float  # the weight of the uniform distribution

    def scores(self, expert: Expert) -> Float[np.ndarray, " held"]:
        """Each row's log-likelihood on the unit interval."""
        parts = zip(heads(expert, self.data, self.examples.held), in_parts(self.v, np.float32), strict=True)
        density = self.examples.of_held([_density(head, self.warp, v) for (_, head, _), v in parts])
        return np.log((1 - self.uniform) * density + self.uniform / max(self.examples.levels, 1))

    def merit(self, expert: Expert) -> float:
        return self.examples.merit(self.scores(expert))
