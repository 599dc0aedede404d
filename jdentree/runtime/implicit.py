"""Quantiles and draws: a bisection, and derivatives by the implicit function theorem."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdentree.runtime.arrays import Numbers, library
from jdentree.runtime.forms import package_modes, scan

T = TypeVar("T")
Query = Callable[[T, Numbers], Numbers]  # of a distribution, which is a pytree

_STEPS = 0.5 ** np.arange(1, 25, dtype=np.float32)  # all that float32 resolves


def bisect(below: Callable[[Numbers], Numbers], like: Numbers) -> Numbers:
    """The last point of the unit interval that is `below` the answer."""
    xp, zero = library(like), library(like).zeros_like(like)
    return scan(lambda t, step: (xp.where(below(t + step), t + step, t), None), zero, _STEPS)[0]


def implicit(cdf: Query[T]) -> Callable[[Query[T]], Query[T]]:
    """Gives a solver's values the slope that keeps their cdf fixed, which is unbiased for any exact draw.

    The rule calls the solver again, so higher derivatives are true as well.
    """

    def decorate(solve: Query[T]) -> Query[T]:
        solver = jax.custom_jvp(solve)

        @solver.defjvp
        def slope(primals: tuple[T, Array], tangents: tuple[T, Array]) -> tuple[Array, Array]:
            with package_modes():
                y = solver(*primals)
                miss = jax.jvp(lambda distribution, q: q - cdf(distribution, y), primals, tangents)[1]
                density = jax.jvp(lambda y: cdf(primals[0], y), (y,), (jnp.ones_like(y),))[1]
                return y, miss / jnp.maximum(density, 1e-30)

        return lambda distribution, q: (solve if library(q) is np else solver)(distribution, q)

    return decorate
