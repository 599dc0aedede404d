"""Array work that is written once for NumPy, on tables, and for JAX, in a trace."""

from collections.abc import Callable, Sequence
from functools import cache
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special

from jdentree.runtime.arrays import is_traced
from jdentree.runtime.blocks import Block, block_rows, on_host_columns
from jdentree.runtime.workers import device_of

T = TypeVar("T")
Matrix = Any  # an array of either library, with a first axis of rows
_USUAL_ROWS = 2**15
NEVER = -1e30  # stands for the log of zero, which a product with zero would make NaN


def library(*arrays: Matrix) -> ModuleType:
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def special(array: Matrix) -> ModuleType:
    return scipy.special if library(array) is np else jax.scipy.special


def fixed(tree: T) -> T:
    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if is_traced(a) else a, tree)


def scan(step: Callable[[T, Any], tuple[T, Any]], state: T, inputs: Matrix) -> tuple[T, Any]:
    """`jax.lax.scan` over the first axis of one array."""
    if library(inputs) is jnp:
        return jax.lax.scan(step, state, inputs)
    outputs = []
    for own in inputs:
        state, output = step(state, own)
        outputs.append(output)
    return state, jax.tree.map(lambda *parts: np.stack(parts), *outputs)


def log_sum(logs: Matrix, axis: int = -1) -> Matrix:
    xp, top = library(logs), fixed(logs.max(axis=axis, keepdims=True))
    return xp.log(xp.exp(logs - top).sum(axis=axis)) + top.squeeze(axis)


def normalised(log_weight: Matrix) -> Matrix:
    weight = library(log_weight).exp(log_weight - log_weight.max(axis=-1, keepdims=True))
    return weight / weight.sum(axis=-1, keepdims=True)


def worth(weight: Matrix) -> Matrix:
    """How many equal draws these weights, which sum to one, are worth."""
    return 1 / (weight * weight).sum(axis=-1)


def picks(weight: Matrix, u: Matrix) -> Matrix:
    """The places on the last axis of `weight` that the uniforms on the last axis of `u` select."""
    xp, count = library(weight, u), weight.shape[-1]
    running = weight.cumsum(axis=-1, dtype=np.float64 if xp is np else np.float32)
    found, goal = xp.zeros(u.shape, np.int32), u * running[..., -1:]
    for bit in reversed(range((count - 1).bit_length())):
        ahead = xp.minimum(found + 2**bit, count - 1)
        found = xp.where(xp.take_along_axis(running, ahead - 1, axis=-1) < goal, ahead, found)
    return found


@cache
def _strides(count: int) -> np.ndarray:
    """Irrational steps, as fractions of 2**32: the golden ratio, then square roots of primes other than 5."""
    sieve = np.ones(30 * count + 10, bool)
    for n in range(2, int(len(sieve) ** 0.5) + 1):
        sieve[n * n :: n] = False
    sieve[[0, 1, 5]] = False
    roots = np.append((1 + 5**0.5) / 2, np.sqrt(np.flatnonzero(sieve)))[:count]
    return (roots % 1 * 2**32).astype(np.uint32)


def even(shift: Matrix, rank: Matrix, count: int, most: int) -> Matrix:
    """[..., count] uniforms: a shifted Kronecker sequence, which covers a cube more evenly than chance.

    `rank`, which is under `most`, says which axis of the cube each is.
    """
    xp = library(shift, rank)
    turns = xp.asarray(_strides(most))[rank][..., None] * along(np.arange(count, dtype=np.uint32), rank.ndim)
    turns = turns + ((shift * 2**23).astype(np.uint32) << 9)[..., None]
    return ((turns >> 9).astype(np.float32) + 0.5) * 2.0**-23


def along(vector: Matrix, axes: int) -> Matrix:
    """With this many axes before its own."""
    return vector.reshape(*[1] * axes, -1)


def choose(mask: Matrix, first: T, second: T) -> T:
    """`where` over pytrees, whose arrays begin with the axes of `mask`."""

    def one(a: Matrix, b: Matrix) -> Matrix:
        return library(mask, a, b).where(mask.reshape(mask.shape + (1,) * (a.ndim - mask.ndim)), a, b)

    return jax.tree.map(one, first, second)


def on_rows(function: Block, chosen: Matrix, inputs: Sequence[Matrix], into: Matrix) -> Matrix:
    """Puts `function` of `inputs` [rows, draws or 1] in the `chosen` rows of `into` [outputs, rows, draws].

    On a table, no work is done for the other rows, and `into` is changed in place.
    """
    draws = into.shape[-1]
    if isinstance(chosen, np.ndarray) and not chosen.any():
        return into
    if library(chosen, into) is jnp:
        found = function(tuple(jnp.broadcast_to(x, into.shape[1:]).ravel() for x in inputs))
        return jnp.where(chosen[None, :, None], jnp.stack(found).reshape(into.shape), into)
    rows = np.flatnonzero(chosen)
    flat = {id(x): np.broadcast_to(x[rows], (len(rows), draws)).ravel() for x in inputs}
    # Calls differ much in length, and each further size of block would compile every kernel again.
    size = block_rows(function, _USUAL_ROWS, device_of(function).platform == "cpu")
    outputs = on_host_columns(function, [flat[id(x)] for x in inputs], size)
    into[:, rows] = outputs.reshape(-1, len(rows), draws)
    return into
