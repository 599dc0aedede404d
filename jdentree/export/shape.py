"""The shape of a conditional's tree, in its columns' own units. For an ensemble, that of its first tree."""

from typing import Annotated

import numpy as np

from jdentree.conditional import Conditional
from jdentree.maps.box import BITS
from jdentree.model import parts_of
from jdentree.tables.column import Continuous, Discrete
from jdentree.trees.axes import columns_in
from jdentree.trees.boxes import WHOLE, half_width
from jdentree.trees.sketch import Sketch

MISSING = 3 * 2 ** (BITS - 2)  # the code of a missing cell, on an axis with a route for them


def require_conditional(model: object) -> None:
    if not isinstance(model, Conditional):
        raise TypeError(f"expected a Conditional, such as net[column], not {type(model).__name__}")


def typical_row(model: Conditional) -> Annotated[np.ndarray, "inputs"]:
    return np.array([column.encoded(column.typical) for column in parts_of(model).inputs], float)


def show(column: Continuous, encoded: float, digits: int = 4) -> str:
    """An encoded value as a cell, with `digits` that are significant within the column's range."""
    value = encoded + column.offset
    if column.quantity != "number":
        return str(column.cells(np.array([value])).iloc[0])
    extra = np.log10(max(abs(value) / (column.unit.high - column.unit.low), 1))
    return f"{float(f'{value:.{digits + int(extra)}g}'):.15g}"


class Shape(Sketch):
    """A sketch whose axes can be read in encoded values."""

    @staticmethod
    def of(model: Conditional) -> "Shape":
        parts = parts_of(model)
        axes, (factor,) = columns_in(parts.columns, parts.scopes[0]), parts.factors
        return Shape(*factor.structure.format.sketch(factor.arrays, *axes))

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
        x = column.encoded(column.from_axis(np.asarray(u).clip(0, 1)))
        return np.where(u > 1, np.nan, x)

    def code(self, axis: int, value: float) -> int:
        """Where a parent's encoded value lies on its axis."""
        column = self.axes[axis]
        if isinstance(column, Discrete):
            other = len(column.levels) if column.missing_route else column.typical
            return int(value) if value < len(column.levels) else other
        if np.isnan(value) and column.missing_route:
            return MISSING
        x = column.typical if np.isnan(value) else np.clip(column.centred(value), -1e38, 1e38)
        return int(column.to_axis(np.array(x, float)) * 2**BITS) >> column.missing_route

    def outlines(self, axis: int | None, row: dict[object, float]) -> np.ndarray:
        """The centres on (axis, target) of the leaves that hold the row on every other axis."""
        holds = np.ones(len(self.boxes), bool)
        for other, column in enumerate(self.axes):
            if other not in (axis, self.target):
                code, own = self.code(other, row[column.name]), self.regions[:, other]
                if isinstance(column, Discrete):
                    holds &= (own == WHOLE) | (own == code)
                else:
                    holds &= (own - half_width(own) <= code) & (code < own + half_width(own))
        along = self.boxes[:, axis] if axis is not None else np.full(len(holds), WHOLE)
        return np.unique(np.column_stack([along, self.boxes[:, self.target]])[holds], axis=0)


def plain(text: object) -> str:
    """On one line, so that no name or label can pass for a part of the tree."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))
