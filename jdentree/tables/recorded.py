"""Between a continuous column's dequantised values and those that a table could hold, on the host or traced.

Values are centred. A spike, or a day of a calendar, takes a whole interval; the rest round to the step.
"""

import numpy as np
from jaxtyping import Float

from jdentree.runtime.arrays import Numbers, library
from jdentree.tables.column import Continuous


def _intervals(column: Continuous) -> Float[np.ndarray, "3 intervals"]:
    """The starts, stops and values of the spikes and the days, between two that are infinitely far."""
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


def as_recorded(column: Continuous, x: Float[Numbers, "*rows"]) -> Float[Numbers, "*rows"]:
    """The value that each of `x` would be recorded as."""
    xp = library(x)
    starts, stops, values = xp.asarray(_intervals(column), x.dtype)
    anchor, step = column.anchor - column.origin, column.step
    on_step = anchor + xp.rint((x - anchor) / step) * step if step else x
    at = xp.minimum(xp.searchsorted(starts, x, side="right") - 1, len(starts) - 1)
    return xp.clip(xp.where(x <= stops[at], values[at], on_step), *column.limits)


def upper_edge(column: Continuous, y: Float[Numbers, "*rows"]) -> Float[Numbers, "*rows"]:
    """The greatest value that is recorded as at most `y`."""
    xp = library(y)
    starts, stops, values = xp.asarray(_intervals(column), y.dtype)
    anchor, step = column.anchor - column.origin, column.step
    # What float32 has rounded down still counts as the recorded value.
    slack = xp.nan_to_num(xp.abs(y)) * 2.0**-22 + step * 1e-6
    near = y + (xp.minimum(slack, step / 4) if step else slack)
    step_edge = anchor + (xp.floor((near - anchor) / step) + 0.5) * step if step else y
    following = xp.clip(xp.searchsorted(values, near, side="right"), 1, len(values) - 1)
    edge = xp.clip(step_edge, stops[following - 1], starts[following])
    smallest, largest = column.limits
    return xp.where(near < smallest, -np.inf, xp.where(near >= largest, np.inf, edge))
