"""Boxes of the unit cube, the rows inside them, and splitting many at once.

A box is the integer coordinates of its centre. On a continuous axis the lowest set bit of the centre is
half the box's width. On a discrete axis the centre is the box's one code, or `WHOLE` before any split.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, NamedTuple

import numpy as np

from jdentree.columns.unit import BITS
from jdentree.runtime.arrays import spread, starts_of

WHOLE = -1
LEAF = -1  # the axis of a node that is not split


def half_width(centre: np.ndarray) -> np.ndarray:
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
    levels: Annotated[np.ndarray, "trees axes"]  # zero on a continuous axis
    tree: Annotated[np.ndarray, "boxes"]
    centre: Annotated[np.ndarray, "boxes axes"]

    @staticmethod
    def roots(levels: np.ndarray) -> "Boxes":
        centre = np.where(levels > 0, WHOLE, 2 ** (BITS - 1)).astype(np.int32)
        return Boxes(levels, np.arange(len(levels)), centre)

    def __len__(self) -> int:
        return len(self.tree)

    def __getitem__(self, index: np.ndarray) -> "Boxes":
        return Boxes(self.levels, self.tree[index], self.centre.take(index, axis=0))


class Placed(NamedTuple):
    """Rows and the boxes that own them. The rows of one box are adjacent, and in random order."""

    row: Annotated[np.ndarray, "rows"]
    owner: Annotated[np.ndarray, "rows"]

    @staticmethod
    def join(parts: "list[Placed]") -> "Placed":
        return Placed(*(np.concatenate(field) for field in zip(*parts, strict=True)))

    def where(self, keep: np.ndarray) -> "Placed":
        if keep.all():
            return self
        index = np.flatnonzero(keep)
        return Placed(self.row[index], self.owner[index])

    def counts(self, boxes: int, weights: np.ndarray | None = None) -> np.ndarray:
        return np.bincount(self.owner, weights, boxes)

    def runs(self) -> tuple[np.ndarray, np.ndarray]:
        """Where each box's rows start and how many there are, for the boxes that have any."""
        edge = np.ones(len(self.owner) + 1, bool)
        np.not_equal(self.owner[1:], self.owner[:-1], out=edge[1:-1])
        edges = np.flatnonzero(edge)
        return edges[:-1], np.diff(edges)

    def hold_out(self, share: float, phase: int = 0) -> "tuple[Placed, Placed]":
        """The rows to train on, and `share` of each box's rows, evenly spaced; `phase` shifts which."""
        start, size = self.runs()
        place = np.arange(len(self.row)) - np.repeat(start - phase - 1, size)
        stride = np.uint16(np.clip(np.ceil(share * 2**16), 1, 2**16 - 1))
        held = place.astype(np.uint16) * stride < stride  # where a 16-bit counter wraps
        return self.where(~held), self.where(held)


class Split:
    """Each box halved on a continuous axis, cut into the values of a discrete one, or left as a leaf."""

    def __init__(self, boxes: Boxes, axis: Annotated[np.ndarray, "boxes"]) -> None:
        self.boxes, self.axis = boxes, axis
        self.levels = boxes.levels[boxes.tree, axis]
        self.cut = boxes.centre[np.arange(len(boxes)), axis]
        self.arity = np.where(axis == LEAF, 0, np.where(self.levels > 0, self.levels, 2))
        self.first = starts_of(self.arity)
        self.parent, self.branch = spread(self.arity)

    @cached_property
    def children(self) -> Boxes:
        children, cut = self.boxes[self.parent], self.cut[self.parent]
        moved = np.where(cut == WHOLE, self.branch, cut + (2 * self.branch - 1) * (half_width(cut) >> 1))
        children.centre[np.arange(len(children)), self.axis[self.parent]] = moved
        return children


def branch_of(code: np.ndarray, cut: np.ndarray) -> np.ndarray:
    """The child that holds `code`, at a node whose centre on the split axis is `cut`."""
    return np.where(cut == WHOLE, code, code >= cut)
