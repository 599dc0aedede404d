"""A batch of trees of one layout, and the training points that their axes read."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from jdentree.columns.cube import Cube, Points
from jdentree.columns.row_weights import within
from jdentree.columns.unit import BITS
from jdentree.trees.boxes import LEAF, WHOLE, Boxes, Layout, Placed, Split, branch_of, half_width


@dataclass(frozen=True)
class Space:
    layout: Layout
    points: Points
    start: Annotated[np.ndarray, "trees axes"]  # where each axis's codes begin in the flat points
    levels: Annotated[np.ndarray, "trees axes"]
    depth: Annotated[np.ndarray, "trees axes"]
    typical: Annotated[np.ndarray, "trees axes"]
    weights: Annotated[np.ndarray, "rows"] | None = None  # None if all are one

    @staticmethod
    def over(cube: Cube, layout: Layout, tracks: Annotated[np.ndarray, "trees axes"]) -> "Space":
        start = tracks * cube.points.codes.shape[1]
        tables = start, cube.levels[tracks], cube.depth[tracks], cube.typical[tracks]
        return Space(layout, cube.points, *tables, cube.weights.uneven)

    def repeat(self, times: int) -> "Space":
        """Each tree several times in a row."""
        tables = self.start, self.levels, self.depth, self.typical
        start, levels, depth, typical = (np.repeat(table, times, axis=0) for table in tables)
        return Space(self.layout, self.points, start, levels, depth, typical, self.weights)

    @property
    def roots(self) -> Boxes:
        return Boxes.roots(self.levels)

    def codes(self, boxes: Boxes, placed: Placed, axis: int | np.ndarray) -> np.ndarray:
        """Each row's coordinate on one axis, which may differ by box."""
        return self.points.codes.ravel()[self.start[boxes.tree, axis][placed.owner] + placed.row]

    def total(self, placed: Placed, boxes: int, values: np.ndarray | None = None) -> np.ndarray:
        """The weighted sum of the rows' values in each box; without values, the sum of their weights."""
        if self.weights is not None:
            values = self.weights[placed.row] * (1 if values is None else values)
        return placed.counts(boxes, values)

    def tally(self, placed: Placed, boxes: int) -> tuple[np.ndarray, np.ndarray]:
        """The sum of the weights in each box, and that of their squares."""
        mass = self.total(placed, boxes)
        return mass, mass if self.weights is None else self.total(placed, boxes, self.weights[placed.row])

    def evidence(self, placed: Placed) -> np.ndarray | None:
        """How many rows each one counts for in its own box; None if all count for one."""
        return None if self.weights is None else within(self.weights[placed.row], placed.owner)

    def can_split(self, boxes: Boxes) -> Annotated[np.ndarray, "boxes axes"]:
        levels, finest = self.levels[boxes.tree], 2 ** (BITS - 1 - self.depth)[boxes.tree]
        return np.where(levels > 0, (levels > 1) & (boxes.centre == WHOLE), half_width(boxes.centre) > finest)

    def route(self, split: Split, placed: Placed) -> Placed:
        """The rows of the split boxes, handed to their children."""
        if (split.axis == LEAF).any():
            placed = placed.where((split.axis != LEAF)[placed.owner])
        code, cut = self.codes(split.boxes, placed, split.axis), split.cut[placed.owner]
        branch = branch_of(code, cut).astype(np.uint16) if self.layout.discrete else code >= cut
        # A stable sort by branch alone keeps each child's rows adjacent, and NumPy does it by radix.
        order = np.argsort(branch, kind="stable")
        return Placed(placed.row[order], (split.first[placed.owner] + branch)[order])
