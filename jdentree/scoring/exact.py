"""The scorer of joint trees that are conditioned exactly, by Bayes' rule over the leaves above the parents.

The kind "joint" finds those leaves by walking the tree, and "conditionalized" reads them from a region.
"""

from collections.abc import Hashable
from dataclasses import replace
from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdentree.runtime.arrays import Arrays, padded, room_for, starts_of, take
from jdentree.runtime.forms import until
from jdentree.runtime.pytree import Shelved, Static, pytree
from jdentree.scoring.pieces import Leaves, Piece, Point, interval
from jdentree.scoring.protocol import Params
from jdentree.scoring.single_leaf import ENTRIES, POINTERS, size_class
from jdentree.trees import jumps
from jdentree.trees.boxes import LEAF, WHOLE, Layout
from jdentree.trees.forest import Forest
from jdentree.trees.leaves.protocol import LeafFamily
from jdentree.trees.leaves.simplex import to_logits, to_shares

Slots = Annotated[Array, "width"]

_END = 0  # no walk comes back to the root, so its number can mark the end


def round_width(pieces: int) -> int:
    """The next of 4, 6, 8, 12, 16, 24, ...: few enough to share kernels, close enough to waste little."""
    power = 1 << max(int(pieces) - 1, 3).bit_length()
    return power * 3 // 4 if power * 3 // 4 >= pieces > 4 else power


@pytree
class Walk:
    """Depth-first traversal without a stack: each node knows where to go once its subtree is done."""

    axis: Shelved[Annotated[Array, "nodes"]]
    cut: Shelved[Annotated[Array, "nodes"]]
    child: Shelved[Annotated[Array, "nodes"]]  # at a leaf, its number
    after: Shelved[Annotated[Array, "nodes"]]
    depth: Static[int]  # at least the tree's

    @staticmethod
    def pack(tree: Forest, target: int, size: int) -> "Walk":
        after, node = np.full(len(tree), _END), np.arange(len(tree))
        has_sibling = (tree.axis[tree.parent] == target) & (node + 1 < (tree.child + tree.arity)[tree.parent])
        for layer in tree.layers()[1:]:
            after[layer] = np.where(has_sibling[layer], node[layer] + 1, after[tree.parent[layer]])
        child = np.where(tree.axis == LEAF, tree.leaf_number, tree.child)
        axis, cut, child, after = (
            padded(a.astype(np.int32), 2 * size) for a in (tree.axis, tree.cut, child, after)
        )
        return Walk(axis, cut, child, after, room_for(len(tree.layers()), 32))

    def find(self, point: Point, width: int) -> tuple[Slots, Slots]:
        """The target's code is zero, so a split on it leads to its first child, and `after` to the others."""

        def down(node: Array) -> Array:
            axis, cut = take(self.axis, node), take(self.cut, node)
            code = sum(jnp.where(axis == a, code, 0) for a, code in enumerate(point.codes))
            return take(self.child, node) + jnp.where(cut == WHOLE, code, code >= cut)

        def next_leaf(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            node, live = state
            node = until(lambda node: take(self.axis, node) == LEAF, self.depth, down, node)
            after = take(self.after, node)
            return (jnp.where(after == _END, node, after), after != _END), (take(self.child, node), live)

        return jax.lax.scan(next_leaf, (jnp.int32(0), jnp.bool_(True)), length=width)[1]


@pytree
class Lookup:
    """The auxiliary tree."""

    jumps: jumps.Jumps  # to the first pointer of a region
    leaf: Shelved[Annotated[Array, "pointers"]]
    last: Shelved[Annotated[Array, "pointers"]]

    @staticmethod
    def pack(regions: Forest, sizes: np.ndarray, leaf: np.ndarray, leaves: int) -> tuple["Lookup", int]:
        """Also gives the tree's size class."""
        packed = jumps.pack(regions, starts_of(sizes)[regions.leaf_number])
        size = size_class(leaves, len(leaf), len(packed.words))
        pointers = leaf, np.repeat(np.cumsum(sizes) - 1, sizes).astype(np.int32)
        return Lookup(packed.padded(ENTRIES * size), *(padded(a, POINTERS * size) for a in pointers)), size

    def find(self, point: Point, width: int) -> tuple[Slots, Slots]:
        first = self.jumps.descend(point.codes, len(point.unit))
        pointer, last = first + jnp.arange(width, dtype=jnp.int32), take(self.last, first)
        return take(self.leaf, jnp.minimum(pointer, last)), pointer <= last


@pytree
class ExactTree:
    layout: Static[Layout]
    width: Static[int]  # at least the most leaves over any point
    finder: Walk | Lookup
    leaves: Leaves
    log_weight: Shelved[Annotated[Array, "leaves"]]
    frequencies: Shelved[tuple[Annotated[Array, "leaves levels"], ...]]

    @staticmethod
    def pack(
        arrays: Arrays, tree: Forest, layout: Layout, family: LeafFamily, finder: Walk | Lookup, size: int,
        width: int,
    ) -> "ExactTree":  # fmt: skip
        centre = tree.boxes.centre[tree.leaves, : layout.continuous]
        leaves = Leaves(family, padded(centre, size), padded(arrays["params"], size))
        tables = tuple(padded(arrays[f"frequencies{a}"], size) for a in range(layout.continuous, layout.axes))
        return ExactTree(
            layout, round_width(width), finder, leaves, padded(arrays["log_weight"], size), tables
        )

    @property
    def row_numbers(self) -> int:
        labels = self.frequencies[-1].shape[-1] if self.layout.discrete_target else 0
        return self.width * (16 + self.leaves.params.shape[-1] + labels)

    def key(self, layout: Layout) -> Hashable:
        return layout, self.leaves.family, isinstance(self.finder, Walk), self.width

    def weights(self, skeleton: Arrays) -> Arrays:
        tables = {f"frequencies{self.layout.continuous + i}": t for i, t in enumerate(self.frequencies)}
        tables |= {"params": self.leaves.params, "log_weight": self.log_weight}
        return {
            name: np.asarray(table)[: (skeleton["nodes"] == LEAF).sum()] for name, table in tables.items()
        }

    @property
    def params(self) -> Params:
        tables = tuple(map(to_logits, self.frequencies))
        return {"masses": self.log_weight, "frequencies": tables, **self.leaves.free}

    def with_params(self, params: Params) -> "ExactTree":
        """A label outside a leaf's box keeps its frequency of zero."""
        pairs = zip(params["frequencies"], self.frequencies, strict=True)
        tables, masses = (
            tuple(to_shares(new, old > 0) for new, old in pairs),
            params["masses"].clip(-1e30, 1e30),
        )
        return replace(self, log_weight=masses, frequencies=tables, leaves=self.leaves.with_free(params))

    def pieces(self, point: Point, width: int = 0) -> tuple[Slots, Slots]:
        """The leaves over a point, in order along the target, and P(leaf | parents), padded with zeros."""
        layout = self.layout
        codes = tuple(jnp.int32(0) if a == layout.target else code for a, code in enumerate(point.codes))

        def log_weight(leaf: Array) -> Array:
            total = take(self.log_weight, leaf) + self.leaves.log_marginal(
                leaf, point, layout.discrete_target
            )
            for axis, table in enumerate(self.frequencies, layout.continuous):
                if axis != layout.target:  # zero only under an unrefined region, where the label is clamped
                    share = take(table, (leaf, codes[axis]))
                    total += jnp.log(jnp.where(share > 0, share, 1))
            return total

        leaf, real = self.finder.find(Point(point.unit, codes), self.width)
        return leaf, jax.nn.softmax(jnp.where(real, jax.vmap(log_weight)(leaf), -jnp.inf))

    def _piece(self, point: Point, leaf: Slots, weight: Slots, passed: Slots) -> Piece:
        """The last real piece among those marked as passed."""
        slot = jnp.arange(self.width)
        chosen = jnp.where(passed & (jnp.append(-1, leaf[:-1]) != leaf), slot, 0).max()
        before = jnp.where(slot < chosen, weight, 0).sum()
        return self.leaves.piece(take(leaf, chosen), point, take(weight, chosen), before)

    def _lows(self, leaf: Slots) -> Slots:
        return interval(take(self.leaves.centre, leaf)[..., -1])[0]

    def piece_at(self, point: Point) -> Piece:
        leaf, weight = self.pieces(point)
        return self._piece(point, leaf, weight, self._lows(leaf) <= point.unit[-1])

    def piece_holding(self, q: Array, point: Point, uniform: Array) -> Piece:
        leaf, weight = self.pieces(point)
        below = (1 - uniform) * (jnp.cumsum(weight) - weight) + uniform * self._lows(leaf)
        return self._piece(point, leaf, weight, below <= q)

    def probs(self, point: Point) -> Annotated[Array, "levels"]:
        leaf, weight = self.pieces(point)
        return jnp.matmul(weight, take(self.frequencies[-1], leaf), precision="highest")

    def prob(self, point: Point) -> Array:
        leaf, weight = self.pieces(point)
        return (weight * take(self.frequencies[-1], (leaf, point.codes[-1]))).sum()
