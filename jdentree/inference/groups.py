"""Which missing cells of each row matter, and which of those depend on each other.

A missing cell matters only if something is known below it in the graph. Each that does gets a slot. Two are
in one group if a chain of families joins them, and groups are independent given the known cells.
"""

from typing import Annotated, NamedTuple

import numpy as np

from jdentree.inference.particles import Cells
from jdentree.inference.sweep import Sweep
from jdentree.runtime.arrays import Numbers, library
from jdentree.runtime.graphs import ancestors
from jdentree.tables.column import Discrete

Slots = Annotated[Numbers, "rows slots"]


def _ones(mask: Numbers) -> Numbers:
    return mask.astype(np.float32)


def mattering(sweep: Sweep, missing: Cells) -> Cells:
    known = ~missing | sweep.bound
    return missing & (_ones(known) @ _ones(ancestors(sweep.graph)) > 0)


def slots_of(chosen: Cells, count: int) -> tuple[Slots, Slots, Cells]:
    """Each slot's column, whether it is used, and each chosen cell's slot."""
    xp = library(chosen)
    column = xp.argsort(~chosen, axis=1, stable=True)[:, :count]
    slot = xp.clip(chosen.cumsum(axis=1) - 1, 0, max(count - 1, 0))
    return column, xp.take_along_axis(chosen, column, axis=1), slot


def linked(sweep: Sweep, column: Slots, used: Slots, counted: Cells) -> tuple[Numbers, Numbers]:
    """`same` and `member` as in `Groups`, for slots that the families of the `counted` columns join."""
    xp, slots = library(used), used.shape[1]
    touches = xp.asarray(sweep.families)[column] * (used[..., None] & counted[:, None])
    same = _ones((touches @ touches.swapaxes(1, 2) > 0) | np.eye(slots, dtype=bool)[None])
    for _ in range((slots - 1).bit_length()):
        same = _ones(same @ same > 0)
    return same, _ones(same @ touches > 0)


class Groups(NamedTuple):
    matters: Cells
    live: Cells  # the columns whose log-density depends on a cell that matters
    slot: Cells
    column: Slots
    used: Slots
    same: Annotated[Numbers, "rows slots slots"]  # one where two slots are in one group
    member: Annotated[Numbers, "rows slots columns"]  # one for the live columns of a slot's group
    rank: Slots  # how many slots of its group come before it
    leader: Slots  # the first slot of its group
    labels: Slots  # how many values it is listed over: one, unless its group is all labels and few enough
    listed: Slots
    unseen: Slots  # whether the unseen label is among those values

    @staticmethod
    def of(sweep: Sweep, missing: Cells, slots: int, draws: int, unseen: bool) -> "Groups":
        xp, matters = library(missing), mattering(sweep, missing)
        column, used, slot = slots_of(matters, slots)
        same, member = linked(sweep, column, used, matters | ~missing)

        free = [
            len(column.levels) if isinstance(column, Discrete) and j not in sweep.allowed else 2**30
            for j, column in enumerate(sweep.columns)
        ]
        levels = xp.asarray(np.array(free, np.int32))[column]

        def fits(sizes: Slots) -> Slots:
            return used & ((same @ xp.log(_ones(sizes))[..., None])[..., 0] < np.log(draws + 0.5))

        listed, spare = fits(levels), fits(levels + 1) & unseen
        before = np.tri(slots, k=-1, dtype=np.float32)[None]
        rank, labels = (same * before).sum(axis=2).astype(np.int32), xp.where(listed, levels + spare, 1)
        live, leader = member.any(axis=1), same.argmax(axis=2)
        return Groups(matters, live, slot, column, used, same, member, rank, leader, labels, listed, spare)

    @property
    def sampled(self) -> Slots:
        return self.used & ~self.listed

    @property
    def distinct(self) -> tuple[Numbers, Numbers, Slots]:
        """The row and first slot of each sampled group, and each slot's number among them. JAX takes all."""
        first = np.ones(self.used.shape, bool)
        if (xp := library(self.used)) is np:
            first[:, 1:] = (self.sampled & (self.rank == 0))[:, 1:]
        number = xp.asarray(first.cumsum(dtype=np.int32).reshape(first.shape) - 1)
        row, slot = np.nonzero(first)
        return row, slot, xp.take_along_axis(number, self.leader, axis=1)

    def by_cell(self, mask: Slots) -> Cells:
        return self.matters & library(mask).take_along_axis(mask, self.slot, axis=1)

    def listing(self, count: int) -> tuple[Numbers, Numbers]:
        """[rows, slots, count]: each combination of a listed group's labels, and which draws count."""
        xp, number = library(self.labels), np.arange(count, dtype=np.int32)
        others = xp.where(self.same > 0, self.labels[:, None], 1)
        stride = xp.where(np.tri(len(self.same[0]), k=-1, dtype=bool)[None], others, 1).prod(axis=2)
        codes = number // stride[..., None] % self.labels[..., None]
        return _ones(codes), number < self.combinations[..., None]

    @property
    def combinations(self) -> Slots:
        return library(self.same).where(self.same > 0, self.labels[:, None], 1).prod(axis=2)
