"""Leaves of constant density."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array


@dataclass(frozen=True)
class Uniform:
    name = "uniform"
    models_parents = True

    def budget(self, axes: int, em_steps: int, em_rows: int | None) -> tuple[int, int | None]:
        return 0, 0

    def start(self, axes: int) -> Array:
        return jnp.zeros(0, jnp.float32)

    def statistics(self, params: Array, x: Array) -> Array:
        return params

    def update(self, params: Array, totals: Array, rows: Array, prior: Array) -> Array:
        return params

    def valid(self, params: np.ndarray, axes: int) -> bool:
        return True

    def condition(self, params: Array, parents: Array) -> tuple[Array, Array]:
        return jnp.float32(0), params

    def log_density(self, conditional: Array, t: Array) -> Array:
        return jnp.zeros_like(t)

    def cdf(self, conditional: Array, t: Array) -> Array:
        return t

    def quantile(self, conditional: Array, q: Array, flat: Array) -> Array:
        return q
