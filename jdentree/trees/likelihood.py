"""How a tree's leaves and branches are fitted, and the likelihood that they give to rows."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from jdentree.tables.row_weights import effective_scale
from jdentree.trees.boxes import Split
from jdentree.trees.leaves.em import start_params
from jdentree.trees.leaves.multinomial import Prior
from jdentree.trees.leaves.protocol import LeafFamily
from jdentree.trees.rows import BoxedRows, BoxParams, ByBox, ByRow
from jdentree.trees.space import Space


@dataclass(frozen=True)
class Likelihood:
    """The joint likelihood of all axes, or the conditional likelihood of the target."""

    space: Space
    family: LeafFamily
    joint: bool
    em_steps: int
    em_rows: int | None
    leaf_prior: float
    branch_prior: Prior

    @property
    def modelled(self) -> Annotated[np.ndarray, "axes"]:
        """The axes whose values the likelihood predicts; a split on any other is free."""
        return self.joint | (np.arange(self.space.layout.axes) == self.space.layout.target)

    @property
    def interpolates(self) -> bool:
        """Whether any continuous axis is predicted."""
        return bool(self.modelled[: self.space.layout.continuous].any())

    def fit(self, train: BoxedRows) -> BoxParams:
        axes = self.space.layout.continuous
        if not self.interpolates or not start_params(self.family, axes).size:
            return np.zeros((len(train.boxes), 0), np.float32)
        passes, rows = self.family.budget(axes, self.em_steps, self.em_rows)
        return train.fit(self.family, passes, rows, self.leaf_prior)

    def terms(self, params: BoxParams, train: BoxedRows, asked: BoxedRows) -> tuple[ByRow, ByRow]:
        """The log-density of each asked row's parents, and of its target given them, in its box.

        The box counts as the unit cube.
        """
        layout = self.space.layout
        if self.interpolates and self.family.name != "uniform":
            parents, target = asked.evaluate(train, params, self.family)
            if layout.discrete_target:
                parents = parents + target
        else:
            parents = target = asked.at(np.zeros(len(asked.boxes)))
        for axis in range(layout.continuous, layout.axes):
            if axis == layout.target:
                target = asked.log_frequency(train, axis, self.branch_prior)
            elif self.joint:
                parents = parents + asked.log_frequency(train, axis, self.branch_prior)
        return parents if self.joint else asked.at(np.zeros(len(asked.boxes))), target

    def of_leaves(self, train: BoxedRows, held: BoxedRows) -> ByBox:
        """The log-likelihood of each box's held-out rows under a leaf fitted to its training rows."""
        if not held.counts.any():
            return np.zeros(len(held.boxes))
        parents, target = self.terms(self.fit(train), train, held)
        return held.total(parents + target)

    def of_branches(self, split: Split, train: BoxedRows, held: BoxedRows) -> ByBox:
        """What choosing a child adds to that log-likelihood; the rows are those of the children."""
        parent, boxes = split.parent, len(split.boxes)
        count, squares = train.tally
        total = np.bincount(parent, count, boxes)
        unit = effective_scale(total, np.bincount(parent, squares, boxes))[parent]
        mass = self.branch_prior.smoothed(count * unit, total[parent] * unit, split.arity[parent])
        each = held.tally[0] * np.log(mass * np.where(split.levels > 0, 1, 2)[parent])
        return np.bincount(parent, each, boxes) * self.modelled[split.axis]
