"""The one grower. It takes every open node of many trees down a level at a time, then prunes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Shaped

from jdentree.trees.boxes import LEAF, Split
from jdentree.trees.forest import Forest, Nodes
from jdentree.trees.likelihood import Likelihood
from jdentree.trees.rows import PRUNING_DRAW, STUMP_DRAWS, BoxedRows, ByBox

ByAxis = Shaped[np.ndarray, "boxes axes"]
Judge = Callable[[BoxedRows, BoxedRows], Float[np.ndarray, " boxes"]]
"""Fits whatever ends a branch in each box, and returns the log-likelihood of the box's held-out rows.

That is a weighted sum, which a box's `tally.unit` turns into nats.
"""

_BRANCHES_PER_ROW = 4  # a discrete split with more children than this per row is not tried
_CHANCE_NATS, _CHANCE_PER_ROW = 3.0, 0.001  # what the best pruning of a tree on noise seldom gains

# A split is barren if it gains less than this on the held-out rows. A small node is given up after so many
# barren splits in a row, since pruning would remove nearly all that could grow on it.
_PROMISING_NATS, _PATIENCE = 1.0, 3
_SMALL_ROWS, _SMALL_SHARE = 256, 2**-8  # a small node has fewer rows, and a smaller share of its tree's

# Where no stump stands out, the widest axis is the likeliest to hide a fine pattern. A stump loses so many
# nats for each halving that its axis has had, and as many again for each barren split just above it.
_HALVING_NATS = 0.25


@dataclass(frozen=True)
class Grower:
    likelihood: Likelihood
    axes: Sequence[int]  # those that may be split
    judge_stump: Judge
    judge_leaf: Judge
    stump_rows: int | None  # about how many each leaf of a stump is fitted to; None for all
    min_rows: int
    stump_holdout: float
    prune_holdout: float
    prune_margin: float
    paper: bool  # whether every branch grows until its rows run short, and a tree need not beat chance

    def grow(self, rows: BoxedRows, draw: int = PRUNING_DRAW) -> Forest:
        """Splits with or without gain, and keeps what the pruning holdout favours.

        Its holdouts and samples are the draws of rows from number `draw` on.
        """
        train, held = rows.hold_out(self.prune_holdout, draw)
        splits: list[Split] = []
        as_leaf, of_branch = [self.judge_leaf(train, held)], []
        small = np.minimum(train.tally.rows * _SMALL_SHARE, _SMALL_ROWS) * (not self.paper)
        barren = np.zeros(len(train.boxes))  # how many of the last splits above each box were
        while len(train.boxes):
            given_up = rows.hosts.agreed((barren >= _PATIENCE) & (train.tally.rows < small))
            # Nothing under a node without held-out rows could survive pruning.
            allowed = self._allowed(train) & (~given_up & (held.tally.rows > 0))[:, None]
            split = Split(
                train.boxes, self._best_axes(train, allowed, barren, draw + STUMP_DRAWS + 2 * len(splits))
            )
            margin, unit = self._margins(held, at_roots=not splits), held.tally.unit
            splits.append(split)

            train, held = train.route(split), held.route(split)
            of_branch.append(self.likelihood.of_branches(split, train, held) - margin)
            as_leaf.append(self.judge_leaf(train, held) if len(train.boxes) else np.zeros(0))
            gain = of_branch[-1] + np.bincount(split.parent, as_leaf[-1], len(margin)) - as_leaf[-2]
            barren = np.where(gain * unit > _PROMISING_NATS, 0, barren + 1)[split.parent]
            small = small[split.parent]
        forest = Forest.of(splits)
        cuts = _cuts(forest, np.concatenate(as_leaf), np.concatenate(of_branch))
        return forest.without(rows.hosts.agreed(cuts))

    def _margins(self, held: BoxedRows, at_roots: bool) -> ByBox:
        """What a split of each box must gain on its held-out rows. That of a whole tree must beat chance."""
        margin, boxes = self.prune_margin / held.tally.unit, held.boxes
        if self.paper or not at_roots:
            return margin
        whole = (boxes.centre == held.space.roots.centre[boxes.tree]).all(axis=1)
        return margin + whole * (_CHANCE_NATS / held.tally.unit + _CHANCE_PER_ROW * held.tally.mass)

    def _allowed(self, rows: BoxedRows) -> ByAxis:
        """The axes on which each box may be split, and has the rows for it."""
        space, count = rows.space, rows.tally.rows[:, None]
        offered = space.can_split(rows.boxes) & np.isin(np.arange(space.layout.axes), self.axes)
        return (
            offered & (count >= self.min_rows) & (space.levels[rows.boxes.tree] <= _BRANCHES_PER_ROW * count)
        )

    def _best_axes(self, rows: BoxedRows, allowed: ByAxis, barren: ByBox, draw: int) -> ByBox:
        """The axis of each box's best stump, or LEAF if none is allowed."""
        merit = np.where(allowed, 0.0, -np.inf)
        contested = allowed & (allowed.sum(axis=1, keepdims=True) > 1)
        if contested.any():
            merit += self._stumps(rows, contested, draw) * rows.tally.unit[:, None]
        if not self.paper:
            merit += _HALVING_NATS * (1 + barren[:, None]) * np.log2(rows.boxes.widths)
        return rows.hosts.agreed(np.where(allowed.any(axis=1), merit.argmax(axis=1), LEAF))

    def _stumps(self, rows: BoxedRows, wanted: ByAxis, draw: int) -> ByAxis:
        """The held-out log-likelihood of the stumps that are wanted, all in one batch."""
        axes = wanted.shape[1]
        branches = (wanted * np.maximum(rows.space.levels[rows.boxes.tree], 2)).max(axis=1)
        if self.stump_rows:
            rows = rows.sample(branches * self.stump_rows / (1 - self.stump_holdout), draw)
        train, held = (part.copied(axes) for part in rows.hold_out(self.stump_holdout, draw + 1))
        stumps = Split(train.boxes, np.where(wanted, np.arange(axes), LEAF).ravel())
        train, held = train.route(stumps), held.route(stumps)
        leaves = np.bincount(stumps.parent, self.judge_stump(train, held), wanted.size)
        return (leaves + self.likelihood.of_branches(stumps, train, held)).reshape(-1, axes)


def _cuts(forest: Forest, as_leaf: np.ndarray, of_branch: np.ndarray) -> Nodes:
    """The nodes that do better as leaves than with the best pruning of what is under them."""
    best, cut = as_leaf.astype(np.float64), np.zeros(len(forest), bool)
    for nodes, below, starts in forest.upward():
        as_branch = of_branch[nodes] + np.add.reduceat(best[below], starts)
        cut[nodes] = as_branch <= best[nodes]
        best[nodes] = np.where(cut[nodes], best[nodes], as_branch)
    return cut
