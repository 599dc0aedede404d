"""The arrays of many columns as one pytree, a stack, and picking some of its members again.

In a stack, small arrays gain a first axis of members, and each `Table` lies end to end with the others.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import numpy as np

from jdentree.runtime.arrays import Numbers, library, padded, room_for, starts_of, take
from jdentree.runtime.forms import each
from jdentree.runtime.pytree import pytree

T = TypeVar("T")
R = TypeVar("R")

_LEAST_ENTRIES = 2**12


def _same_shape(arrays: Sequence[Numbers], first: int) -> list[Numbers]:
    """Padded with zeros on each axis from `first` on."""
    shape = list(map(max, zip(*(array.shape[first:] for array in arrays), strict=True)))
    return [padded(array, *array.shape[:first], *shape) for array in arrays]


@pytree
class Table:
    """Entries that rows look up. An entry may be a vector, which then comes back on the first axis."""

    entries: Numbers
    start: Numbers = np.int32(0)  # of each member's entries; None if indices count from the first member's

    def __getitem__(self, index: Numbers) -> Numbers:
        found = take(self.entries, index if self.start is None else self.start + index)
        return found if self.entries.ndim == 1 else found.transpose(-1, *range(found.ndim - 1))

    def at(self, index: Numbers, field: Numbers) -> Numbers:
        """One number of each vector."""
        return take(self.entries.ravel(), (self.start + index) * self.entries.shape[1] + field)

    @staticmethod
    def stacked(tables: Sequence["Table"]) -> "Table":
        parts = _same_shape([table.entries for table in tables], 1)
        starts = starts_of(np.array(list(map(len, parts))))
        starts = np.array(
            [start + table.start for start, table in zip(starts, tables, strict=True)], np.int32
        )
        return Table(library(*parts).concatenate(parts), starts)


def _is_table(node: object) -> bool:
    return isinstance(node, Table)


def stack(members: Sequence[T]) -> T:
    """Arrays are padded with zeros to one shape. A part with a method `stacked` joins its like by itself."""

    def join(*parts: Numbers) -> Numbers:
        if hasattr(parts[0], "stacked"):
            return parts[0].stacked(parts)
        return library(*parts).stack(_same_shape(parts, 0))

    return jax.tree.map(join, *members, is_leaf=lambda node: hasattr(node, "stacked"))


def with_room(tree: T) -> T:
    """With each table padded to one of a few lengths, so that models share programs."""

    def pad(table: Table) -> Table:
        least = max(_LEAST_ENTRIES // max(table.entries[:1].size, 1), 1)
        return Table(padded(table.entries, room_for(len(table.entries), least, 4)), table.start)

    return jax.tree.map(lambda node: pad(node) if _is_table(node) else node, tree, is_leaf=_is_table)


def _by_member(change: Callable[[Numbers], Numbers], stacked: T) -> T:
    def changed(node: Numbers) -> Numbers:
        return Table(node.entries, change(node.start)) if _is_table(node) else change(node)

    return jax.tree.map(changed, stacked, is_leaf=_is_table)


def member(stacked: T, number: Numbers) -> T:
    """One member, as it was stacked. With a vector of numbers, a smaller stack."""
    return _by_member(lambda array: take(array, number), stacked)


def against_rows(members: T, stacked: bool = False) -> T:
    """With every number shaped to broadcast against [rows], or for a stack against [members, rows].

    One member's [a, b] becomes [a, b, 1], and a stack's [members, a, b] becomes [a, b, members, 1].
    Code that is written for one member then serves a whole stack.
    """
    return _by_member(lambda a: a.transpose(*range(stacked, a.ndim), *range(stacked))[..., None], members)


def over_members(function: Callable[[T, bool], R], stacked: T, together: bool) -> R:
    """`function(members, whether they are a stack)`, whose results have a first axis of members."""
    if together:
        return function(stacked, True)
    last = jax.tree.leaves(stacked)[-1]

    def one(number: Numbers) -> R:
        return function(member(stacked, number), False)

    # A gradient works a member out again, which is several times faster than keeping all that it did.
    work = one if (xp := library(last)) is np else jax.checkpoint(one, prevent_cse=False)
    return each(work, xp.arange(len(last), dtype=np.int32))
