"""One column's fitted tree, ready both to score and to save."""

from collections.abc import Sequence

import numpy as np
from jax import Array

from jdentree.runtime.arrays import Arrays
from jdentree.runtime.pytree import Static, pytree
from jdentree.scoring.scorer import TreeScorer
from jdentree.scoring.single_leaf import ClassTree
from jdentree.tables.column import Column
from jdentree.trees.leaves.protocol import LeafFamily


@pytree
class TreeFactor:
    kind: Static[str]
    family: Static[LeafFamily]
    width: Static[int]  # at least the most pointers in a region, where weights are constant
    leaves: Static[int]
    scorer: TreeScorer
    skeleton: dict[str, Array]  # the integer arrays of the unpacked tree, which packing does not keep

    on_trend = False

    def unpack(self, target: Column, parents: Sequence[Column]) -> Arrays:
        skeleton = {name: np.asarray(array) for name, array in self.skeleton.items()}
        return skeleton | self.scorer.tree.weights(skeleton)

    def describe(self) -> str:
        family = "multinomial" if isinstance(self.scorer.tree, ClassTree) else self.family.name
        return f"{self.kind}, {self.leaves:,} {family} {'leaf' if self.leaves == 1 else 'leaves'}"
