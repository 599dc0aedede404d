"""A fitted tree as plain arrays: what growing emits, what files hold and what scorers are packed from.

docs/format.md lists the arrays.
"""

from collections.abc import Iterator

import numpy as np

from jdentree.conditionals.learner import Learner
from jdentree.trees import auxiliary
from jdentree.trees.boxes import WHOLE, Members
from jdentree.trees.fitted import Fitted

Arrays = dict[str, np.ndarray]

_CELL_ROWS = 8


def _class_probs(
    fitted: Fitted, levels: int, sizes: np.ndarray, leaf: np.ndarray, alpha: np.ndarray
) -> np.ndarray:
    """A cell points either to one leaf with a multinomial, or to one leaf for each label."""
    target = fitted.likelihood.space.layout.target
    cell, label = np.repeat(np.arange(len(sizes)), sizes), fitted.leaves.centre[leaf, target]
    probs, whole = np.zeros((len(sizes), levels)), label == WHOLE
    probs[cell[~whole], label[~whole]] = alpha[~whole]
    if whole.any():
        distinct, place = np.unique(leaf[whole], return_inverse=True)
        probs[cell[whole]] = fitted.frequencies(distinct, target)[place]
    return probs


def _refinement(learner: Learner) -> tuple[int, float | None, int | None]:
    if learner.kind == "approximate":
        rows = _CELL_ROWS if learner.cell_rows is None else learner.cell_rows
        return rows, learner.cell_gain, learner.max_pointers
    if learner.kind == "conditionalized":
        return learner.cell_rows or 0, None, learner.max_pointers
    return 0, None, None  # the other kinds split on the parents first, so their cells are given


def unpack(learner: Learner, fitted: Fitted, members: Members) -> Iterator[Arrays]:
    """The arrays of each tree of a batch."""
    space, exact = fitted.likelihood.space, learner.kind in ("joint", "conditionalized")
    layout = space.layout
    if learner.kind != "joint":
        cells = auxiliary.build(fitted, members, *_refinement(learner))
    if not exact:
        alpha = auxiliary.alphas(fitted, cells, members, learner.alpha == "posterior")
    for tree in fitted.forest.roots:
        leaves = np.flatnonzero(fitted.leaves.tree == tree)
        arrays = {"params": fitted.params[leaves]}
        if learner.kind != "joint":
            mine = cells.cells.boxes.tree[cells.cells.leaves] == tree
            leaf = cells.leaf[mine[cells.cell]]
            arrays["cells"] = cells.cells.axis[cells.cells.boxes.tree == tree]
            arrays |= {"sizes": cells.sizes[mine], "leaf": np.searchsorted(leaves, leaf)}
        if exact:
            arrays["nodes"] = fitted.forest.axis[fitted.forest.boxes.tree == tree]
            arrays["log_weight"] = fitted.log_weight[leaves]
            for axis in range(layout.continuous, layout.axes):
                arrays[f"frequencies{axis}"] = fitted.frequencies(leaves, axis)
        elif layout.discrete_target:
            levels = space.levels[tree, layout.target]
            probs = _class_probs(fitted, levels, arrays["sizes"], leaf, alpha[mine[cells.cell]])
            arrays = {"cells": arrays["cells"], "probs": probs}
        else:
            arrays["alpha"] = alpha[mine[cells.cell]]
            arrays["centre"] = fitted.leaves.centre[leaves, : layout.continuous]
        yield {name: a.astype(np.float32 if a.dtype.kind == "f" else np.int32) for name, a in arrays.items()}
