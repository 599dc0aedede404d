"""The hours and weekdays that a column of times favours, as pieces of its scale.

Time is cut into slots of a quarter of an hour or more. Each has the rate of its place in the local week.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, Real

from jdentree.fitting.scales.marginal import estimate
from jdentree.fitting.scales.pieces import EMPTY_ROWS, Marginal
from jdentree.fitting.scales.tally import Tally
from jdentree.maps.scale import MAX_KNOTS, resolution
from jdentree.runtime.arrays import run_places
from jdentree.tables.calendar import DAY, days_of_digits, local_time
from jdentree.tables.column import Continuous
from jdentree.tables.numbers import zone_of

Week = Real[np.ndarray, "7 slots"]

_WIDTHS = 900, 1200, 1800, 3600  # of a slot, in seconds
_MOST_SLOTS = 2**22
_LEAST_DAYS = 4
_BLOCK_GAIN = 4.0  # nats that a change of the rate within a day must earn
_FORM_GAIN = 2.5  # and that each further one of `_FORMS` must, on days that it has not seen
_POINTS = 16  # that stand for the rows of one recorded value
_SPARE_KNOTS = 8192
_UNSEEN = 0.3  # rows that a stretch of time is given beyond its own
_GAP_ROWS = 100  # unless it would have had so many at the mean rate: if it has none, it is a gap


class _Form(NamedTuple):
    weekdays: bool  # whether their totals differ
    alike: tuple[slice, ...] = ()  # the weekdays that share their hours; none if the hour does not count


_FORMS = (
    _Form(False),
    _Form(True),
    _Form(False, (slice(7),)),
    _Form(True, (slice(7),)),
    _Form(True, (slice(5), slice(5, 7))),
    _Form(True, tuple(slice(day, day + 1) for day in range(7))),
)


class _Slots(NamedTuple):
    edges: Float[np.ndarray, " slots+1"]  # plain values
    day: Int[np.ndarray, " slots"]  # from 1970, by the local clock
    within: Int[np.ndarray, " slots"]  # its number in that day


def _slots(column: Continuous, first: float, last: float) -> _Slots | None:
    """No edge cuts the step of a recorded value, if that divides a day."""
    zone, step = zone_of(column.dtype), column.step
    if calendar := column.calendar:
        values = calendar.around(first, last)
        start, stop = np.searchsorted(values, [first, last]).clip(1, len(values) - 2)
        values = values[start - 1 : stop + 2]
        days = days_of_digits(values) if calendar.digits else local_time(values, zone) // DAY
        days = days[1:-1].astype(np.int64)
        return None if calendar.days else _Slots((values[1:] + values[:-1]) / 2, days, np.zeros_like(days))
    widths = [w for w in (*_WIDTHS, step, DAY) if w >= max(step, _WIDTHS[0], (last - first) / _MOST_SLOTS)]
    widths = sorted((w for w in widths if DAY % w == 0), key=lambda w: step > 1 and w % step > 0)
    if column.quantity == "number" or not widths:
        return None
    phase, width = column.anchor % step if step else 0, widths[0]
    starts = np.arange((first - phase) // width, (last - phase) // width + 2) * width + phase
    day, clock = np.divmod(np.floor(local_time(starts[:-1], zone)).astype(np.int64), int(DAY))
    return _Slots(starts - step / 2, day, clock // int(width))


def _blocks(rows: np.ndarray, time: np.ndarray, price: float) -> np.ndarray:
    """The likeliest rates that are constant on runs of slots, at a `price` a run."""
    rows_in, time_in = (sums[:, None] - sums for sums in (np.append(0, np.cumsum(a)) for a in (rows, time)))
    unseen = np.where(time_in * rows.sum() > _GAP_ROWS * time.sum(), EMPTY_ROWS, _UNSEEN)
    rates = (np.abs(rows_in) + unseen) / np.maximum(time_in, 1e-9)
    gains = np.where(time_in > 1e-9, rows_in * np.log(rates) - price, -np.inf)
    best, starts = np.zeros(len(gains)), np.zeros(len(gains), int)
    for stop in range(1, len(gains)):
        starts[stop] = (totals := best[:stop] + gains[stop, :stop]).argmax()
        best[stop] = totals[starts[stop]]
    found, stop = np.ones(len(rows)), len(rows)
    while stop:
        found[starts[stop] : stop], stop = rates[stop, starts[stop]], starts[stop]
    return found


def _rates(form: _Form, rows: Week, time: Week, price: float = _BLOCK_GAIN) -> Week:
    rates, usual = np.ones_like(rows), (rows.sum() + _UNSEEN) / time.sum()
    if form.weekdays:
        seen = time.sum(axis=1, keepdims=True)
        rates *= np.where(seen > 0, (rows.sum(axis=1, keepdims=True) + _UNSEEN) / np.maximum(seen, 1), usual)
    for days in form.alike:
        if time[days].any():
            rates[days] *= _blocks(rows[days].sum(axis=0), (time * rates)[days].sum(axis=0), price)
    return rates


def _held_out(form: _Form, rows: Real[np.ndarray, "2 7 slots"], time: np.ndarray) -> float:
    """Odd days must predict even ones, and the reverse, so that one busy afternoon makes no cycle."""
    rates = np.stack([_rates(form, rows[half], time[half]) for half in (1, 0)])
    return float((rows * np.log(rates / (rates * time).sum(axis=(1, 2), keepdims=True))).sum())


def _cycle(slots: _Slots, values: np.ndarray, rows: np.ndarray, room: int) -> np.ndarray | None:
    """The rate of each slot, which changes at most `room` times; None if it does not pay."""
    shape = 2, 7, slots.within.max() + 1
    cells = np.ravel_multi_index((slots.day % 2, (slots.day + 3) % 7, slots.within), shape)
    rows = rows * (values > slots.edges[0]) * (values < slots.edges[-1])
    rows = np.bincount(cells[np.searchsorted(slots.edges[1:-1], values)], rows, np.prod(shape)).reshape(shape)
    time = np.bincount(cells, minlength=rows.size).reshape(shape)
    if np.ptp(slots.day) < _LEAST_DAYS or not time.any(axis=(1, 2)).all():
        return None
    if best := np.argmax([_held_out(form, rows, time) - _FORM_GAIN * i for i, form in enumerate(_FORMS)]):
        for price in _BLOCK_GAIN * 4.0 ** np.arange(12):
            rates = _rates(_FORMS[best], rows.sum(axis=0), time.sum(axis=0), price).take(cells, mode="wrap")
            if np.count_nonzero(np.diff(rates)) < room:
                return rates
    return None


def _with_knots(knots: np.ndarray, more: np.ndarray, closed: np.ndarray, step: float) -> np.ndarray:
    """Adds those that lie well inside a piece that is not `closed`."""
    piece = np.searchsorted(knots[1:-1], more)
    room = np.minimum(more - knots[piece], knots[piece + 1] - more)
    return np.union1d(knots, more[~closed[piece] & (room > np.maximum(step / 4, resolution(more)))])


def _middles(knots: np.ndarray) -> np.ndarray:
    return (knots[1:] + knots[:-1]) / 2


def _spread(starts: np.ndarray, stops: np.ndarray, tally: Tally) -> tuple[np.ndarray, Tally]:
    """Points that share each value's rows evenly over its interval."""
    value, place = run_places(counts := np.minimum(tally.counts, _POINTS).astype(int))
    points = starts[value] + (stops - starts)[value] * (place + 0.5) / counts[value]
    points, index = np.unique(points, return_inverse=True)
    return points, Tally(*(np.bincount(index, (sums / counts)[value]) for sums in (counts, *tally[1:])))


def with_cycle(
    marginal: Marginal, column: Continuous, values: np.ndarray, tally: Tally, spike: np.ndarray
) -> Marginal:
    """Estimates all but the spikes and tails again, by a clock that runs at the cycle's rate."""
    if spike.all() or not (slots := _slots(column, *values[~spike][[0, -1]] + column.origin)):
        return marginal
    slots, step = slots._replace(edges=slots.edges - column.origin), column.step
    rows = np.minimum(tally.masses, tally.masses[~spike].max()) * tally.masses.sum() / tally.squares.sum()
    if (rates := _cycle(slots, values, rows, MAX_KNOTS - len(marginal.knots) - _SPARE_KNOTS)) is None:
        return marginal
    kept = (marginal.masses[1:-1] <= EMPTY_ROWS) & bool(column.calendar)
    kept[np.searchsorted(marginal.knots[1:-1], values[spike])] = True

    def piece_of(knots: np.ndarray) -> np.ndarray:
        return np.searchsorted(marginal.knots[1:-1], _middles(knots))

    knots = marginal.knots[np.append(True, kept) | np.append(kept, True)]
    knots = _with_knots(knots, slots.edges[1:-1][rates[1:] != rates[:-1]], kept[piece_of(knots)], step)
    rates = rates[np.searchsorted(slots.edges[1:-1], _middles(knots))] * ~kept[piece_of(knots)]
    near = knots.clip(*values[~spike][[0, -1]] + np.array([-1, 1]) * column.noise)
    times = np.append(0, np.cumsum(rates * np.diff(near))) / rates.max()
    ends = (np.interp(values[~spike] + side * column.noise / 2, near, times) for side in (-1, 1))
    points, tally = _spread(next(ends), next(ends), tally.at(~spike))
    smooth = estimate(points, tally, np.zeros(len(points), bool), 0.0, flat=True)

    cuts, anchor = np.interp(smooth.knots, times, near), column.anchor - column.origin
    if column.calendar:
        cuts = slots.edges[np.searchsorted(_middles(slots.edges), cuts)]
    elif step:
        cuts = anchor + (np.floor((cuts - anchor) / step) + 0.5) * step
    knots = _with_knots(knots, cuts, kept[piece_of(knots)], step)
    at, piece = np.interp(knots, near, times), piece_of(knots)
    masses = np.diff(np.interp(at, smooth.knots, np.cumsum(smooth.masses)[:-1]))
    masses *= smooth.masses[1:-1][np.searchsorted(smooth.knots[1:-1], _middles(at))] > EMPTY_ROWS
    masses = np.where(kept[piece], marginal.masses[1:-1][piece], np.maximum(masses, EMPTY_ROWS / len(masses)))
    return Marginal(
        knots, np.concatenate([marginal.masses[:1], masses, marginal.masses[-1:]]), marginal.reach
    )
