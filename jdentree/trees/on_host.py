"""The primitives of `BoxedRows` on a CPU: NumPy, which sorts by radix and needs no padding.

`on_device` has the same functions. `count` tells it how many entries are real; here all are.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from jdentree.runtime import arrays
from jdentree.runtime.arrays import padded, room_for, runs, starts_of
from jdentree.tables import row_weights
from jdentree.trees.leaves import multinomial
from jdentree.trees.leaves.em import CHUNK, evaluate_points, fit_chunks, local, log_terms, start_params
from jdentree.trees.leaves.linear import Linear
from jdentree.trees.leaves.protocol import LeafFamily
from jdentree.trees.space import Space

T = TypeVar("T")
Fields = tuple[np.ndarray, ...]  # of one length

COPIES_AT_ONCE = 2**20  # of rows; this bounds their memory
_CHUNKS = 768  # a batch should stay in cache; a power of two would make its arrays compete for cache sets
_GROWTH = 8  # a leaf too large for a batch goes in one this many times larger

xp = np


def run(formula: Callable[..., T], *arguments: object) -> T:
    return formula(np, *arguments)


def codes_and_weights(space: Space) -> tuple[np.ndarray, np.ndarray | None]:
    return space.points.codes.ravel(), space.points.weights


def send(table: np.ndarray, room: int = 0) -> np.ndarray:
    return table


def fetch(values: np.ndarray, count: int) -> np.ndarray:
    return values


def take(table: np.ndarray, index: np.ndarray) -> np.ndarray:
    return table.take(index, axis=0)


def keep(fields: Fields, mask: np.ndarray, count: int) -> tuple[Fields, int]:
    index = np.flatnonzero(mask)
    return tuple(field.take(index) for field in fields), len(index)


def join(parts: list[tuple[Fields, int]]) -> tuple[Fields, int]:
    fields, counts = zip(*parts, strict=True)
    return tuple(map(np.concatenate, zip(*fields, strict=True))), sum(counts)


def sort(row: np.ndarray, box: np.ndarray, boxes: int, count: int) -> Fields:
    """Stably, by box."""
    order = np.argsort(box.astype(np.min_scalar_type(boxes)), kind="stable")
    return row.take(order), box.take(order)


def ranges(starts: np.ndarray, sizes: np.ndarray, count: int, step: int = 1) -> tuple[Fields, int]:
    """Ranges laid end to end: each entry's range and its value, and how many there are."""
    run = np.repeat(np.arange(count), sizes)
    return (run, np.arange(0, len(run) * step, step) + (starts - step * starts_of(sizes)).take(run)), len(run)


def extents(box: np.ndarray, boxes: int, count: int) -> Fields:
    """Where the sorted rows of each box start, and how many they are."""
    edges = np.searchsorted(box, np.arange(boxes + 1))
    return edges[:-1], np.diff(edges)


def sum_by(group: np.ndarray, values: np.ndarray, groups: int, count: int) -> np.ndarray:
    return np.bincount(group, values, groups).astype(float, copy=False)  # no rows would give integers


def log_sum_by(group: np.ndarray, logs: np.ndarray, groups: int, count: int) -> np.ndarray:
    return arrays.log_sum_by(group, logs, groups)


def within(weights: np.ndarray, group: np.ndarray, count: int) -> np.ndarray:
    return row_weights.within(weights, group)


def count_matches(seen: Fields, weights: np.ndarray | None, count: int, asked: Fields) -> np.ndarray:
    """How often each asked pair of a box and a label is among those seen."""
    boxes, labels = (max(a.max(initial=0), b.max(initial=0)) + 1 for a, b in zip(seen, asked, strict=True))
    seen_key, asked_key = (box * labels + label for box, label in (seen, asked))
    return multinomial.count_matches(seen_key, asked_key, boxes * labels, weights)


def fit(
    family: LeafFamily, space: Space, chunks: np.ndarray, rows: np.ndarray, weights: np.ndarray | None,
    passes: np.int32, prior: np.float32,
) -> np.ndarray:  # fmt: skip
    """`fit_chunks`, in batches of a few shapes. All are dispatched before the first result is awaited."""
    start, need = runs(chunks[:, CHUNK + 1])
    leaves, stop = chunks[start, CHUNK + 1], start + need
    pending, first = [], 0
    while first < len(leaves):
        room = room_for(need[first], _CHUNKS, _GROWTH)
        last = int(np.searchsorted(stop, start[first] + room, "right"))
        part, some = slice(start[first], stop[last - 1]), leaves[first:last]
        batch = padded(chunks[part], room)
        batch[: part.stop - part.start, CHUNK + 1] = np.repeat(np.arange(len(some)), need[first:last])
        sizes = padded(rows[some].astype(np.float32), room)
        shares = None if weights is None else padded(weights[part].astype(np.float32), room)
        pending.append(
            (some, fit_chunks(family, space.points.on_device, batch, sizes, passes, prior, shares))
        )
        first = last
    params = np.tile(start_params(family, space.layout.continuous), (len(rows), 1))
    for some, fitted in pending:
        params[some] = np.asarray(fitted)[: len(some)]
    return params


def evaluate(
    family: LeafFamily, space: Space, row: np.ndarray, box: np.ndarray, *tables: np.ndarray
) -> Fields:
    """`evaluate_points` with the entries of the boxes' tables, likewise. Linear leaves run on NumPy."""
    size, pending = _CHUNKS * CHUNK, []
    if type(family) is Linear:
        terms = np.zeros((2, len(row)))
        frames, params = (np.ascontiguousarray(table.T) for table in tables)
        for first in range(0, len(row), size):
            part = slice(first, first + size)
            track, centre = frames.take(box[part], axis=1).reshape(2, space.layout.continuous, -1)
            x = local(space.points.codes.take(track + row[part]), centre)
            terms[0, part], terms[1, part] = log_terms(family, params.take(box[part], axis=1), x)
        return tuple(terms)
    for first in range(0, len(row), size):
        rows, boxes = (padded(field[first : first + size], size) for field in (row, box))
        entries = (take(table, boxes) for table in tables)
        pending.append(evaluate_points(family, space.points.on_device, rows.astype(np.int32), *entries))
    terms = np.zeros((2, len(pending), size))
    for batch, (parents, target) in enumerate(pending):
        terms[0, batch], terms[1, batch] = parents, target
    return tuple(terms.reshape(2, -1)[:, : len(row)])
