"""A network as a few flat tables, with the one function that scores it and the one that samples it.

Both work on a sheet, which has a vector of rows for each column and for each view of the continuous ones.
Columns whose conditionals are alike are stacked in a group, so a program does not grow with their number.
Everything here runs on NumPy or on JAX, by what it is given.

From here a cell's score goes on in `NumberTree.given`, and then in `NumberDistribution.log_prob`.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce
from operator import add
from typing import TypeVar

import numpy as np
from jaxtyping import Float, Int

from jdentree.factors.given import PackedGiven
from jdentree.factors.protocol import Distribution, Packed
from jdentree.factors.schedule import Round, Schedule
from jdentree.maps.packed_scale import PackedScale
from jdentree.maps.parents import VIEWS, Parents, Sheet
from jdentree.maps.views import VALUE, Cell
from jdentree.runtime.arrays import Numbers, library, take
from jdentree.runtime.blocks import Block
from jdentree.runtime.forms import stored, stored_everywhere
from jdentree.runtime.loops import either, scan, total
from jdentree.runtime.pytree import Static, pytree
from jdentree.runtime.shapes import IntPerColumn, PerRow
from jdentree.runtime.sizes import columns_at_once
from jdentree.runtime.stacks import Chosen, Table, member, over_members
from jdentree.tables.clock import READINGS, Clock

R = TypeVar("R")

FIELDS = len(Cell._fields)

_VECTOR_BYTES = 24  # of a row, for each column, viewed column and reading in a sheet and in its copies


@pytree
class Group:
    """A stack of columns whose conditionals are alike, or one member of it."""

    packed: Packed
    parents: Table  # the sheet's vector for each source
    hidden_by: Table | None  # the vector that says where a source counts as blank, for samples with blanks
    scale_number: IntPerColumn | None  # among the continuous columns; None for labels
    vectors: Int[Numbers, " fields *members"]  # of the sheet, for each field of the column's cells

    @property
    def column(self) -> Int[Numbers, "*members"]:
        """The number of each member's column, which is also the vector of its values."""
        return self.vectors[VALUE, ..., 0]

    @property
    def size(self) -> int:
        """The number of members."""
        return self.vectors.shape[-2]

    def cells(self, sheet: Sheet) -> Cell:
        """Those of the members' columns."""
        return Cell(*(take(sheet, vector) for vector in self.vectors[..., 0]))

    def each(
        self, function: Callable[["Group"], R], rows: Sheet, chosen: Int[Numbers, " chosen"] | None = None
    ) -> R:
        """`function` of all members or of those `chosen`, batched as suits these `rows`."""
        return over_members(function, self, self.size, self.packed.in_turn(rows), chosen)


Choose = Callable[[Group, Distribution, PerRow], PerRow]  # a cell's value, from its uniform number


def _draw(group: Group, distribution: Distribution, u: PerRow) -> PerRow:
    return distribution.draw(u)


@pytree
class Scorer:
    """Rows come and go as blocks [columns, rows] of centred values. `packing.py` makes it."""

    scales: PackedScale | None  # a stack, with a member for each continuous column
    viewed: Int[Numbers, " viewed"]  # those columns; none if all conditionals read just values
    groups: tuple[Group, ...]
    order: Int[Numbers, " factors"]  # of each among the members of all groups
    schedule: Schedule
    on_numpy: Static[bool]  # false with a user's leaf family, which is written in JAX
    clocks: tuple[Clock, ...] = ()  # of the times that are read in parts
    # Only in a stack of networks: what turns its centred values into this network's. Groups are then padded.
    shift: Float[Numbers, "columns 1"] | None = None

    @columns_at_once
    def log_prob(self, x: Block) -> Float[Numbers, "1 rows"]:
        """The log-density of each row, with an axis of one output as `over_rows` wants."""
        if self.shift is not None:
            return total(self.log_prob_by_column(x))[None]
        return reduce(add, map(total, self._by_group(self.sheet(x))))[None]

    @columns_at_once
    def log_prob_by_column(self, x: Block) -> Float[Numbers, "factors rows"]:
        """The log-density of each cell given its parents."""
        return self.in_order(self._by_group(self.sheet(x)))

    def sheet(self, x: Block) -> Sheet:
        """The values, the readings of times, and then each further field of the viewed columns' cells."""
        xp = library(x, self.shift)
        x = stored(x if self.shift is None else x + self.shift)
        if self.clocks:
            x = stored(xp.concatenate([x, self._readings(x)]))
        if self.scales is None or not len(self.viewed):
            return x
        cells = self.scales.cell(take(x, self.viewed))
        return stored_everywhere(xp.concatenate([x, *cells[1:]]))

    def _readings(self, x: Block) -> Float[Numbers, "readings rows"]:
        return library(x).concatenate([clock(take(x, clock.column)) for clock in self.clocks])

    def _by_group(self, sheet: Sheet) -> list[Float[Numbers, "_members rows"]]:
        """The log-density of each group's cells."""

        def score(group: Group) -> PerRow:
            return self.distribution(group, sheet).log_prob(group.cells(sheet))

        return [stored_everywhere(group.each(score, sheet)) for group in self.groups]

    def in_order(self, by_group: Sequence[Float[Numbers, "_members rows"]]) -> Float[Numbers, "factors rows"]:
        """The groups' results as one array, in the order of the columns."""
        return take(stored(library(*by_group).concatenate(by_group)), self.order)

    def distribution(self, group: Group, sheet: Sheet) -> Distribution:
        """Of one member, or of a stack, given the parents in the sheet."""
        return group.packed.given(Parents(sheet, group.parents, group.hidden_by), self.scale_of(group))

    def scale(self, number: Chosen) -> PackedScale:
        """Of a continuous column, or of several, by their numbers among those."""
        assert self.scales
        return member(self.scales, number)

    def scale_of(self, group: Group) -> PackedScale | None:
        """Those of a group's members, or None if they are of labels."""
        return None if group.scale_number is None else self.scale(group.scale_number[..., 0])

    def sample(self, u: Block, choose: Choose = _draw) -> Block:
        """A row for each row of uniform numbers, drawn parents first in the order of the `schedule`.

        With another way to `choose` a cell's value, `u` has whatever that takes.
        """
        u = stored(u)

        def one_round(sheet: Sheet, steps: Round) -> tuple[Sheet, None]:
            for group, members in zip(self.groups, steps, strict=True):
                sheet, _ = scan(partial(self._step, choose, u, group), sheet, members)
            return sheet, None

        # No child reads a log-slope. One more vector takes the draws of a step's padding.
        vectors = len(u) + READINGS * len(self.clocks) + (VIEWS - 1) * len(self.viewed) + 1
        sheet, _ = scan(one_round, library(u).zeros_like(u, shape=(vectors, u.shape[1])), self.schedule)
        drawn = sheet[: len(u)]
        return drawn if self.shift is None else drawn - self.shift

    def sample_given(self, u: Block, choose: Choose = _draw) -> Block:
        """As `sample`, with the given columns' values in place of their uniform numbers."""

        def unless_given(group: Group, distribution: Distribution, u: PerRow) -> PerRow:
            if not isinstance(group.packed, PackedGiven):
                return choose(group, distribution, u)
            return u if self.shift is None else u + take(self.shift, group.column)

        return self.sample(u, unless_given)

    def _step(
        self, choose: Choose, u: Block, group: Group, sheet: Sheet, members: Int[Numbers, " chosen"]
    ) -> tuple[Sheet, None]:
        """Draws some members of a group, whose parents are in the sheet, and adds their views to it."""
        xp = library(u)
        real, members = members >= 0, xp.maximum(members, 0)
        continuous = group.scale_number is not None
        views = VIEWS if continuous and len(self.viewed) else 1

        def draw(some: Group) -> tuple[PerRow, ...]:
            x = stored(choose(some, self.distribution(some, sheet), take(u, some.column)))
            scale = self.scale_of(some)
            return tuple(scale.cell(x)[:views]) if scale and views > 1 else (x,)

        zeros = (xp.zeros_like(u, shape=(len(members), u.shape[1])),) * views
        drawn = either(real[0], lambda: group.each(draw, u, members), lambda: zeros)
        vectors = xp.where(real, take(group.vectors[:views, :, 0], members, axis=1), len(sheet) - 1)
        for of_view, values in zip(vectors, drawn, strict=True):
            sheet = _written(sheet, of_view, values)
        if self.clocks and continuous:
            readings = self._readings(sheet)
            sheet = _replaced(sheet, slice(len(u), len(u) + len(readings)), readings)
        return sheet, None

    def row_bytes(self, together: bool) -> int:
        """About how much memory a row needs, if the columns are worked on together, or else in turn."""
        of_sheet = _VECTOR_BYTES * (len(self.order) + len(self.viewed) + READINGS * len(self.clocks))
        if together:
            return of_sheet + sum(group.packed.row_bytes * group.size for group in self.groups)
        return of_sheet + max(group.packed.row_bytes for group in self.groups)

    @property
    def rough(self) -> "Scorer":
        """A cheaper one that is near it, with which inference searches before it weighs."""
        return replace(self, groups=tuple(replace(group, packed=group.packed.rough) for group in self.groups))


def _written(sheet: Sheet, vectors: Int[Numbers, " chosen"], values: Float[Numbers, "chosen rows"]) -> Sheet:
    """With values in vectors that were zero. JAX adds them, which has a simple gradient if they repeat."""
    if library(sheet) is not np:
        return sheet.at[vectors].add(values, mode="promise_in_bounds")
    sheet[vectors] = values
    return sheet


def _replaced(sheet: Sheet, vectors: slice, values: Float[Numbers, "chosen rows"]) -> Sheet:
    """With values in place of what these vectors held."""
    if library(sheet) is not np:
        return sheet.at[vectors].set(values)
    sheet[vectors] = values
    return sheet
