"""The shape of a conditional's tree, in its columns' own units. For an ensemble, that of its first tree."""

from collections.abc import Hashable, Mapping

import numpy as np
from jaxtyping import Bool, Float, Int

from jdentree.conditional import Conditional
from jdentree.maps.box import BITS
from jdentree.model import parts_of
from jdentree.tables.column import Continuous, Discrete
from jdentree.trees.boxes import WHOLE, half_width
from jdentree.trees.sketch import Sketch

MISSING = 3 * 2 ** (BITS - 2)  # the code of a missing cell, on an axis with a route for them


def require_conditional(model: object) -> None:
    if not isinstance(model, Conditional):
        raise TypeError(f"expected a Conditional, such as net[column], not {type(model).__name__}")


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
        (factor,), (scope,) = parts.factors, parts.scopes
        return Shape(*factor.structure.format.sketch(factor.arrays, *factor.columns(parts.columns, scope)))

    def routed(self, axis: int) -> bool:
        """Whether an axis keeps its upper half for missing cells."""
        return self.axes[axis].missing_route and axis != self.target

    def values(self, axis: int, codes: Int[np.ndarray, "*cuts"]) -> Float[np.ndarray, "*cuts"]:
        """Codes on a continuous axis as encoded values; NaN for those of missing cells."""
        column = self.axes[axis]
        assert isinstance(column, Continuous)
        u = codes / 2**BITS * (1 + self.routed(axis))
        x = column.encoded(column.from_axis(np.asarray(u).clip(0, 1)))
        return np.where(u > 1, np.nan, x)

    def codes(self, axis: int, values: Float[np.ndarray, " rows"]) -> Int[np.ndarray, " rows"]:
        """Where a parent's encoded values lie on its axis."""
        column = self.axes[axis]
        if isinstance(column, Discrete):
            other = len(column.levels) if column.missing_route else column.typical
            return np.where(values < len(column.levels), values, other).astype(np.int64)
        x = np.where(np.isnan(values), column.typical, np.clip(column.centred(values), -1e38, 1e38))
        codes = np.minimum(column.to_axis(x) * 2**BITS, 2**BITS - 1).astype(np.int64) >> column.missing_route
        return np.where(np.isnan(values) & column.missing_route, MISSING, codes)

    def holds(
        self, axis: int, centres: Int[np.ndarray, "*#pairs"], codes: Int[np.ndarray, "*#pairs"]
    ) -> Bool[np.ndarray, "*pairs"]:
        """Whether the boxes that have these centres on an axis hold these codes."""
        if isinstance(self.axes[axis], Discrete):
            return (centres == WHOLE) | (centres == codes)
        return (centres - half_width(centres) <= codes) & (codes < centres + half_width(centres))

    def is_missing(self, axis: int, centre: int) -> bool:
        """Whether the box that has this centre on an axis holds only missing cells."""
        column = self.axes[axis]
        if isinstance(column, Discrete):
            return centre == len(column.levels)
        return self.routed(axis) and centre > 2 ** (BITS - 1)

    def outlines(self, axis: int | None, row: Mapping[Hashable, float]) -> Int[np.ndarray, "leaves 2"]:
        """The centres on (axis, target) of the leaves that hold the row on every other axis."""
        holds = np.ones(len(self.boxes), bool)
        for other, column in enumerate(self.axes):
            if other not in (axis, self.target):
                codes = self.codes(other, np.array([row[column.name]]))
                holds &= self.holds(other, self.regions[:, other], codes)
        along = self.boxes[:, axis] if axis is not None else np.full(len(holds), WHOLE)
        return np.unique(np.column_stack([along, self.boxes[:, self.target]])[holds], axis=0)


def plain(text: object) -> str:
    """On one line, so that no name or label can pass for a part of the tree."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))
