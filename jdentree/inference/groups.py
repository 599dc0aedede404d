"""Which missing cells of each row are relevant, and which of those depend on each other.

A missing cell is relevant if something is known below it in the graph. The others are barren: they integrate
to one. Two relevant cells are in one group if a chain of families joins them, and groups are independent
given the known cells.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jdentree.inference.numerics import by_row
from jdentree.inference.shapes import CellMask, CellSlots, Points, SlotMask, SlotNumbers
from jdentree.inference.sweep import Sweep
from jdentree.runtime.arrays import Numbers, library
from jdentree.runtime.graphs import ancestors

Same = Float[Numbers, "rows slots slots"]  # one where two slots are in one group
Member = Float[Numbers, "rows slots columns"]  # one for the columns whose density reads a slot's group

_COUNTLESS = 2**30  # stands for the number of values of a column that cannot be enumerated


def _ones(mask: Bool[Numbers, "*shape"]) -> Float[Numbers, "*shape"]:
    return mask.astype(np.float32)


def relevant_cells(sweep: Sweep, missing: CellMask) -> CellMask:
    """The missing cells that have a known descendant, or evidence of their own."""
    known = ~missing | sweep.bound
    return missing & (_ones(known) @ _ones(ancestors(sweep.graph)) > 0)


def slots_of(chosen: CellMask, count: int) -> tuple[SlotNumbers, SlotMask, CellSlots]:
    """Each of `count` slots' column, whether it is used, and each chosen cell's slot."""
    xp = library(chosen)
    column = xp.argsort(~chosen, axis=1, stable=True)[:, :count]
    slot = xp.clip(chosen.cumsum(axis=1) - 1, 0, count - 1)
    return column, by_row(chosen, column), slot


def linked(sweep: Sweep, column: SlotNumbers, used: SlotMask, counted: CellMask) -> tuple[Same, Member]:
    """The connected components of the slots that the families of the `counted` columns join."""
    slots = used.shape[1]
    touches = library(used).asarray(sweep.families)[column] * (used[..., None] & counted[:, None])
    same = _ones((touches @ touches.swapaxes(1, 2) > 0) | np.eye(slots, dtype=bool)[None])
    for _ in range((slots - 1).bit_length()):  # each squaring doubles the length of the chains
        same = _ones(same @ same > 0)
    return same, _ones(same @ touches > 0)


class Groups(NamedTuple):
    """The relevant cells of some rows. A small group of labels is enumerated, and any other is sampled."""

    relevant: CellMask
    slot: CellSlots
    column: SlotNumbers
    used: SlotMask
    same: Same
    member: Member
    rank: SlotNumbers  # how many slots of its group come before it
    leader: SlotNumbers  # the first slot of its group
    labels: SlotNumbers  # how many values it is enumerated over; one if it is sampled
    enumerated: SlotMask
    unseen: SlotMask  # whether the unseen label is among those values

    @staticmethod
    def of(sweep: Sweep, missing: CellMask, slots: int, most: int, unseen: bool) -> "Groups":
        """Groups of at `most` so many combinations are enumerated, with `unseen` labels if there is room."""
        xp, relevant = library(missing), relevant_cells(sweep, missing)
        column, used, slot = slots_of(relevant, slots)
        same, member = linked(sweep, column, used, relevant | ~missing)
        levels = xp.asarray(np.where((sweep.levels == 0) | sweep.bound, _COUNTLESS, sweep.levels))[column]
        has_labels = sweep.levels.any()  # if not, XLA can drop all that enumerates

        def fits(sizes: SlotNumbers) -> SlotMask:
            log_combinations = (same @ xp.log(_ones(sizes))[..., None])[..., 0]
            return used & has_labels & (log_combinations < np.log(most + 0.5))

        enumerated, with_unseen = fits(levels), fits(levels + 1) & unseen
        rank = xp.tril(same, -1).sum(axis=2).astype(np.int32)
        labels = xp.where(enumerated, levels + with_unseen, 1)
        leader = same.argmax(axis=2)
        return Groups(
            relevant, slot, column, used, same, member, rank, leader, labels, enumerated, with_unseen
        )

    @property
    def sampled(self) -> SlotMask:
        return self.used & ~self.enumerated

    @property
    def distinct(self) -> tuple[Int[np.ndarray, " groups"], Int[np.ndarray, " groups"], SlotNumbers]:
        """The row and first slot of each sampled group, and each slot's number among them. JAX takes all."""
        first = np.ones(self.used.shape, bool)
        if library(self.used) is np:
            first[:, 1:] = (self.sampled & (self.rank == 0))[:, 1:]
        number = first.cumsum(dtype=np.int32).reshape(first.shape) - 1
        row, slot = np.nonzero(first)
        return row, slot, by_row(number, self.leader)

    def by_cell(self, mask: SlotMask) -> CellMask:
        """The cells of these slots."""
        return self.relevant & by_row(mask, self.slot)

    def readers(self, mask: SlotMask) -> CellMask:
        """The columns whose density reads the groups of these slots."""
        return (mask[..., None] & (self.member > 0)).any(axis=1)

    def _product(self, over: Same) -> SlotNumbers:
        return library(over).where(over > 0, self.labels[:, None], 1).prod(axis=2)

    @property
    def combinations(self) -> SlotNumbers:
        """How many each slot's group has, if it is enumerated."""
        return self._product(self.same)

    def enumeration(self, count: int) -> tuple[Points, Bool[Numbers, "rows slots draws"]]:
        """The codes in each combination of a group's labels, and which of `count` draws are combinations."""
        number = np.arange(count, dtype=np.int32)
        stride = self._product(library(self.same).tril(self.same, -1))
        codes = number // stride[..., None] % self.labels[..., None]
        return _ones(codes), number < self.combinations[..., None]
