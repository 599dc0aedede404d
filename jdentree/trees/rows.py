"""Rows in boxes: handing them down splits, drawing samples of them, and counting them.

Everything else that grows a tree works on boxes, which are far fewer than rows, and on the host.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped

from jdentree.runtime.arrays import Numbers, Values, library, starts_of
from jdentree.runtime.hosts import Hosts
from jdentree.runtime.workers import unlocked_property
from jdentree.tables.row_weights import effective_scale
from jdentree.trees.boxes import LEAF, WHOLE, Boxes, Split, branch_of
from jdentree.trees.forest import Forest
from jdentree.trees.row_list import Block, Formula, RowList
from jdentree.trees.space import Space

ByBox = Shaped[np.ndarray, " boxes"]

# A draw gives each row a throw of a die, which decides whether it is held out or sampled. Two draws are
# unrelated. A grower takes those after `STUMP_DRAWS` for its levels, and one within a judge starts afresh.
PRUNING_DRAW, EM_DRAW, ALPHA_DRAW, STUMP_DRAWS, INNER_DRAW = 0, 1, 2, 3, 1000

_ABOVE_ALL = 2**31 - 1  # a cut that sends every code down the first branch
_DICE = 2**30  # the faces of the die that each row throws
_GOLDEN = round(_DICE * (5**0.5 - 1) / 2) | 1  # the step whose multiples lie most evenly
_CELLS_PER_ROW = 8  # a table of counts by label that is larger than this is mostly empty


def _child(block: Block, start: Numbers, cut: Numbers, first: Numbers) -> Numbers:
    return block.at(first) + branch_of(block.code(start), block.at(cut), library(block.row))


def _in_share(block: Block, low: Numbers, high: Numbers, bend: Numbers) -> Numbers:
    """Whether each throw lies between its box's ends. Their steps from row to row grow by `bend`."""
    throw = ((block.row + 1) * (_GOLDEN + block.row * bend[0])) & (_DICE - 1)
    return (block.at(low) <= throw) & (throw < block.at(high))


def _one(block: Block) -> tuple[Numbers, Numbers]:
    return block.box, library(block.row).ones((1, len(block.row)), np.float32)


def _one_and_weight(block: Block) -> tuple[Numbers, Numbers]:
    """Weighted, these add up to the weights, to their squares, and to the number of rows."""
    weight = block.weights.take(block.row, mode="clip")  # type: ignore[union-attr]
    return block.box, library(weight).stack([weight**0, weight, 1 / weight])


def _one_by_label(block: Block, *tables: Numbers) -> tuple[Numbers, Numbers]:
    return _child(block, *tables), _one(block)[1]


@cache
def _bend(draw: int) -> np.ndarray:
    """The first draw has none, which spreads its throws evenly. Any other's are as good as random."""
    return np.random.default_rng(draw).integers(_DICE, size=1, dtype=np.int32) * np.int32(
        draw != PRUNING_DRAW
    )


def _added_up(cell: np.ndarray, mass: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct cells, and the mass of each."""
    distinct, place = np.unique(cell, return_inverse=True)
    return distinct, np.bincount(place, mass)


class Tally(NamedTuple):
    mass: ByBox  # the sum of the rows' weights
    squares: ByBox  # that of their squares
    rows: ByBox

    @property
    def unit(self) -> ByBox:
        """What turns a weight into a number of rows of equal weight."""
        return effective_scale(self.mass, self.squares)


class LabelCells(NamedTuple):
    """A cell for each label of a box that is whole on their axis, and one cell for any other box."""

    arity: ByBox
    cell: Int[np.ndarray, " occupied"]  # rising
    mass: Float[np.ndarray, " occupied"]


@dataclass(frozen=True)
class BoxedRows:
    """Rows of a space, each in a box. Whatever is said of a box covers the rows of all hosts."""

    space: Space
    boxes: Boxes
    rows: RowList

    @staticmethod
    def in_roots(space: Space, rows: Sequence[np.ndarray]) -> "BoxedRows":
        """`rows` has the numbers of each tree's rows."""
        tree = np.repeat(np.arange(len(rows)), list(map(len, rows)))
        return BoxedRows(space, space.roots, RowList.of(space.points, np.concatenate(rows), tree))

    @property
    def hosts(self) -> Hosts:
        return self.space.points.hosts

    def totals(
        self, formula: Formula, *tables: Values, width: int = 1, needs_jax: bool = False
    ) -> Float[np.ndarray, "boxes width"]:
        """The weighted sums of a formula's values in each box."""
        return self.rows.totals(formula, tables, (len(self.boxes), width), needs_jax)

    @unlocked_property
    def tally(self) -> Tally:
        if self.space.points.weights is None:
            return Tally(*self.totals(_one).T[[0, 0, 0]])
        mass, squares, rows = self.totals(_one_and_weight, width=3).T
        return Tally(mass, squares, rows.round())

    def share(self, low: ByBox | float, high: ByBox | float, draw: int = PRUNING_DRAW) -> "BoxedRows":
        """The rows whose throw in this draw lies between these ends, which are in [0, 1]."""
        ends = (np.broadcast_to(np.int32(_DICE * np.float64(end)), len(self.boxes)) for end in (low, high))
        return replace(self, rows=self.rows.kept(self.rows.each(_in_share, *ends, _bend(draw))))

    def hold_out(self, share: float, draw: int) -> "tuple[BoxedRows, BoxedRows]":
        """The rows to train on, and about `share` of them that are held out."""
        return self.share(share, 1, draw), self.share(0, share, draw)

    def sample(self, most: ByBox | float, draw: int) -> "BoxedRows":
        """About `most` of each box's rows, or all of them if it has no more."""
        rows = self.tally.rows
        return (
            self if (rows <= most).all() else self.share(0, np.minimum(most / np.maximum(rows, 1), 1), draw)
        )

    def _stepped(self, boxes: Boxes, *tables: Values) -> "BoxedRows":
        """The tables have where each box's axis starts among the codes, its cut, and its first child."""
        return BoxedRows(self.space, boxes, replace(self.rows, box=self.rows.each(_child, *tables)))

    def route(self, split: Split) -> "BoxedRows":
        """The rows of the split boxes, handed to their children."""
        is_split = split.axis != LEAF
        rows = self if is_split.all() else self.share(0, is_split)
        start = self.space.start[split.boxes.tree, split.axis]
        return rows._stepped(split.children, start, split.cut, split.first.astype(np.int32))

    def copied(self, times: int) -> "BoxedRows":
        """Each box several times in a row, with all its rows."""
        return BoxedRows(
            self.space, self.boxes[np.arange(len(self.boxes)).repeat(times)], self.rows.copied(times)
        )

    def settle(self, forest: Forest) -> "BoxedRows":
        """From the roots to the leaves, which are numbered as in `forest.leaves`."""
        is_leaf, rows = forest.axis == LEAF, self
        start = self.space.start[forest.boxes.tree, forest.axis]
        cut = np.where(is_leaf, _ABOVE_ALL, forest.cut)
        child = np.where(is_leaf, np.arange(len(forest)), forest.child).astype(
            np.int32
        )  # a leaf keeps its rows
        tables = list(map(self.rows.placed, (start, cut, child)))
        for _ in forest.layers()[1:]:
            rows = rows._stepped(forest.boxes, *tables)
        return rows._stepped(forest.boxes[forest.leaves], start, cut, forest.leaf_number.astype(np.int32))

    def by_label(self, axis: int) -> LabelCells:
        """The weight of the rows of each box that have each label."""
        whole = self.boxes.centre[:, axis] == WHOLE
        arity = np.where(whole, self.space.levels[self.boxes.tree, axis], 1)
        tables = self.space.start[self.boxes.tree, axis], np.where(whole, WHOLE, _ABOVE_ALL), starts_of(arity)
        if arity.sum() <= _CELLS_PER_ROW * self.tally.rows.sum():
            mass = self.rows.totals(_one_by_label, tables, (arity.sum(), 1))[:, 0]
            return LabelCells(arity, np.flatnonzero(mass), mass[mass > 0])
        # Most cells are empty, so only the others are listed, on the host.
        points, (row, box) = self.space.points, self.rows.fetched()
        cell = _child(Block(points.codes.ravel(), None, row, box), *tables)
        shares = self.hosts.gather(_added_up(cell, points.weights_of(row)))
        return LabelCells(arity, *_added_up(*map(np.concatenate, zip(*shares, strict=True))))
