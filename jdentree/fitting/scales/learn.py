"""Gives each continuous column its learned scale, and its calendar if it keeps to one."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float

from jdentree.fitting.copies import originals
from jdentree.fitting.scales import ties
from jdentree.fitting.scales.cycles import with_cycle
from jdentree.fitting.scales.marginal import estimate
from jdentree.fitting.scales.pieces import EMPTY_ROWS, Marginal
from jdentree.fitting.scales.tally import Tally
from jdentree.maps.scale import MAX_KNOTS
from jdentree.maps.views import Views
from jdentree.runtime.workers import in_threads
from jdentree.tables import rounding
from jdentree.tables.calendar import Calendar, find_calendar
from jdentree.tables.column import Column, Continuous
from jdentree.tables.columns import Columns
from jdentree.tables.keys import Repeats
from jdentree.tables.row_weights import RowWeights

_COPIES = 6  # a value with fewer rows must repeat in rows that differ, to count as repeated
_FARTHEST = 1e35


def _on_calendar(
    calendar: Calendar, plain: np.ndarray, code: np.ndarray, tally: Tally, repeats: np.ndarray
) -> tuple[Marginal, np.ndarray]:
    """Estimates over the allowed days as if they were adjacent, and puts gaps between those that are not.

    Also gives the values that are not on the calendar.
    """
    odd = code | (calendar.nearest(plain, *plain[~code][[0, -1]] + [-1, 1]) != plain)
    odd |= calendar.digits & ((plain < 1e7) | (plain > 3e7))
    kept = ~odd | (tally.counts > 1)
    allowed = np.union1d(calendar.around(*plain[~odd][[0, -1]]), plain[odd & kept])
    number = np.searchsorted(allowed, plain[kept]).astype(np.float64)
    counted = estimate(
        number, tally.at(kept), ties.spikes(number, repeats[kept], 1.0) | odd[kept], 1.0, flat=True
    )
    # Border i lies before day i.
    edges, running = np.rint(counted.knots + 0.5).astype(np.int64), np.cumsum(counted.masses)[:-1]
    apart = np.diff(allowed, prepend=-np.inf, append=np.inf) > 1.5 * calendar.step
    inner = np.arange(edges[0], edges[-1] + 1)
    used = counted.masses[np.searchsorted(edges, inner, "right")] > EMPTY_ROWS
    borders = np.union1d(edges, inner[apart[inner] & used])
    if 2 * len(borders) + 2 > MAX_KNOTS:  # then only `decode` keeps to the calendar
        borders = np.unique(edges)
    before, after = np.append(-np.inf, allowed)[borders], np.append(allowed, np.inf)[borders]
    split, half = apart[borders], calendar.step / 2
    middle = (np.where(split, 0, before) + np.where(split, 0, after)) / 2
    knots = np.column_stack([np.where(split, before + half, middle), np.where(split, after - half, middle)])
    rows = np.append(np.diff(np.interp(borders, edges, running)), 0)
    masses = np.column_stack([split * EMPTY_ROWS / len(borders), rows]).ravel()[1:-2]
    knots, real = knots.ravel()[1:-1], masses > 0
    masses = np.concatenate([counted.masses[:1], masses[real], counted.masses[-1:]])
    spacing = np.median(np.diff(allowed))
    return Marginal(np.append(knots[0], knots[1:][real]), masses, counted.reach * spacing), plain[odd & kept]


def _off_calendar(
    values: np.ndarray, tally: Tally, repeats: np.ndarray, code: np.ndarray, width: float, flat: bool
) -> tuple[Marginal, Bool[np.ndarray, " values"]]:
    """The distribution of values that are recorded `width` apart, and which of them are spikes."""
    spike = ties.spikes(values, repeats, width) | (code & (tally.counts > 1))
    # Copies count once here too, or segments would close in on them.
    return estimate(
        values, tally.recounted(np.where(spike, tally.counts, repeats)), spike, width, flat
    ), spike


def _with_spikes(column: Continuous, marginal: Marginal, spikes: Float[np.ndarray, " spikes"]) -> Continuous:
    """Lists these plain values, but for those of one step's width, which rounding alone finds."""
    assert column.scale
    pieces = np.searchsorted(marginal.knots[1:-1], spikes - column.origin)
    off_step = np.abs(((spikes - column.anchor) / (column.step or 1) + 0.5) % 1 - 0.5) > 1e-3
    of_other_width = np.abs(column.scale.widths[pieces] - column.noise) > 0.05 * column.noise
    listed = off_step | of_other_width | (column.noise != column.step) | bool(column.calendar)
    return replace(column, spikes=tuple(spikes[listed].tolist()), spike_pieces=tuple(pieces[listed].tolist()))


def _learn(
    column: Continuous,
    encoded: Float[np.ndarray, " rows"],
    original: Bool[np.ndarray, " rows"],
    weights: RowWeights,
    flat: bool,
    keep_step: bool,
    least_noise: float = 0.0,
) -> Continuous:
    """The column with its scale, step, calendar and spikes. Only `original` rows can make a small spike."""
    # The distinct values, without lone outliers
    usable = np.abs(encoded) < _FARTHEST
    distinct, place, counts = np.unique(encoded[usable], return_inverse=True, return_counts=True)
    inside = ties.inliers(distinct, counts)
    repeats = np.where(counts >= _COPIES, counts, np.bincount(place, original[usable]))[inside]
    tally = Tally.of(place, weights[usable]).at(inside)
    plain, values = distinct[inside] + column.offset, column.centred(distinct[inside])
    code = plain != plain.clip(*column.listed)
    code &= not code.all()

    # How they were recorded, and their distribution
    step = column.step if keep_step else rounding.recording_step(plain[~code]) or column.step
    if calendar := find_calendar(plain[~code], column.quantity, column.dtype, step):
        step = noise = calendar.step
        marginal, spikes = _on_calendar(calendar, plain, code, tally, repeats)
        marginal = marginal._replace(knots=marginal.knots - column.origin)
    else:
        width = column.noise if len(values) == 1 else step
        marginal, spike = _off_calendar(values, tally, repeats, code, width, flat)
        # Ties that are too many to be spikes are hidden by noise, or trees would close in on them.
        crowded = spike.sum() == ties.MAX_SPIKES and not spike.all()
        gap = rounding.usual_gap(values[~spike], repeats[~spike]) if crowded else least_noise
        noise, spikes = (gap if gap > 1.001 * width else width), plain[spike]
    column = replace(column, calendar=calendar, step=step, noise=noise)

    # A time's hours and weekdays
    if column.span or calendar:
        spike = np.isin(plain, spikes)
        known = spike | (~code & (values > marginal.knots[0]) & (values < marginal.knots[-1]))
        marginal = with_cycle(marginal, column, values[known], tally.at(known), spike[known])

    marginal = marginal.within(*column.unit.support)
    scale = marginal.scale(Views.of(np.repeat(values[~code], tally.at(~code).shared_out())))
    return _with_spikes(replace(column, scale=scale), marginal, spikes)


def _learn_from_records(
    column: Continuous,
    encoded: np.ndarray,
    repeat: np.ndarray,
    weights: RowWeights,
    flat: bool,
    keep_step: bool,
) -> Continuous:
    """Each record counts as one row, but its value keeps the weight of all its rows."""
    first = np.ones(len(encoded), bool)
    first[: len(repeat)] = ~repeat
    distinct, place = np.unique(encoded, return_inverse=True)
    each = np.bincount(place, weights.each) / np.maximum(np.bincount(place, first), 1)
    # Noise hides the ties within a record, or trees would close in on them.
    gap = rounding.usual_gap(distinct, np.bincount(place) * ~np.isnan(distinct))
    shares = RowWeights.of(each[place[first]])
    return _learn(column, encoded[first], first[first], shares, flat, keep_step, gap)


def with_typical(
    columns: Columns, encoded: Float[np.ndarray, "rows columns"], weights: RowWeights
) -> Columns:
    """Each column with the median, or the commonest label, of the weighted rows."""

    def weigh(column: Column, cells: np.ndarray) -> Column:
        x, x_weights = cells[~np.isnan(cells)], weights[~np.isnan(cells)]
        if isinstance(column, Continuous):
            distinct, place = np.unique(column.centred(x), return_inverse=True)
            middle = np.searchsorted(np.cumsum(np.bincount(place, x_weights.each)), x_weights.size / 2)
            return replace(column, typical=float(distinct[middle]))
        return replace(column, typical=int(np.bincount(x.astype(int), x_weights.each).argmax()))

    return columns if weights.uneven is None else Columns(map(weigh, columns, encoded.T))


def with_scales(
    columns: Columns,
    encoded: Float[np.ndarray, "rows columns"],
    weights: RowWeights,
    flat: bool = False,
    keep_step: bool = False,
    repeats: Repeats | None = None,
) -> Columns:
    """The columns, each continuous one with its scale.

    Spikes and gaps are found without the weights, but their masses are weighted.

    Args:
        flat: Whether pieces have no tilt. That suits a learner whose own map of the places is piecewise
            linear, since a tilt would add to the gradient that it fits.
        keep_step: Whether values that keep to a coarser step than their column's are spikes.
        repeats: The cells that only repeat a record's.
    """
    original = originals(encoded)

    def learn(j: int) -> Column:
        column = columns[j]
        if not isinstance(column, Continuous):
            return column
        if repeats and column.name in repeats:
            return _learn_from_records(column, encoded[:, j], repeats[column.name], weights, flat, keep_step)
        return _learn(column, encoded[:, j], original, weights, flat, keep_step)

    return Columns(in_threads(learn, range(len(columns))))
