"""Random numbers."""

import math

import jax
import numpy as np
from jaxtyping import Float, UInt32

from jdentree.runtime.arrays import Values, is_traced, library
from jdentree.runtime.shapes import PerRow
from jdentree.runtime.workers import fetched

_FEW_DRAWS = 2**18
_HALF_STEP = 2.0**-24  # between uniform numbers; it keeps them off zero
_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)


def _threefry(key: UInt32[Values, " 2"], count: int) -> UInt32[Values, " count"]:
    """What `jax.random.bits` gives: Threefry-2x32 of Salmon and others (2011).

    Written out, it runs on NumPy with nothing to compile, and XLA makes one loop of it on a CPU.
    """
    xp = library(key)
    words = xp.append(key, key[:1] ^ key[1:] ^ np.uint32(0x1BD11BDA))[:, None]
    high, low = words[0], xp.arange(count, dtype=np.uint32) + words[1]
    for turn in range(1, 6):
        for bits in _ROTATIONS[1 - turn % 2]:
            high = high + low
            low = (low << bits | low >> 32 - bits) ^ high
        high, low = high + words[turn % 3], low + words[(turn + 1) % 3] + np.uint32(turn)
    return high ^ low


def _from_bits(key: UInt32[Values, " 2"], shape: tuple[int, ...]) -> Float[Values, "*shape"]:
    """Uniform numbers as `jax.random.uniform` makes them: from 23 random bits behind a leading one."""
    mantissas = _threefry(key, math.prod(shape)).reshape(shape) >> 9
    return (mantissas | np.float32(1).view(np.uint32)).view(np.float32) - (1 - _HALF_STEP)


_compiled = jax.jit(_from_bits, static_argnums=1)


def uniforms(key: Values, shape: tuple[int, ...]) -> Float[Values, "*shape"]:
    """Draws strictly between zero and one. A few from a key that is not traced are made on the host."""
    typed = key.dtype != np.uint32
    count = math.prod(shape)
    kind = str(jax.random.key_impl(key)) if typed else jax.config.values["jax_default_prng_impl"]
    usual = kind == "threefry2x32" and jax.config.values.get("jax_threefry_partitionable", True)
    if not (usual and isinstance(count, int) and count < 2**32):
        return jax.random.uniform(key, shape, np.float32) + _HALF_STEP
    words = jax.random.key_data(key) if typed else key
    if count <= _FEW_DRAWS and not is_traced(words):
        return _from_bits(fetched(words), shape)
    return _compiled(words, shape)


def scrambled(u: PerRow, stream: int) -> PerRow:
    """Further uniforms in [0, 1), as a hash of the bits of `u`."""
    bits = u.view(np.uint32) + np.uint32(0x9E3779B9 * (stream + 1) % 2**32)
    for factor in (0x85EBCA6B, 0xC2B2AE35):  # MurmurHash3's
        bits = (bits ^ bits >> 15) * np.uint32(factor)
    return (bits >> 8).astype(np.float32) * 2.0**-24
