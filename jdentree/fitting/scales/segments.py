"""Cuts the smooth part of a column, where it pays, into segments that an exponential density fits."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jdentree.fitting.scales.tally import Tally
from jdentree.tables.row_weights import effective_scale

_CUT_GAIN = 7.0  # nats; the best of many places in a smooth column earns about five
_TILT_GAIN = 1.5
_FEW_ROWS = 5  # a segment with fewer is flat, and may not be denser than what it was cut from,
_SLIVER = 0.005  # nor a smaller share of it than this
_MOST_CUTS = 250
_STEEPEST = 60.0


class Bins(NamedTuple):
    """The rows between the places at which a column may be cut."""

    places: Float[np.ndarray, " bins+1"]
    masses: Float[np.ndarray, " bins"]  # as in a `Tally`
    squares: Float[np.ndarray, " bins"]
    moments: Float[np.ndarray, " bins"]  # about its start

    @staticmethod
    def of(values: np.ndarray, tally: Tally, places: np.ndarray) -> "Bins":
        bins = np.searchsorted(places[1:-1], values, "right")
        sums = tally.masses, tally.squares, tally.masses * (values - places[bins])
        return Bins(places, *(np.bincount(bins, own, len(places) - 1) for own in sums))


def likeliest_tilt(lean: np.ndarray) -> np.ndarray:
    """The rise of the log-density over a segment whose rows lie, on average, at `lean` between -1 and 1."""
    return np.clip(2 * lean * (3 - lean**2) / (1 - lean**2), -_STEEPEST, _STEEPEST)


def _tilt_gain(rows: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """The nats that a tilt gains for rows at this mean share of their segment."""
    tilt = likeliest_tilt((2 * np.clip(mean, 0, 1) - 1) * rows / (rows + 1))
    size = np.maximum(np.abs(tilt), 1e-9)
    gain = rows * (np.log(size / -np.expm1(-size)) - size * np.where(tilt > 0, 1 - mean, mean))
    return np.where(rows >= _FEW_ROWS, np.maximum(gain - _TILT_GAIN, 0), 0)


def _parts(amounts: np.ndarray) -> np.ndarray:
    """[2, cuts]: the sums up to each entry, and after it."""
    return np.stack([np.cumsum(amounts), np.append(np.cumsum(amounts[:0:-1])[::-1], 0)])


def find_cuts(bins: Bins, edges: np.ndarray) -> np.ndarray:
    """Starts from the sorted `edges`, and makes the best cut while one pays. All are numbers of places."""
    places, masses, squares, moments = bins

    def sides(a: int, b: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Rows, widths and means [2, cuts] of both parts, for each cut after `a` and up to `b`."""
        x, mass = places[a : b + 1], masses[a:b]
        up, down = mass * (x[:-1] - x[0]) + moments[a:b], mass * (x[-1] - x[:-1]) - moments[a:b]
        rows = _parts(mass)
        widths = np.maximum(np.stack([x[1:] - x[0], x[-1] - x[1:]]), 1e-300)
        sums = np.stack([np.cumsum(up), _parts(down)[1]])
        means = sums / np.maximum(rows, 1e-300) / widths
        return rows, widths, np.stack([means[0], 1 - means[1]])

    def best_cut(a: int, b: int) -> tuple[float, int, int, int]:
        """The gain of a segment's best cut and its place; then the segment's ends."""
        rows, widths, means = sides(a, b)
        unit = effective_scale(rows, _parts(squares[a:b]))
        seen = rows * unit
        gain = _tilt_gain(seen, means)
        log_density = np.log(np.maximum(rows, 1e-9)) - np.log(widths)
        total = (rows * log_density + gain / unit).sum(axis=0)
        peak = (log_density > log_density[0, -1]) | (widths < _SLIVER * widths[0, -1])
        copies = ((rows > 0) & (seen < _FEW_ROWS) & peak).any(axis=0)
        # A cut is as uncertain as the part with the heavier rows.
        gains = np.where(copies, 0, total - total[-1]) * np.where(rows > 0, unit, unit[0, -1]).min(axis=0)
        return gains.max(), a + 1 + int(gains.argmax()), a, b

    found = [best_cut(a, b) for a, b in pairwise(edges)]
    for _ in range(_MOST_CUTS):
        gain, cut, a, b = best = max(found)
        if gain < _CUT_GAIN - 2 * _TILT_GAIN:
            break
        found.remove(best)
        found += [best_cut(a, cut), best_cut(cut, b)]
    return np.union1d(edges, [start for _, _, start, _ in found])
