"""Checks on the arguments that users pass."""

from collections.abc import Hashable, Iterable, Sequence
from numbers import Integral, Real

import jax
import numpy as np
from jax import Array

from jdentree.runtime.arrays import Values


def check_count(name: str, value: object, least: int, optional: bool = False) -> None:
    if value is None and optional:
        return
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"`{name}` must be an integer{' or None' * optional}, not {value!r}")
    if int(value) < least:
        raise ValueError(f"`{name}` must be at least {least}, not {value}")


def check_between(name: str, value: object, low: float, high: float) -> None:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"`{name}` must be a number, not {value!r}")
    if not low < float(value) < high:
        raise ValueError(f"`{name}` must be above {low:g} and below {high:g}, not {value}")


def check_key(key: Array) -> None:
    typed = isinstance(key, jax.Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
    raw = isinstance(key, jax.Array | np.ndarray) and not typed and key.dtype == np.uint32
    if not (typed or raw) or key.ndim != raw:
        raise TypeError(f"`key` must be one JAX random key, such as jax.random.key(0), not {key!r}")


def as_shape(shape: Sequence[int] | int) -> tuple[int, ...]:
    sizes = tuple(shape) if isinstance(shape, Sequence) else (shape,)
    if not all(isinstance(size, int | np.integer) and size >= 0 for size in sizes):
        raise ValueError(f"`shape` must be a tuple of sizes, such as (1000,), not {shape!r}")
    return tuple(map(int, sizes))


def as_numbers(array: object, what: str) -> Values:
    """A JAX array as it is, and anything else as a NumPy array of real numbers."""
    if isinstance(array, jax.Array) and array.dtype.kind != "c":
        return array
    try:
        if isinstance(array, np.ma.MaskedArray):
            return np.ma.filled(array.astype(np.float64), np.nan)
        found = np.asarray(array)
        if found.dtype.kind in "fiub" or (found.dtype.kind == "O" and found.ndim):
            return found if found.dtype.kind == "f" else found.astype(np.float64)
    except jax.errors.TracerArrayConversionError:
        return jax.numpy.asarray(array)
    except (ValueError, TypeError):
        pass
    raise TypeError(f"{what}, but got {type(array).__name__} that does not convert to real numbers")


def as_names(names: object, setting: str) -> list[Hashable]:
    """A collection of column names; one string counts as one name."""
    if isinstance(names, str | int | np.integer):
        return [names]
    if not isinstance(names, Iterable):
        raise TypeError(f"{setting} must be a list of column names, not {names!r}")
    found = sorted(names, key=repr) if isinstance(names, set | frozenset) else list(names)
    for name in found:
        if found.count(name) > 1:
            raise ValueError(f"{setting} name column {name!r} twice")
    return found
