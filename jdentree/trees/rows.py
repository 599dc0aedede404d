"""All that growing does to rows. Everything else in this package works on boxes, which are far fewer."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from types import ModuleType
from typing import Annotated

import numpy as np

from jdentree.runtime.arrays import Values
from jdentree.runtime.forms import is_for_cpu
from jdentree.runtime.hosts import Hosts
from jdentree.tables.row_weights import effective_scale
from jdentree.trees import in_passes, on_device, on_host
from jdentree.trees import row_formulas as formulas
from jdentree.trees.boxes import LEAF, WHOLE, Boxes, Split
from jdentree.trees.forest import Forest
from jdentree.trees.leaves.em import CHUNK
from jdentree.trees.leaves.linear import Linear
from jdentree.trees.leaves.multinomial import Prior
from jdentree.trees.leaves.protocol import LeafFamily
from jdentree.trees.space import Space

ByBox = Annotated[np.ndarray, "boxes"]
ByRow = Annotated[Values, "rows"]  # an array wherever the rows are, and padded as they are
BoxParams = Annotated[Values, "boxes params"]  # likewise

_ABOVE_ALL = 2**31 - 1  # a cut that sends every code down the first branch


@dataclass(frozen=True)
class BoxedRows:
    """Points of a space, each in a box. They are sorted by box, and in random order within it.

    `moved` and `reach` give rows that are not sorted, so they cannot be counted, held out, copied or fitted.
    """

    ops: ModuleType  # `on_host` or `on_device`
    space: Space
    boxes: Boxes
    row: ByRow
    box: ByRow
    count: int
    origin: ByRow | None = None  # for copies, the place of the row that was copied

    @staticmethod
    def of(space: Space, boxes: Boxes, row: np.ndarray, sizes: ByBox) -> "BoxedRows":
        """Each box takes as many of the rows as its size, in turn."""
        ops = on_host if is_for_cpu() else on_device
        (box, _), count = ops.ranges(sent := ops.send(sizes), sent, len(sizes))
        return BoxedRows(ops, space, boxes, ops.send(row, len(box)), box, count)

    @staticmethod
    def in_roots(space: Space, rows: Sequence[np.ndarray]) -> "BoxedRows":
        return BoxedRows.of(space, space.roots, np.concatenate(rows), np.array(list(map(len, rows))))

    def __len__(self) -> int:
        return self.count

    @property
    def hosts(self) -> Hosts:
        """Whatever is known of a box is joined over these."""
        return self.space.points.hosts

    def _with(self, boxes: Boxes, fields: Sequence[ByRow], count: int) -> "BoxedRows":
        row, box = fields
        return BoxedRows(self.ops, self.space, boxes, row, box, count)

    def fetch(self, values: ByRow) -> np.ndarray:
        return self.ops.fetch(values, self.count)

    def fetched(self) -> "BoxedRows":
        return replace(self, ops=on_host, row=self.fetch(self.row), box=self.fetch(self.box))

    def at(self, table: ByBox) -> ByRow:
        """The entry of each row's box."""
        return self.ops.take(self.ops.send(table), self.box)

    def _codes(self, index: ByRow) -> ByRow:
        return self.ops.take(self.ops.codes_and_weights(self.space)[0], index)

    def codes(self, axis: int) -> ByRow:
        return self._codes(self.at(self.space.start[self.boxes.tree, axis]) + self.row)

    @cached_property
    def weights(self) -> ByRow | None:
        weights = self.ops.codes_and_weights(self.space)[1]
        return None if weights is None else self.ops.take(weights, self.row)

    @cached_property
    def evidence(self) -> ByRow | None:
        """How many rows each one counts for in its box; None if all count for one."""
        if self.weights is not None and self.hosts.several:
            return self.weights * self.at(effective_scale(*self.tally))
        return None if self.weights is None else self.ops.within(self.weights, self.box, self.count)

    @cached_property
    def _extents(self) -> tuple[Values, Values]:
        return self.ops.extents(self.box, len(self.boxes), self.count)

    @cached_property
    def counts(self) -> ByBox:
        return self.hosts.total(self.ops.fetch(self._extents[1], len(self.boxes)))

    def _sums(self, values: ByRow) -> Values:
        return self.ops.sum_by(self.box, values, len(self.boxes), self.count)

    def _joined_sums(self, values: ByRow) -> ByBox:
        return self.hosts.total(self.ops.fetch(self._sums(values), len(self.boxes)))

    def total(self, values: ByRow) -> ByBox:
        """The weighted sum of the rows' values in each box."""
        return self._joined_sums(values if self.weights is None else self.weights * values)

    def log_total(self, logs: ByRow) -> ByBox:
        """`total`, from logarithms to a logarithm."""
        logs = logs if self.weights is None else logs + self.ops.xp.log(self.weights)
        totals = self.ops.log_sum_by(self.box, logs, len(self.boxes), self.count)
        return self.hosts.log_total(self.ops.fetch(totals, len(self.boxes)))

    @cached_property
    def tally(self) -> tuple[ByBox, ByBox]:
        """The sum of the weights in each box, and that of their squares."""
        if self.weights is None:
            return self.counts, self.counts
        return self._joined_sums(self.weights), self.total(self.weights)

    def _kept(self, mask: ByRow) -> "BoxedRows":
        return self._with(self.boxes, *self.ops.keep((self.row, self.box), mask, self.count))

    def where(self, keep: ByBox) -> "BoxedRows":
        return self if keep.all() else self._kept(self.at(keep))

    def hold_out(self, share: float, phase: int = 0) -> "tuple[BoxedRows, BoxedRows]":
        """The rows to train on, and `share` of each box's rows, evenly spaced; `phase` shifts which."""
        stride = np.uint16(np.clip(np.ceil(share * 2**16), 1, 2**16 - 1))
        train, held = self.ops.run(
            formulas.held_out, self.ops.take(self._extents[0], self.box), stride, phase + self.hosts.index
        )
        return self._kept(train), self._kept(held)

    def in_parts(self, copies: ByBox) -> "Iterator[tuple[slice, BoxedRows]]":
        """Parts that are small enough for each box's rows to be copied so many times."""
        ops, parts = self.ops, -(-int(self.counts @ copies) // self.ops.COPIES_AT_ONCE)
        for first in range(min(parts, self.counts.sum())):
            start, size = (ops.send(np.array([n])) for n in (first, len(range(first, self.count, parts))))
            (_, index), count = ops.ranges(start, size, 1, parts)
            fields = ops.take(self.row, index), ops.take(self.box, index)
            yield slice(first, None, parts), self._with(self.boxes, fields, count)

    def _children(self, row: ByRow, box: ByRow, tables: Iterable[Values]) -> ByRow:
        """The tables have where each box's axis starts among the codes, its cut, and its first child."""
        start, cut, first = (self.ops.take(table, box) for table in tables)
        return self.ops.run(formulas.child, self._codes(start + row), cut, first)

    def _sorted(self, boxes: Boxes, box: ByRow) -> "BoxedRows":
        return self._with(boxes, self.ops.sort(self.row, box, len(boxes), self.count), self.count)

    def route(self, split: Split) -> "BoxedRows":
        """The rows of the split boxes, handed to their children."""
        rows, start = self.where(split.axis != LEAF), self.space.start[split.boxes.tree, split.axis]
        tables = map(self.ops.send, (start, split.cut, split.first))
        return rows._sorted(split.children, self._children(rows.row, rows.box, tables))

    def reach(self, forest: Forest, free: int | None = None) -> "BoxedRows":
        """From the roots to the leaves. At a split on axis `free`, a copy goes down every branch."""
        ops, forks = self.ops, forest.axis == free
        start, cut = self.space.start[forest.boxes.tree, forest.axis], np.where(forks, _ABOVE_ALL, forest.cut)
        tables = list(map(ops.send, (start, cut, forest.child)))
        copies = ops.send(np.where(forks, forest.arity, forest.axis != LEAF))
        origin, node, count, arrived = ops.run(formulas.places, self.row), self.box, self.count, []
        for _ in forest.layers():
            ways = ops.take(copies, node)
            arrived.append(ops.keep((origin, node), ~ways.astype(bool), count))
            child = self._children(ops.take(self.row, origin), node, tables)
            (index, node), count = ops.ranges(child, ways, count)
            origin = ops.take(origin, index)
        (origin, node), count = ops.join(arrived)
        rows = replace(self, row=ops.take(self.row, origin), box=node, count=count, origin=origin)
        return rows.moved(forest.boxes[forest.leaves], forest.leaf_number)

    def settle(self, forest: Forest) -> "BoxedRows":
        """From the roots to the leaves, which are numbered as in `forest.leaves`."""
        rows = self.reach(forest)
        return rows._sorted(rows.boxes, rows.box)

    def moved(self, boxes: Boxes, to: ByBox) -> "BoxedRows":
        """With the rows of box `i` in box `to[i]` of other boxes."""
        return replace(self, boxes=boxes, box=self.at(to))

    def copied(self, source: np.ndarray) -> "BoxedRows":
        """Box `i` has copies of the rows of box `source[i]`."""
        ops, sent = self.ops, self.ops.send(source)
        (box, origin), count = ops.ranges(*(ops.take(table, sent) for table in self._extents), len(source))
        return BoxedRows(ops, self.space, self.boxes[source], ops.take(self.row, origin), box, count, origin)

    def normalised(self, logs: ByRow, original: "BoxedRows") -> ByRow:
        """Shifted so that they are the logs of shares among the copies of each original row."""
        totals = self.ops.log_sum_by(self.origin, logs, len(original), self.count)
        return logs - self.ops.take(totals, self.origin)

    def mixed(self, logs: ByRow, original: "BoxedRows") -> Annotated[np.ndarray, "rows"]:
        """For each original row, the exponential of `logs` at the copy whose box holds its target."""
        ops, axis, discrete = self.ops, self.space.layout.target, self.space.layout.discrete_target
        values = ops.run(
            formulas.inside, logs, self.codes(axis), self.at(self.boxes.centre[:, axis]), discrete
        )
        return original.fetch(ops.sum_by(self.origin, values, len(original), self.count))

    @cached_property
    def _frames(self) -> Annotated[Values, "boxes 2*axes"]:
        """What the leaves' kernels need to place a row in its box."""
        axes = self.space.layout.continuous
        tables = self.space.start[self.boxes.tree, :axes], self.boxes.centre[:, :axes]
        return self.ops.send(np.concatenate(tables, axis=1, dtype=np.int32))

    def _first(self, most: int) -> "BoxedRows":
        """The first rows of each box. Each host gives its share of them."""
        start, size = self._extents
        quota = -(-size * np.minimum(self.counts, most) // np.maximum(self.counts, 1))
        (box, place), count = self.ops.ranges(start, quota, len(self.boxes))
        return self._with(self.boxes, (self.ops.take(self.row, place), box), count)

    def fit(self, family: LeafFamily, passes: int, most_rows: int | None, prior: float) -> BoxParams:
        """A leaf for each box, from its first `most_rows` rows."""
        if self.hosts.several or (self.ops is on_host and type(family) is Linear):
            read = self if most_rows is None else self._first(most_rows)
            rows = read.counts if read.evidence is None else read._joined_sums(read.evidence)
            row, sizes, frames = map(np.asarray, (read.row, read._extents[1], self._frames))
            weights = None if read.evidence is None else np.asarray(read.evidence, np.float32)
            return in_passes.fit(family, self.space, row, sizes, frames, weights, rows, passes, prior)
        ops, (start, size), boxes = self.ops, self._extents, len(self.boxes)
        size, stop, need = ops.run(formulas.chunk_counts, start, size, min(most_rows or len(self), len(self)))
        (box, first), count = ops.ranges(start, need, boxes, CHUNK)
        tables = ops.take(stop, box), box, ops.take(self._frames, box)
        chunks = ops.run(formulas.chunks, self.row, first, *tables)
        if (weights := ops.codes_and_weights(self.space)[1]) is not None:
            weights, box = ops.run(formulas.chunk_weights, weights, chunks)
            weights = ops.within(weights, box, count * CHUNK)
            size, weights = ops.sum_by(box, weights, boxes, count * CHUNK), weights.reshape(-1, CHUNK)
        return ops.fit(family, self.space, chunks, size, weights, np.int32(passes), np.float32(prior))

    def evaluate(self, train: "BoxedRows", params: BoxParams, family: LeafFamily) -> tuple[ByRow, ByRow]:
        """Each row's log marginal density in its box, and that of the last continuous axis given the rest.

        Both treat the box as the unit cube. `train` has the same boxes.
        """
        frames = train._frames if train.space is self.space else self._frames
        return self.ops.evaluate(family, self.space, self.row, self.box, frames, params)

    def _label_counts(self, axis: int) -> tuple[tuple[ByRow, ByRow], ByRow | None]:
        """The pairs of a box and a label that each host has, and their rows there."""
        levels = self.space.levels[:, axis].max()
        pairs, place = np.unique(self.box * levels + self.codes(axis), return_inverse=True)
        shares = self.hosts.gather((pairs, np.bincount(place, self.evidence)))
        pairs, counts = map(np.concatenate, zip(*shares, strict=True))
        return np.divmod(pairs, levels), counts

    def log_frequency(self, train: "BoxedRows", axis: int, prior: Prior) -> ByRow:
        """Of each row's label, among those of `train` in its box; zero in a box of one label.

        They are counted on the spot, since tables of them would be mostly empty.
        """
        ops, whole = self.ops, self.boxes.centre[:, axis] == WHOLE
        if not whole.any():
            return self.at(np.zeros(len(whole)))
        if train.hosts.several:
            seen, weights = train._label_counts(axis)
        else:
            seen, weights = (train.box, train.codes(axis)), train.evidence
        total = (
            train._extents[1]
            if weights is None
            else ops.sum_by(seen[0], weights, len(train.boxes), train.count)
        )
        count = ops.count_matches(seen, weights, train.count, (self.box, self.codes(axis)))
        levels = self.at(np.where(whole, self.space.levels[self.boxes.tree, axis], 1))
        return ops.run(formulas.log_frequency, count, ops.take(total, self.box), levels, prior)
