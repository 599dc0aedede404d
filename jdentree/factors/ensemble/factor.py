"""One column's ensemble, ready both to score and to save. docs/format.md lists its arrays."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from jdentree.factors.ensemble.blend import Bag, Readout
from jdentree.factors.ensemble.expert import BLOCK, Boosted, Expert, Perceptron
from jdentree.factors.ensemble.inputs import Inputs
from jdentree.factors.ensemble.mixture import Mixture
from jdentree.factors.ensemble.warp import Warp, pad
from jdentree.maps.box import UnitMap
from jdentree.runtime.arrays import Arrays, padded, room_for
from jdentree.runtime.pytree import Static, pytree
from jdentree.scoring.factor import TreeFactor
from jdentree.scoring.scorer import Axis, as_share
from jdentree.tables.column import Column, Continuous
from jdentree.trees.axes import arrange
from jdentree.trees.leaves.protocol import LeafFamily

_BY_FEATURE = ("first", "direct")


def _folder(arrays: Arrays, name: str) -> Arrays:
    return {key.removeprefix(f"{name}/"): a for key, a in arrays.items() if key.startswith(f"{name}/")}


def folders(arrays: Arrays, name: str) -> list[Arrays]:
    """The arrays under `name/0/`, `name/1/` and so on."""
    count = len({key.split("/")[0] for key in _folder(arrays, name)})
    return [_folder(arrays, f"{name}/{i}") for i in range(count)]


def filed(name: str, members: Sequence[Arrays]) -> Arrays:
    return {f"{name}/{i}/{key}": a for i, arrays in enumerate(members) for key, a in arrays.items()}


def embedding_room(inputs: Inputs) -> int:
    return room_for(inputs.codes, 128, 8)


def block_room(blocks: int) -> int:
    return room_for(blocks, 8)


def unpack_expert(expert: Expert, warp: Warp | None, real: np.ndarray, codes: int) -> Arrays:
    """Leaves out all padding: that of the features, of the embedding and of the trees."""
    perceptron, boosted = jax.tree.map(np.asarray, expert)
    arrays = perceptron._asdict() | {name: getattr(perceptron, name)[..., real] for name in _BY_FEATURE}
    arrays["embedding"] = perceptron.embedding[:codes]
    axis, cut, leaves = (a[: boosted.blocks].reshape(-1, *a.shape[2:]) for a in boosted[:3])
    arrays |= {"axis": (np.cumsum(real) - 1)[axis].astype(np.int32), "cut": cut, "leaves": leaves}
    return arrays | ({} if warp is None else jax.tree.map(np.asarray, warp._asdict()))


def _pack_expert(arrays: Arrays, real: np.ndarray, codes: int, blocks: int) -> Expert:
    perceptron = {name: arrays[name] for name in Perceptron._fields}
    perceptron["embedding"] = padded(arrays["embedding"], codes)
    for name in _BY_FEATURE:
        perceptron[name] = np.zeros((*arrays[name].shape[:-1], len(real)), np.float32)
        perceptron[name][..., real] = arrays[name]
    trees = np.flatnonzero(real).astype(np.int32)[arrays["axis"]], arrays["cut"], arrays["leaves"]
    boosted = [padded(a, blocks * BLOCK).reshape(blocks, BLOCK, *a.shape[1:]) for a in trees]
    return Expert(
        Perceptron._make(perceptron.values()), Boosted._make([*boosted, np.int32(len(trees[0]) // BLOCK)])
    )


def _stack(members: Sequence[Any]) -> Any:
    """Pytrees as one, whose arrays gain a first axis. Those of unlike lengths are padded."""

    def stack(*arrays: Any) -> np.ndarray:
        size = max(np.shape(array)[:1] for array in arrays)
        return np.stack([padded(np.asarray(array), *size) if size else array for array in arrays])

    return jax.tree.map(stack, *members)


def grid_of(column: Continuous) -> tuple[float, float]:
    """What sets a tree of the bag apart on one axis: the tails' shares of a box, or a bend and zero."""
    return (column.bend, 0.0) if column.scale else (column.unit.below, column.unit.above)


def on_grid(column: Continuous, first: float, second: float) -> Continuous:
    if column.scale:
        return replace(column, bend=first)
    return replace(column, unit=column.unit._replace(below=first, above=second))


def _on_grids(columns: Sequence[Column], grids: np.ndarray) -> list[Column]:
    """The columns as one tree of the bag sees them. `grids` has a row for each continuous one."""
    rows = iter(grids.tolist())
    return [on_grid(c, *next(rows)) if isinstance(c, Continuous) else c for c in columns]


def bag_of(
    arrays: Arrays, target: Column, parents: Sequence[Column]
) -> Iterator[tuple[Arrays, Column, list[Column]]]:
    """Each density tree's arrays, with its target and parents as it sees them."""
    for tree in folders(arrays, "trees"):
        *own, child = _on_grids([*(parents[j] for j in arrays["bag_parents"]), target], tree.pop("grids"))
        yield tree, child, own


@pytree
class EnsembleFactor:
    family: Static[LeafFamily]
    width: Static[int]
    leaves: Static[int]
    experts: Static[int]
    boosted: Static[int]
    scorer: Mixture
    skeletons: tuple[dict[str, Array], ...]

    kind = "ensemble"
    on_trend = False

    @staticmethod
    def pack(
        arrays: Arrays, trees: Sequence[TreeFactor], uniform: float, target: Column, parents: Sequence[Column]
    ) -> "EnsembleFactor":
        """`trees` are the packed bag, and `parents` are in the order of `parent_axes`."""
        inputs, experts = Inputs.of(parents, arrays["shapes"]), folders(arrays, "experts")
        rounds, weights = [len(expert["axis"]) for expert in experts], arrays["weights"]
        members = experts + experts[:1] * (room_for(len(experts), 3) - len(experts))
        room = inputs.real, embedding_room(inputs), block_room(max(rounds) // BLOCK)
        warps, unit = None, UnitMap(0, 1, 0, 0)
        if isinstance(target, Continuous):
            warps, unit = (
                _stack([Warp._make(map(e.get, Warp._fields)) for e in members]),
                unit if target.scale else target.unit,
            )
        shares = padded(weights[: len(experts)], len(members))
        readout = Readout._make([warps, shares, np.array(unit, np.float32), as_share(uniform)])
        bag = Bag._make([_stack([tree.scorer for tree in trees]), weights[len(experts) :]])
        stacked, places = (
            _stack([_pack_expert(expert, *room) for expert in members]),
            tuple(arrays["bag_parents"].tolist()),
        )
        scorer = jax.device_put(Mixture(inputs, stacked, readout, bag, places))
        sizes = (
            max(tree.width for tree in trees),
            sum(tree.leaves for tree in trees),
            len(experts),
            sum(rounds),
        )
        return EnsembleFactor(trees[0].family, *sizes, scorer, tuple(tree.skeleton for tree in trees))

    def unpack(self, target: Column, parents: Sequence[Column]) -> Arrays:
        scorer = jax.tree.map(np.asarray, self.scorer)
        real, codes = scorer.inputs.real, scorer.inputs.codes
        members = (_member((scorer.experts, scorer.readout.warps), i) for i in range(self.experts))
        continuous = arrange(target, [parents[j] for j in scorer.bag_parents])[0].continuous
        trees = []
        for i, skeleton in enumerate(jax.tree.map(np.asarray, self.skeletons)):
            tree = _member(scorer.bag.trees, i)
            axes = Axis(*tree.axes[:continuous].T)
            grids = np.c_[axes.bend, 0 * axes.bend] if tree.scaled else np.c_[axes.below, axes.above]
            trees.append(skeleton | tree.tree.weights(skeleton) | {"grids": grids})
        return {
            "shapes": scorer.inputs.shapes[real[: len(scorer.inputs.shapes)]],
            "bag_parents": np.array(scorer.bag_parents, np.int32),
            "weights": np.concatenate([scorer.readout.weights[: self.experts], scorer.bag.weights]),
            **filed("experts", [unpack_expert(expert, warp, real, codes) for expert, warp in members]),
            **filed("trees", trees),
        }

    def describe(self) -> str:
        experts = f"{self.experts} expert{'s' * (self.experts > 1)} with {self.boosted} boosted trees"
        count = len(self.skeletons)
        return f"ensemble, {count} density tree{'s' * (count > 1)} of {self.leaves:,} leaves, {experts}"


def _member(stacked: Any, index: int) -> Any:
    return jax.tree.map(lambda array: array[index], stacked)


def from_version_1(arrays: Arrays) -> Arrays:
    """Its warps had fewer knots, no feature came from a place, and a grid was called "tails"."""
    found = {name.replace("/tails", "/grids"): array for name, array in arrays.items()}
    for name in [name.removesuffix("knots") for name in arrays if name.endswith("/knots")]:
        warp = pad(arrays[f"{name}knots"], arrays[f"{name}heights"])
        found |= {name + field: np.asarray(array) for field, array in warp._asdict().items()}
    return found | {"shapes": np.pad(arrays["shapes"], ((0, 0), (0, 1)))}
