"""Moves the borders between a column's clusters to where trees can split.

A tree halves a column's places. A border that lies anywhere else runs through leaves however small they
get, and samples leak across it: a position takes one town's latitude and another's longitude. So the scale
gives each cluster somewhat more or less than its share, and the column's own tree puts that right.
"""

from dataclasses import replace

import numpy as np

from jdentree.tables.column import Column, Continuous
from jdentree.tables.columns import Columns

_VALLEY = 0.1  # of the density on each side, under which a piece divides two clusters
_SIDE = 4  # pieces, among which that density is the highest
_LEAST_VALLEYS = 3  # a tree can afford to close in on fewer
_MOVE = 0.25  # of an interval: the farthest that a border is moved to its middle
_LEAST_ROWS = 60  # in an interval; with fewer, a tree would not put its halves right


def _borders(column: Column) -> np.ndarray:
    """The places between its clusters. A single recorded value is none."""
    if not isinstance(column, Continuous) or not (scale := column.scale) or column.quantity != "number":
        return np.zeros(0)
    masses = scale.masses[1:-1]
    density = masses / scale.widths
    spread, beside = np.pad(density * ~column.narrow, _SIDE), np.pad(density, 1)
    peaks = np.lib.stride_tricks.sliding_window_view(spread, _SIDE).max(axis=1)
    is_valley = (density <= beside[:-2]) & (density < beside[2:])
    is_valley &= density < _VALLEY * np.minimum(peaks[: len(density)], peaks[_SIDE + 1 :])
    return (scale.heights[:-1] + masses / 2)[is_valley]


def _halvings(borders: np.ndarray, low: float, high: float, rows: float) -> list[tuple[float, float]]:
    """Places between `low` and `high`, in order, each with the share of that interval that it moves to."""
    inside, middle = borders[(borders > low) & (borders < high)], (low + high) / 2
    if not len(inside) or rows * (high - low) < _LEAST_ROWS:
        return []
    nearest = inside[np.abs(inside - middle).argmin()]
    cut = nearest if abs(nearest - middle) < _MOVE * (high - low) else middle
    below = [(place, share / 2) for place, share in _halvings(inside, low, cut, rows)]
    above = [(place, (1 + share) / 2) for place, share in _halvings(inside, cut, high, rows)]
    return [*below, (cut, 0.5), *above]


def _aligned(column: Column, borders: np.ndarray, rows: float) -> Continuous:
    assert isinstance(column, Continuous) and column.scale
    before, after = np.array([(0, 0), *_halvings(borders, 0, 1, rows), (1, 1)]).T
    masses = np.diff(np.interp([0, *column.scale.heights, 1], before, after))
    return replace(column, scale=replace(column.scale, masses=masses.astype(np.float32)))


def with_aligned_clusters(columns: Columns, rows: float) -> Columns:
    """The columns with their scales so changed, if at least two have clusters that could go together."""
    clustered = {j: own for j, own in enumerate(map(_borders, columns)) if len(own) >= _LEAST_VALLEYS}
    if len(clustered) < 2:
        return columns
    return Columns(_aligned(c, clustered[j], rows) if j in clustered else c for j, c in enumerate(columns))
