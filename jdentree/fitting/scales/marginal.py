"""Estimates one column's own distribution, as the pieces of its scale.

Spikes get an interval each and are cut out of the axis. What remains is fitted with a curve, in
which gaps stay empty. A tail gets the chance that a new value passes all that were seen.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import gammaln

from jdentree.fitting.scales import ties
from jdentree.fitting.scales.curve import fit_curve
from jdentree.fitting.scales.pieces import EMPTY_ROWS, REACH_RATIO, Marginal
from jdentree.fitting.scales.segments import Bins, find_cuts
from jdentree.fitting.scales.tally import Tally
from jdentree.maps.box import TAIL_POWER
from jdentree.maps.scale import mean_slope, resolution

_ENDS = [0, -1]
_PLACES = 2048  # between which values a cut is tried, if there are more
_SPIKE_WIDTH = 2.0**-12  # of the bulk, where the recording step is too fine to count
_FINEST_STEP = 2.0**-20
_TAIL_VALUES = 5
_FULL_ROWS, _FULL_SHARE = 8, 0.025  # at the last value, which then ends a range and not a tail
_CODE_GAP = 0.25  # of the other values' range; a last value that lies farther out is taken for a code
_COARSE = 30  # recording steps
_STEP_TILT = 0.15  # a piece whose log-density would rise more over one recording step is flat


def _spike_widths(values: np.ndarray, spike: np.ndarray, step: float) -> np.ndarray:
    """One recording step, or where that is too fine to count, a small share of the column's bulk."""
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


class _Spikes(NamedTuple):
    """The interval of each spike. They are cut out of the axis while the curve is fitted."""

    starts: Float[np.ndarray, " spikes"]
    stops: Float[np.ndarray, " spikes"]

    @staticmethod
    def around(values: Float[np.ndarray, " spikes"], halves: Float[np.ndarray, " spikes"]) -> "_Spikes":
        """Each reaches half its width from its value, or halfway to the next spike if that is nearer."""
        middles = (values[1:] + values[:-1]) / 2
        starts = np.maximum(values - halves, np.append(-np.inf, middles))
        return _Spikes(starts, np.minimum(values + halves, np.append(middles, np.inf)))

    @property
    def borders(self) -> Float[np.ndarray, " borders"]:
        """Each start and stop in turn."""
        return np.column_stack(self).ravel()

    @property
    def _removed(self) -> np.ndarray:
        """The total width of none of them, of the first, of the first two, and so on."""
        return np.append(0, np.cumsum(self.stops - self.starts))

    def closed(self, x: np.ndarray) -> np.ndarray:
        """Values on the axis without the spikes."""
        return x - np.interp(x, self.borders, self._removed.repeat(2)[1:-1]) if len(self.starts) else x

    def reopened(self, x: np.ndarray) -> np.ndarray:
        """The inverse of `closed`."""
        return x + self._removed[np.searchsorted(self.closed(self.starts), x)]


def _spaces_to_try(values: Float[np.ndarray, " values"]) -> Int[np.ndarray, " spaces"]:
    """All spaces between neighbours, or of very many an even sample, more near the ends, and the widest."""
    spaces = np.arange(len(values) - 1)
    if len(spaces) <= _PLACES:
        return spaces
    even = spaces[:: -(-len(spaces) // _PLACES)]
    ends = np.geomspace(1, len(spaces) / _PLACES * 8, 40).astype(int) - 1
    widest = np.argpartition(np.diff(values), -_PLACES // 8)[-_PLACES // 8 :]
    return np.concatenate([even, ends, len(spaces) - 1 - ends, widest])


def _between_steps(x: np.ndarray, values: np.ndarray, step: float) -> np.ndarray:
    """Each place moved to halfway between two recordable values, so that no knot cuts a value's step."""
    if not step:
        return x
    nearest = values[np.minimum(np.searchsorted(values, x), len(values) - 1)]
    return nearest + (np.floor((x - nearest) / step + 1e-4) + 0.5) * step


def _tails(
    values: np.ndarray, tally: Tally, gap: np.ndarray, listed: bool, densities: Float[np.ndarray, "2"]
) -> tuple[Float[np.ndarray, "2"], Float[np.ndarray, "2"]]:
    """The rows and the reach of both tails. `densities` are those of the pieces where the tails begin."""
    lower = _tail(-values[::-1], tally.at(slice(None, None, -1)), gap[::-1], listed)
    rows, reach = np.transpose([lower, _tail(values, tally, gap, listed)])

    # Where the values thin out, a tail starts at the density that the last piece ends with.
    smooth_reach = TAIL_POWER * rows / densities
    is_near = (smooth_reach * REACH_RATIO > reach) & (smooth_reach / REACH_RATIO < reach)
    return rows, np.where(is_near & (tally.counts[_ENDS] == 1), smooth_reach, reach)


def estimate(
    values: Float[np.ndarray, " values"],
    tally: Tally,
    spike: Bool[np.ndarray, " values"],
    step: float,
    flat: bool = False,
) -> Marginal:
    """The distribution of sorted distinct `values`, which are recorded `step` apart, or exactly if it is 0.

    If its pieces must be `flat`, it has more of them.
    """
    steepest = 0.0 if flat else _STEP_TILT / max(step, 1e-100)
    halves = np.full(len(values), step / 2)  # of the interval that each value stands for
    halves[spike] = _spike_widths(values, spike, step) / 2
    gap, spikes = ties.gaps(values, tally.counts, spike, step), _Spikes.around(values[spike], halves[spike])
    ends = np.array([(values - halves).min(), (values + halves).max()])

    # The knots: the ends, the borders of spikes and gaps, and as many more as the curve needs
    knots, curve = np.append(ends, spikes.borders), None
    if not spike.all() and len(_distinct(spikes.closed(ends), step)) > 1:
        edges = np.append(ends, _cut_places(values, halves, step, np.flatnonzero(gap)))
        tried = _cut_places(values, halves, step, _spaces_to_try(values))
        places = _distinct(spikes.closed(np.append(edges, tried)), step)
        bins = Bins.of(spikes.closed(values[~spike]), tally.at(~spike), places)
        fixed = np.unique(np.searchsorted(places, spikes.closed(edges), "right") - 1)
        curve = fit_curve(bins, find_cuts(bins, fixed), fixed, np.ptp(places) < _COARSE * step)
        inner = np.append(_between_steps(spikes.reopened(curve.knots(steepest)), values, step), edges)
        in_spike = np.searchsorted(spikes.borders, inner) % 2 == 1
        knots = np.append(knots, inner[~in_spike & (inner > ends[0]) & (inner < ends[1])])
    knots = _distinct(knots, step)

    # The masses of the pieces between them
    pieces = len(knots) - 1
    masses, tilts = curve.pieces(spikes.closed(knots), steepest) if curve else np.zeros((2, pieces))
    masses += np.bincount(np.searchsorted(knots[1:-1], values[spike]), tally.masses[spike], pieces)
    empty = masses < EMPTY_ROWS / pieces
    # If some values were seen only a few times, others have not been seen yet.
    unseen = EMPTY_ROWS + 0.5 * (spike.all() and tally.counts.min() <= 3)
    in_gap = np.append(gap, False)[np.searchsorted(values[1:], knots[:-1] + np.diff(knots) / 2)]
    masses[empty] = np.where(in_gap[empty], EMPTY_ROWS, unseen) / max(empty.sum(), 1)
    tilts[empty] = 0

    # The tails
    leads = mean_slope(np.exp(tilts[_ENDS] * [1, -1] / 4))
    densities = masses[_ENDS] / (leads * np.diff(knots)[_ENDS])
    rows, reach = _tails(values, tally, gap, bool(spike.all()), densities)
    reach = np.maximum(reach, np.maximum(2 * halves[_ENDS], resolution(values[_ENDS])))
    return Marginal(knots, np.concatenate([rows[:1], masses, rows[1:]]), reach, tilts)
