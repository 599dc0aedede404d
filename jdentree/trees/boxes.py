"""Boxes of the unit cube, and splitting many at once.

A box is the integer coordinates of its centre. On a continuous axis the lowest set bit of the centre is
half the box's width. On a discrete axis the centre is the box's one code, or `WHOLE` before any split.
"""

from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jdentree.maps.box import BITS
from jdentree.runtime.arrays import run_places, starts_of

WHOLE = -1
LEAF = -1  # the axis of a node that is not split


def half_width(centre: Any) -> Any:
    return centre & -centre


class Layout(NamedTuple):
    """The axes of a tree: continuous ones first, and the target last among those of its kind."""

    continuous: int
    discrete: int
    discrete_target: bool

    @property
    def axes(self) -> int:
        return self.continuous + self.discrete

    @property
    def target(self) -> int:
        return self.axes - 1 if self.discrete_target else self.continuous - 1

    @property
    def parents(self) -> list[int]:
        return [axis for axis in range(self.axes) if axis != self.target]


@dataclass(frozen=True)
class Boxes:
    levels: Int[np.ndarray, "trees axes"]  # zero on a continuous axis
    tree: Int[np.ndarray, " boxes"]
    centre: Int[np.ndarray, "boxes axes"]

    @staticmethod
    def roots(levels: np.ndarray) -> "Boxes":
        centre = np.where(levels > 0, WHOLE, 2 ** (BITS - 1)).astype(np.int32)
        return Boxes(levels, np.arange(len(levels)), centre)

    def __len__(self) -> int:
        return len(self.tree)

    @property
    def widths(self) -> Float[np.ndarray, "boxes axes"]:
        """As shares of the unit interval; one on a discrete axis."""
        return np.where(self.levels[self.tree] > 0, 1.0, half_width(self.centre) / 2 ** (BITS - 1))

    def __getitem__(self, index: np.ndarray) -> "Boxes":
        return Boxes(self.levels, self.tree[index], self.centre.take(index, axis=0))


class Split:
    """Each box halved on a continuous axis, cut into the values of a discrete one, or left as a leaf."""

    def __init__(self, boxes: Boxes, axis: Int[np.ndarray, " boxes"]) -> None:
        self.boxes, self.axis = boxes, axis
        self.levels = boxes.levels[boxes.tree, axis]
        self.cut = boxes.centre[np.arange(len(boxes)), axis]
        self.arity = np.where(axis == LEAF, 0, np.where(self.levels > 0, self.levels, 2))
        self.first = starts_of(self.arity)
        self.parent, self.branch = run_places(self.arity)

    @cached_property
    def children(self) -> Boxes:
        children, cut = self.boxes[self.parent], self.cut[self.parent]
        centre = np.where(cut == WHOLE, self.branch, cut + (2 * self.branch - 1) * (half_width(cut) >> 1))
        children.centre[np.arange(len(children)), self.axis[self.parent]] = centre
        return children


def branch_of(code: Any, cut: Any, xp: ModuleType = np) -> Any:
    """The child that holds `code`, at a node whose centre on the split axis is `cut`."""
    return xp.where(cut == WHOLE, code, code >= cut)
