"""The scorer of CART-like, stratified and approximately conditionalized trees: one descent, one leaf."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdentree.maps.box import BITS
from jdentree.runtime.arrays import Arrays, padded, room_for, run_places, starts_of, take
from jdentree.runtime.forms import repeat
from jdentree.runtime.pytree import Shelved, Static, pytree
from jdentree.scoring.pieces import Leaves, Piece, Point
from jdentree.trees import jumps
from jdentree.trees.boxes import LEAF, Boxes, Layout, Split, half_width
from jdentree.trees.forest import Forest
from jdentree.trees.leaves.protocol import LeafFamily
from jdentree.trees.leaves.simplex import to_logits, to_shares, to_shares_by

ENTRIES, POINTERS = 32, 4  # the room for each, per leaf of a size class


def size_class(leaves: int, pointers: int = 0, entries: int = 0) -> int:
    """Trees are padded to a few sizes, so that a new one rarely compiles a kernel."""
    size = 256
    while leaves > size or pointers > POINTERS * size or entries > ENTRIES * size:
        size *= 4
    return size


def down_to_pieces(
    regions: Forest, target: int, sizes: np.ndarray, centre: np.ndarray
) -> tuple[Forest, np.ndarray]:
    """Splits each region on the target until its pieces are leaves. Also gives each leaf's piece."""
    start = (run_places(sizes)[0] << BITS) + centre - half_width(centre)
    boxes: Boxes = regions.boxes[regions.leaves]
    region, splits, pieces = np.arange(len(boxes)), [], []
    while len(boxes):
        here = boxes.centre[:, target]
        piece = np.searchsorted(start, (region << BITS) + here - half_width(here))
        split = Split(boxes, np.where(centre[piece] == here, LEAF, target))
        splits.append(split)
        pieces.append(piece)
        boxes, region = split.children, region[split.parent]
    tree, scion = regions.graft(Forest.of(splits))
    return tree, np.concatenate(pieces)[scion]


@pytree
class RegionTree:
    """For a continuous target. The pointers of a region are adjacent, and in order along the target."""

    jumps: jumps.Jumps
    leaves: Leaves
    halvings: Array  # how many it takes to search the widest region
    most_halvings: Static[int]
    leaf: Shelved[Annotated[Array, "pointers"]]
    alpha: Shelved[Annotated[Array, "pointers"]]
    before: Shelved[Annotated[Array, "pointers"]]  # the sum of the alphas below it in its region
    low: Shelved[Annotated[Array, "pointers"]]
    last: Shelved[Annotated[Array, "pointers"]]  # the last pointer of its region

    @property
    def row_numbers(self) -> int:
        return 2 * self.leaves.params.shape[-1]

    def key(self, layout: Layout) -> Hashable:
        """Trees of one key can be stacked, once they have as many discrete axes."""
        return layout.continuous, jumps.stride_of(layout.axes), self.leaves.family

    @staticmethod
    def pack(arrays: Arrays, layout: Layout, levels: np.ndarray, family: LeafFamily) -> "RegionTree":
        sizes, leaf, alpha = arrays["sizes"].astype(np.int64), arrays["leaf"], arrays["alpha"]
        centre, region = arrays["centre"][leaf, layout.target], run_places(sizes)[0]
        packed = jumps.pack(
            *down_to_pieces(Forest.from_axes(levels, arrays["cells"]), layout.target, sizes, centre)
        )
        before = starts_of(alpha.astype(np.float64))
        before -= before[starts_of(sizes)][region]
        low, last = (centre - half_width(centre)) / 2**BITS, np.cumsum(sizes)[region] - 1
        size = size_class(len(arrays["centre"]), len(leaf), len(packed.words))
        leaves = Leaves(family, *(padded(arrays[name], size) for name in ("centre", "params")))
        pointers = leaf, alpha, before.astype(np.float32), low.astype(np.float32), last.astype(np.int32)
        halvings: Any = np.int32(int(sizes.max() - 1).bit_length())
        return RegionTree(
            packed.padded(ENTRIES * size),
            leaves,
            halvings,
            room_for(halvings, 10),
            *(padded(a, POINTERS * size) for a in pointers),
        )

    def weights(self, skeleton: Arrays) -> Arrays:
        params = np.asarray(self.leaves.params)[: len(skeleton["centre"])]
        return {"alpha": np.asarray(self.alpha)[: len(skeleton["leaf"])], "params": params}

    @property
    def params(self) -> dict[str, Array]:
        return {"alpha": to_logits(self.alpha), **self.leaves.free}

    def with_params(self, params: dict[str, Array]) -> "RegionTree":
        place = jnp.arange(len(self.last), dtype=jnp.int32)
        alpha, before = to_shares_by(params["alpha"], jnp.maximum(self.last, place))  # padding stands alone
        return replace(self, alpha=alpha, before=before, leaves=self.leaves.with_free(params))

    def _piece(self, pointer: Array, point: Point) -> Piece:
        leaf, alpha, before = (take(table, pointer) for table in (self.leaf, self.alpha, self.before))
        return self.leaves.piece(leaf, point, alpha, before)

    def piece_at(self, point: Point) -> Piece:
        return self._piece(self.jumps.descend(point.codes, len(point.unit)), point)

    def piece_holding(self, q: Array, point: Point, uniform: Array) -> Piece:
        first = self.jumps.descend(point.codes, len(point.unit))
        last = take(self.last, first)
        goal, share, before, low = jax.lax.stop_gradient((q, uniform, self.before, self.low))

        def halve(step: Array, pointer: Array) -> Array:
            ahead = jnp.minimum(pointer + ((1 << self.halvings) >> (step + 1)), last)
            below = (1 - share) * take(before, ahead) + share * take(low, ahead)
            return jnp.where(below <= goal, ahead, pointer)

        return self._piece(repeat(self.halvings, self.most_halvings, halve, first), point)

    def pieces(self, point: Point, width: int) -> tuple[Annotated[Array, "width"], Annotated[Array, "width"]]:
        """The leaves over a point and their weights, padded with zero weights."""
        first = self.jumps.descend(point.codes, len(point.unit))
        pointer, last = first + jnp.arange(width, dtype=jnp.int32), take(self.last, first)
        real = jnp.minimum(pointer, last)
        return take(self.leaf, real), jnp.where(pointer <= last, take(self.alpha, real), 0)


@pytree
class ClassTree:
    """For a discrete target, whose distribution is the same all over a region."""

    jumps: jumps.Jumps
    table: Shelved[Annotated[Array, "regions levels"]]

    @property
    def row_numbers(self) -> int:
        return 4 * self.table.shape[-1]

    def key(self, layout: Layout) -> Hashable:
        return layout.continuous, jumps.stride_of(layout.axes), room_for(self.table.shape[-1], 8, 8)

    @staticmethod
    def pack(arrays: Arrays, levels: np.ndarray) -> "ClassTree":
        regions = Forest.from_axes(levels, arrays["cells"])
        packed = jumps.pack(regions, regions.leaf_number)
        size = size_class(len(regions.leaves), entries=len(packed.words))
        return ClassTree(packed.padded(ENTRIES * size), padded(arrays["probs"], size))

    def weights(self, skeleton: Arrays) -> Arrays:
        return {"probs": np.asarray(self.table)[: (skeleton["cells"] == LEAF).sum()]}

    @property
    def params(self) -> dict[str, Array]:
        return {"probs": to_logits(self.table)}

    def with_params(self, params: dict[str, Array]) -> "ClassTree":
        return replace(self, table=to_shares(params["probs"]))

    def probs(self, point: Point) -> Annotated[Array, "levels"]:
        return take(self.table, self.jumps.descend(point.codes, len(point.unit)))

    def prob(self, point: Point) -> Array:
        return take(self.table, (self.jumps.descend(point.codes, len(point.unit)), point.codes[-1]))
