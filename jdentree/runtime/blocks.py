"""Runs a function of columns over any number of rows, wherever they are: host, device, mesh or trace."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec

from jdentree.runtime.arrays import FARTHEST, Values, aligned_empty, is_traced, on_host
from jdentree.runtime.workers import in_threads

T = TypeVar("T")

Vectors = tuple[Array, ...]  # one for each column, with an entry for each row
Block = Callable[[Vectors], Sequence[Array]]
"""From float32 columns to outputs with a row for each of theirs. It must be a `jax.tree_util.Partial`."""

_CACHED_ROWS = 4096  # a block that stays in one core's cache
_ACCELERATOR_ROWS = 2**18


def _block_rows(function: Block) -> int:
    """The least that any scorer within `function` asks for."""
    scorers = jax.tree.leaves(function, is_leaf=lambda node: hasattr(node, "block_rows"))
    return min(getattr(scorer, "block_rows", _ACCELERATOR_ROWS) for scorer in scorers)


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


def over_rows(function: Block, rows: Values) -> Values:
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


def apart(share: Array, run: Callable[[], T], like: Array) -> T:
    """`run()`, whose results are shaped as `like`, under a condition that holds for any share.

    It stops XLA from fusing kernels into one scalar loop, and lets those of different columns run on
    different cores: several times faster on a CPU.
    """
    return jax.lax.cond(
        share >= 0, run, lambda: jax.tree.map(lambda _: jnp.zeros_like(like), jax.eval_shape(run))
    )
