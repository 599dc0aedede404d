"""A logarithm for the scorer's inner loops, where XLA's takes a CPU twice as long."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jdentree.runtime.arrays import library, polynomial, series_for
from jdentree.runtime.forms import is_long_on_cpu, stored
from jdentree.runtime.shapes import PerRow

_LEAST = np.float32(math.sqrt(0.5))  # mantissas run from this to twice this
_MANTISSA_BITS = 23
_SERIES = series_for(lambda f: np.log1p(f) / f, 7, _LEAST - 1, 2 * _LEAST - 1)


@jax.custom_jvp
def _by_bits(x: Float[Array, "*rows"]) -> Float[Array, "*rows"]:
    """The float's exponent times log 2, plus a series for the log of its mantissa."""
    bits = x.view(np.int32)
    exponent = (bits - _LEAST.view(np.int32)) >> _MANTISSA_BITS
    fraction = (bits - (exponent << _MANTISSA_BITS)).view(np.float32) - 1
    log = fraction * polynomial(_SERIES, fraction) + exponent.astype(np.float32) * math.log(2)
    return jnp.where(jnp.isnan(x), x, log)


_by_bits.defjvps(lambda tangent, _, x: tangent / x)


def log_of_positive(x: PerRow) -> PerRow:
    """The log of numbers that are positive and finite, good to float32's rounding. NaN stays NaN."""
    return _by_bits(x) if is_long_on_cpu(x) and x.dtype == np.float32 else library(x).log(x)


def power_of_positive(x: PerRow, exponent: float) -> PerRow:
    """`x ** exponent`. A CPU takes it in two loops, since in one each row's steps wait for one another."""
    return stored(library(x).exp(stored(log_of_positive(x)) * exponent))
