"""Arrays wherever they are: on the host, on a device or in a trace."""

import math
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Values = np.ndarray | Array
Arrays = dict[str, np.ndarray]
"""A fitted conditional as named plain arrays: what growing emits, files hold and scorers are packed from."""

FARTHEST = 1e38  # larger finite values are brought here, since float32 would make them infinite


class Shelf(NamedTuple):
    """One of many tables that lie end to end, so that taking it copies nothing."""

    whole: Array
    start: Array


def take(table: Array | Shelf, index: Array | tuple[Array, ...]) -> Array:
    """`table[index]` for indices known to be valid; checking them would double the cost."""
    if isinstance(table, Shelf):
        first, *others = index if isinstance(index, tuple) else (index,)
        return take(table.whole, (first + table.start, *others))
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def clip(x: Any, low: Any, high: Any, xp: ModuleType = jnp) -> Any:
    """Two instructions on a CPU, where JAX's own takes eight. The gradient on a border is whole."""
    if xp is np:
        return np.clip(x, low, high)
    x = jnp.where(x < low, low, x)
    return jnp.where(x > high, high, x)


def padded(array: np.ndarray, size: int) -> Any:
    """`array` with zeros appended up to `size` on its first axis."""
    if len(array) == size:
        return array
    result = np.zeros((size, *array.shape[1:]), array.dtype)
    result[: len(array)] = array
    return result


def room_for(count: int, least: int, growth: int = 2) -> int:
    """Arrays are padded to a few sizes, so that columns and models share kernels."""
    while least < count:
        least *= growth
    return least


def is_traced(array: object) -> bool:
    return isinstance(array, jax.core.Tracer)


def in_trace(tree: object) -> bool:
    """Whether kernels on this pytree would be traced: through one of its arrays, or by the caller's jit."""
    return any(map(is_traced, [_probe(), *jax.tree.leaves(tree)]))


_probe = jax.jit(lambda: jnp.zeros((), bool))


def on_host(array: Values) -> np.ndarray | None:
    """The values of an array that is concrete and in the host's memory, or else None."""
    if not isinstance(array, jax.Array):
        return array
    if is_traced(array) or [device.platform for device in array.devices()] != ["cpu"]:
        return None
    return np.asarray(array)


def eager_rows(rows: Values, tree: object) -> np.ndarray | None:
    """The rows' values if they are on the host and kernels on this pytree would run at once, or else None."""
    host = on_host(rows)
    return None if host is None or in_trace(tree) else host


def readable(array: Any) -> Any:
    """In NumPy unless it is traced, so that reshaping it compiles nothing."""
    return array if is_traced(array) else np.asarray(array)


def aligned_empty(shape: tuple[int, ...]) -> np.ndarray:
    """A float32 array that JAX can take over on a CPU without copying it."""
    raw = np.empty(math.prod(shape) + 16, np.float32)
    start = -raw.ctypes.data % 64 // 4
    return raw[start : start + math.prod(shape)].reshape(shape)


_put_one = jax.jit(lambda x: x)  # a third of the time of `device_put`, but compiled for each shape


def as_result(array: Values) -> Array:
    if isinstance(array, jax.Array):
        return array
    return _put_one(array) if np.shape(array) == (1,) else jax.device_put(array, may_alias=True)


def starts_of(sizes: np.ndarray) -> np.ndarray:
    """Where each run begins when runs of these sizes are laid end to end."""
    return np.cumsum(sizes) - sizes


def run_places(sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For runs of these sizes laid end to end, each element's run and its place within it."""
    run = np.repeat(np.arange(len(sizes)), sizes)
    return run, np.arange(len(run)) - starts_of(sizes)[run]


def runs(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each run of equal values starts, and its length."""
    edge = np.ones(len(values) + 1, bool)
    np.not_equal(values[1:], values[:-1], out=edge[1:-1])
    edges = np.flatnonzero(edge)
    return edges[:-1], np.diff(edges)


def log_sum_by(group: np.ndarray, logs: np.ndarray, groups: int) -> np.ndarray:
    """log(sum(exp(logs))) within each group."""
    top = np.full(groups, -np.inf)
    np.maximum.at(top, group, logs)
    total = np.bincount(group, np.exp(logs - top[group]), groups)
    return top + np.log(np.maximum(total, 1))
