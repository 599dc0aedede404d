"""Checks on what a saved model holds. Each failure is a ValueError."""

import numpy as np

from jdentree.runtime.arrays import Arrays

Shapes = dict[str, tuple[int, ...]]


def require(condition: object, failure: str) -> None:
    if not condition:
        raise ValueError(failure)


def check_shapes(arrays: Arrays, shapes: Shapes, whole: Shapes | None = None) -> None:
    """`shapes` describes the arrays of finite floats, and `whole` those of integers."""
    every = shapes | (whole or {})
    require(arrays.keys() == every.keys(), f"a tree has the arrays {sorted(arrays)}, not {sorted(every)}")
    for name, array in arrays.items():
        kind = "f" if name in shapes else "i"
        as_described = array.shape == every[name] and array.dtype.kind == kind
        require(as_described, f"`{name}` has the wrong shape or type")
        require(np.isfinite(array).all(), f"`{name}` is not finite")


def check_sums(shares: np.ndarray, totals: np.ndarray, name: str) -> None:
    """The shares must not be negative, and each of their `totals` must be one."""
    require((shares >= 0).all() and np.allclose(totals, 1, atol=1e-3), f"`{name}` does not sum to one")
