"""Estimates one column's own distribution, as the pieces of its scale.

Spikes get an interval each and are cut out of the axis. What remains is fitted with a curve, in
which gaps stay empty. A tail gets the chance that a new value passes all that were seen.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import gammaln

from jdentree.fitting.scales import ties
from jdentree.fitting.scales.curve import fit_curve
from jdentree.fitting.scales.segments import Bins, find_cuts
from jdentree.fitting.scales.tally import Tally
from jdentree.maps.box import TAIL_POWER
from jdentree.maps.scale import NARROWEST, Scale, mean_slope, resolution
from jdentree.maps.views import Views

EMPTY_ROWS = 1e-3  # the weight of all that stays empty, in rows

_PLACES = 2048  # between which values a cut is tried, if there are more
_SPIKE_WIDTH = 2.0**-12  # of the bulk, where the recording step is too fine to count
_FINEST_STEP = 2.0**-20
_TAIL_VALUES = 5
_FULL_ROWS, _FULL_SHARE = 8, 0.025  # at the last value, which then ends a range and not a tail
_CODE_GAP = 0.25  # of the other values' range; a last value that lies farther out is taken for a code
_REACH_RATIO = 5  # the most by which a tail is stretched or shrunk to meet the curve
_COARSE = 30  # recording steps
_STEP_TILT = 0.15  # a piece whose log-density would rise more over one recording step is flat


class Marginal(NamedTuple):
    """A scale before it is rounded to float32. Masses count in rows."""

    knots: Float[np.ndarray, " knots"]
    masses: Float[np.ndarray, " knots+1"]
    reach: Float[np.ndarray, "2"]
    tilts: Float[np.ndarray, " knots-1"] | float = 0.0

    @property
    def _tilts(self) -> np.ndarray:
        return np.broadcast_to(self.tilts, len(self.knots) - 1)

    def within(self, lower: float, upper: float) -> "Marginal":
        """A tail ends at a finite bound, or is gone if the values reach that."""
        return self._above(lower)._mirrored()._above(-upper)._mirrored()

    def _mirrored(self) -> "Marginal":
        return Marginal(-self.knots[::-1], self.masses[::-1], self.reach[::-1], -self._tilts[::-1])

    def _above(self, bound: float) -> "Marginal":
        if np.isinf(bound):
            return self
        added = self.masses[1] * (self.knots[0] - bound) / (self.knots[1] - self.knots[0])
        if 0 < added < _REACH_RATIO * self.masses[0]:  # the values stop short of it only by chance
            masses = np.concatenate([[0, self.masses[1] + added], self.masses[2:]])
            return self._replace(knots=np.append(bound, self.knots[1:]), masses=masses)
        first = min(int(np.searchsorted(self.knots, bound, "right")), len(self.knots) - 1)
        masses = np.concatenate([[0, self.masses[: first + 1].sum()], self.masses[first + 1 :]])
        tilts = np.append(self._tilts[first - 1] * bool(first), self._tilts[first:])
        return Marginal(np.append(bound, self.knots[first:]), masses, self.reach, tilts)

    def scale(self, views: Views) -> Scale:
        """Knots that float32 cannot tell apart are moved apart, so that no mass spills into a gap."""
        place = np.arange(len(self.knots))
        knots = (np.maximum.accumulate(self.knots - place * NARROWEST) + place * NARROWEST).astype(np.float32)
        order = np.abs(knots).view(np.int32) * np.sign(knots).astype(np.int64)  # counts floats from zero
        last, order = order[-1], np.maximum.accumulate(order - place) + place
        if not self.masses[-1]:
            order = np.minimum(order, last - place[::-1])
        knots = np.abs(order).astype(np.int32).view(np.float32) * np.sign(order)
        masses = self.masses / self.masses.sum()
        masses[1:-1] = np.maximum(masses[1:-1], 1e-20)
        masses = np.where(masses > 0, np.maximum(masses, 1e-20), 0)
        arrays = knots, masses, np.maximum(self.reach, NARROWEST), np.array(views), self._tilts
        return Scale(*(array.astype(np.float32) for array in arrays))


def _spike_widths(values: np.ndarray, spike: np.ndarray, step: float) -> np.ndarray:
    bulk = np.ptp(values[[len(values) // 20, -1 - len(values) // 20]])
    apart = np.diff(values, prepend=-np.inf, append=np.inf)
    fine = np.minimum(np.minimum(apart[:-1], apart[1:])[spike], bulk * _SPIKE_WIDTH)
    usual = np.median(apart[1:-1]) * len(values) if len(values) > 1 else 0  # a span that no far code widens
    widths = np.maximum(step, 0 if step > min(bulk, usual) * _FINEST_STEP else fine)
    return np.maximum(widths, resolution(values[spike]))


def _cut_places(values: np.ndarray, halves: np.ndarray, step: float, needed: np.ndarray) -> np.ndarray:
    """[2, spaces]: where what lies before a space between values ends, and where what follows it starts.

    That is one usual distance from the nearest value, so that no knot gives a value away.
    """
    steps = np.diff(values)
    near = np.pad(steps, 3, constant_values=0)
    windows = np.lib.stride_tricks.sliding_window_view(near, 3)
    pads = np.minimum(np.median(np.stack([windows[needed], windows[needed + 4]]), axis=2), steps[needed] / 2)
    if step:
        pads = (np.maximum(np.floor(pads / step - 0.51), 0) + 0.5) * step
    pads = np.maximum(pads, np.stack([halves[needed], halves[needed + 1]]))
    return np.stack([values[needed] + pads[0], values[needed + 1] - pads[1]])


def _distinct(x: np.ndarray, step: float) -> np.ndarray:
    """In rising order. Sums that should be equal differ in their last bits."""
    x = np.unique(x)
    return x[np.append(True, np.diff(x) > np.maximum(np.abs(x[1:]) * 1e-13, step * 1e-6))]


def _tail(values: np.ndarray, tally: Tally, gap: np.ndarray, listed: bool) -> tuple[float, float]:
    """The rows and the reach of the tail beyond the last value. The more that repeats, the lighter it is.

    It is far lighter beyond a code, beyond a full last value such as month 12, or if the values are `listed`,
    as sizes in a catalogue are.
    """
    counts, last = tally.counts, tally.at(slice(-_TAIL_VALUES, None))
    rank, steps = np.cumsum(counts[:0:-1]), (np.diff(values) * ~gap)[::-1]
    used = rank <= _TAIL_VALUES
    excess = (rank * steps)[used].sum() / min(_TAIL_VALUES, max(counts.sum() - 1, 1))
    weight = last.masses.sum() / last.counts.sum()
    code = gap[-1:].any() and values[-1] - values[-2] > _CODE_GAP * np.ptp(values[:-1])
    if listed or code or counts[-1] >= max(_FULL_ROWS, _FULL_SHARE * counts.sum()):
        return max(weight * np.exp(-gammaln(counts[-1] + 1)), 1e-9), 2 * excess
    return max(weight / counts[-1], 1e-9), max(2 * excess, steps[:1].sum() * (counts[-1] > 1))


def estimate(
    values: np.ndarray, tally: Tally, spike: np.ndarray, step: float, flat: bool = False
) -> Marginal:
    """From sorted distinct `values`, which are recorded `step` apart, or as they are if that is zero.

    If its pieces must be `flat`, it has more of them.
    """
    steepest = 0.0 if flat else _STEP_TILT / max(step, 1e-100)
    halves = np.full(len(values), step / 2)
    halves[spike] = _spike_widths(values, spike, step) / 2
    gap = ties.gaps(values, tally.counts, spike, step)
    at, middles = values[spike], (values[spike][1:] + values[spike][:-1]) / 2
    starts = np.maximum(at - halves[spike], np.append(-np.inf, middles))
    stops = np.minimum(at + halves[spike], np.append(middles, np.inf))
    low, high = (values - halves).min(), (values + halves).max()
    borders = np.column_stack([starts, stops]).ravel()
    removed = np.repeat(np.append(0, np.cumsum(stops - starts)), 2)[1:-1]

    def closed(x: np.ndarray) -> np.ndarray:
        """On the axis without the spikes."""
        return x - np.interp(x, borders, removed) if len(at) else x

    knots = np.concatenate([[low, high], borders])
    smooth, curve = ~spike, None
    if smooth.any() and len(_distinct(closed(np.array([low, high])), step)) > 1:
        spaces = np.arange(len(values) - 1)
        if len(spaces) > _PLACES:
            ends = np.geomspace(1, len(spaces) / _PLACES * 8, 40).astype(int) - 1
            widest = np.argpartition(np.diff(values), -_PLACES // 8)[-_PLACES // 8 :]
            spaces = np.concatenate(
                [spaces[:: -(-len(spaces) // _PLACES)], ends, len(spaces) - 1 - ends, widest]
            )
        edges = np.append([low, high], _cut_places(values, halves, step, np.flatnonzero(gap)))
        places = _distinct(closed(np.append(edges, _cut_places(values, halves, step, spaces))), step)
        bins = Bins.of(closed(values[smooth]), tally.at(smooth), places)
        fixed = np.unique(np.searchsorted(places, closed(edges), "right") - 1)
        curve = fit_curve(bins, find_cuts(bins, fixed), fixed, np.ptp(places) < _COARSE * step)
        inner = curve.knots(steepest)
        inner += np.append(0, removed[1::2])[np.searchsorted(closed(starts), inner)]
        if step:  # no knot cuts a recorded value's step
            nearest = values[np.minimum(np.searchsorted(values, inner), len(values) - 1)]
            inner = nearest + (np.floor((inner - nearest) / step + 1e-4) + 0.5) * step
        inner = np.append(inner, edges)
        beside = np.searchsorted(borders, inner)
        knots = np.append(knots, inner[(beside % 2 == 0) & (inner > low) & (inner < high)])
    knots = _distinct(knots, step)
    masses = np.bincount(np.searchsorted(knots[1:-1], at), tally.masses[spike], len(knots) - 1).astype(
        np.float64
    )
    rows, tilts = curve.pieces(closed(knots), steepest) if curve else np.zeros((2, len(masses)))
    masses += rows
    empty = masses < EMPTY_ROWS / len(masses)
    tilts = np.where(empty, 0, tilts)
    # If some values were seen only a few times, others have not been seen yet.
    unseen = EMPTY_ROWS + 0.5 * (not smooth.any() and tally.counts.min() <= 3)
    inside_gap = np.append(gap, False)[np.searchsorted(values[1:], knots[:-1] + np.diff(knots) / 2)]
    masses[empty] = np.where(inside_gap[empty], EMPTY_ROWS, unseen) / max(empty.sum(), 1)
    listed = bool(spike.all())
    below, down = _tail(-values[::-1], tally.at(slice(None, None, -1)), gap[::-1], listed)
    above, up = _tail(values, tally, gap, listed)
    # Where the values thin out, a tail starts at the density that the last piece ends with.
    leads = mean_slope(np.exp(tilts[[0, -1]] * [1, -1] / 4))
    smooth_reach = TAIL_POWER * np.array([below, above]) * leads * np.diff(knots)[[0, -1]] / masses[[0, -1]]
    near = (smooth_reach * _REACH_RATIO > [down, up]) & (smooth_reach / _REACH_RATIO < [down, up])
    reach = np.where(near & (tally.counts[[0, -1]] == 1), smooth_reach, [down, up])
    reach = np.maximum(reach, np.maximum(2 * halves[[0, -1]], resolution(values[[0, -1]])))
    return Marginal(knots, np.concatenate([[below], masses, [above]]), reach, tilts)
