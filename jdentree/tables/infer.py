"""Decides from the training rows what kind of column each one is, and which to leave out."""

import re
from collections.abc import Collection, Hashable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from jdentree.runtime.faults import Cure, Fault
from jdentree.runtime.messages import listed, warn
from jdentree.tables import frames, iso, numbers
from jdentree.tables.column import MAX_LEVELS, ROUTE_ROWS, Column, Discrete, factorize
from jdentree.tables.columns import MAX_CELLS, Columns
from jdentree.tables.continuous import Bounds, continuous

_MAX_COLUMNS = 10_000
_ID_ROWS = 20
_DATE_LABELS = 3  # two have no order to lose
_ID_SHARE = 0.95
_KEY_NAME = re.compile(r"(?i:(^|[\W_])(id|key|no|nr|number|index|row|rownames?)$)|[a-z](Id|ID|Key)$")


def check_size(columns: int, rows: int | None = None) -> None:
    """A reader can ask before it knows the number of rows."""
    if columns > _MAX_COLUMNS or 2 * (rows or 0) * columns > MAX_CELLS:  # a column may need two tracks
        size = f"{columns:,} columns" if rows is None else f"{rows:,} rows and {columns:,} columns"
        limits = f"{_MAX_COLUMNS:,} columns and 2**30 cells"
        raise ValueError(Fault(f"the table has {size}, and the limits are {limits}", Cure.FEWER))


def _fault(name: Hashable, cause: str, *cures: Cure) -> Fault:
    return Fault(f"column {name!r} {cause}", *cures)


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


def _as_numbers(labels: list[Hashable]) -> str:
    """Says so if the labels are mostly numbers."""
    words = pd.to_numeric(pd.Series(list(map(str, labels))), errors="coerce").isna().to_numpy()
    stray = f" but has {labels[words.argmax()]!r}" if words.any() else " as text"
    return f"holds numbers{stray}" * bool(words.mean() < 0.5)


def _is_number_key(name: Hashable, series: pd.Series) -> bool:
    """Whether all are different whole numbers, and are named, packed or spread as keys are."""
    values = numbers.to_floats(series, "number", name)
    if len(values) < _ID_ROWS or (values != np.rint(values)).any() or len(np.unique(values)) < len(values):
        return False
    if _KEY_NAME.search(str(name)):
        return True
    ordered, dtype = np.sort(values), getattr(series.dtype, "numpy_dtype", series.dtype)
    precision = np.finfo(dtype if dtype.kind == "f" else float).eps
    if dtype.kind not in "iu" and np.abs(ordered).max() * precision > 1:
        return False  # every float is whole there
    span = ordered[-1] - ordered[0]
    if len(values) ** 2 > 20 * (span + 1):  # measurements would have had ties
        return True
    from_uniform = np.abs((ordered - ordered[0]) / span - np.linspace(0, 1, len(values))).max()
    return bool(from_uniform < 1.6 / len(values) ** 0.5 and len(values) >= 100 and span > 1e6)


def _text(
    name: Hashable, series: pd.Series, bounds: Mapping[Hashable, Bounds], needed: bool
) -> Column | None:
    """A column that is not numbers, nor named in `discrete`: labels, or else ISO dates, or else nothing."""
    index, labels = factorize(series, name)
    key = len(labels) >= max(_ID_SHARE * (index >= 0).sum(), _ID_ROWS)
    if not key and len(labels) <= MAX_LEVELS:
        plain = len(labels) >= _ID_ROWS and not isinstance(series.dtype, pd.CategoricalDtype)
        if plain and (fault := _as_numbers(labels)):
            warn(_fault(name, f"{fault}, so it is modelled as labels", Cure.CONVERT, Cure.DISCRETE))
        elif len(labels) >= _DATE_LABELS and series.dtype != "category" and iso.form_of(labels):
            fault = "holds dates as text that repeat, so it is modelled as labels, which have no order"
            warn(_fault(name, fault, Cure.TO_TIMES, Cure.DISCRETE))
        return _discrete(name, series, False)
    if form := iso.form_of(labels):
        if not needed and iso.mixes_zones(labels):
            fault = "mixes times with and without a zone, so it is left out of the model"
            warn(_fault(name, fault, Cure.DROP))
            return None
        quantity: numbers.Quantity = "zoned time" if iso.split(form)[1] else "time"
        return replace(continuous(name, series, quantity, bounds.get(name, (None, None)), False), text=form)
    if key:
        fault, cure = "has a new label in nearly every row, like an id", Cure.DISCRETE
    else:
        fault, cure = f"has {len(labels)} labels and the limit is {MAX_LEVELS}", Cure.GROUP
    if needed:
        raise ValueError(_fault(name, fault, Cure.DROP, Cure.CONVERT, cure))
    if numeric := _as_numbers(labels[:MAX_LEVELS]):
        fault, cure = numeric, Cure.CONVERT
    warn(_fault(name, f"{fault}, so it is left out of the model", Cure.DROP, cure))
    return None


def _discrete(name: Hashable, series: pd.Series, positional: bool) -> Discrete:
    index, labels = factorize(series, name)
    counts = np.bincount(index[index >= 0])
    levels = _levels(name, series, labels, positional)
    if len(levels) > MAX_LEVELS:
        fault = f"has {len(levels)} labels and the limit is {MAX_LEVELS}"
        raise ValueError(_fault(name, fault, Cure.DROP, Cure.GROUP, Cure.CONVERT))
    return Discrete(
        name=name,
        dtype=frames.dtype_name(series),
        levels=tuple(levels),
        ordered=bool(getattr(series.dtype, "ordered", False)),
        typical=levels.index(labels[counts.argmax()]),
        missing_route=bool((index < 0).sum() >= ROUTE_ROWS),
    )


def infer_columns(
    columns: Mapping[Hashable, pd.Series],
    discrete: Collection[Hashable],
    bounds: Mapping[Hashable, Bounds],
    positional: bool,
    needed: Collection[Hashable],
) -> Columns:
    """Numbers and times are continuous unless named in `discrete`; everything else is discrete.

    `positional` says that the columns came from an array, which counts as already encoded. Text that
    cannot be modelled is left out, unless it is `needed`.
    """
    if not (rows := len(next(iter(columns.values()), ()))):
        raise ValueError(f"the table has no {'rows' if columns else 'columns'}, so there is nothing to fit")
    check_size(len(columns), rows)
    if empty := [name for name, series in columns.items() if series.isna().all()]:
        raise ValueError(Fault(f"every cell of column {listed(empty)} is missing", Cure.DROP))
    found: list[Column] = []
    for name, series in columns.items():
        if series.dtype.kind == "c":
            raise TypeError(f"column {name!r} is complex; split it into its real and imaginary parts")
        column: Column | None
        if name in discrete:
            column = _discrete(name, series, positional)
        elif quantity := numbers.quantity_of(series):
            column = continuous(name, series, quantity, bounds.get(name, (None, None)), positional)
            if quantity == "number" and _is_number_key(name, series):
                fault = "looks like a key or a row number, and is modelled as a measurement"
                warn(_fault(name, fault, Cure.DROP_UNLESS_MEASURED))
        else:
            column = _text(name, series, bounds, name in needed or name in bounds)
        if isinstance(column, Discrete) and name in bounds:
            raise ValueError(f"column {name!r} is discrete, so it cannot have bounds")
        found += [column] if column else []
    if not found:
        raise ValueError(f"every column is like an id ({listed(columns)}), so there is nothing to fit")
    return Columns(found)
