"""Quantiles and draws: a bisection, and derivatives by the implicit function theorem."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import UInt32

from jdentree.runtime.arrays import FARTHEST, Numbers, clip, library
from jdentree.runtime.forms import package_modes
from jdentree.runtime.loops import scan
from jdentree.runtime.shapes import BoolPerRow, PerRow

T = TypeVar("T")
Query = Callable[[T, PerRow], PerRow]  # of a distribution, which is a pytree
_Bits = UInt32[Numbers, "*#rows"]

_STEPS = 0.5 ** np.arange(1, 25, dtype=np.float32)  # all that float32 resolves


def bisect(below: Callable[[PerRow], BoolPerRow], like: PerRow) -> PerRow:
    """The last point of the unit interval that is `below` the answer."""
    xp = library(like)
    return scan(lambda t, step: (xp.where(below(t + step), t + step, t), None), xp.zeros_like(like), _STEPS)[
        0
    ]


def bisect_floats(below: Callable[[PerRow], BoolPerRow], like: PerRow) -> PerRow:
    """The first float that is not `below` the answer. Going by their bits suits any range."""
    xp = library(like)

    def as_float(rank: _Bits) -> PerRow:
        """The float that has so many others under it."""
        bits = xp.where(rank >> 31 > 0, rank ^ np.uint32(2**31), ~rank)
        return clip(xp.nan_to_num(bits.view(np.float32)), -FARTHEST, FARTHEST)

    def halve(rank: _Bits, bit: _Bits) -> tuple[_Bits, None]:
        return xp.where(below(as_float(rank | bit)), rank | bit, rank), None

    bits = 2 ** np.arange(32, dtype=np.uint32)[::-1]
    return as_float(scan(halve, xp.zeros_like(like, np.uint32), bits)[0] + 1)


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
