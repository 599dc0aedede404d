"""How a tree finds its parents, and where each row lies on their axes."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jdentree.maps.box import BITS, Bend, Straight, UnitMap
from jdentree.maps.parents import source_of
from jdentree.maps.views import PLACE, VALUE
from jdentree.runtime.arrays import FARTHEST, Numbers, clip, fixed, is_code, library, padded
from jdentree.runtime.forms import stored
from jdentree.runtime.loops import either
from jdentree.tables.column import Column, Continuous, Discrete
from jdentree.trees.jumps import AXES_PER_WORD
from jdentree.trees.pieces import Point

Grid = Straight | Bend | UnitMap
"""The last map before a tree's axis. A linear box takes a column's values, and the others take its places."""

_BLANK = 0.75  # where missing cells lie on an axis whose lower half has the values
_NO_BOX = UnitMap(0, 1, 0, 0)


def grids_of(columns: Sequence[Column], room: int) -> Grid:
    """One for each column, and for padding up to `room`. All those of one tree have the same type."""
    numbers = {j: column for j, column in enumerate(columns) if isinstance(column, Continuous)}
    if not all(column.scale for column in numbers.values()):
        boxes = [numbers[j].unit if j in numbers else _NO_BOX for j in range(room)]
        return UnitMap(*np.array(boxes, np.float32).T)
    bends = np.array([numbers[j].bend if j in numbers else 0 for j in range(room)], np.float32)
    return Bend(bends) if bends.any() else Straight()


def room_for_axes(parents: Sequence[Column]) -> int:
    """The axes that a tree is padded to, its target's included."""
    return (len(parents) // AXES_PER_WORD + 1) * AXES_PER_WORD


def view_for(grid: Grid) -> int:
    """The view of a column that this grid takes."""
    return VALUE if isinstance(grid, UnitMap) else PLACE


class Axes(NamedTuple):
    """Those of a tree's parents, with some padding."""

    source: Int[Numbers, " axes *members"]  # negative for the prediction of the tree's trend
    grid: Grid
    levels: Float[Numbers, " axes *members"]  # the number of labels; zero for a continuous parent
    typical: Float[Numbers, " axes *members"]  # what stands in for a missing cell
    routed: Bool[Numbers, " axes *members"]  # whether missing cells have a branch to themselves instead

    @staticmethod
    def of(parents: Sequence[Column], positions: Sequence[int] | np.ndarray, grid: Grid) -> "Axes":
        """`positions` says which of the column's parents each is."""
        room = room_for_axes(parents) - 1
        fields = [
            (len(column.levels), column.typical, column.missing_route)
            if isinstance(column, Discrete)
            else (0, column.place(np.array(column.typical)), column.missing_route)
            for column in parents
        ]
        levels, typical, routed = padded(np.array(fields, np.float32).reshape(-1, 3), room).T
        source = padded(source_of(np.array(positions), view_for(grid)), room)
        return Axes(source, grid, levels, typical, routed > 0)

    @property
    def key(self) -> Hashable:
        """Axes of one key can be stacked."""
        return type(self.grid).__name__, len(self.source)

    def locate(self, x: Float[Numbers, " axes *rows"]) -> Point:
        """Each row's point, from what its sources hold. An unseen label counts as missing."""
        _, grid, levels, typical, routed = fixed(self)
        xp = library(x)
        missing = xp.isnan(x)
        known, _ = grid.forward(clip(xp.where(missing, typical, x), -FARTHEST, FARTHEST))
        u = either(routed, lambda: xp.where(missing, _BLANK, known / 2), lambda: known)
        label = xp.where(is_code(x, levels), x, xp.where(routed, levels, typical))
        return Point(u, stored(xp.where(levels > 0, label, u * 2**BITS).astype(np.int32)))
