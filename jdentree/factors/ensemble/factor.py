"""One column's ensemble: its arrays, which docs/format.md lists, and the form of them that is scored."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Float

from jdentree.factors.ensemble.expert import BLOCK, Boosted, Expert, Head, Perceptron
from jdentree.factors.ensemble.inputs import Inputs
from jdentree.factors.ensemble.mixture import MixedLabels, MixedNumbers
from jdentree.factors.ensemble.warp import Warp
from jdentree.factors.number_tree import target_map
from jdentree.factors.protocol import Packed
from jdentree.factors.tree import PackedTree
from jdentree.factors.tree_axes import Grid, grids_of
from jdentree.maps.parents import Parents, source_of
from jdentree.maps.views import PLACE
from jdentree.runtime.arrays import (
    Arrays,
    Numbers,
    Tensors,
    folder,
    library,
    padded,
    readable,
    room_for,
    take,
)
from jdentree.runtime.loops import each, either
from jdentree.runtime.pytree import pytree
from jdentree.runtime.shapes import PerColumn
from jdentree.runtime.stacks import Maybe, side_by_side, stack
from jdentree.tables.column import Column, Continuous, Discrete

T = TypeVar("T")

_BY_FEATURE = "first", "direct"  # a perceptron's arrays that end in an axis of features
_BY_OUTPUT = "last", "bias"  # and those that begin with one of outputs


def folders(arrays: Mapping[str, T], name: str) -> list[dict[str, T]]:
    """The arrays under `name/0/`, `name/1/` and so on."""
    count = len({key.split("/")[0] for key in folder(arrays, name)})
    return [folder(arrays, f"{name}/{i}") for i in range(count)]


def filed(name: str, members: Sequence[Mapping[str, T]]) -> dict[str, T]:
    """The inverse of `folders`."""
    return {f"{name}/{i}/{key}": a for i, arrays in enumerate(members) for key, a in arrays.items()}


def block_room(blocks: int) -> int:
    """The blocks of boosted trees that so many are padded to."""
    return room_for(blocks, 8)


def unpack_perceptron(perceptron: Perceptron, inputs: Inputs, levels: int) -> Arrays:
    """As a file holds it: without the padding of the features, of the embedding and of any `levels`."""
    arrays = jax.tree.map(np.asarray, perceptron._asdict())
    arrays["embedding"] = arrays["embedding"][: inputs.codes]
    arrays |= {name: arrays[name][: levels or None] for name in _BY_OUTPUT}
    return arrays | {name: arrays[name][..., inputs.real] for name in _BY_FEATURE}


def pack_perceptron(arrays: Tensors, inputs: Inputs) -> Perceptron:
    """From the arrays of a file, padded as the `inputs` are."""
    found, real = {name: arrays[name] for name in Perceptron._fields}, inputs.real
    column = np.where(real, real.cumsum() - 1, real.sum())
    found["embedding"] = padded(arrays["embedding"], inputs.embedding_room)
    found |= {name: take(padded(arrays[name].T, real.sum() + 1), column).T for name in _BY_FEATURE}
    return Perceptron(**found)


def unpack_expert(expert: Expert, warp: Warp | None, inputs: Inputs, levels: int) -> Arrays:
    """As a file holds it, without any padding."""
    axis, cut, leaves = (a[: expert.boosted.blocks].reshape(-1, *a.shape[2:]) for a in expert.boosted[:3])
    axis = (np.cumsum(inputs.real) - 1)[axis].astype(np.int32)
    trees = {"axis": axis, "cut": cut, "leaves": leaves[..., : levels or None]}
    return unpack_perceptron(expert.perceptron, inputs, levels) | trees | (warp._asdict() if warp else {})


def _pack_expert(arrays: Tensors, inputs: Inputs) -> Expert:
    """From the arrays of a file."""
    axis = np.flatnonzero(inputs.real).astype(np.int32)[arrays["axis"]]
    blocks = len(axis) // BLOCK
    axis, cut, leaves = (
        padded(a, block_room(blocks) * BLOCK).reshape(-1, BLOCK, *a.shape[1:])
        for a in (axis, arrays["cut"], arrays["leaves"])
    )
    return Expert(pack_perceptron(arrays, inputs), Boosted(axis, cut, leaves, np.int32(blocks)))


def grid_of(column: Continuous) -> tuple[float, float]:
    """What sets a tree of the bag apart on one axis: the tails' shares of a box, or a bend and zero."""
    return (column.bend, 0.0) if column.scale else (column.unit.below, column.unit.above)


def on_grid(column: Continuous, first: float, second: float) -> Continuous:
    """The column with another `grid_of`."""
    if column.scale:
        return replace(column, bend=first)
    return replace(column, unit=column.unit._replace(below=first, above=second))


def _on_grids(columns: Sequence[Column], grids: Float[np.ndarray, "continuous 2"]) -> list[Column]:
    """The columns as one tree of the bag sees them. `grids` has a row for each continuous one."""
    rows = iter(grids.tolist())
    return [on_grid(c, *next(rows)) if isinstance(c, Continuous) else c for c in columns]


def bag_of(
    arrays: Tensors, target: Column, parents: Sequence[Column]
) -> Iterator[tuple[dict[str, Numbers], Column, list[Column]]]:
    """Each density tree's arrays, with its target and parents as it sees them."""
    for tree in folders(arrays, "trees"):
        *axes, child = _on_grids([*(parents[j] for j in arrays["bag_parents"]), target], tree.pop("grids"))
        yield tree, child, axes


@pytree
class PackedEnsemble(Packed):
    inputs: Inputs
    experts: Expert  # a stack
    weights: Float[Numbers, "*members experts"]  # those of none are padding, and a CPU never evaluates them
    warps: Warp | None  # None for a discrete target
    bag: PackedTree  # a stack
    bag_weights: Float[Numbers, "*members trees"]
    grid: Grid  # of a continuous target, as the experts see it
    levels: PerColumn  # of a discrete one

    whole = True

    @staticmethod
    def of(
        arrays: Tensors, bag: Sequence[PackedTree], target: Column, parents: Sequence[Column]
    ) -> "PackedEnsemble":
        inputs, experts = Inputs.of(parents, arrays["shapes"]), folders(arrays, "experts")
        packed = stack([_pack_expert(expert, inputs) for expert in experts])
        warps = None
        if isinstance(target, Continuous):
            warps = stack([Warp(expert["knots"], expert["heights"]) for expert in experts])
        grid = grids_of([target], 1)
        levels = np.float32(len(target.levels) if isinstance(target, Discrete) else 0)
        weights, bag_weights = arrays["weights"][: len(experts)], arrays["weights"][len(experts) :]
        return PackedEnsemble(inputs, packed, weights, warps, side_by_side(bag), bag_weights, grid, levels)

    @property
    def sources(self) -> list[int]:
        return [*self.bag.sources, *source_of(self.inputs.number[self.inputs.by_place > 0], PLACE)]

    @property
    def key(self) -> Hashable:
        sizes = self.inputs.number, self.inputs.label, self.experts.perceptron.bias[0], self.bag_weights
        return self.bag.key, *map(len, sizes)

    @property
    def row_bytes(self) -> int:
        *_, experts, outputs, hidden = self.experts.perceptron.last.shape
        numbers = (experts + 6) * outputs + 4 * hidden + 4 * self.experts.perceptron.direct.shape[-1]
        return 4 * numbers + self.bag_weights.shape[-1] * self.bag.row_bytes

    @property
    def rough(self) -> "PackedEnsemble":
        """The weightiest expert stands in for all."""
        weights = readable(self.weights)
        heaviest = np.arange(weights.shape[1])[None] == weights.argmax(axis=1)[:, None]
        return replace(self, weights=heaviest * weights.sum(axis=1, keepdims=True))

    def given(self, parents: Parents, scale: Any) -> MixedLabels | MixedNumbers:
        features, row = self.inputs.features(parents), parents.sheet[0]
        blank = library(row).zeros_like(row, shape=(self.experts.perceptron.bias.shape[1], *row.shape))

        def head(expert: tuple[Expert, PerColumn]) -> Head:
            return either(expert[1] > 0, lambda: expert[0].head(features), lambda: blank)

        heads = each(head, (self.experts, self.weights))
        bag: Any = self.bag.given(parents, scale)
        members, uniform = (heads, self.weights, bag, self.bag_weights), self.bag.uniform[0]
        if self.warps is None:
            return MixedLabels(*members, self.levels, uniform)
        return MixedNumbers(*members, self.warps, target_map(self.grid, scale, Maybe()), uniform)
