"""CART-like, stratified and approximately conditionalized trees, packed: one descent finds one leaf."""

from collections.abc import Callable, Hashable

import numpy as np
from jaxtyping import Float, Int

from jdentree.maps.box import BITS
from jdentree.runtime.arrays import (
    Numbers,
    Tensors,
    fixed,
    leading,
    library,
    room_for,
    run_places,
    running_totals,
)
from jdentree.runtime.forms import stored
from jdentree.runtime.loops import Count, either, last_passed, scan
from jdentree.runtime.pytree import pytree
from jdentree.runtime.shapes import BoolPerRow, IntPerRow, OneInt, PerColumn, PerRow
from jdentree.runtime.stacks import Table
from jdentree.trees.axes import Levels
from jdentree.trees.boxes import LEAF, Layout, Split, half_width
from jdentree.trees.forest import Forest
from jdentree.trees.jumps import Jumps, remembered
from jdentree.trees.leaves import FAMILIES
from jdentree.trees.leaves.protocol import LeafFamily
from jdentree.trees.pieces import Leaves, Piece, Point, interval, quantise


def _down_to_pieces(
    regions: Forest, target: int, sizes: Int[np.ndarray, " regions"], centre: Int[np.ndarray, " pointers"]
) -> Jumps:
    """Splits each region on the target until its pieces are leaves, so that one descent finds a pointer."""
    start = (run_places(sizes)[0] << BITS) + centre - half_width(centre)
    boxes = regions.boxes[regions.leaves]
    region, splits, pieces = np.arange(len(boxes)), [], []
    while len(boxes):
        here = boxes.centre[:, target]
        piece = np.searchsorted(start, (region << BITS) + here - half_width(here))
        split = Split(boxes, np.where(centre[piece] == here, LEAF, target))
        splits.append(split)
        pieces.append(piece)
        boxes, region = split.children, region[split.parent]
    tree, scion = regions.graft(Forest.of(splits))
    return Jumps.of(tree, np.concatenate(pieces)[scion], target)


@pytree
class RegionTree:
    """For a continuous target, as in the paper's section 2.4.

    A region is a box of the parents. Each of its pointers names a leaf and that leaf's probability there,
    alpha. They are adjacent, and in order along the target.
    """

    jumps: Jumps
    leaves: Leaves | None  # None for linear ones, whose one number is listed by pointer to save a look-up
    # By pointer:
    pieces: Table  # where its interval starts, its width, its alpha, and its leaf's number or slope
    before: Table  # where it starts, and the sum of the alphas below it in its region
    last: Table  # the last pointer of its region
    # Of the widest region:
    width: Count
    halvings: Count

    uneven = False

    @staticmethod
    def of(arrays: Tensors, layout: Layout, levels: Levels, family: LeafFamily) -> "RegionTree":
        """From the arrays of a file."""
        names = "cells", "sizes", "leaf", "alpha", "centre", "params"
        cells, sizes, leaf, alpha, centre, params = (arrays[name] for name in names)
        on_target = centre[leaf, layout.target]
        jumps = remembered(
            cells, lambda: _down_to_pieces(Forest.from_axes(levels, cells), layout.target, sizes, on_target)
        )
        if family.name == "linear":  # its axes are independent, so the parents' do not matter here
            leaves, of_leaf = None, params[leaf, -1]
        else:
            leaves, of_leaf = Leaves.of(family, centre, params), leaf
        xp = library(alpha, of_leaf)
        low, widths = interval(on_target)
        pieces = xp.stack([low, widths, alpha, of_leaf.astype(np.float32)], axis=1)
        before = xp.stack([low, running_totals(alpha, sizes) - alpha], axis=1)
        last = np.repeat(np.cumsum(sizes, dtype=np.int32) - 1, sizes)
        widest = int(sizes.max())
        counts = Count.of(widest, room_for(widest, 64)), Count.of((widest - 1).bit_length(), 6)
        return RegionTree(jumps, leaves, Table(pieces), Table(before), Table(last), *counts)

    @property
    def key(self) -> Hashable:
        """Trees of one key can be stacked."""
        if self.leaves is None:
            return None
        family = self.leaves.family
        return family, max(self.leaves.axes, 4 * (getattr(family, "name", None) == "multilinear"))

    @property
    def row_bytes(self) -> int:
        return 8 * self.leaves.params.entries.shape[1] if self.leaves else 0

    def _piece(self, pointer: IntPerRow, point: Point) -> Piece:
        low, width, alpha, of_leaf = self.pieces.fields(pointer)
        _, before = self.before.fields(pointer)
        if self.leaves is None:
            return Piece(FAMILIES["linear"], of_leaf, fixed(low), fixed(width), alpha, before)
        return self.leaves.piece(of_leaf.astype(np.int32), point, alpha, before)

    def piece_at(self, u: PerRow, point: Point) -> Piece:
        """The piece whose interval holds `u`."""
        pointer = self.jumps.descend(point.codes, stored(quantise(u)))
        return self._piece(pointer, point)

    def piece_at_quantile(self, q: PerRow, point: Point, uniform: PerColumn) -> Piece:
        """The piece that holds the quantile `q`, with this share of the uniform distribution mixed in."""
        q, uniform, below = fixed((q, uniform, self.before))

        def passed(pointer: IntPerRow) -> BoolPerRow:
            low, before = below.fields(pointer)
            return (1 - uniform) * before + uniform * low <= q

        first = self.jumps.descend(point.codes) + library(q).zeros_like(q, np.int32)
        return self._piece(last_passed(passed, first, self.last[first], self.halvings), point)

    def average(self, function: Callable[[Piece], PerRow], point: Point) -> PerRow:
        """The mean of `function` over the pieces above each row, by their weights."""
        xp, first = library(point.codes), self.jumps.descend(point.codes)
        last = self.last[first]

        def add(result: PerRow, number: OneInt) -> tuple[PerRow, None]:
            real = first + number <= last
            piece = self._piece(xp.minimum(first + number, last), point)

            def added() -> PerRow:
                return result + xp.where(real, piece.weight * function(piece), 0)

            return either(real.any(), added, lambda: result), None

        return scan(add, xp.zeros_like(first, np.float32), np.arange(self.width.size, dtype=np.int32))[0]


@pytree
class ClassTree:
    """For a discrete target, whose distribution is the same all over a region."""

    jumps: Jumps
    levels: Count
    halvings: Count  # of the labels
    # For each label of each region:
    probability: Table
    before: Table  # the sum of those of the earlier labels

    key = None
    row_bytes = 0
    uneven = False

    @staticmethod
    def of(arrays: Tensors, levels: Levels) -> "ClassTree":
        def jumps() -> Jumps:
            regions = Forest.from_axes(levels, arrays["cells"])
            return Jumps.of(regions, regions.leaf_number, len(levels) - 1)

        probs, count = arrays["probs"], int(levels[-1])
        counts = Count.of(count, 1), Count.of((count - 1).bit_length(), 1)
        tables = Table(probs.ravel()), Table((probs.cumsum(axis=1) - probs).ravel())
        return ClassTree(remembered(arrays["cells"], jumps), *counts, *tables)

    @property
    def labels(self) -> int:
        """The most that any member has."""
        return self.levels.most

    def _first(self, point: Point) -> IntPerRow:
        """The entry of the first label of each row's region."""
        return self.jumps.descend(point.codes) * self.levels.needed

    def probs(self, point: Point) -> Float[Numbers, " levels *rows"]:
        """The probability of each label. A member with fewer labels repeats its last."""
        first = self._first(point)
        codes = leading(np.arange(self.labels, dtype=np.int32), first)
        return self.probability[first + library(first).minimum(codes, self.levels.needed - 1)]

    def prob(self, code: IntPerRow, point: Point) -> PerRow:
        return self.probability[self._first(point) + code]

    def label_at_quantile(self, q: PerRow, point: Point, uniform: PerColumn) -> IntPerRow:
        """The label that holds the quantile `q`, with this share of the uniform distribution mixed in."""
        q, uniform, before = fixed((q, uniform, self.before))
        first, levels = self._first(point), self.levels.needed
        of_each = uniform / levels.astype(np.float32)

        def passed(code: IntPerRow) -> BoolPerRow:
            return (1 - uniform) * before[first + code] + of_each * code.astype(np.float32) <= q

        return last_passed(passed, library(q).zeros_like(q, np.int32), levels - 1, self.halvings)
