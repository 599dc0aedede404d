"""Decides from the training rows what kind of column each one is, and which to leave out."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jdentree.runtime.faults import Cure, Fault
from jdentree.runtime.messages import listed, warn
from jdentree.tables import frames, iso, keys, numbers
from jdentree.tables.column import MAX_LEVELS, RARE, ROUTE_ROWS, Column, Discrete, factorize
from jdentree.tables.columns import MAX_CELLS, Columns
from jdentree.tables.continuous import Bounds, continuous
from jdentree.tables.frames import Cells

_MAX_COLUMNS = 10_000
_DATE_LABELS = 3  # two have no order to lose
RARE_ROWS = 2  # a label with no more may be one person's
_RARE_LABELS = 20  # so many make a column free text
_LEAST_RARE_LABELS, _LONG_COLUMN = 3, 100  # as do so few, if they are most labels of a column of so many rows


def check_size(columns: int, rows: int | None = None) -> None:
    """Refuses a table beyond the limits. A reader can ask before it knows the number of rows."""
    if columns > _MAX_COLUMNS or 2 * (rows or 0) * columns > MAX_CELLS:  # a column may need two tracks
        size = f"{columns:,} columns" if rows is None else f"{rows:,} rows and {columns:,} columns"
        limits = f"{_MAX_COLUMNS:,} columns and 2**30 cells"
        raise ValueError(Fault(f"the table has {size}, and the limits are {limits}", Cure.FEWER))


def _fault(name: Hashable, cause: str, *cures: Cure) -> Fault:
    return Fault(f"column {name!r} {cause}", *cures)


def _leave_out(name: Hashable, cause: str, cure: Cure) -> None:
    warn(_fault(name, f"{cause}, so it is left out of the model", Cure.DROP, cure))


def _levels(name: Hashable, series: pd.Series, labels: list[Hashable], positional: bool) -> list[Hashable]:
    """The labels in the order of their codes: as a category declares them, or else sorted."""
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
    """Words that say so if the labels are mostly numbers, and else the empty string."""
    if numbers.is_long_code(labels[-1]):  # which are meant as labels
        return ""
    words = pd.to_numeric(pd.Series(list(map(str, labels))), errors="coerce").isna().to_numpy()
    stray = f" but has {labels[words.argmax()]!r}" if words.any() else " as text"
    return f"holds numbers{stray}" * bool(words.mean() < 0.5)


def _is_free_text(labels: list[Hashable], counts: Int[np.ndarray, " labels"]) -> bool:
    """Whether the column's words are open-ended, as names and remarks are, and not a few set choices."""
    rare = (counts <= RARE_ROWS).sum()
    mostly = rare >= _LEAST_RARE_LABELS and rare > len(labels) / 2 and counts.sum() >= _LONG_COLUMN
    is_personal = (isinstance(label, str) or numbers.is_long_code(label) for label in labels)
    return bool(rare >= _RARE_LABELS or mostly) and any(is_personal)


def _pooled(name: Hashable, series: pd.Series, common: Bool[np.ndarray, " rows"]) -> Discrete:
    """A column in which one last level stands for the cells that are not `common`, and for any new label."""
    series = series if pd.api.types.is_string_dtype(series.dtype) else series.astype(object)
    column = _discrete(name, series.mask(~common & series.notna().to_numpy(), RARE), False)
    levels = (*(level for level in column.levels if level != RARE), RARE)
    return replace(column, levels=levels, typical=levels.index(column.levels[column.typical]), pooled=True)


def _are_seasons(labels: list[Hashable]) -> bool:
    """Whether labels in ISO form are like "2009-10" and "2010-11", which are no months."""
    return all(text[5:] == f"{(int(text[:4]) + 1) % 100:02}" for text in map(str, labels))


def _text(name: Hashable, series: pd.Series, bounds: Bounds, needed: bool) -> Column | None:
    """A column that is not numbers, nor named in `discrete`: ISO times, or else labels.

    Labels that cannot be modelled give None, or an error if the column is `needed`.
    """
    index, labels = factorize(series, name)
    counts = np.bincount(index[index >= 0])
    is_id, too_many = keys.is_like_id(len(labels), counts.sum()), len(labels) > MAX_LEVELS
    if isinstance(series.dtype, pd.CategoricalDtype) and not (is_id or too_many):
        return _discrete(name, series, False)
    form = iso.form_of(labels)
    if (quantity := iso.quantity_of(form)) and len(labels) >= _DATE_LABELS and not _are_seasons(labels):
        return replace(continuous(name, series, quantity, bounds, False), text=form)

    is_free, is_common = _is_free_text(labels, counts), counts > RARE_ROWS
    if is_id:
        cause, cure = "has a new label in nearly every row, like an id", Cure.DISCRETE
    elif too_many:
        cause, cure = f"has {len(labels)} labels and the limit is {MAX_LEVELS}", Cure.GROUP
    elif is_free and not is_common.any():
        cause, cure = "has no label in more than two rows, like an id", Cure.DISCRETE
    else:
        if len(labels) >= keys.ID_ROWS and (numeric := _as_numbers(labels)):
            warn(_fault(name, f"{numeric}, so it is modelled as labels", Cure.CONVERT, Cure.DISCRETE))
        if not is_free:
            return _discrete(name, series, False)
        cause = f"has {(~is_common).sum()} labels seen only once or twice, so they are pooled as {RARE!r}"
        warn(_fault(name, cause, Cure.DISCRETE))
        return _pooled(name, series, is_common[index])
    if needed:
        raise ValueError(_fault(name, cause, Cure.DROP, Cure.CONVERT, cure))
    if numeric := _as_numbers(labels[:MAX_LEVELS]):
        cause, cure = numeric, Cure.CONVERT
    _leave_out(name, cause, cure)
    return None


def _discrete(name: Hashable, series: pd.Series, positional: bool) -> Discrete:
    """Describes a column of labels, all of which it keeps."""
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
    is_codes = quantity == "number" and not is_bounded and numbers.holds_long_codes(series, name)
    return None if is_codes else quantity


def infer_columns(
    columns: Cells,
    discrete: Collection[Hashable],
    bounds: Mapping[Hashable, Bounds],
    positional: bool,
    needed: Collection[Hashable],
    records: Sequence[keys.RecordKey] | None = None,
) -> Columns:
    """Describes each column that can be modelled, and warns of the keys and the text that it leaves out.

    Args:
        columns: The training table.
        discrete: Numbers and times to take as labels. The others are continuous, and all else is discrete.
        bounds: The user's (low, high) for some columns.
        positional: Whether the columns came from an array, which counts as already encoded.
        needed: Columns that must not be left out, besides those in `discrete` and `bounds`.
        records: The table's `record_keys`, if they have been found already.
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
        own_bounds = bounds.get(name, (None, None))
        if name in fixed:
            _leave_out(name, f"is the key of records that repeat ({listed(fixed[name])})", Cure.DISCRETE)
        elif name in numbered:
            _leave_out(name, "looks like a key or a row number", Cure.MEASURED)
        elif name in discrete:
            column = _discrete(name, series, positional)
        elif quantity := _measured(name, series, name in bounds):
            column = continuous(name, series, quantity, own_bounds, positional)
        else:
            column = _text(name, series, own_bounds, name in kept)
        if isinstance(column, Discrete) and name in bounds:
            raise ValueError(f"column {name!r} is discrete, so it cannot have bounds")
        if column:
            found.append(column)
    if not found:
        raise ValueError(f"every column is like an id ({listed(columns)}), so there is nothing to fit")
    return Columns(found)
