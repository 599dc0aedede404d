"""`Placed` for an accelerator. Arrays are padded to a few sizes, so that layers and trees share kernels."""

from dataclasses import dataclass, replace

import jax
import numpy as np
from jax import Array

from jdentree.runtime.arrays import padded, room_for, run_places
from jdentree.trees import row_kernels as kernels
from jdentree.trees.boxes import Boxes, Split
from jdentree.trees.forest import Forest
from jdentree.trees.leaves.em import CHUNK, evaluate_points, fit_chunks
from jdentree.trees.leaves.multinomial import Prior
from jdentree.trees.leaves.protocol import LeafFamily
from jdentree.trees.placed import ByBox, stride_for
from jdentree.trees.row_kernels import GONE, Entries, Nodes, Source
from jdentree.trees.space import Space

_ROWS, _BOXES, _TREES = 2**12, 2**8, 2**10  # the least room for each
_GROWTH = 4
_NO_AXIS = -2


def _room(rows: int) -> int:
    return room_for(rows, _ROWS, _GROWTH)


def _box_room(boxes: int) -> int:
    return room_for(boxes, _BOXES, _GROWTH)


def _sent(table: np.ndarray, room: int = 0) -> Array:
    single = {"f": np.float32, "i": np.int32}[table.dtype.kind] if table.itemsize > 4 else table.dtype
    return jax.device_put(padded(table.astype(single), room or _box_room(len(table))))


def _fetched(values: Array, count: int) -> np.ndarray:
    found = np.asarray(kernels.head(values, min(_box_room(count), len(values))))[:count]
    return found.astype(np.float64 if found.dtype.kind == "f" else np.int64)


def _on_all_axes(table: np.ndarray) -> np.ndarray:
    return padded(table.T, room_for(table.shape[1], 4)).T


def _frames(boxes: Boxes) -> Array:
    return _sent(np.column_stack([boxes.tree, _on_all_axes(boxes.centre)]))


@dataclass(frozen=True)
class DeviceRows:
    space: Space
    source: Source
    entries: Entries
    count: int

    @staticmethod
    def of(space: Space, boxes: Boxes, row: np.ndarray, sizes: ByBox) -> "DeviceRows":
        trees = room_for(len(space.start), _TREES, 16)
        start, levels = (_sent(_on_all_axes(table), trees) for table in (space.start, space.levels))
        assert space.points.on_device is not None
        source = Source(space.points.on_device, start, levels, space.points.weights)
        ends = np.cumsum(padded(sizes, _box_room(len(sizes))))
        entries = kernels.loaded(_sent(row, _room(len(row))), _sent(ends), start.shape[1])
        return DeviceRows(space, source, kernels.rehoused(entries, entries.owner, _frames(boxes)), len(row))

    def __len__(self) -> int:
        return self.count

    def listed(self) -> tuple[np.ndarray, np.ndarray]:
        return self.fetch(self.entries.row), self.fetch(self.entries.owner)

    def fetch(self, values: Array) -> np.ndarray:
        return _fetched(values, self.count)

    def at(self, table: ByBox) -> Array:
        return kernels.look_up(_sent(table), self.entries.owner)

    def counts(self, boxes: int) -> ByBox:
        return _fetched(kernels.box_counts(self.entries.owner, _box_room(boxes)), boxes)

    def _total(self, boxes: int, values: Array, weights: Array | None, logs: bool = False) -> ByBox:
        totals = kernels.run_totals(self.entries, weights, values, logs)
        empty = np.float32(-np.inf if logs else 0)
        return _fetched(kernels.by_box(self.entries.owner, totals, _box_room(boxes), empty), boxes)

    def total(self, boxes: int, values: Array | None = None) -> ByBox:
        if values is not None:
            return self._total(boxes, values, self.source.weights)
        return self.counts(boxes) if self.source.weights is None else self._total(boxes, self._weights, None)

    @property
    def _weights(self) -> Array:
        return kernels.look_up(self.source.weights, self.entries.row)

    def tally(self, boxes: int) -> tuple[ByBox, ByBox]:
        mass = self.total(boxes)
        return mass, mass if self.source.weights is None else self.total(boxes, self._weights)

    def log_total(self, boxes: int, logs: Array) -> ByBox:
        return self._total(boxes, logs, self.source.weights, logs=True)

    def _arranged(self, entries: Entries, order: Array, count: Array) -> "DeviceRows":
        size = int(np.asarray(count))
        return replace(self, entries=kernels.arranged(entries, order, count, _room(size)), count=size)

    def _kept(self, keep: Array) -> "DeviceRows":
        return self._arranged(self.entries, *kernels.kept(self.entries.owner, keep))

    def _sorted(self, entries: Entries) -> "DeviceRows":
        return self._arranged(entries, *kernels.by_owner(entries.owner))

    def where(self, keep: ByBox) -> "DeviceRows":
        return self if keep.all() else self._kept(self.at(keep))

    def every(self, first: int, step: int) -> "DeviceRows":
        if step == 1:
            return self
        return self._kept(kernels.strided(self.entries.owner, np.int32(first), np.int32(step)))

    def hold_out(self, share: float, phase: int = 0) -> "tuple[DeviceRows, DeviceRows]":
        train, held = kernels.held_out(self.entries.owner, np.uint32(stride_for(share)), np.int32(phase))
        return self._kept(train), self._kept(held)

    def route(self, split: Split) -> "DeviceRows":
        axis, first = self.at(split.axis.astype(np.int16)), self.at(split.first)
        return self._sorted(kernels.routed(self.source, self.entries, axis, first))

    def _descended(self, forest: Forest, node: Array, rank: Array, free: int) -> Entries:
        nodes = Nodes(
            *map(_sent, (forest.axis, forest.cut, forest.child, forest.leaf_number, forest.widest(free)))
        )
        steps = np.int32(free), np.int32(len(forest.layers()) - 1)
        leaf = kernels.descended(self.source, self.entries, nodes, node, rank, *steps)
        return kernels.rehoused(self.entries, leaf, _frames(forest.boxes[forest.leaves]))

    def settle(self, forest: Forest) -> "DeviceRows":
        owner = self.entries.owner
        return self._sorted(self._descended(forest, owner, owner * 0, _NO_AXIS))

    def moved(self, boxes: Boxes, to: ByBox) -> "DeviceRows":
        return replace(self, entries=kernels.rehoused(self.entries, self.at(to), _frames(boxes)))

    def copied(self, source: np.ndarray) -> "DeviceRows":
        ends, shift, count = kernels.copy_plan(self.entries.owner, _sent(source), np.int32(len(source)))
        size = int(np.asarray(count))
        return replace(self, entries=kernels.copies(self.entries, ends, shift, _room(size)), count=size)

    def reach(self, forest: Forest) -> "DeviceRows":
        target = self.space.layout.target
        root, rank = run_places(forest.widest(target)[forest.roots])
        ways = self.copied(root)
        entries = ways._descended(forest, ways.at(root), ways.at(rank), target)
        return self._arranged(entries, *kernels.kept(entries.owner, entries.owner != GONE))

    def normalised(self, logs: Array) -> Array:
        return kernels.normalised(self.entries, logs)

    def mixed(self, boxes: Boxes, logs: Array, rows: int) -> np.ndarray:
        axis, discrete = np.int32(self.space.layout.target), self.space.layout.discrete_target
        return _fetched(kernels.mixed(self.source, self.entries, logs, axis, discrete), rows)

    def fit(
        self, boxes: Boxes, family: LeafFamily, passes: int, most_rows: int | None, prior: float
    ) -> Array:
        most = min(most_rows or self.count, self.count) if passes else 0
        room = room_for(min(self.count, most * len(boxes)) // CHUNK + len(boxes), _ROWS // 4, _GROWTH)
        axes = self.space.layout.continuous
        chunks, rows, weights = kernels.chunked(self.source, self.entries, np.int32(most), axes, room)
        settings = np.int32(passes), np.float32(prior)
        return fit_chunks(family, self.source.codes, chunks, rows, *settings, weights)

    def evaluate(self, boxes: Boxes, params: Array, family: LeafFamily) -> tuple[Array, Array]:
        frames = kernels.frames(self.source, self.entries, self.space.layout.continuous)
        own = kernels.look_up(params, self.entries.owner)
        return evaluate_points(family, self.source.codes, self.entries.row, frames, own)

    def log_frequency(self, boxes: Boxes, train: "DeviceRows", axis: int, prior: Prior) -> Array:
        totals = kernels.label_totals(train.source, train.entries, np.int32(axis))
        settings = np.int32(axis), Prior(*np.array(prior, np.float32))
        return kernels.log_frequency(self.source, self.entries, train.entries.owner, totals, *settings)
