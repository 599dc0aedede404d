"""Joint trees that are used conditionally: section 2.3 of the paper.

They split on every axis, by the joint likelihood. A query walks to every leaf over the parents.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from jdentree.factors.checks import check_params
from jdentree.factors.kind import Constraint
from jdentree.factors.settings import Settings
from jdentree.factors.tree import TreeKind
from jdentree.runtime.arrays import Arrays, Tensors, clip
from jdentree.runtime.validity import Shapes, check_shapes, check_sums
from jdentree.tables.column import Column
from jdentree.trees.axes import Levels, arrange
from jdentree.trees.boxes import Layout
from jdentree.trees.exact import ExactTree, Lookup, Walk
from jdentree.trees.fitted import Fitted
from jdentree.trees.forest import Forest
from jdentree.trees.leaves.em import start_params
from jdentree.trees.leaves.protocol import LeafFamily
from jdentree.trees.leaves.simplex import to_logits, to_shares
from jdentree.trees.rows import BoxedRows
from jdentree.trees.sketch import Sketch


class Joint(TreeKind):
    name = "joint"
    joint = True
    finder: type[Walk | Lookup] = Walk

    def unpack(self, learner: Settings, fitted: Fitted, placed: BoxedRows) -> Iterator[Arrays]:
        layout, forest = fitted.likelihood.space.layout, fitted.forest
        for tree in forest.roots:
            leaves = np.flatnonzero(fitted.leaves.tree == tree)
            yield {
                "nodes": forest.axis[forest.boxes.tree == tree],
                "params": fitted.params[leaves],
                "log_weight": fitted.log_weight[leaves],
                **{
                    f"frequencies{a}": fitted.frequencies(leaves, a)
                    for a in range(layout.continuous, layout.axes)
                },
            }

    def pack_tree(self, arrays: Tensors, layout: Layout, levels: Levels, family: LeafFamily) -> ExactTree:
        return ExactTree.of(self.finder, arrays, layout, levels, family)

    def constraints(self, arrays: Tensors, family: LeafFamily) -> dict[str, Constraint]:
        """A label outside a leaf's box keeps its frequency of zero."""
        tables = {
            name: Constraint(to_logits, partial(to_shares, allowed=table > 0))
            for name, table in arrays.items()
            if name.startswith("frequencies")
        }
        masses = Constraint(lambda logs: logs, lambda logs: clip(logs, -1e30, 1e30))
        return {"log_weight": masses, **tables, **super().constraints(arrays, family)}

    def check_tree(self, arrays: Arrays, layout: Layout, levels: Levels, family: LeafFamily) -> None:
        tree = Forest.from_axes(levels, arrays["nodes"])
        leaves = len(tree.leaves)
        tables: Shapes = {
            f"frequencies{a}": (leaves, levels[a]) for a in range(layout.continuous, layout.axes)
        }
        shapes = {"params": (leaves, len(start_params(family, layout.continuous))), "log_weight": (leaves,)}
        check_shapes(arrays, shapes | tables, {"nodes": (len(tree),)})
        check_params(arrays["params"], family, layout.continuous)
        for name in tables:
            check_sums(arrays[name], arrays[name].sum(axis=1), name)

    def sketch(self, arrays: Arrays, target: Column, parents: Sequence[Column]) -> Sketch:
        layout, axes, levels = arrange(target, parents)
        tree = Forest.from_axes(levels, arrays["nodes"])
        boxes, mass = tree.boxes.centre[tree.leaves], np.zeros(len(tree))
        log_volume = np.log(tree.boxes[tree.leaves].widths[:, layout.parents]).sum(axis=1)
        log_mass = arrays["log_weight"] + log_volume
        mass[tree.leaves] = np.exp(log_mass - log_mass.max())
        return Sketch(axes, layout.target, tree, tree.sum_up(mass) / mass.sum(), boxes, boxes)
