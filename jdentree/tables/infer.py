"""Decides from the training rows what kind of column each one is, and which to leave out."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jdentree.runtime.faults import Cure, Fault
from jdentree.runtime.messages import listed, warn
from jdentree.tables import frames, iso, keys, numbers
from jdentree.tables.column import MAX_LEVELS, RARE, ROUTE_ROWS, Column, Discrete, factorize
from jdentree.tables.columns import MAX_CELLS, Columns
from jdentree.tables.continuous import Bounds, continuous

_MAX_COLUMNS = 10_000
_DATE_LABELS = 3  # two have no order to lose
_ID_SHARE = 0.95
RARE_ROWS = 2  # a label with no more may be one person's
_RARE_LABELS = 20  # so many make a column free text
_LEAST_RARE_LABELS, _LONG_COLUMN = 3, 100  # as do so few, if they are most labels of a column of so many rows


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
    if numbers.is_long_code(labels[-1]):  # which are meant as labels
        return ""
    words = pd.to_numeric(pd.Series(list(map(str, labels))), errors="coerce").isna().to_numpy()
    stray = f" but has {labels[words.argmax()]!r}" if words.any() else " as text"
    return f"holds numbers{stray}" * bool(words.mean() < 0.5)


def _is_free_text(labels: list[Hashable], counts: np.ndarray) -> bool:
    """Whether the column's words are open-ended, as names and remarks are, and not a few set choices."""
    rare = (counts <= RARE_ROWS).sum()
    mostly = rare >= _LEAST_RARE_LABELS and rare > len(labels) / 2 and counts.sum() >= _LONG_COLUMN
    is_personal = (isinstance(label, str) or numbers.is_long_code(label) for label in labels)
    return bool(rare >= _RARE_LABELS or mostly) and any(is_personal)


def _pooled(name: Hashable, series: pd.Series, common: np.ndarray) -> Discrete:
    """A column in which one last level stands for the cells that are not `common`, and for any new label."""
    series = series if pd.api.types.is_string_dtype(series.dtype) else series.astype(object)
    column = _discrete(name, series.mask(~common & series.notna().to_numpy(), RARE), False)
    levels = (*(level for level in column.levels if level != RARE), RARE)
    return replace(column, levels=levels, typical=levels.index(column.levels[column.typical]), pooled=True)


def _are_seasons(labels: list[Hashable]) -> bool:
    """Whether labels in ISO form are like "2009-10" and "2010-11", which are no months."""
    return all(text[5:] == f"{(int(text[:4]) + 1) % 100:02}" for text in map(str, labels))


def _text(
    name: Hashable, series: pd.Series, bounds: Mapping[Hashable, Bounds], needed: bool
) -> Column | None:
    """A column that is not numbers, nor named in `discrete`: ISO dates, or else labels, or else nothing."""
    index, labels = factorize(series, name)
    counts, declared = np.bincount(index[index >= 0]), isinstance(series.dtype, pd.CategoricalDtype)
    key = len(labels) >= max(_ID_SHARE * counts.sum(), keys.ID_ROWS)
    too_many = key or len(labels) > MAX_LEVELS
    if declared and not too_many:
        return _discrete(name, series, False)
    if len(labels) >= _DATE_LABELS and (form := iso.form_of(labels)) and not _are_seasons(labels):
        if not needed and iso.mixes_zones(labels):
            fault = "mixes times with and without a zone, so it is left out of the model"
            warn(_fault(name, fault, Cure.DROP))
            return None
        quantity: numbers.Quantity = "zoned time" if iso.split(form)[1] else "time"
        return replace(continuous(name, series, quantity, bounds.get(name, (None, None)), False), text=form)
    free, common = _is_free_text(labels, counts), counts > RARE_ROWS
    if key:
        fault, cure = "has a new label in nearly every row, like an id", Cure.DISCRETE
    elif too_many:
        fault, cure = f"has {len(labels)} labels and the limit is {MAX_LEVELS}", Cure.GROUP
    elif free and not common.any():
        fault, cure = "has no label in more than two rows, like an id", Cure.DISCRETE
    else:
        if len(labels) >= keys.ID_ROWS and (fault := _as_numbers(labels)):
            warn(_fault(name, f"{fault}, so it is modelled as labels", Cure.CONVERT, Cure.DISCRETE))
        if not free:
            return _discrete(name, series, False)
        fault = f"has {(~common).sum()} labels seen only once or twice, so they are pooled as {RARE!r}"
        warn(_fault(name, fault, Cure.DISCRETE))
        return _pooled(name, series, common[index])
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


def _measured(name: Hashable, series: pd.Series, is_bounded: bool) -> numbers.Quantity | None:
    """What a column measures. Long codes measure nothing, and float64 would change their last digits."""
    quantity = numbers.quantity_of(series)
    return (
        None
        if quantity == "number" and not is_bounded and numbers.holds_long_codes(series, name)
        else quantity
    )


def infer_columns(
    columns: Mapping[Hashable, pd.Series],
    discrete: Collection[Hashable],
    bounds: Mapping[Hashable, Bounds],
    positional: bool,
    needed: Collection[Hashable],
    records: Sequence[keys.RecordKey] | None = None,
) -> Columns:
    """Numbers and times are continuous unless named in `discrete`; everything else is discrete.

    `positional` says that the columns came from an array, which counts as already encoded. Keys, and text
    that cannot be modelled, are left out unless they are `needed`. `records` has the table's `record_keys`,
    if they have been found already.
    """
    if not (rows := len(next(iter(columns.values()), ()))):
        raise ValueError(f"the table has no {'rows' if columns else 'columns'}, so there is nothing to fit")
    check_size(len(columns), rows)
    if empty := [name for name, series in columns.items() if series.isna().all()]:
        raise ValueError(Fault(f"every cell of column {listed(empty)} is missing", Cure.DROP))
    found, kept = list[Column](), {*needed, *discrete, *bounds}
    records = keys.record_keys(columns, rows, kept) if records is None else records
    fixed = {key.name: key.fixed for key in records if key.identifies}
    numbered = {*keys.row_numbers(columns)} - kept if len(columns) > 1 else set()
    for name, series in columns.items():
        if series.dtype.kind == "c":
            raise TypeError(f"column {name!r} is complex; split it into its real and imaginary parts")
        column: Column | None = None
        if name in fixed:
            fault = (
                f"is the key of records that repeat ({listed(fixed[name])}), so it is left out of the model"
            )
            warn(_fault(name, fault, Cure.DROP, Cure.DISCRETE))
        elif name in numbered:
            fault = "looks like a key or a row number, so it is left out of the model"
            warn(_fault(name, fault, Cure.DROP, Cure.MEASURED))
        elif name in discrete:
            column = _discrete(name, series, positional)
        elif quantity := _measured(name, series, name in bounds):
            column = continuous(name, series, quantity, bounds.get(name, (None, None)), positional)
        else:
            column = _text(name, series, bounds, name in kept)
        if isinstance(column, Discrete) and name in bounds:
            raise ValueError(f"column {name!r} is discrete, so it cannot have bounds")
        found += [column] if column else []
    if not found:
        raise ValueError(f"every column is like an id ({listed(columns)}), so there is nothing to fit")
    return Columns(found)
