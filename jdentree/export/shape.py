"""The shape of a conditional's tree, in its columns' own units. For an ensemble, that of its first tree."""

from dataclasses import dataclass

import numpy as np

from jdentree.columns import numbers
from jdentree.columns.column import Column, Continuous, Discrete
from jdentree.columns.unit import BITS
from jdentree.conditionals.conditional import Conditional
from jdentree.conditionals.factor import arrange, parent_axes
from jdentree.conditionals.unpacked import Arrays
from jdentree.ensemble.factor import Ensemble, folder, with_tails
from jdentree.trees.boxes import WHOLE, half_width, spread
from jdentree.trees.forest import Forest

MISSING = 3 * 2 ** (BITS - 2)  # the code of a missing cell, on an axis with a route for them


def require_conditional(model: object) -> None:
    if not isinstance(model, Conditional):
        raise TypeError(f"expected a Conditional, such as net[column], not {type(model).__name__}")


def show(column: Continuous, encoded: float, digits: int = 4) -> str:
    """An encoded value as a cell, with `digits` that are significant within the column's range."""
    value = encoded + column.offset
    if column.quantity != "number":
        return str(numbers.from_floats(np.array([value]), column.quantity, column.dtype).iloc[0])
    extra = np.log10(max(abs(value) / (column.unit.high - column.unit.low), 1))
    return f"{float(f'{value:.{digits + int(extra)}g}'):.15g}"


@dataclass(frozen=True)
class Shape:
    """`tree` splits on the target too if the kind is "joint"; otherwise its leaves are cells."""

    tree: Forest
    axes: list[Column]
    target: int
    arrays: Arrays

    @staticmethod
    def of(model: Conditional) -> "Shape":
        columns, target = model.schema._columns, model._column
        parents = [columns[j] for j in parent_axes(columns, model._parents)]
        arrays = model._factor.unpack(target, parents)
        if isinstance(model._factor, Ensemble):
            own, arrays = [parents[j] for j in arrays["bag_parents"]], folder(arrays, "trees/0")
            *parents, target = with_tails([*own, target], arrays["tails"])
        layout, axes, levels = arrange(target, parents)
        tree = Forest.from_axes(levels, arrays["cells" if "cells" in arrays else "nodes"])
        return Shape(tree, axes, layout.target, arrays)

    def routed(self, axis: int) -> bool:
        return self.axes[axis].missing_route and axis != self.target

    def values(self, axis: int, codes: np.ndarray) -> np.ndarray:
        """Codes on an axis as encoded values; NaN for those of missing cells."""
        column = self.axes[axis]
        if isinstance(column, Discrete):
            return np.where(
                codes == len(column.levels), np.nan, np.where(codes == WHOLE, column.typical, codes)
            )
        u = codes / 2**BITS * (1 + self.routed(axis))
        x = np.asarray(column.unit.inverse(u.clip(0, 1), np), float) + column.origin - column.offset
        return np.where(u > 1, np.nan, x)

    def code(self, axis: int, value: float) -> int:
        """Where a parent's encoded value lies on its axis."""
        column = self.axes[axis]
        if isinstance(column, Discrete):
            other = len(column.levels) if column.missing_route else column.typical
            return int(value) if value < len(column.levels) else other
        if np.isnan(value) and column.missing_route:
            return MISSING
        x = column.typical if np.isnan(value) else np.clip(value + column.offset - column.origin, -1e38, 1e38)
        return int(column.unit.forward(np.float64(x), np)[0] * 2**BITS) >> column.missing_route

    def boxes(self, axis: int | None, row: dict[object, float]) -> np.ndarray:
        """The centres on (axis, target) of the leaves that hold the row on every other axis."""
        tree = self.tree
        if "nodes" in self.arrays:
            tree = Forest.from_axes(tree.boxes.levels[0], self.arrays["nodes"])
        centre, holds = tree.boxes.centre[tree.leaves].copy(), np.ones(len(tree.leaves), bool)
        for other, column in enumerate(self.axes):
            if other not in (axis, self.target):
                code, own = self.code(other, row[column.name]), centre[:, other]
                if isinstance(column, Discrete):
                    holds &= (own == WHOLE) | (own == code)
                else:
                    holds &= (own - half_width(own) <= code) & (code < own + half_width(own))
        if "centre" in self.arrays:  # from the cells to the leaves that they point to
            cell, leaves = spread(self.arrays["sizes"])[0], self.arrays["centre"][self.arrays["leaf"]]
            centre, holds = centre[cell], holds[cell]
            centre[:, : leaves.shape[1]] = leaves
        along = centre[:, axis] if axis is not None else np.full(len(centre), WHOLE)
        return np.unique(np.column_stack([along, centre[:, self.target]])[holds], axis=0)
