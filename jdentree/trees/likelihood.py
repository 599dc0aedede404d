"""How a tree's leaves and branches are fitted, and the likelihood that they give to rows."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from jdentree.columns.row_weights import worth
from jdentree.leaves.multinomial import count_matches, smoothed
from jdentree.leaves.protocol import LeafFamily
from jdentree.trees.batches import evaluate_leaves, fit_leaves
from jdentree.trees.boxes import WHOLE, Boxes, Placed, Split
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
    branch_prior: float
    most_prior: float  # the imaginary rows of all the branches of a split together

    def smoothed(self, count: np.ndarray, total: np.ndarray, levels: np.ndarray) -> np.ndarray:
        return smoothed(
            count, total, levels, np.minimum(self.branch_prior, self.most_prior / np.maximum(levels, 1))
        )

    @property
    def modelled(self) -> Annotated[np.ndarray, "axes"]:
        """The axes whose values the likelihood predicts; a split on any other is free."""
        return self.joint | (np.arange(self.space.layout.axes) == self.space.layout.target)

    @property
    def interpolates(self) -> bool:
        """Whether any continuous axis is predicted."""
        return bool(self.modelled[: self.space.layout.continuous].any())

    def fit(self, boxes: Boxes, train: Placed) -> Annotated[np.ndarray, "boxes params"]:
        if not self.interpolates:
            return np.zeros((len(boxes), 0), np.float32)
        passes, rows = self.family.budget(self.space.layout.continuous, self.em_steps, self.em_rows)
        prior = self.leaf_prior
        return fit_leaves(self.space, boxes, train, self.family, passes=passes, most_rows=rows, prior=prior)

    def _log_frequency(self, boxes: Boxes, train: Placed, axis: int, asked: Placed, at: Space) -> np.ndarray:
        levels = self.space.levels[boxes.tree, axis]
        width = levels.max()
        seen = train.owner * width + self.space.codes(boxes, train, axis)
        wanted, weights = asked.owner * width + at.codes(boxes, asked, axis), self.space.evidence(train)
        count = count_matches(seen, wanted, len(boxes) * width, weights)
        total = train.counts(len(boxes), weights)[asked.owner]
        share = self.smoothed(count, total, levels[asked.owner])
        return np.log(share) * (boxes.centre[:, axis] == WHOLE)[asked.owner]

    def terms(
        self, boxes: Boxes, params: np.ndarray, train: Placed, asked: Placed, at: Space | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The log-density of each asked row's parents, and of its target given them, in its own box.

        The box counts as the unit cube. Multinomials are counted from `train` on the spot, since tables
        of them would be mostly empty. The asked rows are points of `at`, if that is given.
        """
        layout, at = self.space.layout, at or self.space
        parents, target = np.zeros((2, len(asked.row)))
        if self.interpolates:
            parents, target = evaluate_leaves(at, boxes, params, asked, self.family)
            if layout.discrete_target:
                parents += target
        for axis in range(layout.continuous, layout.axes):
            if axis == layout.target:
                target = self._log_frequency(boxes, train, axis, asked, at)
            elif self.joint:
                parents += self._log_frequency(boxes, train, axis, asked, at)
        return parents if self.joint else np.zeros_like(parents), target

    def of_leaves(self, boxes: Boxes, train: Placed, held: Placed) -> Annotated[np.ndarray, "boxes"]:
        """The log-likelihood of each box's held-out rows under a leaf fitted to its training rows."""
        parents, target = self.terms(boxes, self.fit(boxes, train), train, held)
        return self.space.total(held, len(boxes), parents + target)

    def of_branches(self, split: Split, train: Placed, held: Placed) -> Annotated[np.ndarray, "boxes"]:
        """What choosing a child adds to that log-likelihood; the rows are those of the children."""
        parent, boxes = split.parent, len(split.boxes)
        count, squares = self.space.tally(train, len(parent))
        total = np.bincount(parent, count, boxes)
        unit = worth(total, np.bincount(parent, squares, boxes))[parent]
        mass = self.smoothed(count * unit, total[parent] * unit, split.arity[parent])
        each = self.space.total(held, len(parent)) * np.log(mass * np.where(split.levels > 0, 1, 2)[parent])
        return np.bincount(parent, each, boxes) * self.modelled[split.axis]
