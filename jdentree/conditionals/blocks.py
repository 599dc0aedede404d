"""Runs a function of columns over any number of rows, in blocks that stay in cache."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdentree.columns.column import Column, Discrete

Columns = tuple[Array, ...]
T = TypeVar("T")
R = TypeVar("R")

FARTHEST = 1e38  # larger finite values are brought here, since float32 would make them infinite
_MOST_THREADS = 8


def block_rows() -> int:
    return 4096 if jax.default_backend() == "cpu" else 2**18


def in_threads(function: Callable[[T], R], items: Sequence[T]) -> Iterator[R]:
    """`map`, on all cores. NumPy and XLA both release the interpreter while they work."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if cores == 1 or len(items) < 2:
        yield from map(function, items)
        return
    pool = ThreadPoolExecutor(min(cores, _MOST_THREADS))
    try:
        yield from pool.map(function, items)
    finally:
        pool.shutdown(cancel_futures=True)


def is_traced(array: Array) -> bool:
    try:
        array.devices()
    except jax.errors.ConcretizationTypeError:
        return True
    return False


def on_host(array: Any) -> np.ndarray | None:
    """The values of an array that is concrete and in the host's memory, or else None."""
    if not isinstance(array, jax.Array):
        return array
    if is_traced(array) or [device.platform for device in array.devices()] != ["cpu"]:
        return None
    return np.asarray(array)


def from_origin(array: Any, columns: Sequence[Column]) -> Any:
    """Encoded values [..., columns] as kernels take them; codes are checked if they can be seen."""
    host = on_host(array)
    if host is not None:
        for j, column in enumerate(columns):
            if isinstance(column, Discrete):
                column.check(host[..., j])
    shift = np.array([column.origin - column.offset for column in columns])
    if not shift.any():
        return array
    return host - shift if host is not None else array - jnp.broadcast_to(shift, array.shape)


def _single(block: np.ndarray, size: int) -> np.ndarray:
    """Rows as float32 columns of length `size`."""
    columns = np.zeros((block.shape[1], size), np.float32)
    if block.dtype.itemsize > 4 and (np.abs(block) > FARTHEST).any():
        block = np.where(np.isinf(block), block, np.clip(block, -FARTHEST, FARTHEST))
    columns[:, : len(block)] = block.T
    return columns


def _host_blocks(function: Callable[[Columns], Any], rows: np.ndarray) -> Any:
    """Every block has the same shape, so tables of any length share their compiled kernels."""
    size = block_rows()

    def run(first: int) -> list[Any]:
        parts = function(tuple(_single(rows[first : first + size], size)))
        return parts if isinstance(parts, list) else [parts]

    head, rest = run(0), range(size, len(rows), size)
    if any(map(is_traced, head)):  # through the model, or by the caller's jit
        return None
    result = np.empty((len(head), len(rows), *head[0].shape[1:]), np.float32)

    def keep(first: int) -> None:
        for out, part in zip(result[:, first : first + size], run(first) if first else head, strict=True):
            out[:] = np.asarray(part)[: len(out)]

    for _ in in_threads(keep, [0, *rest]):
        pass
    return np.moveaxis(result, 0, 1)


def _traced_blocks(function: Callable[[Columns], Any], rows: Array) -> Array:
    def run(block: Array) -> Array:
        parts = function(tuple(block[:, j] for j in range(block.shape[1])))
        return jnp.stack(parts if isinstance(parts, list) else [parts], axis=1)

    size, count = block_rows(), len(rows)
    if count <= 2 * size or jax.default_backend() != "cpu" or _is_spread(rows):
        return run(rows)
    blocks = math.ceil(count / size)
    size = math.ceil(count / blocks)
    rows = jnp.pad(rows, ((0, blocks * size - count), (0, 0)))
    result = jax.lax.map(run, rows.reshape(blocks, size, -1))
    return result.reshape(blocks * size, *result.shape[2:])[:count]


def _is_spread(rows: Array) -> bool:
    """Whether the rows may be sharded, in which case cutting them into blocks would gather them."""
    return not jax.typeof(rows).sharding.mesh.empty


def over_rows(function: Callable[[Columns], Any], rows: Any) -> Any:
    """Applies `function`, from float32 columns to an array or a list of them, to rows [..., columns].

    The result has shape [..., outputs, ...]: a NumPy array if the work was concrete and on the host.
    """
    batch = rows.shape[:-1]
    shape, host = (math.prod(batch), rows.shape[-1]), on_host(rows)
    result = None if host is None else _host_blocks(function, host.reshape(shape))
    if result is None:
        flat = rows.reshape(shape) if host is None else _single(host.reshape(shape), shape[0]).T
        result = _traced_blocks(function, jnp.asarray(flat, jnp.float32))
    return result.reshape(*batch, *result.shape[1:])
