"""Random numbers."""

import math
from functools import partial

import jax
import jax.numpy as jnp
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
