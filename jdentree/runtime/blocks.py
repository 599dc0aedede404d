"""Runs a function of columns over any number of rows, wherever they are: host, device, mesh or trace."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec

from jdentree.runtime.arrays import FARTHEST, Values, aligned_empty, in_trace, on_host
from jdentree.runtime.forms import apart, by_platform, form, is_for_cpu
from jdentree.runtime.workers import device_of, in_threads

Vectors = tuple[Array, ...]  # one for each column, with an entry for each row
Block = Callable[[Any], Sequence[Array] | Array]
"""From float32 [columns, rows] to outputs with an entry for each row. It must be a `Partial`."""

# The rows of a table's blocks, by whether they are for a CPU
_SIZES = {True: (128, 8192), False: (256, 4096, 2**16, 2**18)}
_TRACED_ROWS = {True: 2**16, False: 2**22}  # the most in a block under jit
_BYTES = {True: 2**27, False: 2**30}  # of a block's temporaries
_LEAST_ROWS = 16
_EVEN = 1024  # blocks are multiples of this; XLA does not vectorise loops that it splits unevenly over cores


def _most_rows(function: Block, cpu: bool) -> int:
    """How many rows fit the budget. A CPU takes scorers in turn, and an accelerator takes them together."""
    nodes = jax.tree.leaves(function, is_leaf=lambda node: hasattr(node, "row_bytes"))
    with form(cpu):
        sizes = [1, *(node.row_bytes for node in nodes if hasattr(node, "row_bytes"))]
    return max(_BYTES[cpu] // (max(sizes) if cpu else sum(sizes)), _LEAST_ROWS)


def block_rows(function: Block, count: int, cpu: bool) -> int:
    """One of a few sizes near `count`, so that tables of any length share their compiled kernels."""
    size = next((size for size in _SIZES[cpu] if count <= 4 * size), _SIZES[cpu][-1])
    if cpu and count >= 2 * _TRACED_ROWS[cpu]:  # so long a table pays for kernels of its own
        size = _TRACED_ROWS[cpu]
    return size if size == _SIZES[cpu][0] else min(size, 1 << _most_rows(function, cpu).bit_length() - 1)


def single(columns: Sequence[np.ndarray] | np.ndarray, first: int, size: int) -> np.ndarray:
    """The rows from `first` on, as float32 columns of length `size`."""
    block, count = aligned_empty((len(columns), size)), min(len(columns[0]) - first, size)
    block[:, count:] = 0
    with np.errstate(over="ignore"):
        if isinstance(columns, np.ndarray):
            block[:, :count] = columns[:, first : first + count]
        else:
            np.stack([x[first : first + count] for x in columns], out=block[:, :count])
    if columns[0].itemsize > 4 and (np.abs(block) > FARTHEST).any():
        wide = np.stack([x[first : first + count] for x in columns])
        block[:, :count] = np.where(np.isinf(wide), wide, np.clip(wide, -FARTHEST, FARTHEST))
    return block


def on_host_columns(function: Block, columns: Sequence[np.ndarray] | np.ndarray, size: int = 0) -> np.ndarray:
    """[outputs, rows, ...]. Nothing may be traced."""
    count, cpu = len(columns[0]), device_of(function).platform == "cpu"
    size = size or block_rows(function, count, cpu)

    def run(first: int) -> Any:
        found = function(single(columns, first, size))
        return np.asarray(found) if isinstance(found, jax.Array) else found

    def keep(first: int, parts: Sequence[Array]) -> None:
        if isinstance(parts, np.ndarray):
            result[:, first : first + size] = parts[:, : count - first]
            return
        for own, part in zip(result, parts, strict=True):
            own[first : first + size] = np.asarray(part)[: count - first]

    with form(cpu):
        head = run(0)
        result = aligned_empty((len(head), count, *head[0].shape[1:]))
        keep(0, head)
        if count > size:
            list(in_threads(lambda first: keep(first, run(first)), range(size, count, size)))
    return result


def in_blocks(work: Callable[[Array], Array], rows: Array, most: int) -> Array:
    """`work` of rows [count, columns], on at most `most` at a time. A symbolic count is one block."""
    count = rows.shape[0]
    if not isinstance(count, int) or count <= min(most, _EVEN):
        return work(rows)
    unit, most = (_EVEN, most // _EVEN * _EVEN) if most > _EVEN else (1, most)
    blocks = math.ceil(count / most)
    size = math.ceil(count / blocks / unit) * unit
    rows = jnp.pad(rows, ((0, blocks * size - count), (0, 0)))
    result = work(rows) if blocks == 1 else jax.lax.map(work, rows.reshape(blocks, size, -1))
    return result.reshape(blocks * size, *result.shape[1 + (blocks > 1) :])[:count]


def _local_blocks(function: Block, rows: Array, whole: bool = False) -> Array:
    batch = rows.shape[:-1]
    rows = rows.reshape(math.prod(batch), rows.shape[-1]).astype(jnp.float32)

    def work(block: Array) -> Array:
        # Flat, or XLA's CPU compiler would keep a row's cells adjacent in every matrix made from these.
        columns = block.T if whole or not is_for_cpu() else apart(block.T.ravel).reshape(block.shape[::-1])
        found = function(columns)
        return found.T if isinstance(found, jax.Array) else jnp.stack(found, axis=1)

    def run() -> Array:
        cpu = is_for_cpu()
        return (
            work(rows) if whole else in_blocks(work, rows, min(_TRACED_ROWS[cpu], _most_rows(function, cpu)))
        )

    result = by_platform(run)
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


def over_rows(function: Block, rows: Values, size: int = 0) -> Values:
    """Applies `function` to rows [..., columns], giving [..., outputs, ...].

    The result is a NumPy array if the rows were on the host and nothing was traced.
    """
    if (host := on_host(rows)) is None:
        return _device_blocks(function, rows)
    batch = host.shape[:-1]
    columns = host.reshape(math.prod(batch), host.shape[-1]).T
    if in_trace(function):
        result = _device_blocks(function, single(columns, 0, columns.shape[1]).T)
    else:
        result = on_host_columns(function, columns, size).swapaxes(0, 1)
    return result.reshape(*batch, *result.shape[1:])
