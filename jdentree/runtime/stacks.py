"""The arrays of many columns as one pytree, a stack, and the one place that batches work over its members.

A column's arithmetic is written for one cell, with numbers that broadcast. So that it serves many rows and
columns at once, `side_by_side` keeps a member's array [a, b] as [a, b, members, 1], and lays each `Table` end
to end with its like. The last axis stands for the rows, and `[..., 0]` drops it from an index. A `whole`
part, such as an ensemble with its matrices, has its members on a first axis instead.
"""

from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import jax
import numpy as np
from jaxtyping import Int, Shaped

from jdentree.runtime.arrays import Numbers, Values, library, padded, room_for, run_places, starts_of, take
from jdentree.runtime.forms import is_long_on_cpu, stored
from jdentree.runtime.loops import each, either
from jdentree.runtime.pytree import pytree
from jdentree.runtime.shapes import IntPerColumn, IntPerRow, OneInt

T = TypeVar("T")
R = TypeVar("R")
Node = Any  # of a pytree: an array, or a part that is handled as a whole

Chosen = Int[Numbers, "*chosen"]  # the number of one member of a stack, or a vector of several

_LEAST_ENTRIES = 2**14


def _same_shape(arrays: Sequence[Values], first: int) -> list[Values]:
    """The arrays, padded with zeros to one size on each axis from `first` on."""
    shape = list(map(max, zip(*(array.shape[first:] for array in arrays), strict=True)))
    return [padded(array, *array.shape[:first], *shape) for array in arrays]


def _in_bounds(index: IntPerRow, size: int) -> IntPerRow:
    """The same index. Masking it changes nothing, but spares a CPU its checks of the bounds."""
    return index & (size - 1) if is_long_on_cpu(index) and size.bit_count() == 1 else index


@pytree
class Table:
    """Entries that rows look up. An entry may be a vector, which then comes back on the first axis."""

    entries: Shaped[Values, " entries *width"]  # those of all members, end to end
    start: IntPerColumn = np.int32(0)  # where each member's entries begin

    def __getitem__(self, index: IntPerRow) -> Shaped[Numbers, "..."]:
        """Each row's entry, [*width, *rows], by an index that counts from the member's `start`."""
        index = _in_bounds(stored(self.start + index), len(self.entries))
        found = take(self.entries, index)
        if self.entries.ndim == 1:
            return stored(found)
        return (stored(found, rows=-2) if index.ndim else found).transpose(-1, *range(found.ndim - 1))

    def fields(self, index: IntPerRow) -> list[Shaped[Numbers, "*#rows"]]:
        """The few numbers of each row's entry, by an index that counts from the member's `start`."""
        return self.fields_at(stored(self.start + index))

    def fields_at(self, index: IntPerRow) -> list[Shaped[Numbers, "*#rows"]]:
        """As `fields`, by an index into the entries of all members.

        An accelerator is fastest if it reads an entry whole. A CPU reads each number in the loop that uses
        it, and so need not shuffle entries into memory and out again.
        """
        if not is_long_on_cpu(index):
            found = take(self.entries, index)
            return list(found.transpose(-1, *range(found.ndim - 1)))
        size, width = self.entries.shape
        first = _in_bounds(index, size) * width
        return [take(self.entries.ravel(), first + field) for field in range(width)]

    @staticmethod
    def stacked(tables: Sequence["Table"]) -> "Table":
        parts = _same_shape([table.entries for table in tables], 1)
        firsts = starts_of(np.array(list(map(len, parts))))
        starts = [first + table.start for first, table in zip(firsts, tables, strict=True)]
        return Table(library(*parts).concatenate(parts), np.array(starts, np.int32))

    def picked(self, number: Chosen) -> "Table":
        return Table(self.entries, member(self.start, number))


@pytree
class Maybe(Generic[T]):
    """A part that only some columns have. A stack works it out for those alone, so the rest do not pay."""

    part: T | None = None
    number: IntPerColumn | None = None  # each member's index in `part`, or -1; None if all have it
    # The members that have it; None after `member`, which gives each one a part.
    owners: Int[Numbers, "owners ..."] | None = None

    @staticmethod
    def stacked(members: Sequence["Maybe[T]"]) -> "Maybe[T]":
        present = np.array([member.part is not None for member in members])
        if not present.any():
            return Maybe()
        part = stack([member.part for member in members if member.part is not None])
        if present.all():
            return Maybe(part)
        number = np.where(present, present.cumsum() - 1, -1)
        return Maybe(part, number.astype(np.int32), np.flatnonzero(present).astype(np.int32))

    def picked(self, number: Chosen) -> "Maybe[T]":
        """A member that lacks the part gets the first one's, which `then` leaves unused."""
        if self.number is None:
            return Maybe(member(self.part, number))
        index = member(self.number, number)
        if self.owners is None:
            return Maybe(member(self.part, number), index)
        return Maybe(member(self.part, library(index).maximum(index[..., 0], 0)), index)

    def map(self, work: Callable[..., R], *inputs: object) -> "Maybe[R]":
        """Calls `work(part, *inputs)`, with the `inputs` cut down to the members that have the part."""
        if self.part is None:
            return Maybe()
        of_owners = inputs if self.owners is None else member(inputs, self.owners[:, 0])
        return Maybe(work(self.part, *of_owners), self.number, self.owners)

    def then(self, work: Callable[..., R], otherwise: Callable[[], R], *inputs: object) -> R:
        """As `map`, but with a result for every member: `otherwise()` for those that lack the part."""
        if self.part is None:
            return otherwise()
        if (number := self.number) is None:
            return work(self.part, *inputs)

        def for_all() -> R:
            found = self.map(work, *inputs).part
            if self.owners is None:
                return found  # type: ignore[return-value]
            return member(jax.tree.map(stored, found), library(number).maximum(number[:, 0], 0))

        return either(number >= 0, for_all, otherwise)


def _is_table(node: object) -> bool:
    return isinstance(node, Table)


def _is_whole(node: object) -> bool:
    return getattr(type(node), "whole", False) is True


def _by_member(change: Callable[[Values], Values], tree: T) -> T:
    """Changes every array but the entries of tables, which all members share."""

    def changed(node: Node) -> Node:
        return Table(node.entries, change(node.start)) if _is_table(node) else change(node)

    return jax.tree.map(changed, tree, is_leaf=_is_table)


def stack(members: Sequence[T]) -> T:
    """Like pytrees on a new first axis, padded with zeros. A part with a method `stacked` joins itself."""

    def join(*parts: Node) -> Node:
        if hasattr(parts[0], "stacked"):
            return parts[0].stacked(parts)
        return library(*parts).stack(_same_shape(parts, 0))

    return jax.tree.map(join, *members, is_leaf=lambda node: hasattr(node, "stacked"))


def side_by_side(members: Sequence[T]) -> T:
    """A stack whose numbers broadcast against [members, rows]."""

    def members_last(array: Values) -> Values:
        return library(array).moveaxis(array, 0, -1)[..., None]

    def turned(part: Node) -> Node:
        return part if _is_whole(part) else _by_member(members_last, part)

    return jax.tree.map(turned, stack(members), is_leaf=lambda node: _is_table(node) or _is_whole(node))


def member(stacked: T, number: Chosen) -> T:
    """One member, whose numbers broadcast against [rows]. With a vector of numbers, a smaller stack.

    A part that has a method `picked` does the picking itself.
    """

    def pick(part: Node) -> Node:
        if _is_whole(part):
            return _by_member(lambda array: take(array, number), part)
        return part.picked(number) if hasattr(part, "picked") else take(part, number, axis=part.ndim - 2)

    return jax.tree.map(pick, stacked, is_leaf=lambda node: hasattr(type(node), "picked") or _is_whole(node))


def _tables_apart(table: Table, starts: Int[np.ndarray, "sets ..."]) -> Table:
    """For each set of `starts`, a table of just the entries that begin there."""
    borders = np.unique(np.append(table.start, len(table.entries)))
    entries, moved = [], []
    for of_set in starts:
        firsts, places = np.unique(of_set, return_inverse=True)
        sizes = borders.take(np.searchsorted(borders, firsts) + 1, mode="clip") - firsts
        run, place = run_places(sizes)
        entries.append(table.entries[firsts[run] + place])
        moved.append(starts_of(sizes)[places].reshape(of_set.shape))
    room = room_for(max(map(len, entries)), 1)
    return Table(np.stack([padded(of_set, room) for of_set in entries]), np.array(moved, np.int32))


def apart(stacked: T, numbers: Int[np.ndarray, "sets members"]) -> T:
    """A smaller stack for each set of members, on a new first axis. Unlike `member`'s, they share nothing."""

    def picked(part: Node, axis: int) -> Node:
        if _is_table(part):
            return _tables_apart(part, picked(part.start, axis))
        return np.stack([np.take(part, members, axis) for members in numbers])

    def pick(part: Node) -> Node:
        if _is_whole(part):
            return jax.tree.map(lambda node: picked(node, 0), part, is_leaf=_is_table)
        if not isinstance(part, Maybe):
            return picked(part, -2)
        if part.number is None:
            return Maybe(apart(part.part, numbers))
        places = part.number[numbers, 0]
        present = places >= 0
        # A set with fewer owners than another is filled up with members that leave their part unused.
        owners = np.argsort(~present, axis=1, stable=True)[:, : max(present.sum(axis=1).max(), 1)]
        indexes = np.where(present, present.cumsum(axis=1) - 1, -1), owners
        parts = apart(part.part, np.take_along_axis(places, owners, axis=1).clip(0))
        return Maybe(parts, *(index.astype(np.int32)[..., None] for index in indexes))

    return jax.tree.map(
        pick, stacked, is_leaf=lambda node: isinstance(node, Table | Maybe) or _is_whole(node)
    )


def with_room(tree: T) -> T:
    """With each table padded to one of a few lengths, so that models share programs."""

    def pad(table: Table) -> Table:
        least = max(_LEAST_ENTRIES // room_for(table.entries[:1].size, 1), 1)
        return Table(padded(table.entries, room_for(len(table.entries), least, 4)), table.start)

    return jax.tree.map(lambda node: pad(node) if _is_table(node) else node, tree, is_leaf=_is_table)


def over_members(
    function: Callable[[T], R],
    stacked: T,
    count: int,
    in_turn: bool,
    chosen: Int[Numbers, " chosen"] | None = None,
) -> R:
    """`function` of each of `count` members, or of those `chosen`, with results of the shape [members, rows].

    All go through it at once, by broadcasting, unless they must go `in_turn`.
    """
    if not in_turn:
        return function(stacked if chosen is None else member(stacked, chosen))

    def of_one(number: OneInt) -> R:
        return function(member(stacked, number))

    xp = library(chosen, *jax.tree.leaves(stacked))
    # A gradient works a member out again, which is several times faster than keeping all that it did.
    work = of_one if xp is np else jax.checkpoint(of_one, prevent_cse=False)
    return each(work, xp.arange(count, dtype=np.int32) if chosen is None else xp.asarray(chosen))
