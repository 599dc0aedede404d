"""A network as a few flat tables, with the one function that scores it and the one that samples it.

Both work on a sheet, which has a vector of rows for each column and for each view of those with a scale.
Columns whose conditionals are alike are stacked in a group, so a program does not grow with their number.
Everything here runs on NumPy or on JAX, by what it is given.

From here a cell's score goes on in `PackedTree.given`, and then in `TreeNumbers.log_prob`.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from operator import add
from typing import Annotated, NamedTuple, TypeVar

import numpy as np

from jdentree.factors.factor import Factor
from jdentree.factors.given import PackedGiven
from jdentree.factors.protocol import Distribution, Packed
from jdentree.maps.packed_scale import PackedScale
from jdentree.maps.parents import VIEWS, Parents, Sheet, read
from jdentree.maps.views import Scaled
from jdentree.runtime.arrays import Numbers, library, take
from jdentree.runtime.blocks import Block
from jdentree.runtime.forms import filled, joined, scan, stored, total, when
from jdentree.runtime.graphs import Scope, topological_order
from jdentree.runtime.pytree import Static, pytree
from jdentree.runtime.stacks import Table, against_rows, member, over_members, stack, with_room
from jdentree.tables.column import Column, Continuous
from jdentree.trees.axes import columns_in, parent_axes

T = TypeVar("T")
X = TypeVar("X")


@pytree
class Group:
    """A stack of columns, or one member of it."""

    scaled: Static[bool]  # whether they have scales
    packed: Packed
    parents: Table  # as for `Parents`
    hidden_by: Table | None
    scale: Numbers  # the number of each one's, among the continuous columns
    vectors: Annotated[Numbers, "members VIEWS"]  # of the sheet; the first is the column itself

    def cells(self, sheet: Sheet) -> Scaled:
        values = read(sheet[0], self.vectors[..., 0])
        if not self.scaled:
            return Scaled.plain(values)
        return Scaled(values, *(read(field, self.scale) for field in sheet[1:]))


class Position(NamedTuple):
    group: int
    member: int


@pytree
class Scorer:
    scaled: Static[bool]  # false for the paper's method and version 1, whose `scales` are linear boxes
    scales: PackedScale | None
    continuous: Annotated[Numbers, "continuous"]  # which columns those are
    groups: tuple[Group, ...]
    order: Annotated[Numbers, "factors"]  # of each among the members of all groups
    schedule: tuple[Annotated[Numbers, "steps members"], ...]  # by group: those drawn together, or -1

    def log_prob(self, x: Block) -> Annotated[Numbers, "1 rows"]:
        """With an axis of one output, as `over_rows` wants."""
        terms = self._log_probs(self.sheet(x))
        return self._stored(lambda terms: reduce(add, map(total, terms)), terms)[None]

    def log_prob_by_column(self, x: Block) -> Annotated[Numbers, "factors rows"]:
        """The log-density of each cell given its parents."""
        return self.of_sheet(self.sheet(x))

    def of_sheet(self, sheet: Sheet) -> Annotated[Numbers, "factors rows"]:
        """As `log_prob_by_column`, for a caller that reads the sheet too."""
        return self._stored(lambda terms: take(joined(terms), self.order), self._log_probs(sheet))

    def _log_probs(self, sheet: Sheet) -> list[Annotated[Numbers, "members rows"]]:
        def score(group: Group, stacked: bool) -> Numbers:
            return self.distribution(group, sheet, stacked).log_prob(group.cells(sheet))

        return [over_members(score, group, group.packed.together) for group in self.groups]

    def sample_given(self, u: Block) -> Block:
        """As `sample`, with the given columns' values in place of their uniform numbers."""
        return self.sample(u, given=True)

    def sample(self, u: Block, given: bool = False) -> Block:
        """A row for each row of uniform numbers. A step draws some columns whose parents have been drawn."""
        xp, size = library(u), len(u) + (VIEWS - 1) * len(self.continuous) * self.scaled

        def step(sheet: Block, chosen: tuple[Numbers, ...]) -> tuple[Block, None]:
            for group, members in zip(self.groups, chosen, strict=True):
                some = member(group, xp.maximum(members, 0))
                kept = given and isinstance(group.packed, PackedGiven)
                views = self._draw(some, (sheet,), u, members[0] >= 0, kept)
                places = xp.where(members >= 0, some.vectors.T, size)  # padding goes to a spare vector
                for vectors, values in zip(places, views, strict=False):
                    sheet = filled(sheet, vectors, values)
            return sheet, None

        return scan(step, xp.zeros_like(u, shape=(size + 1, u.shape[1])), self.schedule)[0][: len(u)]

    def _draw(self, group: Group, sheet: Sheet, u: Block, needed: Numbers, kept: bool) -> tuple[Numbers, ...]:
        """New cells [members, rows], in each view that a child may read. If `kept`, `u` has their values."""

        def draw(group: Group, stacked: bool) -> tuple[Numbers, ...]:
            x = take(u, group.vectors[..., 0])
            x = x if kept else self.distribution(group, sheet, stacked).draw(x)
            return tuple(self.scale(group.scale, stacked).forward(x)[:VIEWS]) if group.scaled else (x,)

        zeros = library(u).zeros_like(u, shape=(len(group.vectors), u.shape[1]))
        skipped = (zeros,) * (VIEWS if group.scaled else 1)
        return when(needed, lambda _: over_members(draw, group, group.packed.together), skipped)

    def sheet(self, x: Block) -> Sheet:
        def measure(x: Block) -> Sheet:
            if not self.scaled or self.scales is None:
                return (x,)
            views = against_rows(self.scales, True).forward(read(x, self.continuous))[1:]
            return joined([x, *views[: VIEWS - 1]]) if library(*views) is np else x, *views

        return self._stored(measure, x)

    def _stored(self, work: Callable[[X], T], given: X) -> T:
        return stored(work, given, always=self.order[0] >= 0)

    def scale(self, number: Numbers, stacked: bool = False) -> PackedScale:
        """Of a continuous column, or of several."""
        assert self.scales is not None
        return against_rows(member(self.scales, number), stacked)

    def distribution(self, group: Group, sheet: Sheet, stacked: bool = False) -> Distribution:
        """Of one member, or of a stack, given the parents in the sheet."""
        parents = Parents(sheet, *against_rows((group.parents, group.hidden_by), stacked))
        return group.packed.given(
            parents, self.scale(group.scale, stacked) if group.scaled else None, stacked
        )

    def row_bytes(self, together: bool) -> int:
        sizes = [g.packed.row_bytes * len(g.scale) ** (together and g.packed.together) for g in self.groups]
        return 64 * (len(self.order) + len(self.continuous)) + (sum if together else max)(sizes)

    @property
    def on_numpy(self) -> bool:
        return all(group.packed.on_numpy for group in self.groups)

    @property
    def rough(self) -> "Scorer":
        """Good enough to steer by."""
        return replace(self, groups=tuple(replace(group, packed=group.packed.rough) for group in self.groups))


def _schedule(graph: Mapping[int, Sequence[int]], positions: Mapping[int, Position]) -> tuple[Numbers, ...]:
    """Each step takes as many of a group as a level of the graph has on average, so that few are padding."""
    order = [j for j in topological_order([graph.get(j, ()) for j in range(max(graph) + 1)]) if j in graph]
    level: dict[int, int] = {}
    step: dict[int, int] = {}
    for j in order:
        level[j] = 1 + max((level.get(i, 0) for i in graph[j]), default=0)
    widths = np.maximum(np.bincount([group for group, _ in positions.values()]) // max(level.values()), 1)
    taken: dict[tuple[int, int], list[int]] = defaultdict(list)
    for j in sorted(order, key=level.__getitem__):
        group, number = positions[j]
        step[j] = 1 + max((step.get(i, -1) for i in graph[j]), default=-1)
        while len(taken[group, step[j]]) == widths[group]:
            step[j] += 1
        taken[group, step[j]].append(number)
    steps = tuple(np.full((max(step.values()) // 4 * 4 + 4, width), -1, np.int32) for width in widths)
    for (group, turn), numbers in taken.items():
        steps[group][turn, : len(numbers)] = numbers
    return steps


def pack(
    columns: Sequence[Column],
    scopes: Sequence[Scope],
    factors: Sequence[Factor],
    hidden: Mapping[tuple[int, int], int] | None = None,
) -> tuple[Scorer, tuple[Position, ...]]:
    """Also says where each factor went. `hidden` names, for an arc, a column that can blank its parent."""
    continuous = {j: column for j, column in enumerate(columns) if isinstance(column, Continuous)}
    scaled = all(column.scale for column in continuous.values())
    vectors = np.arange(len(columns), dtype=np.int32)[:, None].repeat(VIEWS, axis=1)
    if scaled:
        views = np.arange((VIEWS - 1) * len(continuous)).reshape(VIEWS - 1, len(continuous))
        vectors[list(continuous), 1:] = len(columns) + views.T
    numbers = {j: number for number, j in enumerate(continuous)}

    alike: dict[Hashable, list[Group]] = defaultdict(list)
    positions, graph = {}, {}
    for (child, parents), factor in zip(scopes, factors, strict=True):
        packed = factor.pack(*columns_in(columns, Scope(child, parents)))
        axes = parent_axes(columns, parents) or [child]
        flags = np.array([(hidden or {}).get((j, child), -1) for j in axes], np.int32)
        tables = Table(vectors[axes].ravel()), Table(flags.repeat(VIEWS)) if hidden else None
        members = alike[packed.key]
        members.append(
            Group(
                scaled and child in numbers, packed, *tables, np.int32(numbers.get(child, 0)), vectors[child]
            )
        )
        positions[child] = Position(list(alike).index(packed.key), len(members) - 1)
        graph[child] = [*parents, *flags[flags >= 0]]

    order = np.argsort(sorted(range(len(scopes)), key=lambda i: positions[scopes[i].child])).astype(np.int32)
    scales = [PackedScale.of(column.scale or column.unit) for column in continuous.values()]
    groups, chosen = tuple(map(stack, alike.values())), np.array(list(continuous), np.int32)
    scorer = Scorer(
        scaled, stack(scales) if scales else None, chosen, groups, order, _schedule(graph, positions)
    )
    return with_room(scorer), tuple(positions.values())
