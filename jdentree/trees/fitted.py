"""Grown trees with their masses and leaves fitted to all rows, still in a batch."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

import numpy as np

from jdentree.maps.box import BITS
from jdentree.tables.row_weights import effective_scale
from jdentree.trees.boxes import WHOLE, Boxes, half_width
from jdentree.trees.forest import Forest, Nodes
from jdentree.trees.likelihood import Likelihood
from jdentree.trees.rows import BoxedRows, BoxParams, ByRow


@dataclass(frozen=True)
class Fitted:
    likelihood: Likelihood
    forest: Forest
    rows: BoxedRows  # of the leaves
    log_mass: Nodes  # the product of the branch probabilities above a node, on the modelled axes
    fit: BoxParams

    @staticmethod
    def of(likelihood: Likelihood, forest: Forest, rows: BoxedRows) -> "Fitted":
        rows, parent, tally = rows.settle(forest), forest.parent, np.zeros((len(forest), 2))
        tally[forest.leaves] = np.transpose(rows.tally)
        count, squares = forest.sum_up(tally).T
        arity, unit = np.maximum(forest.arity[parent], 1), effective_scale(count, squares)[parent]
        branch = np.log(likelihood.branch_prior.smoothed(count * unit, count[parent] * unit, arity))
        branch *= likelihood.modelled[forest.axis[parent]]
        branch[forest.roots] = 0
        return Fitted(likelihood, forest, rows, forest.sum_down(branch), likelihood.fit(rows))

    @cached_property
    def params(self) -> Annotated[np.ndarray, "leaves params"]:
        return np.asarray(self.fit)[: len(self.leaves)]

    @cached_property
    def _on_host(self) -> BoxedRows:
        return self.rows.fetched()

    @property
    def leaves(self) -> Boxes:
        return self.rows.boxes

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
        rows = self._on_host.where(place >= 0)
        cell = rows.at(place) * levels + rows.codes(axis)
        counts = rows.hosts.bincount(cell, rows.evidence, len(leaves) * levels).reshape(len(leaves), levels)
        shares = self.likelihood.branch_prior.smoothed(counts, counts.sum(axis=1, keepdims=True), levels)
        centre = self.leaves.centre[leaves, axis][:, None]
        return np.where(centre == WHOLE, shares, np.arange(levels) == centre)

    def terms(self, asked: BoxedRows) -> tuple[ByRow, ByRow]:
        """The paper's log P(l) P(parents | l) and log P(target | parents, l), for rows paired with leaves."""
        parents, target = self.likelihood.terms(self.fit, self.rows, asked)
        width = self._log_widths[:, self.likelihood.space.layout.target]
        return parents + asked.at(self.log_weight), target - asked.at(width)

    def conditional(self, asked: BoxedRows) -> Annotated[np.ndarray, "asked"]:
        """The tree's exact conditional density of the target, for rows in the roots."""
        target, found = self.likelihood.space.layout.target, np.zeros(len(asked))
        for place, part in asked.in_parts(self.forest.widest(target)[self.forest.roots]):
            pairs = part.reach(self.forest, free=target)
            weight, density = self.terms(pairs)
            found[place] = pairs.mixed(pairs.normalised(weight, part) + density, part)
        return found
