"""Packs a tree for scoring, and descends it.

A midpoint split tests one bit of a coordinate, so several layers can be decided by one look-up in a table
indexed by a few bits of each axis. Every step of the descent is such a jump.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated

import jax.numpy as jnp
import numpy as np
from jax import Array

from jdentree.runtime.arrays import padded, room_for, starts_of, take
from jdentree.runtime.forms import repeat
from jdentree.runtime.pytree import Shelved, Static, pytree
from jdentree.trees.boxes import LEAF, Boxes, Split, half_width
from jdentree.trees.forest import Forest

_JUMP_BITS = 9  # a table has at most 2**9 entries, unless a single discrete split needs more
_ENTRIES_PER_LEAF = 4  # and at most this many for each leaf below it
_AXES_PER_WORD = 4


@pytree
class Jumps:
    """An entry says where its table starts and which bits index it. A leaf's entry tests no bits.

    A test has a byte per axis: for a continuous one a shift (5 bits) and a count of bits (3), for a discrete
    one the count alone. Entry `i` is the leaf of value `i` and points to itself; the root follows those.
    """

    words: Shelved[
        Annotated[Array, "entries*stride"]
    ]  # those of an entry are adjacent, to share a cache line
    root: Array
    steps: Array
    most_steps: Static[int]

    def descend(self, codes: Sequence[Array], continuous: int) -> Array:
        """The value of the leaf that holds one point."""
        stride = stride_of(len(codes))

        def jump(_: Array, entry: Array) -> Array:
            table, *tests = (take(self.words, stride * entry + word) for word in range(stride))
            index = jnp.int32(0)
            for axis, code in enumerate(codes):
                test = tests[axis // _AXES_PER_WORD] >> (8 * (axis % _AXES_PER_WORD))
                bits, code = (
                    ((test >> 5) & 7, code >> (test & 31)) if axis < continuous else (test & 31, code)
                )
                index = (index << bits) | (code & ((1 << bits) - 1))
            return table + index

        root = self.root + sum(code & 0 for code in codes)  # under shard_map, varies as the codes do
        return take(self.words, stride * repeat(self.steps, self.most_steps, jump, root))

    def padded(self, entries: int) -> "Jumps":
        """The result of `pack`, whose words are [entries, stride], in the form that `descend` takes."""
        return replace(self, words=padded(np.asarray(self.words), entries).ravel())


def stride_of(axes: int) -> int:
    return 1 + -(-axes // _AXES_PER_WORD)


def _plan(tree: Forest, heads: np.ndarray, urgency: np.ndarray, leaves: np.ndarray) -> tuple[np.ndarray, ...]:
    """Chooses the bits that each of `heads` tests, one split at a time.

    Returns those counts, and for each entry its head, its box's centre and the node that it leads to.
    """
    levels, axes = tree.boxes.levels, tree.boxes.centre.shape[1]
    cost = np.where(levels[0] > 0, np.ceil(np.log2(np.maximum(levels[0], 2))), 1).astype(np.int64)
    allowed = np.minimum(_JUMP_BITS, np.log2(_ENTRIES_PER_LEAF * leaves[heads]).astype(np.int64))
    bits = np.zeros((len(heads), axes), np.int64)
    head, node, boxes = np.arange(len(heads)), heads, tree.boxes[heads]
    done = []
    while len(head):
        cuts = tree.axis[node] != LEAF
        votes = np.bincount(head[cuts] * axes + tree.axis[node[cuts]], urgency[node[cuts]], bits.size)
        used = bits.sum(axis=1, keepdims=True)
        room = (bits < 7) | (levels > 0)  # a count of bits must fit in three
        votes = votes.reshape(bits.shape) * room * ((used == 0) | (used + cost[None] <= allowed[:, None]))
        axis = np.where(votes.any(axis=1), votes.argmax(axis=1), LEAF)
        bits[axis != LEAF, axis[axis != LEAF]] += cost[axis[axis != LEAF]]
        final = axis[head] == LEAF
        done.append((head[final], boxes.centre[final], node[final]))
        split = Split(boxes, axis[head])
        order, node = tree.reach(split.children.centre, np.arange(len(split.parent)), node[split.parent])
        head, boxes = head[split.parent][order], split.children[order]
    return bits, *map(np.concatenate, zip(*done, strict=True))


def _shifts(boxes: Boxes, bits: np.ndarray) -> np.ndarray:
    below = np.log2(2 * half_width(np.maximum(boxes.centre, 1))).astype(np.int64) - bits
    return np.where(boxes.levels > 0, 0, below)


def pack(tree: Forest, value: Annotated[np.ndarray, "nodes"]) -> Jumps:
    """Packs a single tree whose leaves have these values, as NumPy arrays."""
    is_leaf, discrete = tree.axis == LEAF, tree.boxes.levels > 0
    leaves, height = tree.sum_up(is_leaf.astype(np.int64)), np.zeros(len(tree))
    for nodes, below, starts in tree.upward():
        height[nodes] = 1 + np.maximum.reduceat(height[below], starts)
    urgency = 2.0 ** (height / 2)  # every row takes as many steps as the slowest, so tall subtrees go first
    table, tests = value.astype(np.int32), np.zeros((len(tree), discrete.size), np.uint8)
    root = int(value[is_leaf].max()) + 1
    leads_to, size = [np.zeros(1, np.int64)], root + 1
    heads, scheduled = np.flatnonzero(~is_leaf[:1]), is_leaf.copy()
    rounds = []
    while len(heads):
        bits, head, centre, node = _plan(tree, heads, urgency, leaves)
        shifts, entries = _shifts(tree.boxes[heads], bits), 1 << bits.sum(axis=1)
        table[heads], tests[heads] = size + starts_of(entries), np.where(discrete, bits, bits << 5 | shifts)
        index = np.zeros(len(head), np.int64)
        for axis in range(bits.shape[1]):
            count = bits[head, axis]
            index = index << count | centre[:, axis] >> shifts[head, axis] & (1 << count) - 1
        filled = np.full(entries.sum(), tree.leaves[0])  # codes that no label has leave holes
        filled[starts_of(entries)[head] + index] = node
        leads_to.append(filled)
        rounds.append((heads[head], node))
        size, scheduled[heads] = size + len(filled), True
        heads = np.unique(node[~scheduled[node]])
    tests = padded(tests.T, (stride_of(discrete.size) - 1) * _AXES_PER_WORD).T.copy().view("<i4")
    entries = np.column_stack([table, tests]).take(np.concatenate(leads_to), axis=0)
    words = np.concatenate([padded(np.arange(root, dtype=np.int32)[None], entries.shape[1]).T, entries])
    steps = _longest(rounds, len(tree))
    return Jumps(words, np.int32(root), np.int32(steps), room_for(steps, 8))  # type: ignore[arg-type]


def _longest(rounds: list[tuple[np.ndarray, np.ndarray]], nodes: int) -> int:
    """The most jumps that any point takes."""
    if not rounds:
        return 0
    source, goal = map(np.concatenate, zip(*rounds, strict=True))
    here, steps = np.arange(nodes) == 0, 0
    while (taken := here[source]).any():
        here, steps = np.bincount(goal[taken], minlength=nodes) > 0, steps + 1
    return steps
