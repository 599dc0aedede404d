"""Random numbers."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_DRAWS_AT_ONCE = 2**16


@partial(jax.jit, static_argnums=1)
def uniforms(key: Array, shape: tuple[int, ...]) -> Array:
    """Uniform draws strictly between zero and one. Many are faster to make in blocks that stay in cache."""
    count = math.prod(shape)
    if count <= 4 * _DRAWS_AT_ONCE:
        return jax.random.uniform(key, shape, jnp.float32) + 2.0**-24
    keys = jax.random.split(key, -(-count // _DRAWS_AT_ONCE))
    return jax.lax.map(lambda key: uniforms(key, (_DRAWS_AT_ONCE,)), keys).ravel()[:count].reshape(shape)


def scrambled(u: Array, stream: int) -> Array:
    """Further uniforms in [0, 1), as a hash of the bits of `u`."""
    bits = jax.lax.bitcast_convert_type(u, jnp.uint32) + np.uint32(0x9E3779B9 * (stream + 1) % 2**32)
    for factor in (0x85EBCA6B, 0xC2B2AE35):  # MurmurHash3's
        bits = (bits ^ bits >> 15) * np.uint32(factor)
    return (bits >> 8).astype(jnp.float32) * 2.0**-24
