"""Between a continuous column's dequantised values and those that a table could hold, on the host or traced.

Values are centred. A spike, or a day of a calendar, takes a whole interval; the rest round to the step.
"""

import numpy as np

from jdentree.runtime.arrays import Numbers, library
from jdentree.tables.column import Continuous


def _intervals(column: Continuous) -> np.ndarray:
    """[3, intervals]: their starts, stops and values, between two that are infinitely far."""
    starts, stops = column.spike_edges
    values = np.array(column.spikes) - column.origin
    if column.calendar and column.scale:
        knots = column.scale.knots + column.origin
        dates = knots[(knots > 1.7e7) & (knots < 2.3e7)] if column.calendar.digits else knots
        days = column.calendar.around(*dates[[0, -1]].clip(*column.listed)) - column.origin
        edges = np.concatenate([days[:1], (days[1:] + days[:-1]) / 2, days[-1:]])
        starts, stops, values = map(np.append, (starts, stops, values), (edges[:-1], edges[1:], days))
    table = np.stack([starts, stops, values])[:, np.argsort(values)]
    return np.column_stack([np.full(3, -np.inf), table, np.full(3, np.inf)])


def as_recorded(column: Continuous, x: Numbers) -> Numbers:
    xp = library(x)
    (starts, stops, values), anchor = xp.asarray(_intervals(column), x.dtype), column.anchor - column.origin
    at = xp.minimum(xp.searchsorted(starts, x, side="right") - 1, len(starts) - 1)
    even = anchor + xp.rint((x - anchor) / column.step) * column.step if column.step else x
    found = xp.where(x <= stops[at], values[at], even)
    return xp.clip(found, column.smallest - column.origin, column.largest - column.origin)


def upper_edge(column: Continuous, y: Numbers) -> Numbers:
    """The greatest value that is recorded as at most `y`."""
    xp = library(y)
    (starts, stops, values), anchor = xp.asarray(_intervals(column), y.dtype), column.anchor - column.origin
    # What float32 has rounded down still counts as the recorded value.
    slack = xp.nan_to_num(xp.abs(y)) * 2.0**-22 + column.step * 1e-6
    near = y + (xp.minimum(slack, column.step / 4) if column.step else slack)
    at = xp.clip(xp.searchsorted(values, near, side="right"), 1, len(values) - 1)
    even = anchor + (xp.floor((near - anchor) / column.step) + 0.5) * column.step if column.step else y
    edge = xp.minimum(xp.maximum(even, stops[at - 1]), starts[at])
    return xp.where(
        near < column.smallest - column.origin,
        -np.inf,
        xp.where(near >= column.largest - column.origin, np.inf, edge),
    )
