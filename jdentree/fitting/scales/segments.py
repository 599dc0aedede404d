"""The smooth part of a column: an exponential density on each of a few segments, cut where it pays."""

from itertools import pairwise
from typing import Annotated, NamedTuple

import numpy as np

from jdentree.fitting.scales.tally import Tally
from jdentree.runtime.arrays import run_places
from jdentree.tables.row_weights import effective_scale

_CUT_GAIN = 7.0  # nats; the best of many places in a smooth column earns about five
_TILT_GAIN = 1.5
_FEW_ROWS = 5  # a segment with fewer is flat, and may not be denser than what it was cut from
_MOST_CUTS = 250
_STEP = 0.08  # of the log-density between knots, in a segment that has all rows
_STEEPEST = 60.0


class Segments(NamedTuple):
    edges: Annotated[np.ndarray, "segments+1"]
    rows: Annotated[np.ndarray, "segments"]
    tilt: Annotated[np.ndarray, "segments"]  # the rise of the log-density from one edge to the next

    def rows_below(self, x: np.ndarray) -> np.ndarray:
        i = np.clip(np.searchsorted(self.edges, x, "right") - 1, 0, len(self.rows) - 1)
        t, tilt = np.clip((x - self.edges[i]) / np.diff(self.edges)[i], 0, 1), self.tilt[i]
        tilt = np.where(tilt == 0, 1e-12, tilt)
        return (np.cumsum(self.rows) - self.rows)[i] + self.rows[i] * np.expm1(tilt * t) / np.expm1(tilt)

    def knots(self) -> np.ndarray:
        """Places between which a constant density loses little: even in the cube root of the density."""
        fall = -np.expm1(-np.abs(self.tilt) / 3)
        pieces = np.ceil(3 * fall * np.cbrt(self.rows / max(self.rows.sum(), 1)) / _STEP).astype(int)
        pieces = np.maximum(pieces, np.minimum(np.abs(self.tilt), 4).astype(int))
        i, place = run_places(np.maximum(pieces - 1, 0))
        t = -3 * np.log1p(-fall[i] * (place + 1) / pieces[i]) / np.abs(self.tilt[i])
        inner = self.edges[i] + np.where(self.tilt[i] > 0, 1 - t, t) * np.diff(self.edges)[i]
        return np.append(self.edges, inner)


def _tilt(rows: np.ndarray, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The tilt for rows at this mean share of their segment, and the nats that it gains."""
    lean = (2 * np.clip(mean, 0, 1) - 1) * rows / (rows + 1)
    tilt = np.clip(2 * lean * (3 - lean**2) / (1 - lean**2), -_STEEPEST, _STEEPEST)
    size = np.maximum(np.abs(tilt), 1e-9)
    gain = rows * (np.log(size / -np.expm1(-size)) - size * np.where(tilt > 0, 1 - mean, mean))
    pays = (rows >= _FEW_ROWS) & (gain > _TILT_GAIN)
    return np.where(pays, tilt, 0), np.where(pays, gain - _TILT_GAIN, 0)


def _parts(amounts: np.ndarray) -> np.ndarray:
    """[2, cuts]: the sums up to each entry, and after it."""
    return np.stack([np.cumsum(amounts), np.append(np.cumsum(amounts[:0:-1])[::-1], 0)])


def fit_segments(values: np.ndarray, tally: Tally, edges: np.ndarray, places: np.ndarray) -> Segments:
    """Starts from the sorted `edges`, and makes the best cut among `places` for as long as one pays."""
    places = np.union1d(edges, places)
    bins = np.clip(np.searchsorted(places, values, "right") - 1, 0, len(places) - 2)
    masses, squares = (np.bincount(bins, sums, len(places) - 1) for sums in (tally.masses, tally.squares))
    moments = np.bincount(bins, tally.masses * (values - places[bins]), len(places) - 1)

    def sides(a: int, b: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Rows, widths and means [2, cuts] of both parts, for each cut after `a` and up to `b`."""
        x, mass = places[a : b + 1], masses[a:b]
        up, down = mass * (x[:-1] - x[0]) + moments[a:b], mass * (x[-1] - x[:-1]) - moments[a:b]
        rows = _parts(mass)
        widths = np.maximum(np.stack([x[1:] - x[0], x[-1] - x[1:]]), 1e-300)
        sums = np.stack([np.cumsum(up), _parts(down)[1]])
        means = sums / np.maximum(rows, 1e-300) / widths
        return rows, widths, np.stack([means[0], 1 - means[1]])

    def best_cut(a: int, b: int) -> tuple[float, int, int, int, float, float]:
        """The gain of a segment's best cut and its place; then the segment's ends, rows and tilt."""
        rows, widths, means = sides(a, b)
        unit = effective_scale(rows, _parts(squares[a:b]))
        seen = rows * unit
        tilt, gain = _tilt(seen, means)
        log_density = np.log(np.maximum(rows, 1e-9)) - np.log(widths)
        total = (rows * log_density + gain / unit).sum(axis=0)
        copies = ((rows > 0) & (seen < _FEW_ROWS) & (log_density > log_density[0, -1])).any(axis=0)
        # A cut is as uncertain as the part with the heavier rows.
        gains = np.where(copies, 0, total - total[-1]) * np.where(rows > 0, unit, unit[0, -1]).min(axis=0)
        return gains.max(), a + 1 + int(gains.argmax()), a, b, rows[0, -1], tilt[0, -1]

    ends = np.searchsorted(places, edges)
    found = [best_cut(a, b) for a, b in pairwise(ends)]
    for _ in range(_MOST_CUTS):
        gain, cut, a, b, *_ = best = max(found)
        if gain < _CUT_GAIN - 2 * _TILT_GAIN:
            break
        found.remove(best)
        found += [best_cut(a, cut), best_cut(cut, b)]
    starts, rows, tilts = np.array(sorted((a, rows, tilt) for _, _, a, _, rows, tilt in found)).T
    return Segments(np.append(places[starts.astype(int)], places[-1]), rows, tilts)
