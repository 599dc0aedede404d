"""`Placed` for a CPU: rows are routed and counted in NumPy, and only leaves go through kernels."""

from dataclasses import dataclass, field

import numpy as np

from jdentree.runtime.arrays import log_sum_by, runs, starts_of
from jdentree.tables.row_weights import within
from jdentree.trees.batches import evaluate_leaves, fit_leaves
from jdentree.trees.boxes import LEAF, WHOLE, Boxes, Split, branch_of, holds
from jdentree.trees.forest import Forest
from jdentree.trees.leaves.multinomial import Prior, count_matches
from jdentree.trees.leaves.protocol import LeafFamily
from jdentree.trees.placed import ByBox, stride_for
from jdentree.trees.space import Space


@dataclass(frozen=True)
class HostRows:
    space: Space
    row: np.ndarray
    owner: np.ndarray
    origin: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))  # of each copy

    def __len__(self) -> int:
        return len(self.row)

    def listed(self) -> tuple[np.ndarray, np.ndarray]:
        return self.row, self.owner

    def fetch(self, values: np.ndarray) -> np.ndarray:
        return values

    def at(self, table: ByBox) -> np.ndarray:
        return table.take(self.owner)

    def codes(self, boxes: Boxes, axis: int | np.ndarray) -> np.ndarray:
        return self.space.codes(boxes, self.row, self.owner, axis)

    @property
    def weights(self) -> np.ndarray | None:
        return None if self.space.weights is None else self.space.weights[self.row]

    @property
    def evidence(self) -> np.ndarray | None:
        """How many rows each one counts for in its own box; None if all count for one."""
        return None if (weights := self.weights) is None else within(weights, self.owner)

    def counts(self, boxes: int) -> ByBox:
        return np.bincount(self.owner, None, boxes)

    def total(self, boxes: int, values: np.ndarray | None = None) -> ByBox:
        if (weights := self.weights) is not None:
            values = weights * (1 if values is None else values)
        return np.bincount(self.owner, values, boxes)

    def tally(self, boxes: int) -> tuple[ByBox, ByBox]:
        mass = self.total(boxes)
        return mass, mass if self.space.weights is None else self.total(boxes, self.weights)

    def log_total(self, boxes: int, logs: np.ndarray) -> ByBox:
        return log_sum_by(self.owner, logs if (own := self.weights) is None else logs + np.log(own), boxes)

    def _kept(self, keep: np.ndarray) -> "HostRows":
        index = np.flatnonzero(keep)
        return HostRows(self.space, self.row.take(index), self.owner.take(index))

    def where(self, keep: ByBox) -> "HostRows":
        return self if keep.all() else self._kept(self.at(keep))

    def every(self, first: int, step: int) -> "HostRows":
        return HostRows(self.space, self.row[first::step], self.owner[first::step])

    def hold_out(self, share: float, phase: int = 0) -> "tuple[HostRows, HostRows]":
        (start, size), stride = runs(self.owner), np.uint16(stride_for(share))
        place = np.arange(len(self)) - np.repeat(start - phase - 1, size)
        held = place.astype(np.uint16) * stride < stride
        return self._kept(~held), self._kept(held)

    def route(self, split: Split) -> "HostRows":
        own = self.where(split.axis != LEAF)
        code, cut = own.codes(split.boxes, split.axis), own.at(split.cut)
        branch = branch_of(code, cut).astype(np.uint16) if split.levels.any() else code >= cut
        # A stable sort by branch alone keeps each child's rows adjacent, and NumPy does it by radix.
        order = np.argsort(branch, kind="stable")
        return HostRows(self.space, own.row.take(order), (own.at(split.first) + branch).take(order))

    def settle(self, forest: Forest) -> "HostRows":
        settled, placed = [], self
        for layer in forest.layers():
            split = Split(forest.boxes[np.arange(layer.start, layer.stop)], forest.axis[layer])
            here = placed.where(split.axis == LEAF)
            settled.append((here.row, here.at(forest.leaf_number[layer])))
            placed = placed.route(split)
        return HostRows(self.space, *map(np.concatenate, zip(*settled, strict=True)))

    def moved(self, boxes: Boxes, to: ByBox) -> "HostRows":
        return HostRows(self.space, self.row, self.at(to), self.origin)

    def copied(self, source: np.ndarray) -> "HostRows":
        start, size = runs(self.owner)
        table = np.zeros((2, max(source.max(initial=0), self.owner[start].max(initial=0)) + 1), np.int64)
        table[:, self.owner[start]] = start, size
        start, size = table[:, source]
        origin = np.arange(size.sum()) + np.repeat(start - starts_of(size), size)
        return HostRows(self.space, self.row.take(origin), np.repeat(np.arange(len(source)), size), origin)

    def reach(self, forest: Forest) -> "HostRows":
        layout = self.space.layout
        points = np.stack([self.codes(forest.boxes, axis) for axis in range(layout.axes)], 1)
        origin, node = forest.reach(points, np.arange(len(self)), self.owner, free=layout.target, points=True)
        return HostRows(self.space, self.row[origin], forest.leaf_number[node], origin)

    def normalised(self, logs: np.ndarray) -> np.ndarray:
        return logs - log_sum_by(self.origin, logs, self.origin.max(initial=0) + 1)[self.origin]

    def mixed(self, boxes: Boxes, logs: np.ndarray, rows: int) -> np.ndarray:
        axis, discrete = self.space.layout.target, self.space.layout.discrete_target
        own = holds(self.codes(boxes, axis), self.at(boxes.centre[:, axis]), discrete)
        return np.bincount(self.origin[own], np.exp(logs[own]), rows)

    def fit(
        self, boxes: Boxes, family: LeafFamily, passes: int, most_rows: int | None, prior: float
    ) -> np.ndarray:
        return fit_leaves(self.space, boxes, self.row, self.owner, family, passes, most_rows, prior)

    def evaluate(self, boxes: Boxes, params: np.ndarray, family: LeafFamily) -> tuple[np.ndarray, np.ndarray]:
        parents, target = evaluate_leaves(self.space, boxes, params, self.row, self.owner, family)
        return parents, target

    def log_frequency(self, boxes: Boxes, train: "HostRows", axis: int, prior: Prior) -> np.ndarray:
        whole, levels = boxes.centre[:, axis] == WHOLE, self.space.levels[boxes.tree, axis]
        if not whole.any():
            return np.zeros(len(self))
        width, weights, rows = levels.max(), train.evidence, prior.per_value(levels)
        seen, wanted = (own.owner * width + own.codes(boxes, axis) for own in (train, self))
        count = count_matches(seen, wanted, len(boxes) * width, weights) + self.at(rows)
        total = np.bincount(train.owner, weights, len(boxes)) + rows * levels
        return np.log(count / self.at(total)) * self.at(whole)
