"""The rows that trees grow on, and the few things that are done to all of them at once.

A formula is written once for a block of rows, on the library of its arrays. A short table on a CPU runs it on
NumPy, and so waits for no compiler. A long table and an accelerator run it under `jit`. Blocks and tables are
then padded to a few shapes, so that all levels of all trees share their programs.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jdentree.runtime.arrays import Numbers, Values, library, padded, room_for
from jdentree.runtime.forms import is_for_cpu
from jdentree.runtime.hosts import ALONE, Hosts
from jdentree.runtime.workers import Device

LONG_TABLE = 2**19  # rows, from which a CPU wins back the time that it spends compiling
_LONG_BLOCK = 2**17  # of such a table's rows; NumPy is done with fewer before a padded block would be
_SHORT_BLOCK = 2**13  # of a short table's, for a leaf family that needs JAX
_NUMPY_BLOCK = 2**16  # so many stay in a CPU's cache

_row_room = partial(room_for, least=2**14, growth=16)  # on an accelerator
_crossing_room = partial(room_for, least=2**4, growth=4)  # what crosses to it and back is padded less


class Block(NamedTuple):
    """What a formula reads, apart from its tables, which have an entry for each box."""

    codes: Int[Numbers, " tracks*rows"]  # of the whole table
    weights: Float[Numbers, " rows"] | None  # likewise
    row: Int[Numbers, " block"]
    box: Int[Numbers, " block"]

    def at(self, table: Numbers) -> Numbers:
        """The entry of each row's box, with the rows on the last axis."""
        return table.take(self.box, axis=0, mode="clip").T

    def code(self, start: Numbers) -> Numbers:
        """Each row's code on the track that begins at its box's `start`."""
        return self.codes.take(self.at(start) + self.row.reshape(*[1] * (start.ndim - 1), -1), mode="clip")


Formula = Callable[..., Numbers]  # of a `Block` and of tables


@dataclass(frozen=True, eq=False)
class Points:
    """Integer coordinates and the rows' weights, which go to the device when a program first needs them."""

    codes: Int[np.ndarray, "tracks rows"]
    device: Device = None
    weights: Float[np.ndarray, " rows"] | None = None  # None if all are one
    hosts: Hosts = ALONE  # among which the rows are sharded

    def weights_of(self, rows: np.ndarray) -> np.ndarray:
        return np.ones(len(rows)) if self.weights is None else self.weights[rows]

    @cached_property
    def on_device(self) -> tuple[Values, Values | None]:
        def sent(array: np.ndarray) -> Values:
            room = min(room_for(array.size, 2**21, 4), 2**31 - 1)
            return jax.device_put(_sent(array.ravel(), room), self.device)

        return sent(self.codes), None if self.weights is None else sent(self.weights)


_padded_there = jax.jit(padded, static_argnums=1)


def _sent(array: np.ndarray, room: int) -> Values:
    """In 32 bits and padded to `room` entries. An accelerator gets it and adds most of the padding."""
    array = array.astype(np.float32 if array.dtype.kind == "f" else np.int32, copy=False)
    if is_for_cpu():
        return padded(array, room)
    return _padded_there(padded(array, min(_crossing_room(len(array)), room)), room)


@partial(jax.jit, static_argnums=0)
def _compiled(formula: Formula, block: Block, *tables: Values) -> Values:
    return formula(block, *tables)


def _weighted(formula: Formula, block: Block, *tables: Values) -> tuple[Numbers, Numbers]:
    group, values = formula(block, *tables)
    return group, values if block.weights is None else values * block.weights.take(block.row, mode="clip")[
        None
    ]


@partial(jax.jit, static_argnums=0, donate_argnums=1)
def _added(
    formula: Formula, totals: Numbers, count: int, stride: int, block: Block, *tables: Values
) -> Values:
    """A segment sum of the first `count` rows.

    `totals` has a slot for each group every `stride` entries, and rows take those in turn. Many rows thus
    never meet in one float32, where they would be rounded and would wait for each other.
    """
    group, values = _weighted(formula, block, *tables)
    place, room = jnp.arange(len(group), dtype=jnp.int32), len(totals)
    slot = jnp.where(place < count, (place * stride + group) & (room - 1), room)
    return totals.at[slot].add(values.T.astype(jnp.float32), mode="drop", wrap_negative_indices=False)


def _folded(totals: Numbers, stride: int) -> Numbers:
    """Each group's slots added up, in pairs, which rounds little."""
    while len(totals) > stride:
        totals = totals[: len(totals) // 2] + totals[len(totals) // 2 :]
    return totals


def _kept(row: Numbers, box: Numbers, mask: Numbers, room: int) -> tuple[Numbers, Numbers]:
    index = np.flatnonzero(mask) if library(mask) is np else jnp.flatnonzero(mask, size=room)
    return row.take(index), box.take(index)


def _copies(row: Numbers, box: Numbers, times: int, room: int) -> tuple[Numbers, Numbers]:
    boxes = library(box).stack([box * times + k for k in range(times)], axis=1).ravel()
    return padded(row.repeat(times)[:room], room), padded(boxes[:room], room)


_folded_there = jax.jit(_folded, static_argnums=1)
_kept_there = jax.jit(_kept, static_argnums=3)
_copies_there = jax.jit(_copies, static_argnums=(2, 3))
_real_there = jax.jit(lambda mask, count: (real := mask & (jnp.arange(len(mask)) < count), real.sum()))


@dataclass(frozen=True)
class RowList:
    """Numbers of rows, each with that of its box.

    They are NumPy's arrays on a CPU. On an accelerator they are padded, and the first `count` are real.
    """

    points: Points
    row: Int[Values, " rows"]
    box: Int[Values, " rows"]
    count: int

    @staticmethod
    def of(points: Points, row: np.ndarray, box: np.ndarray) -> "RowList":
        count, room = len(row), _row_room(len(row))
        if is_for_cpu():
            return RowList(points, row.astype(np.int32), box.astype(np.int32), count)
        return RowList(points, _sent(row, room), _sent(box, room), count)

    def fetched(self) -> tuple[np.ndarray, np.ndarray]:
        """`row` and `box` on the host."""
        row, box = (np.asarray(a[: _crossing_room(self.count)])[: self.count] for a in (self.row, self.box))
        return row, box

    @property
    def _on_cpu(self) -> bool:
        return isinstance(self.row, np.ndarray)

    @property
    def _is_long(self) -> bool:
        return not self._on_cpu or (self.points.codes.shape[1] >= LONG_TABLE and self.count >= _LONG_BLOCK)

    def _table_room(self, entries: int) -> int:
        return room_for(entries, 2**16 if self._is_long else 2**11, 8)

    def _blocks(self, compiled: bool) -> Iterator[tuple[Block, int]]:
        """Each block, and how many of its rows are real."""
        if not self._on_cpu:
            yield Block(*self.points.on_device, self.row, self.box), self.count
            return
        whole = self.points.on_device if compiled else (self.points.codes.ravel(), self.points.weights)
        size = _LONG_BLOCK if self._is_long else _SHORT_BLOCK if compiled else _NUMPY_BLOCK
        for first in range(0, self.count or 1, size):
            row, box = self.row[first : first + size], self.box[first : first + size]
            room = size if compiled else len(row)
            yield Block(*whole, padded(row, room), padded(box, room)), len(row)

    def placed(self, table: Values, needs_jax: bool = False) -> Values:
        """A table where formulas will read it. Placing it once spares sending it with each of them."""
        if isinstance(table, np.ndarray) and (self._is_long or needs_jax):
            return _sent(table, self._table_room(len(table)))
        return table

    def each(self, formula: Formula, *tables: Values) -> Values:
        """The formula's value for each row. It stays where the rows are."""
        run = partial(_compiled, formula) if self._is_long else formula
        tables = tuple(map(self.placed, tables))
        parts = [run(block, *tables) for block, _ in self._blocks(self._is_long)]
        return np.concatenate(parts)[: self.count] if self._on_cpu else parts[0]

    def totals(
        self, formula: Formula, tables: Sequence[Values], shape: tuple[int, int], needs_jax: bool = False
    ) -> Float[np.ndarray, "groups values"]:
        """Weighted sums over the rows of all hosts. The formula gives each row's group, and its values."""
        (groups, width), tables = shape, [self.placed(table, needs_jax) for table in tables]
        if self._is_long or needs_jax:
            room = self._table_room(groups)
            totals, stride = _sent(np.zeros((1, width)), room), min(_crossing_room(groups), room)
            for block, count in self._blocks(True):
                totals = _added(formula, totals, np.int32(count), np.int32(stride), block, *tables)
            found = _folded(np.asarray(totals), stride) if self._on_cpu else _folded_there(totals, stride)
            found = np.asarray(found)[:groups].astype(np.float64)
        else:
            found = np.zeros(shape)
            for block, _ in self._blocks(False):
                group, values = _weighted(formula, block, *tables)
                for total, value in zip(found.T, values, strict=True):
                    total += np.bincount(group, value, groups)
        return self.points.hosts.total(found)

    def kept(self, mask: Values) -> "RowList":
        """The rows that are marked."""
        if self._on_cpu:
            row, box = _kept(self.row, self.box, mask, 0)
            return replace(self, row=row, box=box, count=len(row))
        mask, marked = _real_there(mask, self.count)
        row, box = _kept_there(self.row, self.box, mask, _row_room(count := int(marked)))
        return replace(self, row=row, box=box, count=count)

    def copied(self, times: int) -> "RowList":
        """Each row several times. Copy `k` of a row of box `i` is in box `i * times + k`."""
        count = self.count * times
        copy, room = (_copies, count) if self._on_cpu else (_copies_there, _row_room(count))
        row, box = copy(self.row, self.box, times, room)
        return RowList(self.points, row, box, count)
