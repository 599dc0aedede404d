"""Conditionalized joint trees: the exact form of section 2.4 of the paper.

An auxiliary tree over the parents lists the leaves to weigh, which saves the joint tree's walk.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from jdentree.factors.checks import check_pointers, pointer_shapes, read_regions
from jdentree.factors.joint import Joint
from jdentree.factors.settings import Settings
from jdentree.runtime.arrays import Arrays
from jdentree.runtime.validity import check_shapes
from jdentree.tables.column import Column
from jdentree.trees import auxiliary
from jdentree.trees.axes import Levels
from jdentree.trees.boxes import Layout
from jdentree.trees.exact import Lookup
from jdentree.trees.fitted import Fitted
from jdentree.trees.forest import Forest
from jdentree.trees.leaves.protocol import LeafFamily
from jdentree.trees.rows import BoxedRows
from jdentree.trees.sketch import Sketch


class Conditionalized(Joint):
    name = "conditionalized"
    finder = Lookup

    def unpack(self, learner: Settings, fitted: Fitted, placed: BoxedRows) -> Iterator[Arrays]:
        regions = auxiliary.build(fitted, placed, learner.cell_rows or 0, None, learner.max_pointers)
        for tree, arrays in enumerate(super().unpack(learner, fitted, placed)):
            yield arrays | regions.of_tree(tree, np.flatnonzero(fitted.leaves.tree == tree))[0]

    def check_tree(self, arrays: Arrays, layout: Layout, levels: Levels, family: LeafFamily) -> None:
        whole = pointer_shapes(arrays, read_regions(arrays, layout, levels))
        check_shapes({name: arrays[name] for name in whole}, {}, whole)
        super().check_tree({n: a for n, a in arrays.items() if n not in whole}, layout, levels, family)
        tree = Forest.from_axes(levels, arrays["nodes"])
        check_pointers(arrays, layout, tree.boxes.centre[tree.leaves])

    def sketch(self, arrays: Arrays, target: Column, parents: Sequence[Column]) -> Sketch:
        whole = super().sketch(arrays, target, parents)
        return whole._replace(
            splits=Forest.from_axes(whole.splits.boxes.levels[0], arrays["cells"]), masses=None
        )
