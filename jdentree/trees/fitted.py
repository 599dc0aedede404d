"""Grown trees with their masses and leaves fitted to all rows, still on the host and in a batch."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

import numpy as np

from jdentree.columns.row_weights import worth
from jdentree.columns.unit import BITS
from jdentree.trees.boxes import LEAF, WHOLE, Boxes, Placed, Split, half_width
from jdentree.trees.forest import Forest, Nodes
from jdentree.trees.likelihood import Likelihood
from jdentree.trees.space import Space

PAIRS_AT_ONCE = 2**20  # bounds the memory that pairs of a row and a leaf take


def log_sum_by(group: np.ndarray, logs: np.ndarray, groups: int) -> np.ndarray:
    """log(sum(exp(logs))) within each group."""
    top = np.full(groups, -np.inf)
    np.maximum.at(top, group, logs)
    total = np.bincount(group, np.exp(logs - top[group]), groups)
    return top + np.log(np.maximum(total, 1))


def settle(space: Space, forest: Forest, placed: Placed) -> Placed:
    """Takes rows from the roots to their leaves, which are numbered as in `forest.leaves`."""
    settled = []
    for layer in forest.layers():
        split = Split(forest.boxes[np.arange(layer.start, layer.stop)], forest.axis[layer])
        here = placed.where((split.axis == LEAF)[placed.owner])
        settled.append(Placed(here.row, forest.leaf_number[layer][here.owner]))
        placed = space.route(split, placed)
    return Placed.join(settled)


@dataclass(frozen=True)
class Fitted:
    likelihood: Likelihood
    forest: Forest
    placed: Placed  # of the leaves
    log_mass: Nodes  # the product of the branch probabilities above a node, on the modelled axes
    params: Annotated[np.ndarray, "leaves params"]

    @staticmethod
    def of(likelihood: Likelihood, forest: Forest, placed: Placed) -> "Fitted":
        placed = settle(likelihood.space, forest, placed)
        in_nodes, parent = Placed(placed.row, forest.leaves[placed.owner]), forest.parent
        count, squares = map(forest.sum_up, likelihood.space.tally(in_nodes, len(forest)))
        arity, unit = np.maximum(forest.arity[parent], 1), worth(count, squares)[parent]
        branch = np.log(likelihood.smoothed(count * unit, count[parent] * unit, arity))
        branch *= likelihood.modelled[forest.axis[parent]]
        branch[forest.roots] = 0
        params = likelihood.fit(forest.boxes[forest.leaves], placed)
        return Fitted(likelihood, forest, placed, forest.sum_down(branch), params)

    @cached_property
    def leaves(self) -> Boxes:
        return self.forest.boxes[self.forest.leaves]

    @cached_property
    def _log_widths(self) -> Annotated[np.ndarray, "leaves axes"]:
        continuous = np.arange(self.likelihood.space.layout.axes) < self.likelihood.space.layout.continuous
        return np.log(np.where(continuous, half_width(self.leaves.centre) / 2 ** (BITS - 1), 1))

    @cached_property
    def log_weight(self) -> Annotated[np.ndarray, "leaves"]:
        """A leaf's mass, over its volume on the parents' axes if those are modelled."""
        volume = self._log_widths[:, self.likelihood.space.layout.parents].sum(axis=1)
        return self.log_mass[self.forest.leaves] - volume * self.likelihood.joint

    def frequencies(self, leaves: np.ndarray, axis: int) -> Annotated[np.ndarray, "leaves levels"]:
        """The multinomials over a discrete axis of some distinct leaves of one tree."""
        space = self.likelihood.space
        levels = space.levels[self.leaves.tree[leaves], axis].max(initial=0)
        place = np.full(len(self.leaves), -1)
        place[leaves] = np.arange(len(leaves))
        placed = self.placed.where(place[self.placed.owner] >= 0)
        cell = place[placed.owner] * levels + space.codes(self.leaves, placed, axis)
        counts = np.bincount(cell, space.evidence(placed), len(leaves) * levels).reshape(len(leaves), levels)
        shares = self.likelihood.smoothed(counts, counts.sum(axis=1, keepdims=True), levels)
        centre = self.leaves.centre[leaves, axis][:, None]
        return np.where(centre == WHOLE, shares, np.arange(levels) == centre)

    def terms(self, asked: Placed, at: Space | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The paper's log P(l) P(parents | l) and log P(target | parents, l), for rows paired with leaves."""
        parents, target = self.likelihood.terms(self.leaves, self.params, self.placed, asked, at)
        width = self._log_widths[:, self.likelihood.space.layout.target]
        return parents + self.log_weight[asked.owner], target - width[asked.owner]

    def conditional(self, asked: Placed) -> Annotated[np.ndarray, "asked"]:
        """The tree's exact conditional density of the target, for rows in the roots."""
        widest = self.forest.widest(self.likelihood.space.layout.target)[self.forest.roots]
        batch = np.cumsum(widest[asked.owner]) // PAIRS_AT_ONCE
        parts = [self._conditional(asked.where(batch == index)) for index in np.unique(batch)]
        return np.concatenate([np.zeros(0), *parts])

    def _conditional(self, asked: Placed) -> np.ndarray:
        space, forest, rows = self.likelihood.space, self.forest, len(asked.row)
        target = space.layout.target
        points = np.stack([space.codes(forest.boxes, asked, axis) for axis in range(space.layout.axes)], 1)
        query, node = forest.reach(points, np.arange(rows), asked.owner, free=target, points=True)
        weight, density = self.terms(Placed(asked.row[query], forest.leaf_number[node]))
        code, centre = points[query, target], forest.boxes.centre[node, target]
        if space.layout.discrete_target:
            holds = (centre == WHOLE) | (centre == code)
        else:
            holds = (code >= centre - half_width(centre)) & (code < centre + half_width(centre))
        joint = np.zeros(rows)
        joint[query[holds]] = (weight + density)[holds]
        return np.exp(joint - log_sum_by(query, weight, rows))
