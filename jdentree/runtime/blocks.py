"""Runs a function of a block of rows over any number of rows, wherever they are: host, device, mesh or trace.

This is the one place that chooses between NumPy and JAX.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec
from jaxtyping import Float, Num, Shaped

from jdentree.runtime.arrays import FARTHEST, Numbers, Values, aligned_empty, is_traced, on_host, padded
from jdentree.runtime.forms import form, is_for_cpu
from jdentree.runtime.serving import program_for
from jdentree.runtime.sizes import Operand, block_rows, numpy_rows, takes_columns_at_once, traced_rows
from jdentree.runtime.workers import device_of, in_threads, is_cpu

Block = Float[Numbers, "_columns rows"]  # float32, with a vector of rows for each column
Vectors = Sequence[Float[np.ndarray, " rows"]] | Float[np.ndarray, "columns rows"]

NUMPY_CELLS = 2**18  # NumPy scores this many in about a tenth of the time that compiling takes

# NumPy's blocks are multiples of this, so that a row's sums do not depend on how many come with it.
_NUMPY_MULTIPLE = 8
_LONG_ROWS = 8192  # any part of a long job counts as so many, so that its last part needs no other program
_EVEN = 512  # blocks are multiples of this; XLA does not vectorise loops that it splits unevenly over cores

T = TypeVar("T", bound=Operand)
Function = Callable[[T, Block], Float[Numbers, "outputs rows"]]  # jit knows it by its hash


def as_block(columns: Vectors, first: int, size: int, height: int = 0) -> Float[np.ndarray, "height size"]:
    """The rows from `first` on as float32, padded with zeros. A finite value stays finite."""
    block = aligned_empty((height or len(columns), size))
    count = min(len(columns[0]) - first, size)
    block[len(columns) :] = block[:, count:] = 0
    used = block[: len(columns), :count]
    with np.errstate(over="ignore"):
        if isinstance(columns, np.ndarray):
            used[:] = columns[:, first : first + count]
        else:
            np.stack([x[first : first + count] for x in columns], out=used)
    if columns[0].itemsize > 4 and (np.abs(used) > FARTHEST).any():
        wide = np.stack([x[first : first + count] for x in columns])
        used[:] = np.where(np.isinf(wide), wide, np.clip(wide, -FARTHEST, FARTHEST))
    return block


@partial(jax.jit, static_argnums=0)
def compiled(function: Function[T], operand: T, block: Block) -> Float[Array, "outputs rows"]:
    """`function` of one block, in slices if that keeps a CPU's cache warm."""
    height, count = block.shape
    size = traced_rows(function, operand, is_for_cpu())
    if count <= size or count % size:
        return function(operand, block)
    slices = block.reshape(height, -1, size).swapaxes(0, 1)
    return jax.lax.map(partial(function, operand), slices).swapaxes(0, 1).reshape(-1, count)


def takes_numpy(operand: Operand, cells: int) -> bool:
    """Whether a job on the host has so few `cells` that NumPy is done before JAX would have compiled.

    The operand may lie on any device. A JAX array keeps its copy on the host, so each is fetched only once.
    """
    return cells <= NUMPY_CELLS and operand.on_numpy


def in_numpy(
    function: Function[T], operand: T, block: Float[np.ndarray, "columns rows"]
) -> Float[np.ndarray, "outputs rows"]:
    """`function` of one block, for an operand of NumPy arrays."""
    count = block.shape[1]
    with np.errstate(all="ignore"):
        return function(operand, padded(block, len(block), count + -count % _NUMPY_MULTIPLE))[:, :count]


def _on_numpy_arrays(operand: T) -> T:
    """The operand with its arrays in NumPy. It keeps the copy, which takes as long as scoring a row."""
    kept = vars(operand)
    if "_on_numpy" not in kept:
        kept["_on_numpy"] = jax.tree.map(np.asarray, operand)
    return kept["_on_numpy"]


def _on_few_rows(
    function: Function[T], operand: T, block: Float[np.ndarray, "columns rows"]
) -> Float[np.ndarray, "outputs rows"]:
    """`function` of NumPy's smallest block. A score that keeps being asked for comes to have a program."""
    if takes_columns_at_once(function) and (program := program_for(function, operand, block)):
        return program(block)
    return in_numpy(function, _on_numpy_arrays(operand), block)


def _by_program(
    function: Function[T], operand: T, cpu: bool, block: Float[np.ndarray, "columns rows"]
) -> Float[np.ndarray, "outputs rows"]:
    with form(cpu):
        return np.asarray(compiled(function, operand, block))


def on_host_columns(
    function: Function[T], operand: T, columns: Vectors, cells: int, height: int = 0
) -> Float[np.ndarray, "outputs rows"]:
    """`function` of columns on the host, a block at a time and in threads.

    `cells` is the size of the job that this is a part of. Blocks are padded to `height` columns.
    """
    count = len(columns[0])
    if not (small := takes_numpy(operand, cells)):
        cpu = is_cpu(device_of(operand))
        size = block_rows(operand, count if cells <= NUMPY_CELLS else max(count, _LONG_ROWS), cpu)
        of_block = partial(_by_program, function, operand, cpu)
    elif count <= _NUMPY_MULTIPLE:
        size, of_block = _NUMPY_MULTIPLE, partial(_on_few_rows, function, operand)
    else:
        blocks = count // numpy_rows(operand) + 1
        size, of_block = math.ceil(count / blocks), partial(in_numpy, function, _on_numpy_arrays(operand))

    def run(first: int) -> np.ndarray:
        return of_block(as_block(columns, first, size, height))[:, : count - first]

    if small and count <= size:
        return run(0)
    # The first block goes alone, since it may compile. A new thread is outside any trace of the caller's.
    head = next(in_threads(run, [0], apart=True))
    result = aligned_empty((len(head), count))
    result[:, :size] = head

    def fill(first: int) -> None:
        result[:, first : first + size] = run(first)

    list(in_threads(fill, range(size, count, size), apart=True))
    return result


def in_blocks(
    work: Callable[[Array], Array], rows: Shaped[Array, "rows columns"], most: int
) -> Shaped[Array, "rows ..."]:
    """`work` of the rows, on at most `most` at a time. A symbolic count is one block."""
    count = rows.shape[0]
    if not isinstance(count, int) or count <= min(most, _EVEN):
        return work(rows)
    unit, most = (_EVEN, most // _EVEN * _EVEN) if most > _EVEN else (1, most)
    blocks = math.ceil(count / most)
    size = math.ceil(count / blocks / unit) * unit
    rows = jnp.pad(rows, ((0, blocks * size - count), (0, 0)))
    result = work(rows) if blocks == 1 else jax.lax.map(work, rows.reshape(blocks, size, -1))
    return result.reshape(blocks * size, *result.shape[1 + (blocks > 1) :])[:count]


def _on_local_rows(
    function: Function[T], operand: T, rows: Shaped[Array, "*batch columns"], whole: bool = False
) -> Float[Array, "*batch outputs"]:
    """`function` of rows that lie on one device: a block at a time, unless they must stay `whole`."""
    batch = rows.shape[:-1]
    rows = rows.reshape(math.prod(batch), rows.shape[-1]).astype(jnp.float32)

    def work(block: Array) -> Array:
        # Flattening makes XLA turn the block once, and not back and forth for each look-up.
        same, columns = jax.lax.optimization_barrier((operand, block.T if whole else block.T.ravel()))
        return function(same, columns.reshape(block.shape[::-1])).T

    result = work(rows) if whole else in_blocks(work, rows, traced_rows(function, operand, is_for_cpu()))
    return result.reshape(*batch, result.shape[1])


@partial(jax.jit, static_argnums=0)
def _on_device_rows(
    function: Function[T], operand: T, rows: Shaped[Array, "*batch columns"]
) -> Float[Array, "*batch outputs"]:
    """Sharded rows are worked on where they lie. Cutting them into blocks first would gather them."""
    sharding, local = jax.typeof(rows).sharding, partial(_on_local_rows, function)
    if not sharding.mesh.explicit_axes:
        return local(operand, rows, whole=bool(sharding.mesh.auto_axes))
    mesh, spec = sharding.mesh, PartitionSpec(*tuple(sharding.spec)[: rows.ndim - 1])
    on_shards = jax.shard_map(
        local, mesh=mesh, in_specs=(PartitionSpec(), spec), out_specs=spec, check_vma=False
    )
    return on_shards(operand, rows)


def over_rows(
    function: Function[T], operand: T, rows: Num[Values, "*batch columns"], cells: int = 0
) -> Float[Values, "*batch outputs"]:
    """`function(operand, block)` of all rows. The result is NumPy's if they are on the host and not traced.

    `cells` is the size of the whole job, if these rows are just a part. It decides whether compiling pays.
    """
    if (host := on_host(rows)) is None:
        return _on_device_rows(function, operand, rows)
    columns = host.reshape(math.prod(host.shape[:-1]), host.shape[-1]).T
    if is_traced(operand):
        result = _on_device_rows(function, operand, as_block(columns, 0, columns.shape[1]).T)
    else:
        result = on_host_columns(function, operand, columns, max(cells, host.size)).T
    return result.reshape(*host.shape[:-1], result.shape[1])
