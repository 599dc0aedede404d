"""The one grower. It takes every open node of many trees down a layer at a time, then prunes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from jdentree.tables.row_weights import effective_scale
from jdentree.trees.boxes import LEAF, Split
from jdentree.trees.forest import Forest, Nodes
from jdentree.trees.likelihood import Likelihood
from jdentree.trees.rows import BoxedRows

Judge = Callable[[BoxedRows, BoxedRows], Annotated[np.ndarray, "boxes"]]
"""Fits whatever ends a branch in each box, and returns the log-likelihood of the box's held-out rows."""

_BRANCHES_PER_ROW = 4  # a discrete split with more children than this per row is not tried
_CHANCE_NATS, _CHANCE_PER_ROW = 3.0, 0.001  # what the best pruning of a tree on noise seldom gains


@dataclass(frozen=True)
class Grower:
    likelihood: Likelihood
    axes: Sequence[int]  # those that may be split
    judge_stump: Judge
    judge_leaf: Judge
    min_rows: int
    stump_holdout: float
    prune_holdout: float
    prune_margin: float
    beats_chance: bool  # whether a whole tree must also gain more than one on noise would

    def grow(self, rows: BoxedRows) -> Forest:
        """Splits until rows run short, with or without gain, and keeps what the pruning holdout favours."""
        train, held = rows.hold_out(self.prune_holdout)
        splits: list[Split] = []
        as_leaf, of_branch = [], []
        while len(train.boxes):
            mass, squares = held.tally
            # Nothing under a node without held-out rows could survive pruning.
            train = train.where(mass > 0)
            split = Split(train.boxes, rows.hosts.agreed(self._best_axes(train, len(splits))))
            as_leaf.append(self.judge_leaf(train, held))
            margin = self.prune_margin / (unit := effective_scale(mass, squares))
            if self.beats_chance and not splits:
                whole = (train.boxes.centre == rows.space.roots.centre[train.boxes.tree]).all(axis=1)
                margin += whole * (_CHANCE_NATS / unit + _CHANCE_PER_ROW * mass)
            train, held = train.route(split), held.route(split)
            of_branch.append(self.likelihood.of_branches(split, train, held) - margin)
            splits.append(split)
        forest = Forest.of(splits)
        return forest.without(
            rows.hosts.agreed(_cuts(forest, np.concatenate(as_leaf), np.concatenate(of_branch)))
        )

    def _best_axes(self, rows: BoxedRows, layer: int) -> Annotated[np.ndarray, "boxes"]:
        """Scores every stump of every box in one batch."""
        space, boxes, count = rows.space, rows.boxes, rows.counts[:, None]
        allowed = space.can_split(boxes) & np.isin(np.arange(space.layout.axes), self.axes)
        allowed &= (count >= self.min_rows) & (space.levels[boxes.tree] <= _BRANCHES_PER_ROW * count)
        merit = np.where(allowed, 0.0, -np.inf)
        contested = allowed & (allowed.sum(axis=1, keepdims=True) > 1)
        if contested.any():
            box, axis = np.nonzero(contested)
            stumps = Split(boxes[box], axis)
            train, held = (
                part.copied(box).route(stumps) for part in rows.hold_out(self.stump_holdout, phase=layer)
            )
            leaves = np.bincount(stumps.parent, self.judge_stump(train, held), len(box))
            merit[box, axis] = leaves + self.likelihood.of_branches(stumps, train, held)
        return np.where(allowed.any(axis=1), merit.argmax(axis=1), LEAF)


def _cuts(forest: Forest, as_leaf: np.ndarray, of_branch: np.ndarray) -> Nodes:
    """The nodes that do better as leaves than with the best pruning of what is under them."""
    best, cut = as_leaf.astype(np.float64), np.zeros(len(forest), bool)
    for nodes, below, starts in forest.upward():
        as_branch = of_branch[nodes] + np.add.reduceat(best[below], starts)
        cut[nodes] = as_branch <= best[nodes]
        best[nodes] = np.where(cut[nodes], best[nodes], as_branch)
    return cut
