"""Importance weights and low-discrepancy sequences, for NumPy on tables and for JAX in a trace."""

import itertools
import math
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

import jax
import jax.scipy.linalg
import numpy as np
from jaxtyping import Bool, Float, Int, Shaped, UInt32

from jdentree.runtime.arrays import Numbers, fixed, library
from jdentree.runtime.loops import search

T = TypeVar("T")
NEVER = -1e30  # stands for the log of zero, which a product with zero would make NaN
_NEGLIGIBLE = -40  # nats under the largest weight; NumPy is many times slower where a float underflows


def _relative_weights(logs: Float[Numbers, "*shape"]) -> Float[Numbers, "*shape"]:
    """The exponentials of logs whose largest is zero."""
    xp = library(logs)
    return xp.exp(xp.maximum(logs, _NEGLIGIBLE)) * (logs > _NEGLIGIBLE)


def log_sum(logs: Float[Numbers, "..."], axis: int = -1) -> Float[Numbers, "..."]:
    """The log of the sum of the exponentials along an axis."""
    top = fixed(logs.max(axis=axis, keepdims=True))
    return library(logs).log(_relative_weights(logs - top).sum(axis=axis)) + top.squeeze(axis)


def normalised(log_weight: Float[Numbers, "*batch draws"]) -> Float[Numbers, "*batch draws"]:
    """The weights, scaled to sum to one."""
    weight = _relative_weights(log_weight - log_weight.max(axis=-1, keepdims=True))
    return weight / weight.sum(axis=-1, keepdims=True)


def effective_draws(weight: Float[Numbers, "*batch draws"]) -> Float[Numbers, "*batch"]:
    """Kish's effective sample size of weights that sum to one."""
    return 1 / (weight * weight).sum(axis=-1)


def picks(
    weight: Float[Numbers, "*batch draws"], u: Float[Numbers, "*batch picks"]
) -> Int[Numbers, "*batch picks"]:
    """Resampling: the number of the draw that each uniform selects, in proportion to the weights."""
    running = weight.cumsum(axis=-1, dtype=np.float64 if library(weight, u) is np else np.float32)
    return search(running[..., :-1], u * running[..., -1:])


@cache
def _strides(count: int) -> UInt32[np.ndarray, " count"]:
    """Irrational steps, as fractions of 2**32: the golden ratio, then square roots of primes other than 5."""
    primes = (n for n in itertools.count(2) if n != 5 and all(n % k for k in range(2, math.isqrt(n) + 1)))
    roots = np.append((1 + 5**0.5) / 2, np.sqrt(np.fromiter(primes, float, count)))[:count]
    return (roots % 1 * 2**32).astype(np.uint32)


def even(
    shift: Float[Numbers, "*batch"], rank: Int[Numbers, "*batch"], count: int, most: int
) -> Float[Numbers, "*batch count"]:
    """Uniforms from a shifted Kronecker sequence, which covers a cube more evenly than chance.

    Args:
        shift: A uniform number at which each series starts.
        rank: Which axis of the cube each series is.
        count: The length of a series.
        most: A bound on the ranks.
    """
    strides = library(shift, rank).asarray(_strides(most))[rank]
    start = (shift * 2**23).astype(np.uint32) << 9
    turns = start[..., None] + strides[..., None] * np.arange(count, dtype=np.uint32)
    return ((turns >> 9).astype(np.float32) + 0.5) * 2.0**-23


def cholesky(
    matrix: Float[Numbers, "*batch size size"],
) -> tuple[Float[Numbers, "*batch size size"], Float[Numbers, "*batch size size"]]:
    """The lower triangular root of a positive definite matrix, and the inverse of that root."""
    root = library(matrix).linalg.cholesky(matrix)
    if library(matrix) is np:
        return root, np.linalg.inv(root)
    unit = jax.numpy.broadcast_to(np.eye(root.shape[-1], dtype=root.dtype), root.shape)
    return root, jax.scipy.linalg.solve_triangular(root, unit, lower=True)


def by_row(
    array: Shaped[Numbers, "rows entries *rest"], index: Int[Numbers, "rows chosen"]
) -> Shaped[Numbers, "rows chosen *rest"]:
    """Each row's own choice of its entries, as from its columns to its slots or back."""
    return library(array, index).asarray(array)[np.arange(len(array), dtype=np.int32)[:, None], index]


def put(array: Any, index: object, values: Shaped[Numbers, "..."]) -> Any:
    """`array` with `values` at `index`. A NumPy array or a list is changed in place."""
    if library(array) is not np:
        return array.at[index].set(values)
    array[index] = values
    return array


def in_rows(needed: Bool[Numbers, " rows"], change: Callable[..., T], state: T, *others: object) -> T:
    """`change(state, *others)`, which leaves the rows that are not `needed` as they were. NumPy skips those.

    All are pytrees whose leaves can be indexed by rows.
    """
    if library(needed, *jax.tree.leaves(state)) is not np or needed.all():
        return change(state, *others)
    if not needed.any():
        return state
    changed = change(*jax.tree.map(lambda leaf: leaf[needed], (state, *others)))
    return jax.tree.map(lambda old, new: put(old.copy(), needed, new), state, changed)


def choose(mask: Bool[Numbers, "..."], first: T, second: T) -> T:
    """`where` over pytrees, whose arrays begin with the axes of `mask`."""

    def one(a: Shaped[Numbers, "*shape"], b: Shaped[Numbers, "*shape"]) -> Shaped[Numbers, "*shape"]:
        return library(mask, a, b).where(mask.reshape(mask.shape + (1,) * (a.ndim - mask.ndim)), a, b)

    return jax.tree.map(one, first, second)
