"""A network as a few flat tables, with the one function that scores it and the one that samples it.

Both work on a sheet, which has a vector of rows for each column and for each view of the continuous ones.
Columns whose conditionals are alike are stacked in a group, so a program does not grow with their number.
Everything here runs on NumPy or on JAX, by what it is given.

From here a cell's score goes on in `NumberTree.given`, and then in `NumberDistribution.log_prob`.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial, reduce
from itertools import starmap
from operator import add
from typing import Annotated, TypeVar

import numpy as np

from jdentree.factors.factor import Factor
from jdentree.factors.given import PackedGiven
from jdentree.factors.protocol import Distribution, Packed
from jdentree.factors.schedule import Position, Schedule, schedule_of
from jdentree.maps.packed_scale import PackedScale
from jdentree.maps.parents import VIEWS, Parents, Sheet
from jdentree.maps.views import VALUE, Cell
from jdentree.runtime.arrays import Numbers, library, take
from jdentree.runtime.blocks import Block
from jdentree.runtime.forms import stored, stored_everywhere
from jdentree.runtime.graphs import Scope
from jdentree.runtime.loops import either, scan, total
from jdentree.runtime.pytree import pytree
from jdentree.runtime.sizes import columns_at_once
from jdentree.runtime.stacks import Table, member, over_members, side_by_side, with_room
from jdentree.tables.clock import READINGS, Clock, Part, Source, views_of
from jdentree.tables.column import Column, Continuous

R = TypeVar("R")

FIELDS = len(Cell._fields)


@pytree
class Group:
    """A stack of columns whose conditionals are alike, or one member of it."""

    packed: Packed
    parents: Table  # the sheet's vector for each source
    hidden_by: Table | None  # the vector that says where a source counts as blank, for samples with blanks
    scale_number: Numbers  # among the continuous columns; None for labels
    vectors: Annotated[Numbers, "FIELDS"]  # where the sheet has its own cells; the first is the column

    def cells(self, sheet: Sheet) -> Cell:
        return Cell(*(take(sheet, vector) for vector in self.vectors[..., 0]))

    @property
    def size(self) -> int:
        """The number of members."""
        return self.vectors.shape[-2]

    def each(self, function: Callable[["Group"], R], rows: Numbers, chosen: Numbers = None) -> R:
        """`function` of all members or of those `chosen`, batched as suits these `rows`."""
        return over_members(function, self, self.size, self.packed.in_turn(rows), chosen)


Choose = Callable[[Group, Distribution, Numbers], Numbers]


def _draw(group: Group, distribution: Distribution, u: Numbers) -> Numbers:
    return distribution.draw(u)


@pytree
class Scorer:
    scales: PackedScale | None  # a stack, with a member for each continuous column
    viewed: Annotated[Numbers, "viewed"]  # those columns; none if all conditionals read just values
    groups: tuple[Group, ...]
    order: Annotated[Numbers, "factors"]  # of each among the members of all groups
    schedule: Schedule
    clocks: tuple[Clock, ...] = ()  # of the times that are read in parts
    # Only in a stack of networks: what turns its centred values into this network's. Groups are then padded.
    shift: Annotated[Numbers, "columns 1"] = None

    @columns_at_once
    def log_prob(self, x: Block) -> Annotated[Numbers, "1 rows"]:
        """The log-density of each row of centred values, with an axis of one output as `over_rows` wants."""
        if self.shift is not None:
            return total(self.log_prob_by_column(x))[None]
        return reduce(add, map(total, self._by_group(self.sheet(x))))[None]

    @columns_at_once
    def log_prob_by_column(self, x: Block) -> Annotated[Numbers, "factors rows"]:
        """The log-density of each cell given its parents."""
        return self.in_order(self._by_group(self.sheet(x)))

    def in_order(
        self, by_group: Sequence[Annotated[Numbers, "members rows"]]
    ) -> Annotated[Numbers, "factors rows"]:
        return take(stored(library(*by_group).concatenate(by_group)), self.order)

    def sheet(self, x: Block) -> Sheet:
        """The values, the readings of times, and then each further field of the viewed columns' cells."""
        x = stored(x if self.shift is None else x + self.shift)
        if self.clocks:
            x = stored(library(x).concatenate([x, self._readings(x)]))
        if self.scales is None or not len(self.viewed):
            return x
        cells = self.scales.cell(take(x, self.viewed))
        return stored_everywhere(library(x).concatenate([x, *cells[1:]]))

    def _readings(self, x: Block) -> Block:
        return library(x).concatenate([clock(take(x, clock.column)) for clock in self.clocks])

    def _by_group(self, sheet: Sheet) -> list[Annotated[Numbers, "members rows"]]:
        def score(group: Group) -> Numbers:
            return self.distribution(group, sheet).log_prob(group.cells(sheet))

        return [stored_everywhere(group.each(score, sheet)) for group in self.groups]

    def distribution(self, group: Group, sheet: Sheet) -> Distribution:
        """Of one member, or of a stack, given the parents in the sheet."""
        return group.packed.given(Parents(sheet, group.parents, group.hidden_by), self.scale_of(group))

    def scale(self, number: Numbers) -> PackedScale:
        """Of a continuous column, or of several, by their numbers among those."""
        assert self.scales
        return member(self.scales, number)

    def scale_of(self, group: Group) -> PackedScale | None:
        return None if group.scale_number is None else self.scale(group.scale_number[..., 0])

    def sample_given(self, u: Block) -> Block:
        """As `sample`, with the given columns' values in place of their uniform numbers."""
        return self.sample(u, given=True)

    def sample(self, u: Block, given: bool = False, choose: Choose = _draw) -> Block:
        """A row for each row of uniform numbers. A step draws some columns whose parents have been drawn.

        With another way to `choose` a cell's value, `u` has whatever that takes.
        """
        xp, u = library(u), stored(u)
        readings = slice(len(u), len(u) + READINGS * len(self.clocks))
        spare = readings.stop + (VIEWS - 1) * len(self.viewed)  # where the draws of a step's padding go

        def values_of(sheet: Sheet, some: Group) -> Numbers:
            own = take(u, some.vectors[VALUE, ..., 0])
            if given and isinstance(some.packed, PackedGiven):
                return own if self.shift is None else own + take(self.shift, some.vectors[VALUE, ..., 0])
            return stored(choose(some, self.distribution(some, sheet), own))

        def step(group: Group, sheet: Sheet, members: Numbers) -> tuple[Sheet, None]:
            real, members = members >= 0, xp.maximum(members, 0)
            viewed = group.scale_number is not None and len(self.viewed) > 0
            vectors = take(group.vectors[: VIEWS if viewed else 1, :, 0], members, axis=1)
            draw = partial(self._drawn_cells, partial(values_of, sheet), viewed)
            zeros = (xp.zeros_like(u, shape=(len(members), u.shape[1])),) * len(vectors)
            fields = either(real[0], lambda: group.each(draw, u, members), lambda: zeros)
            for own, values in zip(xp.where(real, vectors, spare), fields, strict=True):
                sheet = _written(sheet, own, values)
            if self.clocks and group.scale_number is not None:
                sheet = _replaced(sheet, readings, self._readings(sheet))
            return sheet, None

        def one_round(sheet: Sheet, steps: Schedule) -> tuple[Sheet, None]:
            for group, members in zip(self.groups, steps, strict=True):
                sheet, _ = scan(partial(step, group), sheet, members)
            return sheet, None

        empty = xp.zeros_like(u, shape=(spare + 1, u.shape[1]))
        drawn = scan(one_round, empty, self.schedule)[0][: len(u)]
        return drawn if self.shift is None else drawn - self.shift

    def _drawn_cells(
        self, values_of: Callable[[Group], Numbers], viewed: bool, some: Group
    ) -> tuple[Numbers, ...]:
        """New values of some members, in each view if they are `viewed`."""
        x = values_of(some)
        return tuple(self.scale(some.scale_number[..., 0]).cell(x)[:VIEWS]) if viewed else (x,)

    def row_bytes(self, together: bool) -> int:
        sizes = [group.packed.row_bytes * (group.size if together else 1) for group in self.groups]
        return 24 * (len(self.order) + len(self.viewed) + READINGS * len(self.clocks)) + (
            sum if together else max
        )(sizes)

    @property
    def on_numpy(self) -> bool:
        return all(group.packed.on_numpy for group in self.groups)

    @property
    def rough(self) -> "Scorer":
        """A cheaper one that is near it, with which inference searches before it weighs."""
        return replace(self, groups=tuple(replace(group, packed=group.packed.rough) for group in self.groups))


def _written(sheet: Sheet, vectors: Numbers, values: Numbers) -> Sheet:
    """With values in vectors that were zero. JAX adds them, which has a simple gradient if they repeat."""
    if library(sheet) is not np:
        return sheet.at[vectors].add(values, mode="promise_in_bounds")
    sheet[vectors] = values
    return sheet


def _replaced(sheet: Sheet, vectors: slice, values: Numbers) -> Sheet:
    if library(sheet) is not np:
        return sheet.at[vectors].set(values)
    sheet[vectors] = values
    return sheet


def _views_read(
    columns: Sequence[Column], families: Sequence[list[Source]], packed: Sequence[Packed]
) -> dict[int, set[int]]:
    """For each continuous column, the views of it that some conditional reads, other than its value.

    A family has a conditional's sources, and then its target.
    """
    views: dict[int, set[int]] = {
        j: set() for j, column in enumerate(columns) if isinstance(column, Continuous)
    }
    for family, conditional in zip(families, packed, strict=True):
        for parent, view in (divmod(int(source), VIEWS) for source in conditional.sources):
            j, part = family[parent]
            if j in views and part is None and view != VALUE:
                views[j].add(view)
    return views


def pack(
    columns: Sequence[Column],
    scopes: Sequence[Scope],
    factors: Sequence[Factor],
    hidden: Mapping[tuple[int, int], int] | None = None,
) -> tuple[Scorer, tuple[Position, ...]]:
    """Also says where each factor went. `hidden` names, for an arc, a column that can blank its parent."""
    scorer, positions = pack_tightly(columns, scopes, factors, hidden)
    return with_room(scorer), positions


def pack_tightly(
    columns: Sequence[Column],
    scopes: Sequence[Scope],
    factors: Sequence[Factor],
    hidden: Mapping[tuple[int, int], int] | None = None,
) -> tuple[Scorer, tuple[Position, ...]]:
    """As `pack`, with no padding after the last member of a table."""
    pairs = list(zip(scopes, factors, strict=True))
    packed = [factor.pack(*factor.columns(columns, scope)) for scope, factor in pairs]
    families = [[*factor.sources(columns, scope.parents), (scope.child, None)] for scope, factor in pairs]
    views = _views_read(columns, families, packed)
    continuous = {j: column for j, column in enumerate(columns) if isinstance(column, Continuous)}
    scales = [PackedScale.of(column.scale or column.unit, views[j]) for j, column in continuous.items()]
    numbers = {j: np.int32(number) for number, j in enumerate(continuous)}
    viewed = np.array(list(continuous) if any(views.values()) else [], np.int32)
    vectors = np.arange(len(columns), dtype=np.int32)[:, None].repeat(FIELDS, axis=1)
    clocks = {j: Clock.of(column, j) for j, column in continuous.items() if column.eras}
    readings = len(columns) + np.arange(READINGS * len(clocks), dtype=np.int32).reshape(-1, READINGS)
    vectors[viewed, 1:] = (
        len(columns) + readings.size + np.arange((FIELDS - 1) * len(viewed)).reshape(FIELDS - 1, -1).T
    )

    def vectors_of(j: int, part: Part | None) -> np.ndarray:
        return vectors[j, :VIEWS] if part is None else readings[list(clocks).index(j), views_of(part)]

    alike: dict[Hashable, list[Group]] = defaultdict(list)
    positions, graph = {}, {}
    for (child, parents), family, conditional in zip(scopes, families, packed, strict=True):
        axes = family[:-1] or family
        flags = np.array([(hidden or {}).get((j, child), -1) for j, _ in axes], np.int32)
        tables = (
            Table(np.concatenate(list(starmap(vectors_of, axes)))),
            Table(flags.repeat(VIEWS)) if hidden else None,
        )
        members = alike[conditional.key]
        members.append(Group(conditional, *tables, numbers.get(child), vectors[child]))
        positions[child] = Position(list(alike).index(conditional.key), len(members) - 1)
        graph[child] = [*parents, *flags[flags >= 0]]

    order = np.argsort(sorted(range(len(scopes)), key=lambda i: positions[scopes[i].child])).astype(np.int32)
    groups, stacked = tuple(map(side_by_side, alike.values())), side_by_side(scales) if scales else None
    scorer = Scorer(stacked, viewed, groups, order, schedule_of(graph, positions), tuple(clocks.values()))
    return scorer, tuple(positions.values())
