"""Joint trees packed, and conditioned exactly: by Bayes' rule over the leaves above the parents.

The kind "joint" finds those leaves by walking the tree, and "conditionalized" reads them from a region.
"""

from collections.abc import Callable, Hashable

import numpy as np
from jaxtyping import Bool, Float, Int

from jdentree.runtime.arrays import (
    Numbers,
    Tensors,
    fixed,
    leading,
    library,
    or_one,
    room_for,
    starts_of,
    take,
)
from jdentree.runtime.forms import is_long_on_cpu
from jdentree.runtime.loops import Count, each, either, scan, until
from jdentree.runtime.pytree import Static, pytree
from jdentree.runtime.shapes import BoolPerRow, IntPerRow, PerColumn, PerRow
from jdentree.runtime.stacks import Table
from jdentree.trees.axes import Levels
from jdentree.trees.boxes import LEAF, Layout, branch_of
from jdentree.trees.forest import Forest
from jdentree.trees.jumps import Jumps, remembered
from jdentree.trees.leaves.protocol import LeafFamily
from jdentree.trees.pieces import Leaves, Piece, Point, interval

# A slot for each of the leaves above each row, and then padding:
Slots = Float[Numbers, " slots *rows"]
LeafSlots = Int[Numbers, " slots *rows"]  # the number of its leaf
RealSlots = Bool[Numbers, " slots *rows"]  # whether it is not padding
_Visit = tuple[IntPerRow, BoolPerRow]  # each row's node or leaf, and whether its walk was not yet over

_END = 0  # no walk comes back to the root, so its number can mark the end


def _width(leaves: int) -> Count:
    """Bounded by the next of 4, 6, 8, 12, 16, 24, ...: few enough to share programs, and little is wasted."""
    power = 1 << max(int(leaves) - 1, 3).bit_length()
    return Count(np.int32(leaves), power * 3 // 4 if power * 3 // 4 >= leaves > 4 else power)


def _where_real(real: RealSlots, log_weight: Callable[[IntPerRow], PerRow], leaf: LeafSlots) -> Slots:
    """The `log_weight` of each slot's leaf, or -inf for padding. A CPU skips a slot that no row uses."""
    xp = library(real)

    def weigh(real: BoolPerRow, leaf: IntPerRow) -> PerRow:
        return xp.where(real, log_weight(leaf), -np.inf)

    def of_slot(slot: tuple[BoolPerRow, IntPerRow]) -> PerRow:
        used = slot[0].any()
        return either(used, lambda: weigh(*slot), lambda: xp.full(real.shape[1:], -np.inf, np.float32))

    return each(of_slot, (real, leaf)) if is_long_on_cpu(real) else weigh(real, leaf)


@pytree
class Walk:
    """Depth-first traversal without a stack: each node knows where to go once its subtree is done."""

    parent: Table  # that a node splits on; one that no tree has for the target, or LEAF
    cut: Table
    child: Table  # at a leaf, its number
    after: Table
    depth: Count
    width: Count

    @staticmethod
    def of(tree: Forest, arrays: Tensors, target: int) -> "Walk":
        after, node = np.full(len(tree), _END), np.arange(len(tree))
        has_sibling = (tree.axis[tree.parent] == target) & (node + 1 < (tree.child + tree.arity)[tree.parent])
        for layer in tree.layers()[1:]:
            after[layer] = np.where(has_sibling[layer], node[layer] + 1, after[tree.parent[layer]])
        parent = np.where(tree.axis == target, 2**20, tree.axis - (tree.axis > target))
        child = np.where(tree.axis == LEAF, tree.leaf_number, tree.child)
        depth = len(tree.layers())
        steps, width = Count.of(depth, room_for(depth, 32)), _width(tree.widest(target)[0])
        parents, cuts, children, nexts = (Table(a.astype(np.int32)) for a in (parent, tree.cut, child, after))
        return Walk(parents, cuts, children, nexts, steps, width)

    def find(self, point: Point) -> tuple[LeafSlots, RealSlots]:
        """The leaves above each row, in order along the target.

        The target's code is zero, so a split on it leads to its first child, and `after` to the others.
        """
        xp = library(point.codes)

        def down(node: IntPerRow) -> IntPerRow:
            parent = self.parent[node]
            code = sum(xp.where(parent == j, code, 0) for j, code in enumerate(point.codes))
            return xp.where(parent == LEAF, node, self.child[node] + branch_of(code, self.cut[node], xp))

        def next_leaf(state: _Visit, _: object) -> tuple[_Visit, _Visit]:
            node, real = state
            node = until(lambda node: (self.parent[node] == LEAF).all(), self.depth.most, down, node)
            after = self.after[node]
            return (xp.where(after == _END, node, after), after != _END), (self.child[node], real)

        root = xp.zeros_like(point.codes[0])
        return scan(next_leaf, (root, root == 0), np.arange(self.width.size))[1]


@pytree
class Lookup:
    """The auxiliary tree."""

    jumps: Jumps  # to the first pointer of a region
    leaf: Table
    last: Table
    width: Count

    @staticmethod
    def of(tree: Forest, arrays: Tensors, target: int) -> "Lookup":
        regions, sizes = Forest.from_axes(tree.boxes.levels[0], arrays["cells"]), arrays["sizes"]
        jumps = Jumps.of(regions, starts_of(sizes)[regions.leaf_number], target)
        last = np.repeat(np.cumsum(sizes, dtype=np.int32) - 1, sizes)
        return Lookup(jumps, Table(arrays["leaf"]), Table(last), _width(sizes.max()))

    def find(self, point: Point) -> tuple[LeafSlots, RealSlots]:
        """The leaves that each row's region points to, in order along the target."""
        first = self.jumps.descend(point.codes)
        last = self.last[first]
        pointer = first + leading(np.arange(self.width.size, dtype=np.int32), first)
        return self.leaf[library(first).minimum(pointer, last)], pointer <= last


@pytree
class ExactTree:
    discrete_target: Static[bool]
    finder: Walk | Lookup
    leaves: Leaves
    log_weight: Table
    frequencies: Table  # of each discrete parent's labels in each leaf, after a first entry of one
    discrete: Int[Numbers, "parents 2 *members"]  # where each one's start, and its levels, if any is discrete
    target: Table  # the frequencies of a discrete one

    uneven = True  # in a stack, each weighs as many leaves as the widest

    @staticmethod
    def of(
        finder: type[Walk | Lookup],
        arrays: Tensors,
        layout: Layout,
        levels: Levels,
        family: LeafFamily,
    ) -> "ExactTree":
        def shape() -> tuple[Walk | Lookup, np.ndarray]:
            tree = Forest.from_axes(levels, arrays["nodes"])
            return finder.of(tree, arrays, layout.target), tree.boxes.centre[tree.leaves, : layout.continuous]

        found, centre = remembered(arrays["nodes"], shape)
        parts = [
            np.ones(1, np.float32),
            *(arrays[f"frequencies{a}"].ravel() for a in layout.parents if levels[a]),
        ]
        sizes = np.trim_zeros(levels[layout.parents], "b")
        labels = np.array([(1 + starts_of(sizes) * len(centre)) * (sizes > 0), sizes], np.int32).T
        log_weight, frequencies = Table(arrays["log_weight"]), Table(library(*parts).concatenate(parts))
        target = Table(arrays.get(f"frequencies{layout.target}", parts[0]))
        leaves = Leaves.of(family, centre, arrays["params"])
        return ExactTree(layout.discrete_target, found, leaves, log_weight, frequencies, labels, target)

    @property
    def key(self) -> Hashable:
        return isinstance(self.finder, Walk), self.leaves.family, self.leaves.axes

    @property
    def labels(self) -> int:
        """Of a discrete target: the most that any member has."""
        return self.target.entries.shape[-1] * self.discrete_target

    @property
    def row_bytes(self) -> int:
        return 4 * self.finder.width.most * (16 + self.leaves.params.entries.shape[1] + self.labels)

    def _weighed(self, point: Point) -> tuple[LeafSlots, Slots]:
        """The leaves over each row, in order along the target, and P(leaf | parents): zero for padding."""
        xp = library(point.codes)
        leaf, real = self.finder.find(point)

        def log_weight(leaf: IntPerRow) -> PerRow:
            logs = self.log_weight[leaf] + self.leaves.log_marginal(leaf, point, self.discrete_target)
            for (first, levels), code in zip(self.discrete, point.codes, strict=False):
                share = self.frequencies[first + leaf * levels + xp.where(levels > 0, code, 0)]
                logs = logs + xp.log(or_one(share))  # zero only under an unrefined region
            return logs

        logs = _where_real(real, log_weight, leaf)
        sizes = xp.exp(logs - fixed(logs.max(axis=0)))
        return leaf, sizes / sizes.sum(axis=0)

    def _last_passed(self, point: Point, passed: Callable[[Slots, Slots], RealSlots]) -> Piece:
        """The last real piece that is `passed`, which is told where each starts and the weight below it."""
        xp = library(point.codes)
        leaf, weight = self._weighed(point)
        before = weight.cumsum(axis=0) - weight
        real = xp.diff(leaf, axis=0, prepend=-1) != 0  # padding repeats the last leaf
        low, _ = interval(self.leaves.centre[leaf][-1])
        slot = xp.maximum((real & passed(low, before)).sum(axis=0) - 1, 0)
        leaf, weight, before = (xp.take_along_axis(a, slot[None], axis=0)[0] for a in (leaf, weight, before))
        return self.leaves.piece(leaf, point, weight, before)

    def piece_at(self, u: PerRow, point: Point) -> Piece:
        return self._last_passed(point, lambda low, before: low <= u)

    def piece_at_quantile(self, q: PerRow, point: Point, uniform: PerColumn) -> Piece:
        return self._last_passed(point, lambda low, before: (1 - uniform) * before + uniform * low <= q)

    def average(self, function: Callable[[Piece], PerRow], point: Point) -> PerRow:
        """The mean of `function` over the pieces above each row, by their weights."""

        def add(result: PerRow, slot: tuple[IntPerRow, PerRow]) -> tuple[PerRow, None]:
            leaf, weight = slot
            return result + weight * function(self.leaves.piece(leaf, point, weight, weight)), None

        return scan(add, 0 * point.unit[0], self._weighed(point))[0]

    def probs(self, point: Point) -> Float[Numbers, " levels *rows"]:
        leaf, weight = self._weighed(point)
        return (weight * self.target[leaf]).sum(axis=1)

    def prob(self, code: IntPerRow, point: Point) -> PerRow:
        leaf, weight = self._weighed(point)
        entry = (self.target.start + leaf) * self.labels + code
        return (weight * take(self.target.entries.ravel(), entry)).sum(axis=0)
