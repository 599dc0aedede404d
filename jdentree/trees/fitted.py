"""Grown trees with their masses and leaves fitted to all rows, still in a batch."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

import numpy as np

from jdentree.maps.box import BITS
from jdentree.tables.row_weights import effective_scale
from jdentree.trees.boxes import WHOLE, Boxes, half_width
from jdentree.trees.forest import Forest, Nodes
from jdentree.trees.host_rows import HostRows
from jdentree.trees.likelihood import Likelihood
from jdentree.trees.placed import ByRow, LeafParams, Placed
from jdentree.trees.rows import in_parts


@dataclass(frozen=True)
class Fitted:
    likelihood: Likelihood
    forest: Forest
    placed: Placed  # of the leaves
    log_mass: Nodes  # the product of the branch probabilities above a node, on the modelled axes
    fit: LeafParams

    @staticmethod
    def of(likelihood: Likelihood, forest: Forest, placed: Placed) -> "Fitted":
        placed, parent, tally = placed.settle(forest), forest.parent, np.zeros((len(forest), 2))
        tally[forest.leaves] = np.transpose(placed.tally(len(forest.leaves)))
        count, squares = forest.sum_up(tally).T
        arity, unit = np.maximum(forest.arity[parent], 1), effective_scale(count, squares)[parent]
        branch = np.log(likelihood.branch_prior.smoothed(count * unit, count[parent] * unit, arity))
        branch *= likelihood.modelled[forest.axis[parent]]
        branch[forest.roots] = 0
        params = likelihood.fit(forest.boxes[forest.leaves], placed)
        return Fitted(likelihood, forest, placed, forest.sum_down(branch), params)

    @cached_property
    def params(self) -> Annotated[np.ndarray, "leaves params"]:
        return np.asarray(self.fit)[: len(self.leaves)]

    @cached_property
    def _on_host(self) -> HostRows:
        return HostRows(self.placed.space, *self.placed.listed())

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
        placed = self._on_host.where(place >= 0)
        cell = placed.at(place) * levels + placed.codes(self.leaves, axis)
        counts = np.bincount(cell, placed.evidence, len(leaves) * levels).reshape(len(leaves), levels)
        shares = self.likelihood.branch_prior.smoothed(counts, counts.sum(axis=1, keepdims=True), levels)
        centre = self.leaves.centre[leaves, axis][:, None]
        return np.where(centre == WHOLE, shares, np.arange(levels) == centre)

    def terms(self, asked: Placed) -> tuple[ByRow, ByRow]:
        """The paper's log P(l) P(parents | l) and log P(target | parents, l), for rows paired with leaves."""
        parents, target = self.likelihood.terms(self.leaves, self.fit, self.placed, asked)
        width = self._log_widths[:, self.likelihood.space.layout.target]
        return parents + asked.at(self.log_weight), target - asked.at(width)

    def conditional(self, asked: Placed) -> Annotated[np.ndarray, "asked"]:
        """The tree's exact conditional density of the target, for rows in the roots."""
        widest = self.forest.widest(self.likelihood.space.layout.target)[self.forest.roots]
        found = np.zeros(len(asked))
        for place, part in in_parts(asked, widest):
            pairs = part.reach(self.forest)
            weight, density = self.terms(pairs)
            found[place] = pairs.mixed(self.leaves, pairs.normalised(weight) + density, len(part))
        return found
