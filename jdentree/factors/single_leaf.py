"""The kinds whose weights are constant in each region of the parents, so that a score reads one leaf."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from jaxtyping import Float, Int

from jdentree.factors.checks import check_params, check_pointers, pointer_shapes, read_regions
from jdentree.factors.kind import SHARES, Constraint
from jdentree.factors.settings import Settings
from jdentree.factors.tree import MANY_LEVELS, AnyTree, TreeKind
from jdentree.maps.box import BITS
from jdentree.runtime.arrays import Arrays, Tensors, run_places, starts_of
from jdentree.runtime.validity import check_shapes, check_sums, require
from jdentree.tables.column import Column
from jdentree.trees import auxiliary
from jdentree.trees.auxiliary import Auxiliary
from jdentree.trees.axes import Levels, arrange
from jdentree.trees.backoff import backed_off
from jdentree.trees.boxes import WHOLE, Layout
from jdentree.trees.fitted import Fitted
from jdentree.trees.forest import Forest
from jdentree.trees.leaves.em import start_params
from jdentree.trees.leaves.protocol import LeafFamily
from jdentree.trees.leaves.simplex import to_logits, to_shares_within
from jdentree.trees.regions import ClassTree, RegionTree
from jdentree.trees.rows import BoxedRows
from jdentree.trees.sketch import Sketch

_ALPHA_ROWS = 64  # regions are split until their leaves' weights hardly vary, so a few rows tell them


def _class_probs(
    fitted: Fitted,
    levels: int,
    sizes: Int[np.ndarray, " regions"],
    leaf: Int[np.ndarray, " pointers"],
    alpha: Float[np.ndarray, " pointers"],
) -> Float[np.ndarray, "regions levels"]:
    """Each region points either to one leaf with a multinomial, or to one leaf for each label."""
    target = fitted.likelihood.space.layout.target
    region, label = np.repeat(np.arange(len(sizes)), sizes), fitted.leaves.centre[leaf, target]
    probs, whole = np.zeros((len(sizes), levels)), label == WHOLE
    probs[region[~whole], label[~whole]] = alpha[~whole]
    if whole.any():
        distinct, place = np.unique(leaf[whole], return_inverse=True)
        probs[region[whole]] = fitted.frequencies(distinct, target)[place]
    return probs


def _counted_probs(
    placed: BoxedRows, tree: int, cells: Int[np.ndarray, " nodes"]
) -> Float[np.ndarray, "regions levels"]:
    """The labels' shares in each region of one tree, smoothed towards those of the regions above it."""
    space, regions = placed.space, Forest.from_axes(placed.space.levels[tree], cells)
    row, owner = placed.share(0, placed.boxes.tree == tree).rows.fetched()
    points, levels = space.coordinates(owner, row), space.levels[tree, space.layout.target]
    cell, weights = regions.leaf_of(points) * levels + points[:, -1], space.points.weights_of(row)
    sums = (placed.hosts.bincount(cell, weights**power, len(regions.leaves) * levels) for power in (1, 2))
    return backed_off(regions, *(by_cell.reshape(-1, levels) for by_cell in sums))


class SingleLeafKind(TreeKind):
    def regions(self, learner: Settings, fitted: Fitted, placed: BoxedRows) -> Auxiliary:
        """A tree that splits on the parents first has its regions already."""
        return auxiliary.build(fitted, placed, 0, None, None)

    def unpack(self, learner: Settings, fitted: Fitted, placed: BoxedRows) -> Iterator[Arrays]:
        space, regions = fitted.likelihood.space, self.regions(learner, fitted, placed)
        layout = space.layout
        most_rows = np.inf if learner.paper or learner.cell_gain is None else _ALPHA_ROWS
        alpha = auxiliary.alphas(fitted, regions, placed, learner.alpha == "posterior", most_rows)
        for tree in fitted.forest.roots:
            leaves = np.flatnonzero(fitted.leaves.tree == tree)
            arrays, mask = regions.of_tree(tree, leaves)
            if layout.discrete_target:
                levels = space.levels[tree, layout.target]
                if learner.paper or (layout.continuous and levels <= MANY_LEVELS):
                    probs = _class_probs(fitted, levels, arrays["sizes"], regions.leaf[mask], alpha[mask])
                else:
                    probs = _counted_probs(placed, tree, arrays["cells"])
                yield {"cells": arrays["cells"], "probs": probs}
            else:
                centre = fitted.leaves.centre[leaves, : layout.continuous]
                yield arrays | {"params": fitted.params[leaves], "alpha": alpha[mask], "centre": centre}

    def pack_tree(self, arrays: Tensors, layout: Layout, levels: Levels, family: LeafFamily) -> AnyTree:
        if layout.discrete_target:
            return ClassTree.of(arrays, levels)
        return RegionTree.of(arrays, layout, levels, family)

    def constraints(self, arrays: Tensors, family: LeafFamily) -> dict[str, Constraint]:
        if "probs" in arrays:
            return {"probs": SHARES}
        alpha = Constraint(to_logits, partial(to_shares_within, sizes=arrays["sizes"]))
        return {"alpha": alpha, **super().constraints(arrays, family)}

    def check_tree(self, arrays: Arrays, layout: Layout, levels: Levels, family: LeafFamily) -> None:
        regions = read_regions(arrays, layout, levels)
        if layout.discrete_target:
            check_shapes(arrays, {"probs": (len(regions.leaves), levels[-1])}, {"cells": (len(regions),)})
            check_sums(arrays["probs"], arrays["probs"].sum(axis=1), "probs")
            return
        leaves, centre, whole = len(arrays["params"]), arrays["centre"], pointer_shapes(arrays, regions)
        shapes = {"params": (leaves, len(start_params(family, layout.continuous))), "alpha": whole["leaf"]}
        check_shapes(arrays, shapes, whole | {"centre": (leaves, layout.continuous)})
        check_params(arrays["params"], family, layout.continuous)
        require(centre.min() > 0 and centre.max() < 2**BITS, "a leaf lies outside the unit cube")
        check_pointers(arrays, layout, centre)
        check_sums(arrays["alpha"], np.add.reduceat(arrays["alpha"], starts_of(arrays["sizes"])), "alpha")

    def sketch(self, arrays: Arrays, target: Column, parents: Sequence[Column]) -> Sketch:
        layout, axes, levels = arrange(target, parents)
        splits = Forest.from_axes(levels, arrays["cells"])
        boxes = regions = splits.boxes.centre[splits.leaves]
        if not layout.discrete_target:  # from the regions to the leaves that they point to
            regions = regions[run_places(arrays["sizes"])[0]]
            boxes = np.column_stack([arrays["centre"][arrays["leaf"]], regions[:, layout.continuous :]])
        return Sketch(axes, layout.target, splits, None, boxes, regions)
