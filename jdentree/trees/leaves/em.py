"""What all leaf families share: a row's place in its box, and running their functions on many points."""

from collections.abc import Callable
from functools import cache, partial
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Float

from jdentree.runtime.arrays import Numbers, library, padded
from jdentree.runtime.forms import is_for_cpu
from jdentree.runtime.shapes import IntPerRow, PerRow
from jdentree.trees.leaves.protocol import ArrayFamily, LeafFamily, RowParams

T = TypeVar("T")

_BATCH = 2**10  # leaves or points in a program
_SMALL_BATCH = 2**6  # so that little padding crosses to an accelerator


@cache
def start_params(family: LeafFamily, axes: int) -> Float[np.ndarray, " params"]:
    if not axes:
        return np.zeros(0, np.float32)
    with jax.ensure_compile_time_eval():  # a user's family is written in JAX
        return np.asarray(family.start(axes), np.float32)


def local(code: IntPerRow, centre: IntPerRow) -> PerRow:
    """A coordinate within its box, clamped. The lowest set bit of a box's centre is half its width."""
    offset, half = (code - centre).astype(np.float32), (centre & -centre).astype(np.float32)
    return (0.5 + (offset + 0.5) / (2 * half)).clip(0.0, 1.0)


def log_terms(
    family: ArrayFamily, params: RowParams, x: Float[Numbers, "axes *#rows"]
) -> tuple[PerRow, PerRow]:
    """The log marginal density of all axes but the last, and the log-density of the last given those."""
    marginal, conditional = family.condition(params, x[:-1])
    last = family.log_density(conditional, x[-1])
    return library(last).broadcast_to(marginal, last.shape), last


def updated(family: LeafFamily, *arrays: Float[Numbers, "..."]) -> tuple[Float[Numbers, "params ..."]]:
    return (family.update(*arrays),)


def for_each(function: Callable[..., T], *arrays: Float[Numbers, "... points"]) -> T:
    """A function of one point, for arrays with points on their last axis. NumPy's must broadcast."""
    return function(*arrays) if library(*arrays) is np else jax.vmap(function, -1, -1)(*arrays)


@partial(jax.jit, static_argnums=(0, 1))
def _on_batch(function: Callable[..., T], family: LeafFamily, *arrays: Float[Numbers, "... points"]) -> T:
    return for_each(partial(function, family), *arrays)


def in_batches(
    function: Callable[..., tuple[Numbers, ...]], family: LeafFamily, needs_jax: bool, *arrays: np.ndarray
) -> tuple[np.ndarray, ...]:
    """`function(family, *arrays)` for arrays on the host, with leaves or points on their last axis."""
    if not needs_jax:
        return function(family, *arrays)
    count, parts = arrays[0].shape[-1], []
    size = _BATCH if is_for_cpu() or count > 4 * _SMALL_BATCH else _SMALL_BATCH
    for first in range(0, count or 1, size):
        batch = (padded(a[..., first : first + size], *a.shape[:-1], size) for a in arrays)
        parts.append(_on_batch(function, family, *batch))
    return tuple(np.concatenate(result, axis=-1)[..., :count] for result in zip(*parts, strict=True))
