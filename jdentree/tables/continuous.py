"""Describes a column of numbers or times: its linear box, its origin and how it was rounded."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jdentree.maps.box import BITS, MAX_DEPTH, UnitMap
from jdentree.runtime.faults import Cure, Fault
from jdentree.runtime.messages import warn
from jdentree.tables import frames, numbers, rounding
from jdentree.tables.calendar import without_codes
from jdentree.tables.column import ROUTE_ROWS, Continuous

Bounds = tuple[object, object]

_TAIL_SHARE = 1 / 32  # of a tree's axis, for what lies beyond the bulk on each side
_TRIMMED = 0.005  # of the rows on each side, to find the core of a column
_FENCE = 1.0  # the bulk takes in values up to this many widths of the core beyond it
_SPIKE_WIDTH = 2.0**-12  # of the bulk
_CONSTANT_WIDTH = 2.0**-16  # of a float that never changes
_STEADY_ROWS = 5  # that it takes to show that
_ALIGNED_STEPS = 2**15  # up to so many recorded values each get a cell of a tree's axis
_LEAST_ROWS_TO_TRIM = 6
_FINEST_CONSTANT = 2.0**-40  # of its value: the least width that float64 resolves well
_LEAST_CELLS = 64  # of a tree's axis that the values must span within their bounds
_REACH = 1e30  # a bulk must be neither wider than this nor narrower than its inverse


@np.errstate(over="ignore")  # a bulk that wide is refused
def _bulk(
    distinct: Float[np.ndarray, " values"],
    counts: Int[np.ndarray, " values"],
    spike: Bool[np.ndarray, " values"],
) -> Bool[np.ndarray, " values"]:
    """Which distinct values are not outliers. A spike counts as one row, or it would be the whole core."""
    rank = np.cumsum(np.where(spike, 1, counts))
    trimmed = max(1, int(_TRIMMED * rank[-1])) if rank[-1] >= _LEAST_ROWS_TO_TRIM else 0
    first, last = np.searchsorted(rank, [trimmed + 1, rank[-1] - trimmed])
    core = np.concatenate([distinct[[first, last]], distinct[spike]])
    margin = _FENCE * np.ptp(core)
    if not margin:  # nearly constant: its nearest neighbour sets the scale
        margin = np.abs(distinct - core[0])[distinct != core[0]].min() if len(distinct) > 1 else 0.0
    return (distinct >= core.min() - margin) & (distinct <= core.max() + margin)


def _bound(value: object, open_end: float, quantity: numbers.Quantity, name: Hashable) -> float:
    """One of the user's bounds as a plain value. None gives `open_end`."""
    if value is None:
        return open_end
    if isinstance(value, float) and np.isinf(value):
        return value
    return float(numbers.to_floats(pd.Series([value]), quantity, name)[0])


def _bounds(
    bounds: Bounds, distinct: Float[np.ndarray, " values"], quantity: numbers.Quantity, name: Hashable
) -> tuple[float, float]:
    """The user's bounds as plain values, checked to hold the column's sorted values."""
    if not isinstance(bounds, tuple | list | np.ndarray) or len(bounds) != 2:
        raise ValueError(f"the bounds of column {name!r} must be a pair (low, high), not {bounds!r}")
    lower, upper = _bound(bounds[0], -np.inf, quantity, name), _bound(bounds[1], np.inf, quantity, name)
    if not lower < upper:
        raise ValueError(f"the bounds of column {name!r} must have low < high, not {bounds!r}")
    if distinct[0] < lower or distinct[-1] > upper:
        raise ValueError(
            f"column {name!r} runs from {distinct[0]:g} to {distinct[-1]:g}, outside its bounds {bounds!r}; "
            "widen them or drop those rows"
        )
    return lower, upper


def continuous(
    name: Hashable, series: pd.Series, quantity: numbers.Quantity, bounds: Bounds, positional: bool
) -> Continuous:
    """Describes a column from its training cells. Its scale is learned later.

    Args:
        name: The column's name.
        series: Its cells, of which some are present.
        quantity: What they measure.
        bounds: The user's (low, high), with None for an open side.
        positional: Whether it comes from an array, which counts as encoded and so gets no offset.
    """
    values = numbers.to_floats(series, quantity, name)
    present = values[~np.isnan(values)]
    if np.isinf(present).any():
        cause = f"column {name!r} has an infinite value in row {np.isinf(values).argmax()}"
        raise ValueError(Fault(cause, Cure.FINITE))
    distinct, counts = np.unique(present, return_counts=True)
    lower, upper = _bounds(bounds, distinct, quantity, name)
    is_time = quantity in numbers.TIMES

    # The bulk: the range of the values that are neither outliers nor codes such as 9999-12-31.
    spike = rounding.spikes(counts)
    inside = _bulk(distinct, counts, spike)
    low, high = distinct[inside][[0, -1]].tolist()
    usual = without_codes(distinct) if is_time else np.ones(len(distinct), bool)
    inside = inside & usual if (inside & usual).any() else usual
    anchor, constant = float(distinct[inside][0]), len(distinct) == 1
    width = high - low or (1.0 if low == round(low) or quantity != "number" else abs(low))
    if constant:
        is_float = quantity == "number" and not pd.api.types.is_integer_dtype(series.dtype)
        if is_float and len(present) >= _STEADY_ROWS:
            width = min(width, max((abs(low) or 1) * _CONSTANT_WIDTH, 2 / _REACH))
        width = max(width, abs(low) * _FINEST_CONSTANT)
    if not 1 / _REACH < width < _REACH:
        cause = f"column {name!r} spans {width:g}, which float32 cannot hold"
        raise ValueError(Fault(cause, Cure.UNITS))

    # How the values were rounded, and so how wide the noise is that dequantises them.
    step = rounding.recording_step(distinct[inside])
    gap = rounding.usual_gap(distinct[inside], counts[inside])
    noise = width if constant else max(gap if gap > 1.001 * step else step, width * 2.0**-MAX_DEPTH)
    aligned = noise == step and width < _ALIGNED_STEPS * step and np.isinf([lower, upper]).all()
    spike_width = noise if aligned else max(noise, width * _SPIKE_WIDTH)

    # The linear box: the bulk with room for that noise, and a tail on each side that has no bound.
    low -= (spike_width if low in distinct[spike] else noise) / 2
    high += (spike_width if high in distinct[spike] else noise) / 2
    below = above = _TAIL_SHARE
    depth = MAX_DEPTH
    if aligned:  # each recorded value gets a cell of its own, and no tree splits it further
        steps = round((high - low) / step)
        depth = int(np.ceil(np.log2(max(steps + 2, steps / (1 - 2 * _TAIL_SHARE)))))
        below = (2**depth - steps) // 2 / 2**depth
        above = 1 - below - steps / 2**depth
    if np.isfinite(lower):
        low, below = lower, 0.0
    if np.isfinite(upper):
        high, above = upper, 0.0
    if not constant and (high - low) * 2.0**-MAX_DEPTH > width / _LEAST_CELLS:
        raise ValueError(
            f"the bounds of column {name!r} are {(high - low) / width:.0g} times as wide as its values, "
            "too wide for a tree to resolve them; narrow them, or give None for a distant side"
        )

    # The origin: zero if float32 resolves a 64th of the recording step, or failing one 2**-18 of the bulk,
    # and otherwise the value nearest to the median.
    lost = max(abs(low), abs(high)) * 2.0**-BITS > max(noise / 64, (high - low) * 2.0**-18)
    span = distinct[usual][[0, -1]]
    if is_time:  # whose hours count, however long the span
        lost = (lost and usual.all()) or np.abs(span).max() * 2.0**-BITS > step / 16
    real = present[(present >= span[0]) & (present <= span[1])] if lost else present
    origin = float(real[np.abs(real - np.median(real)).argmin()]) if lost else 0.0
    resolved_depth = int(np.log2((high - low) / max(abs(low - origin), abs(high - origin)))) + BITS - 2
    if lost and positional:
        warn(
            f"float32 cannot hold the detail of column {name!r}, so its samples and JAX arrays will be "
            "coarse; subtract a typical value from it, or fit on a table"
        )
    return Continuous(
        name=name,
        dtype=frames.dtype_name(series),
        quantity=quantity,
        origin=origin,
        offset=0.0 if positional else origin,
        unit=UnitMap(low - origin, high - origin, below, above),
        depth=min(depth, resolved_depth),
        step=step,
        anchor=anchor,
        noise=noise,
        spikes=tuple(distinct[spike].tolist()),
        spike_width=spike_width,
        smallest=anchor if constant else max(lower, 0.0 if distinct[0] >= 0 else -np.inf),
        largest=anchor if constant else upper,
        typical=float(np.median(present)) - origin,
        missing_route=len(values) - len(present) >= ROUTE_ROWS,
        span=tuple(span.tolist()) if is_time else (),
        decimals=numbers.decimals_of(series),
    )
