"""Leaves whose axes are independent, each a mixture of a rising and a falling ramp."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdentree.trees.leaves.simplex import to_logits


def ramp(rising: Array, t: Array) -> Array:
    """The density at `t` of the mixture that gives the rising ramp this weight."""
    return 2 * (rising * t + (1 - rising) * (1 - t))


@dataclass(frozen=True)
class Linear:
    """The parameters are the weight of each axis's rising ramp."""

    name = "linear"
    models_parents = True

    def budget(self, axes: int, em_steps: int, em_rows: int | None) -> tuple[int, int | None]:
        return em_steps, em_rows and em_rows * 2 * axes

    def start(self, axes: int) -> Array:
        return jnp.full(axes, 0.5, jnp.float32)

    def statistics(self, params: Array, x: Array) -> Array:
        return 2 * params * x / ramp(params, x)

    def update(self, params: Array, totals: Array, rows: Array, prior: Array) -> Array:
        return (totals + prior / 2) / (rows + prior)

    def valid(self, params: np.ndarray, axes: int) -> bool:
        return bool(((params >= 0) & (params <= 1)).all())

    def unconstrain(self, params: Array) -> Array:
        return to_logits(params) - to_logits(1 - params)

    def constrain(self, free: Array) -> Array:
        return jax.nn.sigmoid(jnp.clip(free, -15, 15))  # float32 keeps both ramps

    def condition(self, params: Array, parents: Array) -> tuple[Array, Array]:
        ramps = (ramp(params[axis], parents[axis]) for axis in range(len(parents)))
        return jnp.log(math.prod(ramps, start=jnp.float32(1))), params[-1]

    def log_density(self, conditional: Array, t: Array) -> Array:
        return jnp.log(ramp(conditional, t))

    def plain_density(self, conditional: Array, t: Array) -> Array:
        """Saves scoring a logarithm and its undoing."""
        return ramp(conditional, t)

    def cdf(self, conditional: Array, t: Array) -> Array:
        return t * (conditional * t + (1 - conditional) * (2 - t))

    def quantile(self, conditional: Array, q: Array, flat: Array) -> Array:
        falling = (1 - flat) * (1 - conditional) + flat / 2  # a uniform density is half of each ramp
        return q / (falling + jnp.sqrt(jnp.maximum(falling**2 + (1 - 2 * falling) * q, 0)))
