"""A trend's prediction: a weighted sum of a few terms, each a simple function of one view of one parent."""

from types import ModuleType
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jdentree.runtime.arrays import take
from jdentree.runtime.blocks import Vectors
from jdentree.scoring.scorer import is_code

LARGEST = 1e6  # of a weight; no sum of such terms overflows


class Term(NamedTuple):
    """`(clip(x, low, high) - centre) * scale`, which is a line or a hinge. Folded, it marks one value."""

    low: Any
    high: Any
    centre: Any
    scale: Any = 1.0
    fill: Any = 0.0  # the term itself where the cell is missing
    fold: Any = 0.0  # one to take the absolute value
    top: Any = 1e38  # any greater code is an unseen label, and counts as missing
    step: Any = 0.0  # unless zero, x is first rounded to `anchor` plus a multiple of this
    anchor: Any = 0.0

    def __call__(self, x: Any, xp: ModuleType = jnp) -> Any:
        gone = xp.isnan(x) | ((x > self.top) & (self.top < 1e37))
        x = xp.clip(xp.where(gone, self.centre, x), self.low - self.step, self.high + self.step)
        rounded = (
            self.anchor + xp.rint((x - self.anchor) * (1 / xp.where(self.step > 0, self.step, 1))) * self.step
        )
        t = xp.clip(xp.where(self.step > 0, rounded, x), self.low, self.high) - self.centre
        return xp.where(gone, self.fill, xp.where(self.fold > 0, xp.abs(t), t) * self.scale)


class Terms(NamedTuple):
    """Padded to a few sizes with terms of no weight."""

    table: Annotated[Array, "terms fields"]
    weights: Annotated[Array, "terms outputs"]
    bias: Annotated[Array, "outputs"]

    def each(self, views: Vectors) -> list[Array]:
        table = jax.lax.stop_gradient(self.table)
        return [Term(*table[i])(x) for i, x in enumerate(views)]

    def output(self, number: int, each: list[Array]) -> Array:
        """Unrolled, so that it is one loop over the rows."""
        return sum((self.weights[i, number] * term for i, term in enumerate(each)), self.bias[number])

    def outputs(self, views: Vectors) -> Annotated[Array, "rows outputs"]:
        return jnp.matmul(jnp.stack(self.each(views)).T, self.weights, precision="highest") + self.bias[None]


@jax.jit
def look_up(effects: Annotated[Array, "room"], codes: Array, total: Array) -> Array:
    """Adds each label's own effect. The last is zero, for a missing or an unseen label."""
    last = len(effects) - 1
    return total + take(effects, jnp.where(is_code(codes, last), codes, last).astype(jnp.int32))
