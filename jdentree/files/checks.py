"""Checks everything in a saved model that scoring trusts. Each failure is a ValueError."""

import math
from collections.abc import Callable
from typing import get_args

import numpy as np
import pandas as pd

from jdentree.columns.column import MAX_LEVELS, Column, Discrete
from jdentree.columns.numbers import Quantity
from jdentree.columns.unit import BITS
from jdentree.conditionals.unpacked import Arrays
from jdentree.leaves.protocol import LeafFamily
from jdentree.trees.batches import start_params
from jdentree.trees.boxes import Layout, half_width, spread, starts_of
from jdentree.trees.forest import Forest


def _whitens(params: np.ndarray, axes: int) -> np.ndarray:
    return params[:, axes :: axes + 1] > 0


_VALID_PARAMS: dict[str, Callable[[np.ndarray, int], np.ndarray]] = {
    "linear": lambda params, _: (params >= 0) & (params <= 1),
    "multilinear": lambda params, _: (params >= 0).all(axis=1) & np.isclose(params.sum(axis=1), 1, atol=1e-3),
    "gaussian": lambda params, axes: params[:, axes:] > 0,
    "gaussian_full": _whitens,
    "regression": _whitens,
}


def require(condition: object, failure: str) -> None:
    if not condition:
        raise ValueError(failure)


def check_column(column: Column) -> None:
    pd.api.types.pandas_dtype(column.dtype)
    sound = isinstance(column.missing_route, bool) and isinstance(column.dtype, str)
    if isinstance(column, Discrete):
        levels = len(column.levels)
        sound &= isinstance(column.levels, tuple) and len(set(column.levels)) == levels <= MAX_LEVELS
        sound &= isinstance(column.typical, int) and 0 <= column.typical < levels
    else:
        unit, widths = column.unit, (column.step, column.noise, column.spike_width)
        numbers = *unit, *widths, *column.spikes, column.origin, column.offset, column.anchor, column.typical
        sound &= all(map(math.isfinite, numbers)) and column.quantity in get_args(Quantity)
        sound &= min(unit.below, unit.above, *widths) >= 0 and unit.below + unit.above < 1
        sound &= unit.high - unit.low > 1e-37 and max(map(abs, unit)) < 1e37
        sound &= np.float32(unit.low) < np.float32(unit.high) and column.smallest <= column.largest
    require(sound, f"the description of column {column.name!r} is not valid")


def check_shapes(arrays: Arrays, shapes: dict[str, tuple[int, ...]]) -> None:
    require(arrays.keys() == shapes.keys(), f"a tree has the arrays {sorted(arrays)}, not {sorted(shapes)}")
    for name, array in arrays.items():
        kind = "i" if name in ("cells", "sizes", "leaf", "nodes", "centre", "axis", "bag_parents") else "f"
        require(
            array.shape == shapes[name] and array.dtype.kind == kind, f"`{name}` has the wrong shape or type"
        )
        require(np.isfinite(array).all(), f"`{name}` is not finite")


def check_sums(shares: np.ndarray, totals: np.ndarray, name: str) -> None:
    require((shares >= 0).all() and np.allclose(totals, 1, atol=1e-3), f"`{name}` does not sum to one")


def _check_tiling(arrays: Arrays, centre: np.ndarray) -> None:
    """The pieces of each cell must cover the target's axis exactly once, in order."""
    cell, centre = spread(arrays["sizes"])[0], centre[arrays["leaf"]].astype(np.int64)
    widths = 2 * half_width(centre)
    in_place = starts_of(widths) == (cell << BITS) + centre - widths // 2
    require(in_place.all() and widths.sum() == len(arrays["sizes"]) << BITS, "a cell's leaves do not tile it")


def check_tree(arrays: Arrays, kind: str, layout: Layout, levels: np.ndarray, family: LeafFamily) -> None:
    exact = kind in ("joint", "conditionalized")
    trees = {name: Forest.from_axes(levels, arrays[name]) for name in ("nodes", "cells") if name in arrays}
    shapes: dict[str, tuple[int, ...]] = {name: (len(tree),) for name, tree in trees.items()}
    require(
        ("nodes" in trees, "cells" in trees) == (exact, kind != "joint"), f"a tree is not of kind {kind!r}"
    )
    if kind != "joint":
        require((trees["cells"].axis != layout.target).all(), "a cell is split on the target")
    if layout.discrete_target and not exact:
        check_shapes(arrays, shapes | {"probs": (len(trees["cells"].leaves), levels[-1])})
        return check_sums(arrays["probs"], arrays["probs"].sum(axis=1), "probs")

    leaves = len(trees["nodes"].leaves) if exact else len(arrays["params"])
    shapes["params"] = leaves, len(start_params(family, layout.continuous))
    if kind != "joint":
        shapes |= {"sizes": (len(trees["cells"].leaves),), "leaf": (arrays["sizes"].sum(dtype=np.int64),)}
    if exact:
        shapes["log_weight"] = (leaves,)
        shapes |= {f"frequencies{a}": (leaves, levels[a]) for a in range(layout.continuous, layout.axes)}
    else:
        shapes |= {"alpha": shapes["leaf"], "centre": (leaves, layout.continuous)}
    check_shapes(arrays, shapes)
    for name, table in arrays.items():
        if name.startswith("frequencies"):
            check_sums(table, table.sum(axis=1), name)
    if layout.continuous and (valid := _VALID_PARAMS.get(family.name)):
        require(
            valid(arrays["params"], layout.continuous).all(), f"`params` are not valid {family.name} leaves"
        )
    if kind == "joint":
        return None
    require(arrays["sizes"].min() > 0, "a cell has no leaves")
    require(arrays["leaf"].min() >= 0 and arrays["leaf"].max() < leaves, "a pointer is out of range")
    centre = trees["nodes"].boxes.centre[trees["nodes"].leaves] if exact else arrays["centre"]
    if not exact:
        require(centre.min() > 0 and centre.max() < 2**BITS, "a leaf lies outside the unit cube")
        check_sums(arrays["alpha"], np.add.reduceat(arrays["alpha"], starts_of(arrays["sizes"])), "alpha")
    if not layout.discrete_target:
        _check_tiling(arrays, centre[:, layout.target])
    return None
