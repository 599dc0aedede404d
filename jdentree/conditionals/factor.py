"""One column's fitted tree, ready both to score and to save."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jdentree.columns.column import Column, Discrete
from jdentree.columns.cube import input_levels
from jdentree.columns.unit import TAIL_POWER
from jdentree.conditionals.blocks import FARTHEST, on_host
from jdentree.conditionals.cells import CellTree, ClassTree
from jdentree.conditionals.exact import ExactTree, round_width
from jdentree.conditionals.kernels import Scorer
from jdentree.conditionals.pytree import Static, pytree
from jdentree.conditionals.unpacked import Arrays
from jdentree.leaves.protocol import LeafFamily
from jdentree.trees.boxes import LEAF, Layout


def parent_axes(columns: Sequence[Column], parents: Sequence[int]) -> list[int]:
    """The parents in the order of a tree's axes: continuous ones first."""
    return sorted(parents, key=lambda j: isinstance(columns[j], Discrete))


def arrange(target: Column, parents: Sequence[Column]) -> tuple[Layout, list[Column], np.ndarray]:
    """A tree's layout, the column on each of its axes, and the number of levels on each."""
    axes = [parents[j] for j in parent_axes(parents, range(len(parents)))]
    levels, is_discrete = [input_levels(column) for column in axes], isinstance(target, Discrete)
    discrete = np.count_nonzero(levels) + is_discrete
    layout = Layout(len(axes) + 1 - int(discrete), int(discrete), is_discrete)
    axes.insert(layout.target, target)
    levels.insert(layout.target, len(target.levels) if isinstance(target, Discrete) else 0)
    return layout, axes, np.array(levels, np.int64)


def far_correction(values: Any) -> np.ndarray | None:
    """What the tail loses between the farthest value that kernels take and a float64 beyond it."""
    host = on_host(values)
    if host is None or host.dtype.itemsize <= 4 or not (np.abs(host) > FARTHEST).any():
        return None
    beyond = np.fmax(np.abs(host) / FARTHEST, 1)
    return (-(TAIL_POWER + 1) * np.log(beyond)).astype(np.float32)


@pytree
class TreeFactor:
    kind: Static[str]
    family: Static[LeafFamily]
    width: Static[int]
    leaves: Static[int]
    scorer: Scorer
    skeleton: dict[str, Array]  # the integer arrays of the unpacked tree, which packing does not keep

    @staticmethod
    def pack(
        arrays: Arrays,
        kind: str,
        family: LeafFamily,
        uniform: float,
        target: Column,
        parents: Sequence[Column],
    ) -> "TreeFactor":
        layout, axes, levels = arrange(target, parents)
        packer = ExactTree if "nodes" in arrays else ClassTree if layout.discrete_target else CellTree
        scorer = Scorer.of(layout, packer.pack(arrays, layout, levels, family), axes, uniform)
        skeleton = {name: array for name, array in arrays.items() if array.dtype.kind == "i"}
        width = round_width(arrays["sizes"].max()) if packer is CellTree else 0
        leaves = len(arrays["params"]) if "params" in arrays else int((arrays["cells"] == LEAF).sum())
        return TreeFactor(kind, family, width, leaves, scorer, jax.device_put(skeleton))

    def unpack(self, target: Column, parents: Sequence[Column]) -> Arrays:
        skeleton = {name: np.asarray(array) for name, array in self.skeleton.items()}
        return skeleton | self.scorer.tree.weights(skeleton)

    def describe(self) -> str:
        family = "multinomial" if isinstance(self.scorer.tree, ClassTree) else self.family.name
        return f"{self.kind}, {self.leaves:,} {family} {'leaf' if self.leaves == 1 else 'leaves'}"
