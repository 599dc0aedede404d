"""Leaves whose axes are independent, each with a density proportional to exp(rate * t)."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jdentree.runtime.arrays import library
from jdentree.runtime.shapes import PerRow
from jdentree.trees.leaves.protocol import AllParams, LeafParams, Local, RowParams, RowParents, Scalar, Totals

_FLAT = 1e-3  # rates are kept this far from zero, where the formulas divide zero by zero


def _langevin(x: Float[Array, " axes"]) -> tuple[Float[Array, " axes"], Float[Array, " axes"]]:
    """coth(x) - 1/x and its derivative; a series takes over where they cancel."""
    small = jnp.abs(x) < 0.3
    safe = jnp.where(small, 1.0, x)
    coth = 1 / jnp.tanh(safe)
    value = jnp.where(small, x / 3 - x**3 / 45, coth - 1 / safe)
    return value, jnp.where(small, 1 / 3 - x**2 / 15, 1 / safe**2 + (1 - coth**2))


def _falling(rate: PerRow, t: PerRow) -> tuple[PerRow, PerRow]:
    """The same density as a decay from one end, which cannot overflow."""
    xp = library(rate)
    return xp.maximum(xp.abs(rate), _FLAT), xp.where(rate > 0, 1 - t, t)


@dataclass(frozen=True)
class Exponential:
    """The parameters are each axis's rate. The likeliest rate matches the mean of the rows."""

    name = "exponential"
    models_parents = True

    def budget(self, axes: int, em_steps: int, em_rows: int | None) -> tuple[int, int | None]:
        return 1, None

    def start(self, axes: int) -> Float[np.ndarray, " params"]:
        return np.zeros(axes, np.float32)

    def statistics(self, params: LeafParams, x: Local) -> Totals:
        return 2 * x - 1

    def update(self, params: LeafParams, totals: Totals, rows: Scalar, prior: Scalar) -> LeafParams:
        tilt = jnp.clip(totals / (rows + prior), -0.998, 0.998)  # equals langevin(rate / 2)
        half = tilt * (3 - tilt**2) / (1 - tilt**2)  # within 5% of the root
        for _ in range(2):
            value, slope = _langevin(half)
            half = half - (value - tilt) / slope
        return 2 * half

    def valid(self, params: AllParams, axes: int) -> bool:
        return True  # any rate gives a density

    def condition(self, params: RowParams, parents: RowParents) -> tuple[PerRow, PerRow]:
        terms = (self.log_density(params[axis], parents[axis]) for axis in range(len(parents)))
        return sum(terms, np.float32(0)), params[-1]

    def log_density(self, conditional: PerRow, t: PerRow) -> PerRow:
        xp, (decay, distance) = library(t), _falling(conditional, t)
        return xp.log(decay / -xp.expm1(-decay)) - decay * distance

    def cdf(self, conditional: PerRow, t: PerRow) -> PerRow:
        xp, (decay, distance) = library(t), _falling(conditional, t)
        near = xp.expm1(-decay * distance) / xp.expm1(-decay)
        return xp.where(conditional > 0, 1 - near, near)
