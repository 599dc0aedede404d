"""A batch of trees of one layout, and the training points that their axes read."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Int

from jdentree.maps.box import BITS
from jdentree.trees.boxes import WHOLE, Boxes, Layout, half_width
from jdentree.trees.cube import Cube
from jdentree.trees.row_list import Points


@dataclass(frozen=True)
class Space:
    layout: Layout
    points: Points
    start: Int[np.ndarray, "trees axes"]  # where each axis's codes begin in the flat points
    levels: Int[np.ndarray, "trees axes"]
    depth: Int[np.ndarray, "trees axes"]
    typical: Int[np.ndarray, "trees axes"]

    @staticmethod
    def over(cube: Cube, layout: Layout, tracks: Int[np.ndarray, "trees axes"]) -> "Space":
        start = (tracks * cube.points.codes.shape[1]).astype(np.int32)
        tables = start, cube.levels[tracks], cube.depth[tracks], cube.typical[tracks]
        return Space(layout, cube.points, *tables)

    def repeat(self, times: int) -> "Space":
        """Each tree several times in a row."""
        tables = self.start, self.levels, self.depth, self.typical
        start, levels, depth, typical = (np.repeat(table, times, axis=0) for table in tables)
        return Space(self.layout, self.points, start, levels, depth, typical)

    @property
    def roots(self) -> Boxes:
        return Boxes.roots(self.levels)

    def coordinates(self, tree: np.ndarray, row: np.ndarray) -> Int[np.ndarray, "rows axes"]:
        """The codes of each row on its tree's axes."""
        return self.points.codes.take(self.start[tree] + row[:, None])

    def can_split(self, boxes: Boxes) -> Bool[np.ndarray, "boxes axes"]:
        levels, finest = self.levels[boxes.tree], 2 ** (BITS - 1 - self.depth)[boxes.tree]
        return np.where(levels > 0, (levels > 1) & (boxes.centre == WHOLE), half_width(boxes.centre) > finest)
