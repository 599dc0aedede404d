"""Finds how a column was rounded when it was recorded: its step, and spikes of equal values."""

from decimal import Decimal

import numpy as np
from jaxtyping import Bool, Float, Int

_PROBE = 1000  # values, which refute most steps before all are tried
_MOST_PARTS = 10  # steps in the smallest gap between values
_COARSER = 1.001  # times one step, another is more than its rounding error
_SPIKE_SHARE, _SPIKE_ROWS = 0.02, 8  # that a spike has at least
_SPIKE_CONTRAST = 10  # times the median count of the six nearest values


def _are_whole(values: Float[np.ndarray, " values"], factor: float, tolerance: float) -> bool:
    """Whether the values, times a factor, are all whole numbers."""
    parts = (part * factor for part in (values[:: len(values) // _PROBE + 1], values))
    return all(np.abs(part - np.rint(part)).max() <= tolerance for part in parts)


def _decimal_step(distinct: Float[np.ndarray, " values"]) -> float:
    """The largest decimal number, such as 0.05, of which all differences are multiples; zero if none is."""
    largest = np.abs(distinct).max()
    is_float32 = largest < 3e38 and np.array_equal(distinct, distinct.astype(np.float32))
    error = largest * 2 * np.finfo(np.float32 if is_float32 else np.float64).eps
    for decimals in range(31):
        if largest * 10.0**decimals > (1e15 if decimals else 4e18):
            break
        if _are_whole(distinct, 10.0**decimals, min(error * 10.0**decimals, 0.02)):
            whole = np.rint(distinct * 10.0**decimals).astype(np.int64)
            return float(np.gcd.reduce(np.diff(whole))) / 10.0**decimals
    return 0.0


def _even_step(distinct: Float[np.ndarray, " values"], tolerance: float) -> float:
    """A step that is not a decimal number, as in a rounded column that was then rescaled."""
    gaps, distances = np.diff(distinct), distinct - distinct[0]
    multiples = gaps / gaps.min()
    for parts in range(1, _MOST_PARTS + 1):
        step = distances[-1] / np.rint(multiples * parts).sum()
        if _are_whole(distances, 1 / step, tolerance):
            return float(step)
    return 0.0


def recording_step(distinct: Float[np.ndarray, " values"]) -> float:
    """The spacing of the grid that the sorted `distinct` values lie on, or zero."""
    if len(distinct) < 2:
        return 0.0
    decimal = _decimal_step(distinct)
    even = _even_step(distinct, 1e-5 if decimal else 1e-3) if len(distinct) > 2 else 0.0
    return even if even > _COARSER * decimal else decimal


def usual_gap(distinct: Float[np.ndarray, " values"], counts: Int[np.ndarray, " values"]) -> float:
    """The median distance between neighbouring values that repeat.

    It exceeds the recording step where a column mixes steps, or was rounded on another scale.
    """
    repeated = counts > 1
    weight = np.minimum(counts[repeated][:-1], counts[repeated][1:])
    if 4 * weight.sum() < counts.sum() - counts.max() or not len(weight):
        return 0.0
    gaps = np.diff(distinct[repeated])
    order = np.argsort(gaps)
    return float(gaps[order][np.searchsorted(np.cumsum(weight[order]), weight.sum() / 2)])


def spikes(counts: Int[np.ndarray, " values"]) -> Bool[np.ndarray, " values"]:
    """Which distinct values are far more frequent than their neighbours."""
    found = counts >= max(_SPIKE_ROWS, _SPIKE_SHARE * counts.sum())
    around = np.lib.stride_tricks.sliding_window_view(np.pad(counts, 3, mode="reflect"), 7)[found]
    found[found] = counts[found] >= _SPIKE_CONTRAST * np.median(np.delete(around, 3, axis=1), axis=1)
    return found


def _decimals(value: float) -> int:
    """The places in a number's shortest decimal form."""
    return max(-int(Decimal(repr(float(value))).normalize().as_tuple().exponent), 0)


def to_step(values: Float[np.ndarray, " values"], anchor: float, step: float) -> Float[np.ndarray, " values"]:
    """The nearest of `anchor` plus multiples of `step`, without float error such as that of 0.1 * 3."""
    values = anchor + np.rint((values - anchor) / step) * step
    decimals = max(_decimals(step), min(_decimals(anchor), _decimals(step) + 6))
    if not 0 < decimals < 23:
        return values
    exact = np.abs(values) < 10.0 ** (15 - decimals)
    return np.where(exact, np.where(exact, values, 0).round(decimals), values)
