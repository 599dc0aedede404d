"""Packs a tree for scoring, and descends it.

A midpoint split tests one bit of a coordinate, so several layers can be decided by one look-up in a table
indexed by a few bits of each axis. Every step of the descent is such a jump.
"""

import weakref
from collections.abc import Callable, Sequence
from typing import TypeVar, cast

import numpy as np
from jaxtyping import Float, Int

from jdentree.runtime.arrays import Numbers, library, padded, starts_of
from jdentree.runtime.loops import Count, repeat
from jdentree.runtime.pytree import pytree
from jdentree.runtime.shapes import IntPerRow
from jdentree.runtime.stacks import Table
from jdentree.trees.boxes import LEAF, Boxes, Split, half_width
from jdentree.trees.forest import Forest

T = TypeVar("T")

AXES_PER_WORD = 4
_SHIFT_BITS = 5  # of a test's byte
_JUMP_BITS = 13  # a table has at most 2**13 entries, unless a single discrete split needs more
_MOST_DIGITS = 7  # of one axis in one jump
_ENTRIES_PER_LEAF = 64  # and at most this many for each leaf below it

_REMEMBERED: dict[int, object] = {}


def remembered(splits: Int[np.ndarray, " nodes"], pack: Callable[[], T]) -> T:
    """`pack()`, kept for as long as a tree's array of splits lives, since new weights do not change it."""
    if id(splits) not in _REMEMBERED:
        _REMEMBERED[id(splits)] = pack()
        weakref.finalize(splits, _REMEMBERED.pop, id(splits), None)
    return cast(T, _REMEMBERED[id(splits)])


@pytree
class Jumps:
    """An entry says where its table starts and which bits index it. The first entry is the root's.

    A test has a byte for each axis, the target first: a shift (5 bits) and a count of digits (3). A digit is
    one bit, or all of a very long label. A leaf's entry tests no bits, and its start is negative: `~value`.
    """

    table: Table  # each entry has its table's start, and then its tests in words of four bytes
    longer: Int[Numbers, " axes *members"]  # the bits of each digit, less one; empty if all are zero
    steps: Count  # after the root's

    @staticmethod
    def of(tree: Forest, value: Int[np.ndarray, " nodes"], target: int) -> "Jumps":
        """Of a single tree whose leaves have these values."""
        return _pack(tree, value, [target, *np.delete(np.arange(tree.boxes.levels.size), target)])

    def descend(self, parents: Int[Numbers, "axes *#rows"], target: IntPerRow | None = None) -> IntPerRow:
        """The value of the leaf that holds each row, from its codes. With no target, its code is zero."""
        xp, root = library(parents), self.table.start

        def jump(entry: IntPerRow) -> IntPerRow:
            """To the next entry, or to `~value`. A finished row reads an entry that is in cache."""
            start, *tests = self.table.fields_at(xp.maximum(entry, 0))
            ahead = xp.where(start < 0, start, root + start) + self._index(tests, (target, *parents))
            return xp.where(entry < 0, entry, ahead)

        entry = repeat(self.steps, lambda _, entry: jump(entry), jump(root))
        return ~xp.where(entry < 0, entry, self.table.fields_at(xp.maximum(entry, 0))[0])

    def _index(self, tests: Sequence[IntPerRow], codes: Sequence[IntPerRow | None]) -> IntPerRow:
        """The bits of the codes that an entry tests, one after another."""
        index = 0
        for axis, code in enumerate(codes):
            if code is None:
                continue
            word, byte = divmod(axis, AXES_PER_WORD)
            test = tests[word] >> 8 * byte if byte else tests[word]
            bits = (test >> _SHIFT_BITS) & _MOST_DIGITS
            shifted = code >> (test & (2**_SHIFT_BITS - 1))
            if len(self.longer):
                bits = bits + bits * self.longer[axis]
            index = ((index ^ (shifted >> bits)) << bits) ^ shifted  # appends the last `bits` of `shifted`
        return index


def _split_bits(tree: Forest) -> Int[np.ndarray, " axes"]:
    """The bits of a code that one split tests: one of a coordinate, or all of a label."""
    return np.ceil(np.log2(np.maximum(tree.boxes.levels[0], 2))).astype(np.int32)


def _plan(
    tree: Forest,
    heads: Int[np.ndarray, " heads"],
    urgency: Float[np.ndarray, " nodes"],
    leaves: Int[np.ndarray, " nodes"],
) -> tuple[np.ndarray, ...]:
    """Chooses the bits that each of `heads` tests, one split at a time.

    Returns those counts, and for each entry its head, its box's centre and the node that it leads to.
    """
    levels, axes = tree.boxes.levels, tree.boxes.centre.shape[1]
    cost = _split_bits(tree)
    allowed = np.minimum(_JUMP_BITS, np.log2(_ENTRIES_PER_LEAF * leaves[heads]).astype(np.int64))
    bits = np.zeros((len(heads), axes), np.int64)
    head, node, boxes = np.arange(len(heads)), heads, tree.boxes[heads]
    done = []
    while len(head):
        cuts = tree.axis[node] != LEAF
        votes = np.bincount(head[cuts] * axes + tree.axis[node[cuts]], urgency[node[cuts]], bits.size)
        used = bits.sum(axis=1, keepdims=True)
        room = (bits < _MOST_DIGITS) | (levels > 0)
        votes = votes.reshape(bits.shape) * room * ((used == 0) | (used + cost[None] <= allowed[:, None]))
        axis = np.where(votes.any(axis=1), votes.argmax(axis=1), LEAF)
        bits[axis != LEAF, axis[axis != LEAF]] += cost[axis[axis != LEAF]]
        final = axis[head] == LEAF
        done.append((head[final], boxes.centre[final], node[final]))
        split = Split(boxes, axis[head])
        order, node = tree.reach(split.children.centre, np.arange(len(split.parent)), node[split.parent])
        head, boxes = head[split.parent][order], split.children[order]
    return bits, *map(np.concatenate, zip(*done, strict=True))


def _shifts(boxes: Boxes, bits: Int[np.ndarray, "heads axes"]) -> Int[np.ndarray, "heads axes"]:
    """How far each code is shifted down, so that it ends in the `bits` that divide its box."""
    below = np.log2(2 * half_width(np.maximum(boxes.centre, 1))).astype(np.int64) - bits
    return np.where(boxes.levels > 0, 0, below)


def _pack(tree: Forest, value: Int[np.ndarray, " nodes"], order: list[int]) -> Jumps:
    """Plans the root's table, then those of the nodes that it leads to, and so on. `order` is of the axes."""
    is_leaf, split_bits = tree.axis == LEAF, _split_bits(tree)
    digit = np.where(split_bits > _MOST_DIGITS, split_bits, np.int32(1))
    leaves, height = tree.sum_up(is_leaf.astype(np.int64)), np.zeros(len(tree))
    for nodes, below, starts in tree.upward():
        height[nodes] = 1 + np.maximum.reduceat(height[below], starts)
    urgency = 2.0 ** (height / 2)  # every row takes as many steps as the slowest, so tall subtrees go first
    table, tests = ~value.astype(np.int32), np.zeros((len(tree), len(order)), np.uint8)
    leads_to, size = [np.zeros(1, np.int64)], 1
    heads, scheduled = np.flatnonzero(~is_leaf[:1]), is_leaf.copy()
    rounds = []
    while len(heads):
        bits, head, centre, node = _plan(tree, heads, urgency, leaves)
        shifts, entries = _shifts(tree.boxes[heads], bits), 1 << bits.sum(axis=1)
        table[heads], tests[heads] = (
            size + starts_of(entries),
            ((bits // digit) << _SHIFT_BITS | shifts)[:, order],
        )
        index = np.zeros(len(head), np.int64)
        for axis in order:
            count = bits[head, axis]
            index = (index << count) | ((centre[:, axis] >> shifts[head, axis]) & ((1 << count) - 1))
        filled = np.full(entries.sum(), tree.leaves[0])  # codes that no label has leave holes
        filled[starts_of(entries)[head] + index] = node
        leads_to.append(filled)
        rounds.append((heads[head], node))
        size, scheduled[heads] = size + len(filled), True
        heads = np.unique(node[~scheduled[node]])
    tests = padded(tests, len(tree), -(-len(order) // AXES_PER_WORD) * AXES_PER_WORD).view("<i4")
    entries = np.column_stack([table, tests]).take(np.concatenate(leads_to), axis=0)
    longer = padded(digit[order] - 1, tests.shape[1] * AXES_PER_WORD) if digit.max() > 1 else digit[:0]
    usual = 1 if tree.boxes.levels[0, order[0]] else 2  # a label's tree has no splits on its target
    return Jumps(Table(entries), longer, Count.of(max(_longest(rounds, len(tree)) - 1, 0), usual))


def _longest(rounds: list[tuple[np.ndarray, np.ndarray]], nodes: int) -> int:
    """The most jumps that any point takes."""
    if not rounds:
        return 0
    source, goal = map(np.concatenate, zip(*rounds, strict=True))
    here, steps = np.arange(nodes) == 0, 0
    while (taken := here[source]).any():
        here, steps = np.bincount(goal[taken], minlength=nodes) > 0, steps + 1
    return steps
