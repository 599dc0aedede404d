"""Grown trees with their masses and leaves fitted to all rows, still in a batch."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jdentree.runtime.arrays import in_parts, log_sum_by, starts_of
from jdentree.trees.boxes import WHOLE, Boxes, half_width
from jdentree.trees.forest import Forest, Nodes
from jdentree.trees.leaves import FAMILIES
from jdentree.trees.leaves.em import in_batches, local, log_terms
from jdentree.trees.likelihood import BoxParams, Likelihood
from jdentree.trees.rows import BoxedRows, Tally

PAIRS_AT_ONCE = 2**15  # of a point and a leaf; so many stay in a CPU's cache


class Multinomials(NamedTuple):
    """The leaves' probabilities on a discrete axis, end to end. A leaf of one label has a single entry."""

    first: Int[np.ndarray, " leaves"]
    probs: Float[np.ndarray, " entries"]

    @staticmethod
    def of(likelihood: Likelihood, rows: BoxedRows, axis: int) -> "Multinomials":
        arity, cell, mass = rows.by_label(axis)
        leaf, mass = np.repeat(np.arange(len(arity)), arity), np.bincount(cell, mass, arity.sum())
        return Multinomials(starts_of(arity), likelihood.shares(mass, leaf, arity, rows.tally))


@dataclass(frozen=True)
class Fitted:
    likelihood: Likelihood
    forest: Forest
    rows: BoxedRows  # of the leaves
    log_mass: Nodes  # the product of the branch probabilities above a node, on the modelled axes
    params: BoxParams
    multinomials: dict[int, Multinomials]  # by discrete axis

    @staticmethod
    def of(likelihood: Likelihood, forest: Forest, rows: BoxedRows) -> "Fitted":
        rows, parent, sums = rows.settle(forest), forest.parent, np.zeros((len(forest), len(Tally._fields)))
        sums[forest.leaves] = np.transpose(rows.tally)
        nodes = Tally(*forest.sum_up(sums).T)
        branch = np.log(likelihood.shares(nodes.mass, parent, np.maximum(forest.arity, 1), nodes))
        branch *= likelihood.modelled[forest.axis[parent]]
        branch[forest.roots] = 0
        multinomials = {axis: Multinomials.of(likelihood, rows, axis) for axis in likelihood.label_axes}
        return Fitted(likelihood, forest, rows, forest.sum_down(branch), likelihood.fit(rows), multinomials)

    @property
    def leaves(self) -> Boxes:
        return self.rows.boxes

    @cached_property
    def log_widths(self) -> Float[np.ndarray, "leaves axes"]:
        return np.log(self.leaves.widths)

    @cached_property
    def log_weight(self) -> Float[np.ndarray, " leaves"]:
        """A leaf's mass, over its volume on the parents' axes if those are modelled."""
        volume = self.log_widths[:, self.likelihood.space.layout.parents].sum(axis=1)
        return self.log_mass[self.forest.leaves] - volume * self.likelihood.joint

    def _frequency(self, leaf: np.ndarray, axis: int, label: np.ndarray) -> np.ndarray:
        """The probability of each label in its leaf."""
        (first, probs), centre = self.multinomials[axis], self.leaves.centre[leaf, axis]
        return np.where(centre == WHOLE, probs.take(first[leaf] + label, mode="clip"), label == centre)

    def frequencies(self, leaves: np.ndarray, axis: int) -> Float[np.ndarray, "leaves levels"]:
        """The multinomials over a discrete axis of some leaves of one tree."""
        levels = self.likelihood.space.levels[self.leaves.tree[leaves], axis].max(initial=0)
        return self._frequency(leaves[:, None], axis, np.arange(levels))

    def terms(
        self, points: Int[np.ndarray, "pairs axes"], leaf: Int[np.ndarray, " pairs"]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The paper's log P(l) P(parents | l) and log P(target | parents, l), for points paired with leaves.

        Each point's parents lie in its leaf. The second term holds only if its target does too.
        """
        likelihood, layout = self.likelihood, self.likelihood.space.layout
        parents, target = np.zeros((2, len(leaf)))
        if likelihood.interpolates:
            family, axes = likelihood.family, slice(layout.continuous)
            x = local(points.T[axes], self.leaves.centre.T[axes].take(leaf, axis=1))
            params = self.params.T.take(leaf, axis=1)
            parents, target = in_batches(log_terms, family, family.name not in FAMILIES, params, x)
            parents = parents + target * layout.discrete_target
        for axis in likelihood.label_axes:
            logs = np.log(np.maximum(self._frequency(leaf, axis, points[:, axis]), 1e-300))
            parents, target = (parents, logs) if axis == layout.target else (parents + logs, target)
        return parents * likelihood.joint + self.log_weight[leaf], target - self.log_widths[
            leaf, layout.target
        ]

    def conditional(self, rows: Sequence[np.ndarray]) -> Float[np.ndarray, " rows"]:
        """The exact conditional density of the target, for the rows that are given for each tree."""
        space, forest, axis = self.likelihood.space, self.forest, self.likelihood.space.layout.target
        tree = np.repeat(forest.roots, list(map(len, rows)))
        points, found = space.coordinates(tree, np.concatenate(rows)), np.zeros(len(tree))
        for part in in_parts(forest.widest(axis)[tree], 8 * PAIRS_AT_ONCE):
            own = points[part]
            point, node = forest.reach(own, np.arange(len(own)), tree[part], free=axis, points=True)
            weight, density = self.terms(own[point], forest.leaf_number[node])
            weight -= log_sum_by(point, weight, len(own))[point]
            offset, centre = (
                own[point, axis] - forest.boxes.centre[node, axis],
                forest.boxes.centre[node, axis],
            )
            inside = space.layout.discrete_target | (
                (-half_width(centre) <= offset) & (offset < half_width(centre))
            )
            found[part] = np.bincount(point[inside], np.exp(weight + density)[inside], len(own))
        return found
