"""Derivatives of quantiles and draws, by the implicit function theorem."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jdentree.runtime.forms import own_rules

Query = Callable[[Any, Array], Array]  # of a distribution, which is a pytree


def implicit(cdf: Query, density: Query) -> Callable[[Query], Query]:
    """Gives a solver's values the slope that keeps their cdf fixed, which is unbiased for any exact draw.

    The rule calls the solver again, so higher derivatives are true as well.
    """

    def decorate(solve: Query) -> Query:
        solver = jax.custom_jvp(solve)

        @solver.defjvp
        def slope(primals: tuple[Any, Array], tangents: tuple[Any, Array]) -> tuple[Array, Array]:
            with own_rules():
                y = solver(*primals)
                miss = jax.jvp(lambda own, q: q - cdf(own, y), primals, tangents)[1]
                return y, miss / jnp.maximum(density(primals[0], y), 1e-30)

        return solver

    return decorate
