"""Decides from the training rows what kind of column each one is, and where its bulk lies."""

from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jdentree.columns import numbers, rounding
from jdentree.columns.column import MAX_LEVELS, Column, Continuous, Discrete, factorize
from jdentree.columns.columns import Columns
from jdentree.columns.cube import MAX_CELLS
from jdentree.columns.unit import BITS, UnitMap
from jdentree.runtime.messages import listed, warn

Bounds = tuple[Any, Any]

_MAX_COLUMNS = 10_000
_MAX_DEPTH = 20
_TAIL_SHARE = 1 / 32
_TRIMMED = 0.005  # of the rows on each side, to find the core of a column
_FENCE = 1.0  # the bulk takes in values up to this many widths of the core beyond it
_SPIKE_WIDTH = 2.0**-12  # of the bulk
_ALIGNED_STEPS = 2**15
_ROUTE_ROWS = 16  # missing cells that it takes to learn a branch for them
_ID_ROWS = 20
_ID_SHARE = 0.95
_REACH = 1e30  # a bulk must be neither wider than this nor narrower than its inverse


def _dtype(series: pd.Series) -> str:
    """A name that pandas can turn back into the dtype."""
    try:
        pd.api.types.pandas_dtype(str(series.dtype))
    except (TypeError, NotImplementedError):
        return "datetime64[us, UTC]" if isinstance(series.dtype, pd.DatetimeTZDtype) else "object"
    return str(series.dtype)


def _bulk(distinct: np.ndarray, counts: np.ndarray, spike: np.ndarray) -> np.ndarray:
    """Which distinct values are not outliers. A spike counts as one row, or it would be the whole core."""
    rank = np.cumsum(np.where(spike, 1, counts))
    trimmed = max(1, int(_TRIMMED * rank[-1])) if rank[-1] >= 6 else 0
    first, last = np.searchsorted(rank, [trimmed + 1, rank[-1] - trimmed])
    core = np.concatenate([distinct[[first, last]], distinct[spike]])
    margin = _FENCE * np.ptp(core)
    if not margin:  # nearly constant: its nearest neighbour sets the scale
        margin = np.abs(distinct - core[0])[distinct != core[0]].min() if len(distinct) > 1 else 0.0
    return (distinct >= core.min() - margin) & (distinct <= core.max() + margin)


def _bound(value: Any, side: float, quantity: numbers.Quantity, name: Hashable) -> float:
    if value is None or (isinstance(value, float) and np.isinf(value)):
        return side if value is None else value
    return float(numbers.to_floats(pd.Series([value]), quantity, name)[0])


def _bounds(
    bounds: Bounds, distinct: np.ndarray, quantity: numbers.Quantity, name: Hashable
) -> tuple[float, float]:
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


def _continuous(
    name: Hashable, series: pd.Series, quantity: numbers.Quantity, bounds: Bounds, positional: bool
) -> Continuous:
    values = numbers.to_floats(series, quantity, name)
    present = values[~np.isnan(values)]
    if np.isinf(present).any():
        raise ValueError(
            f"column {name!r} has an infinite value in row {np.isinf(values).argmax()}; "
            "replace it with NaN or a finite number"
        )
    distinct, counts = np.unique(present, return_counts=True)
    lower, upper = _bounds(bounds, distinct, quantity, name)
    spike = rounding.spikes(counts)
    inside = _bulk(distinct, counts, spike)
    low, high = distinct[inside][[0, -1]].tolist()
    anchor, constant = low, len(distinct) == 1
    width = high - low or (1.0 if low == round(low) or quantity != "number" else abs(low))
    width = max(width, abs(low) * 2.0**-40) if constant else width
    if not 1 / _REACH < width < _REACH:
        raise ValueError(f"column {name!r} spans {width:g}, which float32 cannot hold; change its units")

    step = rounding.recording_step(distinct[inside])
    gap = rounding.usual_gap(distinct[inside], counts[inside])
    noise = width if constant else max(gap if gap > 1.001 * step else step, width * 2.0**-_MAX_DEPTH)
    aligned = noise == step and width < _ALIGNED_STEPS * step and np.isinf([lower, upper]).all()
    spike_width = noise if aligned else max(noise, width * _SPIKE_WIDTH)
    low, high = (
        end + side * (spike_width if end in distinct[spike] else noise) / 2
        for end, side in ((low, -1), (high, 1))
    )
    below = above = _TAIL_SHARE
    depth = _MAX_DEPTH
    if aligned:  # each recorded value gets a cell of its own, and no tree splits it further
        steps = round((high - low) / step)
        depth = int(np.ceil(np.log2(max(steps + 2, steps / (1 - 2 * _TAIL_SHARE)))))
        below = (2**depth - steps) // 2 / 2**depth
        above = 1 - below - steps / 2**depth
    if np.isfinite(lower):
        low, below = lower, 0.0
    if np.isfinite(upper):
        high, above = upper, 0.0
    if not constant and (high - low) * 2.0**-_MAX_DEPTH > width / 64:
        raise ValueError(
            f"the bounds of column {name!r} are {(high - low) / width:.0g} times as wide as its values, "
            "too wide for a tree to resolve them; narrow them, or give None for a distant side"
        )

    # Float32 must resolve a 64th of the recording step, or failing one 2**-18 of the bulk.
    lost = max(abs(low), abs(high)) * 2.0**-BITS > max(noise / 64, (high - low) * 2.0**-18)
    origin = float(present[np.abs(present - np.median(present)).argmin()]) if lost else 0.0
    resolved = int(np.log2((high - low) / max(abs(low - origin), abs(high - origin)))) + BITS - 2
    if lost and positional:
        warn(
            f"float32 cannot hold the detail of column {name!r}, so its samples and JAX arrays will be "
            "coarse; subtract a typical value from it, or fit on a table"
        )
    return Continuous(
        name=name,
        dtype=_dtype(series),
        quantity=quantity,
        origin=origin,
        offset=0.0 if positional else origin,
        unit=UnitMap(low - origin, high - origin, below, above),
        depth=min(depth, resolved),
        step=step,
        anchor=anchor,
        noise=noise,
        spikes=tuple(distinct[spike].tolist()),
        spike_width=spike_width,
        smallest=anchor if constant else max(lower, 0.0 if distinct[0] >= 0 else -np.inf),
        largest=anchor if constant else upper,
        typical=float(np.median(present)) - origin,
        missing_route=len(values) - len(present) >= _ROUTE_ROWS,
    )


def _levels(name: Hashable, series: pd.Series, labels: list[Hashable], positional: bool) -> list[Hashable]:
    if positional:  # an array holds codes, in training as in scoring
        codes = series.dropna().to_numpy()
        if ((codes < 0) | (codes >= MAX_LEVELS) | (np.rint(codes) != codes)).any():
            raise ValueError(
                f"discrete column {name!r} of an array must hold codes 0, 1, 2, ... under {MAX_LEVELS}; "
                "fit on a table to use other labels"
            )
        return list(range(int(codes.max()) + 1))
    if isinstance(series.dtype, pd.CategoricalDtype):
        return factorize(pd.Series(series.cat.categories), name)[1]
    try:
        return sorted(labels)  # type: ignore[type-var]
    except TypeError:
        return sorted(labels, key=lambda label: (type(label).__name__, repr(label)))


def _discrete(name: Hashable, series: pd.Series, declared: bool, positional: bool) -> Discrete:
    index, labels = factorize(series, name)
    counts = np.bincount(index[index >= 0])
    if not declared and len(labels) >= max(_ID_SHARE * counts.sum(), _ID_ROWS):
        raise ValueError(
            f"column {name!r} has a new label in nearly every row, like an id; drop it, "
            "convert it to numbers, or name it in `discrete` to keep it"
        )
    if not declared and len(labels) >= _ID_ROWS and not isinstance(series.dtype, pd.CategoricalDtype):
        words = pd.to_numeric(pd.Series(list(map(str, labels))), errors="coerce").isna().to_numpy()
        if words.mean() < 0.5:
            stray = f" but has {labels[words.argmax()]!r}" if words.any() else " as text"
            warn(
                f"column {name!r} holds numbers{stray}, so it is modelled as labels; convert it with "
                "pandas.to_numeric, or name it in `discrete`"
            )
    levels = _levels(name, series, labels, positional)
    if len(levels) > MAX_LEVELS:
        raise ValueError(
            f"column {name!r} has {len(levels)} labels and the limit is {MAX_LEVELS}; "
            "drop it, group its rare labels or convert it to numbers"
        )
    return Discrete(
        name=name,
        dtype=_dtype(series),
        levels=tuple(levels),
        ordered=bool(getattr(series.dtype, "ordered", False)),
        typical=levels.index(labels[counts.argmax()]),
        missing_route=bool((index < 0).sum() >= _ROUTE_ROWS),
    )


def infer_columns(
    columns: Mapping[Hashable, pd.Series],
    discrete: Collection[Hashable],
    bounds: Mapping[Hashable, Bounds],
    positional: bool,
) -> Columns:
    """Numbers and times are continuous unless named in `discrete`; everything else is discrete.

    `positional` says that the columns came from an array, which counts as already encoded.
    """
    if not columns or not len(next(iter(columns.values()))):
        raise ValueError(f"the table has no {'rows' if columns else 'columns'}, so there is nothing to fit")
    rows = len(next(iter(columns.values())))
    if len(columns) > _MAX_COLUMNS or 2 * rows * len(columns) > MAX_CELLS:  # a column may need two tracks
        raise ValueError(
            f"the table has {rows:,} rows and {len(columns):,} columns, and the limits are "
            f"{_MAX_COLUMNS:,} columns and 2**30 cells; fit on a part of it"
        )
    if empty := [name for name, series in columns.items() if series.isna().all()]:
        raise ValueError(f"every cell of column {listed(empty)} is missing; drop it")
    found: list[Column] = []
    for name, series in columns.items():
        if series.dtype.kind == "c":
            raise TypeError(f"column {name!r} is complex; split it into its real and imaginary parts")
        quantity = None if name in discrete else numbers.quantity_of(series)
        if quantity:
            found.append(_continuous(name, series, quantity, bounds.get(name, (None, None)), positional))
        elif name in bounds:
            raise ValueError(f"column {name!r} is discrete, so it cannot have bounds")
        else:
            found.append(_discrete(name, series, name in discrete, positional))
    return Columns(found)
