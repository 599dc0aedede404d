"""Arrays wherever they are: on the host, on a device or in a trace."""

import math
from collections.abc import Callable, Mapping, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special
from jax import Array
from jaxtyping import Bool, Float, Int, Num, Shaped

Values = np.ndarray | Array
Arrays = dict[str, np.ndarray]
"""A fitted conditional as named plain arrays: what growing emits, files hold and scorers are packed from."""

if TYPE_CHECKING:
    Numbers: TypeAlias = Any  # the stubs of NumPy and JAX do not agree on what arithmetic gives
else:
    Numbers = Values | np.number | np.bool_ | float | int
"""An array or a scalar in code that is written once, and runs on NumPy or on JAX by what it is given.

`shapes.py` names its usual shapes.
"""

Tensors = Mapping[str, Numbers]
"""`Arrays` whose weights may be on a device, or traced."""

T = TypeVar("T")

_CACHED = 2**14  # numbers
FARTHEST = 1e38  # larger finite values are brought here, since float32 would make them infinite


def folder(arrays: Mapping[str, T], name: str) -> dict[str, T]:
    """The arrays under `name/`, by the rest of their names."""
    return {key.removeprefix(f"{name}/"): a for key, a in arrays.items() if key.startswith(f"{name}/")}


def in_folder(name: str, arrays: Mapping[str, T]) -> dict[str, T]:
    """The same arrays, with `name/` before their names."""
    return {f"{name}/{key}": array for key, array in arrays.items()}


def library(*arrays: object) -> ModuleType:
    """`jax.numpy` if any of them is a JAX array, and else NumPy."""
    for array in arrays:
        if type(array) is not np.ndarray and isinstance(array, jax.Array):
            return jnp
    return np


def special(array: object) -> ModuleType:
    """The special functions of the array's library."""
    return scipy.special if library(array) is np else jax.scipy.special


def take(table: Shaped[Numbers, "..."], index: Int[Numbers, "..."], axis: int = 0) -> Shaped[Numbers, "..."]:
    """`table[index]` on one axis, for indices known to be valid; checking them would double the cost."""
    if library(table, index) is np:
        return table.take(index, axis=axis, mode="clip")
    entries = jnp.asarray(table).at[(slice(None),) * axis + (index,)]
    return entries.get(mode="promise_in_bounds", wrap_negative_indices=False)


def clip(
    x: Num[Numbers, "*#shape"], low: Num[Numbers, "*#shape"], high: Num[Numbers, "*#shape"]
) -> Num[Numbers, "*#shape"]:
    """As `jnp.clip`, but in two instructions on a CPU, not eight. The gradient on a border is one."""
    if library(x, low, high) is np:
        return np.minimum(np.maximum(x, low), high)
    x = jnp.where(x < low, low, x)
    return jnp.where(x > high, high, x)


def or_one(x: Float[Numbers, "*shape"]) -> Float[Numbers, "*shape"]:
    """`x` where it is positive, and else one: safe to divide by, or to take the log of, under a `where`."""
    return library(x).where(x > 0, x, 1.0)


def next_float(x: Float[Numbers, "*shape"], step: int) -> Float[Numbers, "*shape"]:
    """The float32 just above a finite `x` for a `step` of 1, or just under it for -1. XLA's is slow."""
    xp, bits = library(x), x.view(np.int32)
    moved = (bits + xp.where(x < 0, np.int32(-step), np.int32(step))).view(np.float32)
    return xp.where(x == 0, np.float32(step * np.finfo(np.float32).tiny), moved)


def polynomial(coefficients: Sequence[float], x: Float[Numbers, "*shape"]) -> Float[Numbers, "*shape"]:
    """Its value at `x`, with the constant first. Estrin's scheme lets a CPU work on pairs of terms."""
    while len(coefficients) > 1:
        pairs = [low + high * x for low, high in zip(coefficients[::2], coefficients[1::2], strict=False)]
        coefficients, x = [*pairs, *coefficients[2 * len(pairs) :]], x * x
    return coefficients[0]


def series_for(
    function: Callable[[np.ndarray], np.ndarray],
    degree: int,
    low: Float[Numbers, ""],
    high: Float[Numbers, ""],
) -> list[Any]:
    """The coefficients of a `polynomial` that is close to `function` between `low` and `high`."""
    interpolant = np.polynomial.Chebyshev.interpolate(function, degree, [low, high])
    return interpolant.convert(kind=np.polynomial.Polynomial).coef.tolist()


def matmul(
    a: Float[Numbers, "... inner"], b: Float[Numbers, "... inner outputs"]
) -> Float[Numbers, "... outputs"]:
    """The matrix product, in full float32 on every device."""
    return a @ b if library(a, b) is np else jnp.matmul(a, b, precision="highest")


def leading(vector: Shaped[Numbers, " size"], like: Shaped[Numbers, "..."]) -> Shaped[Numbers, "size ..."]:
    """`vector` on a new axis, before those of `like`."""
    return vector.reshape(-1, *[1] * like.ndim)


def is_code(x: Float[Numbers, "*#shape"], levels: Num[Numbers, "*#shape"]) -> Bool[Numbers, "*#shape"]:
    """Whether each number is the code of one of so many labels."""
    return (x >= 0) & (x < levels) & (x == library(x).floor(x))


def padded(array: Shaped[Numbers, "..."], *shape: int) -> Shaped[Numbers, "..."]:
    """`array` with zeros appended up to these sizes on its first axes."""
    shape = (*shape, *array.shape[len(shape) :])
    if array.shape == shape:
        return array
    if library(array) is jnp:
        return jnp.pad(array, [(0, new - old) for new, old in zip(shape, array.shape, strict=True)])
    result = np.zeros(shape, array.dtype)
    result[tuple(map(slice, array.shape))] = array
    return result


def room_for(count: int, least: int, growth: int = 2) -> int:
    """The first of `least`, `least * growth`, ... that holds `count`. Few sizes mean few programs."""
    while least < count:
        least *= growth
    return least


def is_traced(tree: object) -> bool:
    """Whether any array of a pytree is traced."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def fixed(tree: T) -> T:
    """The same pytree, through which no gradient flows."""
    return jax.lax.stop_gradient(tree) if not isinstance(tree, np.ndarray) and is_traced(tree) else tree


def on_host(array: Shaped[Values, "*shape"]) -> Shaped[np.ndarray, "*shape"] | None:
    """The values of an array that is concrete and in the host's memory, or else None."""
    if not isinstance(array, jax.Array):
        return array
    if is_traced(array) or [device.platform for device in array.devices()] != ["cpu"]:
        return None
    return np.asarray(array)


def eager_rows(rows: Shaped[Values, "*shape"], tree: object) -> Shaped[np.ndarray, "*shape"] | None:
    """The rows' values if they are on the host and nothing in this pytree is traced, or else None."""
    return None if is_traced(tree) else on_host(rows)


def readable(array: Shaped[Numbers, "*shape"]) -> Shaped[Numbers, "*shape"]:
    """In NumPy unless it is traced, so that working on it compiles nothing."""
    return array if isinstance(array, jax.core.Tracer) else np.asarray(array)


def aligned_empty(shape: tuple[int, ...]) -> np.ndarray:
    """A float32 array that JAX can take over on a CPU without copying it."""
    raw = np.empty(math.prod(shape) + 16, np.float32)
    start = -raw.ctypes.data % 64 // 4
    return raw[start : start + math.prod(shape)].reshape(shape)


def as_result(array: Shaped[Values, "*shape"]) -> Shaped[Array, "*shape"]:
    """As a JAX array, without a copy where that is possible."""
    return array if isinstance(array, jax.Array) else jax.device_put(array, may_alias=True)


def starts_of(sizes: Int[np.ndarray, " runs"]) -> Int[np.ndarray, " runs"]:
    """Where each run begins when runs of these sizes are laid end to end."""
    return np.cumsum(sizes) - sizes


def run_places(
    sizes: Int[np.ndarray, " runs"],
) -> tuple[Int[np.ndarray, " elements"], Int[np.ndarray, " elements"]]:
    """For runs of these sizes laid end to end, each element's run and its place within it."""
    run = np.repeat(np.arange(len(sizes)), sizes)
    return run, np.arange(len(run)) - starts_of(sizes)[run]


def in_parts(sizes: Int[np.ndarray, " things"], most: int) -> list[slice]:
    """Cuts a series of things of these sizes into parts, each of which adds up to about `most`."""
    edges = np.unique(np.cumsum(sizes) // most, return_index=True)[1].tolist()
    return list(map(slice, edges, [*edges[1:], None]))


def in_cache(function: Callable[[np.ndarray], np.ndarray], values: np.ndarray) -> np.ndarray:
    """A function of each value, on blocks that stay in a CPU's cache. Long arrays take half the time."""
    if np.size(values) <= _CACHED:
        return function(values)
    return np.concatenate(
        [function(part) for part in np.array_split(values, math.ceil(values.size / _CACHED))]
    )


def running_totals(
    values: Float[Numbers, " elements"], sizes: Int[np.ndarray, " runs"]
) -> Float[Numbers, " elements"]:
    """Cumulative sums within runs of these sizes. One sum over all runs would lose the small values."""
    place, xp = run_places(sizes)[1], library(values)
    for step in 1 << np.arange(int(sizes.max() - 1).bit_length()):
        values = values + xp.where(place >= step, xp.roll(values, int(step)), 0)
    return values


def runs(
    values: Shaped[np.ndarray, " elements"],
) -> tuple[Int[np.ndarray, " runs"], Int[np.ndarray, " runs"]]:
    """Where each run of equal values starts, and its length."""
    edge = np.ones(len(values) + 1, bool)
    np.not_equal(values[1:], values[:-1], out=edge[1:-1])
    edges = np.flatnonzero(edge)
    return edges[:-1], np.diff(edges)


def log_sum_by(
    group: Int[np.ndarray, " terms"], logs: Float[np.ndarray, " terms"], groups: int
) -> Float[np.ndarray, " groups"]:
    """log(sum(exp(logs))) within each group."""
    top = np.full(groups, -np.inf)
    np.maximum.at(top, group, logs)
    total = np.bincount(group, np.exp(logs - top[group]), groups)
    return top + np.log(np.maximum(total, 1))
