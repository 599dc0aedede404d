"""The training rows as trees see them: shuffled, dequantised and quantised points of the unit cube."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int

from jdentree.maps.box import BITS, MAX_DEPTH
from jdentree.maps.scale import resolution
from jdentree.runtime.hosts import ALONE, Hosts
from jdentree.runtime.workers import in_threads
from jdentree.tables.column import Column, Continuous, Discrete
from jdentree.tables.columns import Columns
from jdentree.tables.row_weights import RowWeights
from jdentree.trees.row_list import Points

T = TypeVar("T")

_THREAD_ROWS = 20_000  # in a shorter table, threads would only wait for the interpreter


@dataclass(frozen=True, eq=False)
class Cube:
    """Track `j` is column `j` as a target. A column with missing cells has a second track as an input."""

    points: Points
    levels: Int[np.ndarray, " tracks"]  # zero for a continuous track
    depth: Int[np.ndarray, " tracks"]
    typical: Int[np.ndarray, " tracks"]  # the commonest code of a discrete track
    as_input: Int[np.ndarray, " columns"]
    present: Bool[np.ndarray, "columns rows"]
    weights: RowWeights


def input_levels(column: Column) -> int:
    """How many branches a split on this input has; zero if it is continuous."""
    return len(column.levels) + column.missing_route if isinstance(column, Discrete) else 0


def _dequantise(column: Continuous, encoded: np.ndarray, noise: np.ndarray) -> np.ndarray:
    unit, x = column.unit, column.centred(encoded)
    spike, (starts, stops) = column.spike_at(x), np.pad(column.spike_edges, ((0, 0), (0, 1)))
    width = column.noise if column.scale is None else np.maximum(column.noise, resolution(x) / 2)
    x = np.where(spike < 0, x + width * noise, (starts + stops)[spike] / 2 + (stops - starts)[spike] * noise)
    if not unit.below:  # noise is reflected at a bound
        x = unit.low + np.abs(x - unit.low)
    if not unit.above:
        x = unit.high - np.abs(unit.high - x)
    return x


def shuffle(rows: int, seed: int) -> np.ndarray:
    """The order in which `dequantised` gives the rows."""
    return np.random.default_rng(seed).permutation(rows)


def _by_column(function: Callable[[int], T], places: Sequence[int], rows: int) -> Iterator[T]:
    return in_threads(function, places) if rows > _THREAD_ROWS else map(function, places)


def _dequantised(columns: Columns, encoded: np.ndarray, seed: int, order: np.ndarray, j: int) -> np.ndarray:
    column, cells = columns[j], encoded[:, j].take(order)
    if isinstance(column, Discrete):
        return cells
    return _dequantise(column, cells, np.random.default_rng([seed, 2, j]).uniform(-0.5, 0.5, len(cells)))


def dequantised(columns: Columns, encoded: np.ndarray, seed: int) -> list[np.ndarray]:
    """Each column as trees take it, with the rows shuffled and with noise that hides the rounding."""
    one = partial(_dequantised, columns, encoded, seed, shuffle(len(encoded), seed))
    return list(_by_column(one, range(len(columns)), len(encoded)))


def _as_input(column: Column, codes: np.ndarray, present: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Missing cells get a label, or the upper half of the axis, to themselves.

    Too few to learn from borrow the values of random rows instead.
    """
    if not column.missing_route:
        usual = column.typical if isinstance(column, Discrete) else 2 ** (BITS - 1)
        return np.where(present, codes, rng.choice(codes[present], len(codes)) if present.any() else usual)
    if isinstance(column, Discrete):
        return np.where(present, codes, len(column.levels))
    return np.where(present, codes >> 1, rng.integers(2 ** (BITS - 1), 2**BITS, len(codes)))


def make_cube(
    columns: Columns,
    encoded: Float[np.ndarray, "rows columns"],
    seed: int,
    weights: RowWeights,
    hosts: Hosts = ALONE,
    known: Cube | None = None,
) -> Cube:
    """The cube of a table. `known` is that of its first columns, if they have one already."""
    order, missing = shuffle(len(encoded), seed), np.isnan(encoded.T)
    gappy = np.flatnonzero(hosts.total(missing.any(axis=1)))
    present = ~missing.take(order, axis=1)
    as_input = np.arange(len(columns))
    as_input[gappy] = len(columns) + np.arange(len(gappy))
    codes = np.zeros((len(columns) + len(gappy), len(encoded)), np.int32)
    levels, depth, typical = np.zeros((3, len(codes)), np.int64)

    def fill(j: int) -> None:
        column, track = columns[j], as_input[j]
        if known and j < len(known.as_input):
            codes[j] = known.points.codes[j]
        else:
            cells = _dequantised(columns, encoded, seed, order, j)[present[j]]
            codes[j, present[j]] = cells if isinstance(column, Discrete) else column.to_axis(cells) * 2**BITS
        if isinstance(column, Discrete):
            levels[j], levels[track] = len(column.levels), input_levels(column)
            typical[[j, track]] = column.typical
        else:
            depth[j] = column.depth if column.scale is None else MAX_DEPTH
            depth[track] = depth[j] + (column.missing_route and track != j)
        if track != j:
            codes[track] = _as_input(column, codes[j], present[j], np.random.default_rng([seed, 1, j]))

    list(_by_column(fill, range(len(columns)), len(encoded)))
    if weights.uneven is not None:  # not scaled again, since they may be one host's share
        weights = replace(weights, uneven=weights.uneven[order])
    return Cube(
        Points(codes, weights=weights.uneven, hosts=hosts), levels, depth, typical, as_input, present, weights
    )
