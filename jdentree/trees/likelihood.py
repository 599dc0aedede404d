"""How a tree's leaves and branches are fitted, and the likelihood that they give to held-out rows."""

from dataclasses import dataclass
from functools import cache, partial

import jax
import numpy as np
from jaxtyping import Bool, Float

from jdentree.runtime.arrays import Numbers, starts_of
from jdentree.trees.boxes import Split
from jdentree.trees.leaves import has_independent_axes, needs_jax
from jdentree.trees.leaves.em import for_each, in_batches, local, log_terms, start_params, updated
from jdentree.trees.leaves.multinomial import Prior
from jdentree.trees.leaves.protocol import LeafFamily
from jdentree.trees.row_list import Block, Formula
from jdentree.trees.rows import EM_DRAW, BoxedRows, ByBox, Tally
from jdentree.trees.space import Space

BoxParams = Float[np.ndarray, "boxes params"]


@cache
def _statistics(family: LeafFamily) -> Formula:
    """The formula for what each row adds to a pass of EM."""

    def formula(block: Block, start: Numbers, centre: Numbers, params: Numbers) -> tuple[Numbers, Numbers]:
        x = local(block.code(start), block.at(centre))
        return block.box, for_each(family.statistics, block.at(params), x)

    return formula


@cache
def _statistics_width(family: LeafFamily, axes: int) -> int:
    if not needs_jax(family):
        return axes
    return len(jax.eval_shape(family.statistics, start_params(family, axes), np.zeros(axes, np.float32)))


@cache
def _log_density(family: LeafFamily, joint: bool) -> Formula:
    """The formula for each row's log-density in its box: on all axes, or on the last given the others."""

    def formula(block: Block, start: Numbers, centre: Numbers, params: Numbers) -> tuple[Numbers, Numbers]:
        x = local(block.code(start), block.at(centre))
        parents, last = for_each(partial(log_terms, family), block.at(params), x)
        return block.box, (parents + last if joint else last)[None]

    return formula


def _frames(rows: BoxedRows, axes: slice) -> tuple[np.ndarray, np.ndarray]:
    """What places a row in its box on these axes: where their codes start, and the box's centre."""
    return rows.space.start[rows.boxes.tree, axes], np.ascontiguousarray(rows.boxes.centre[:, axes])


@dataclass(frozen=True)
class Likelihood:
    """The joint likelihood of all axes, or the conditional likelihood of the target.

    A leaf is a product of parts. Each discrete axis is one, and the continuous axes are one together, or one
    each if the family keeps them independent. A box counts as the unit cube.
    """

    space: Space
    family: LeafFamily
    joint: bool
    em_steps: int
    em_rows: int | None
    leaf_prior: float
    branch_prior: Prior

    @property
    def modelled(self) -> Bool[np.ndarray, " axes"]:
        """The axes whose values the likelihood predicts; a split on any other is free."""
        return self.joint | (np.arange(self.space.layout.axes) == self.space.layout.target)

    @property
    def interpolates(self) -> bool:
        """Whether a leaf has parameters for any continuous axis that is predicted."""
        axes = self.space.layout.continuous
        return bool(self.modelled[:axes].any() and start_params(self.family, axes).size)

    @property
    def label_axes(self) -> list[int]:
        """The discrete axes that are predicted."""
        return [
            axis
            for axis in range(self.space.layout.continuous, self.space.layout.axes)
            if self.modelled[axis]
        ]

    @property
    def budget(self) -> tuple[int, int | None]:
        """The passes of a leaf's fit, and about how many rows it reads; None for all."""
        return self.family.budget(max(self.space.layout.continuous, 1), self.em_steps, self.em_rows)

    @property
    def _parts(self) -> list[slice]:
        axes = self.space.layout.continuous * self.interpolates
        size = 1 if has_independent_axes(self.family) else max(axes, 1)
        return [slice(first, first + size) for first in range(0, axes, size)]

    def _read(self, train: BoxedRows) -> BoxedRows:
        most = self.budget[1]
        return train.sample(most, EM_DRAW) if most and self.interpolates else train

    def _fit_part(self, train: BoxedRows, axes: slice) -> BoxParams:
        """EM for all boxes at once. Each pass is a sum over the rows, and then an update of the leaves."""
        family, count, in_jax = self.family, axes.stop - axes.start, needs_jax(self.family)
        frames = [train.rows.placed(table, in_jax) for table in _frames(train, axes)]
        params = np.tile(start_params(family, count), (len(train.boxes), 1))
        used, width = np.flatnonzero(train.tally.rows), _statistics_width(family, count)
        unit = train.tally.unit[used]
        rows = (train.tally.mass[used] * unit).astype(np.float32)
        prior = np.full_like(rows, self.leaf_prior)
        for _ in range(self.budget[0]):
            totals = train.totals(_statistics(family), *frames, params, width=width, needs_jax=in_jax)
            totals = (totals[used].T * unit).astype(np.float32)
            (new,) = in_batches(updated, family, in_jax, params[used].T, totals, rows, prior)
            params[used] = new.T
        return params

    def fit(self, train: BoxedRows) -> BoxParams:
        """The parameters of each box's leaf on its continuous axes."""
        if not self.interpolates:
            return np.zeros((len(train.boxes), 0), np.float32)
        read = self._read(train)
        return np.stack([self._fit_part(read, axes) for axes in self._parts], axis=-1).reshape(
            len(train.boxes), -1
        )

    def shares(self, mass: np.ndarray, box: np.ndarray, arity: ByBox, whole: Tally) -> np.ndarray:
        """The smoothed probabilities of branches or labels, each with this much of its box's `whole` mass."""
        unit = whole.unit[box]
        return self.branch_prior.smoothed(mass * unit, whole.mass[box] * unit, arity[box])

    def _of_labels(self, train: BoxedRows, held: BoxedRows, axis: int) -> ByBox:
        seen, asked = train.by_label(axis), held.by_label(axis)
        place = np.searchsorted(seen.cell, asked.cell)
        mass = np.where(np.append(seen.cell, -1)[place] == asked.cell, np.append(seen.mass, 0)[place], 0)
        box = np.searchsorted(starts_of(asked.arity), asked.cell, "right") - 1
        logs = np.log(self.shares(mass, box, asked.arity, train.tally))
        return np.bincount(box, asked.mass * logs, len(held.boxes))

    def of_leaves(self, train: BoxedRows, held: BoxedRows) -> ByBox:
        """The log-likelihood of each box's held-out rows under a leaf fitted to its training rows."""
        total, read, formula = (
            np.zeros(len(held.boxes)),
            self._read(train),
            _log_density(self.family, self.joint),
        )
        for axes in self._parts if self.joint else self._parts[-1:]:
            tables = *_frames(held, axes), self._fit_part(read, axes)
            total += held.totals(formula, *tables, needs_jax=needs_jax(self.family))[:, 0]
        return total + sum(self._of_labels(train, held, axis) for axis in self.label_axes)

    def of_branches(self, split: Split, train: BoxedRows, held: BoxedRows) -> ByBox:
        """What choosing a child adds to that log-likelihood; the rows are those of the children."""
        parent, boxes = split.parent, len(split.boxes)
        whole = Tally(*(np.bincount(parent, part, boxes) for part in train.tally))
        share = self.shares(train.tally.mass, parent, split.arity, whole)
        each = held.tally.mass * np.log(share * np.where(split.levels > 0, 1, 2)[parent])
        return np.bincount(parent, each, boxes) * self.modelled[split.axis]
