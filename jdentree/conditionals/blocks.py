"""Runs a function of columns over any number of rows, wherever they are: host, device, mesh or trace."""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec

from jdentree.columns.column import Column, Discrete
from jdentree.conditionals.workers import in_threads

Columns = tuple[Array, ...]
Block = Callable[[Columns], Sequence[Array]]
"""From float32 columns to outputs with a row for each of theirs. It must be a `jax.tree_util.Partial`."""

FARTHEST = 1e38  # larger finite values are brought here, since float32 would make them infinite
_CACHED_ROWS = 4096  # a block that stays in one core's cache
_ACCELERATOR_ROWS = 2**18


@cache
def query(method: str, *constants: int) -> Callable[[Any, Columns], list[Array]]:
    """A scorer's method as a function of one tuple of columns. Cached, since jit knows it by its identity."""
    return lambda scorer, columns: [getattr(scorer, method)(columns[0], columns[1:], *constants)]


def _block_rows(function: Block) -> int:
    """The least that any scorer within `function` asks for."""
    scorers = jax.tree.leaves(function, is_leaf=lambda node: hasattr(node, "block_rows"))
    return min(getattr(scorer, "block_rows", _ACCELERATOR_ROWS) for scorer in scorers)


def is_traced(array: Any) -> bool:
    try:
        if isinstance(array, jax.Array):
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


def aligned_empty(shape: tuple[int, ...]) -> np.ndarray:
    """A float32 array that JAX can take over on a CPU without copying it."""
    raw = np.empty(math.prod(shape) + 16, np.float32)
    start = -raw.ctypes.data % 64 // 4
    return raw[start : start + math.prod(shape)].reshape(shape)


def origin_shift(columns: Sequence[Column]) -> np.ndarray:
    """Where kernels count each column from, in encoded units; zero unless an array was fitted."""
    return np.array([column.origin - column.offset for column in columns])


def from_origin(array: Any, columns: Sequence[Column]) -> Any:
    """Encoded values [..., columns] as kernels take them; codes are checked if they can be seen."""
    host = on_host(array)
    if host is not None:
        for j, column in enumerate(columns):
            if isinstance(column, Discrete):
                column.check(host[..., j])
    shift = origin_shift(columns)
    if not shift.any():
        return array
    return host - shift if host is not None else array - jnp.broadcast_to(shift, array.shape)


def to_offset(array: Any, columns: Sequence[Column]) -> Array:
    """The inverse of `from_origin`."""
    shift = origin_shift(columns).astype(np.float32)
    return as_result(array + np.broadcast_to(shift.squeeze(), array.shape) if shift.any() else array)


def as_result(array: Any) -> Array:
    return array if isinstance(array, jax.Array) else jax.device_put(array, may_alias=True)


def _single(block: np.ndarray, size: int) -> np.ndarray:
    """Rows as float32 columns of length `size`."""
    columns = aligned_empty((block.shape[1], size))
    if block.dtype.itemsize > 4 and (np.abs(block) > FARTHEST).any():
        block = np.where(np.isinf(block), block, np.clip(block, -FARTHEST, FARTHEST))
    columns[:, : len(block)], columns[:, len(block) :] = block.T, 0
    return columns


def _host_blocks(function: Block, rows: np.ndarray) -> np.ndarray | None:
    """Every block has the same shape, so tables of any length share their compiled kernels."""
    size = _CACHED_ROWS if jax.default_backend() == "cpu" else _ACCELERATOR_ROWS

    def run(first: int) -> Sequence[Array]:
        return function(tuple(_single(rows[first : first + size], size)))

    def keep(first: int, parts: Sequence[Array]) -> None:
        for j, part in enumerate(parts):
            result[first : first + size, j] = np.asarray(part)[: len(rows) - first]

    head = run(0)
    if any(map(is_traced, head)):  # through the model, or by the caller's jit
        return None
    result = aligned_empty((len(rows), len(head), *head[0].shape[1:]))
    keep(0, head)
    list(in_threads(lambda first: keep(first, run(first)), range(size, len(rows), size)))
    return result


def _one_block(function: Block, rows: Array) -> Array:
    return jnp.stack(function(tuple(rows[:, j] for j in range(rows.shape[1]))), axis=1)


def _local_blocks(function: Block, rows: Array, whole: bool = False) -> Array:
    batch, count = rows.shape[:-1], math.prod(rows.shape[:-1])
    rows = rows.reshape(count, rows.shape[-1]).astype(jnp.float32)
    blocks = math.ceil(count / _block_rows(function))
    if whole or blocks < 2 or jax.default_backend() != "cpu":
        result = _one_block(function, rows)
    else:
        size = math.ceil(count / blocks)
        rows = jnp.pad(rows, ((0, blocks * size - count), (0, 0))).reshape(blocks, size, -1)
        result = jax.lax.map(lambda block: _one_block(function, block), rows)
        result = result.reshape(blocks * size, *result.shape[2:])[:count]
    return result.reshape(*batch, *result.shape[1:])


@jax.jit
def _device_blocks(function: Block, rows: Array) -> Array:
    """Sharded rows are scored where they lie. Cutting them into blocks first would gather them."""
    sharding = jax.typeof(rows).sharding
    if not sharding.mesh.explicit_axes:
        return _local_blocks(function, rows, whole=bool(sharding.mesh.auto_axes))
    spec = PartitionSpec(*tuple(sharding.spec)[: rows.ndim - 1])
    specs: dict[str, Any] = {"in_specs": (PartitionSpec(), spec), "out_specs": spec}
    return jax.shard_map(_local_blocks, mesh=sharding.mesh, check_vma=False, **specs)(function, rows)


def over_rows(function: Block, rows: Any) -> Any:
    """Applies `function` to rows [..., columns], giving [..., outputs, ...].

    The result is a NumPy array if the rows were on the host and nothing was traced.
    """
    host = on_host(rows)
    if host is None:
        return _device_blocks(function, rows)
    batch = host.shape[:-1]
    host = host.reshape(math.prod(batch), host.shape[-1])
    result = _host_blocks(function, host)
    if result is None:
        result = _device_blocks(function, _single(host, len(host)).T)
    return result.reshape(*batch, *result.shape[1:])
