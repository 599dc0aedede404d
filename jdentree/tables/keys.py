"""Finds the columns that only say which row, or whose record, a row is.

A model of a row number finds every new row odd. A model of a patient's name gives out that patient's record.
"""

import re
from collections.abc import Collection, Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jdentree.tables import iso, numbers
from jdentree.tables.column import factorize
from jdentree.tables.frames import Cells

# By column, the rows whose cell only repeats that of their record.
Repeats = dict[Hashable, Bool[np.ndarray, " rows"]]

ID_ROWS = 20  # fewer values may all differ by chance
_ID_SHARE = 0.95  # of the cells, which differ in an id
_KEY_NAME = re.compile(
    r"(?i:(^|[\W_])(id|key|no|nr|number|index|row|rownames?)$)|[a-z](Id|ID|Key)$|^Unnamed: \d+$"
)
_AXIS_NAME = re.compile(
    r"(?i)time|year|season|month|week|day|date|hour|minute|second|period|stamp|epoch|rank|depth|length"
    r"|(^|[\W_])(age|at|ts|count|dist|distance)($|[\W_])|^[txyz]\d*$"
)
_YEARS = 1500, 2200
_EXPECTED_TIES = 10  # among measurements that are packed so tightly; keys have none
_UNIFORM = 1.6  # the Kolmogorov-Smirnov statistic that uniform numbers pass once in a hundred times
_CODE_SPAN = 1e6  # the least of codes that are drawn at random
_RANKINGS = 3  # so many columns that number the rows, and are not named as keys, rank them

_RECORDS = 100  # values of a key; fewer are groups, such as states
_FEW_ROWS = 50  # of a usual record
_FIXED = 3  # other columns that make a record
_PROBE_ROWS = 20_000  # enough to meet hundreds of records twice, even among ten million rows
_PAIRS = 300  # of rows with the same key, that are compared
_TELLING_PAIRS = 15  # that would differ by chance, or the column is too nearly constant to tell
_SLIPS = 0.05  # the share of those that may differ, as typing errors do


def has_key_name(name: Hashable) -> bool:
    """Whether a column is called something like "id", "patient_no" or "Unnamed: 0"."""
    return bool(_KEY_NAME.search(str(name)))


def is_like_id(labels: int, cells: int) -> bool:
    """Whether a column with so many distinct labels has a new one in nearly every one of its cells."""
    return labels >= max(_ID_SHARE * cells, ID_ROWS)


def _is_serial(name: Hashable, series: pd.Series, or_random: bool = False) -> bool:
    """Whether all are different whole numbers, named or packed as keys are, `or_random` as long codes are.

    Times and places along an axis are no keys. Nor is a column without a name, which is matched by position.
    """
    if not isinstance(name, str) or numbers.quantity_of(series) != "number":
        return False
    if _AXIS_NAME.search(name) and not has_key_name(name):
        return False
    if not series.iloc[:_PROBE_ROWS].is_unique:  # which spares most columns a sort
        return False
    values = numbers.to_floats(series, "number", name)
    if len(values) < ID_ROWS or (values != np.rint(values)).any() or np.isinf(values).any():
        return False
    if len(ordered := np.unique(values)) < len(values):
        return False
    if has_key_name(name):
        return True
    dtype = getattr(series.dtype, "numpy_dtype", series.dtype)
    precision = np.finfo(dtype if dtype.kind == "f" else float).eps
    if dtype.kind not in "iu" and np.abs(ordered).max() * precision > 1:
        return False  # every float is whole there
    span = ordered[-1] - ordered[0]
    if len(values) ** 2 / 2 / (span + 1) > _EXPECTED_TIES:
        return not _YEARS[0] <= ordered[0] <= ordered[-1] <= _YEARS[1]
    from_uniform = np.abs((ordered - ordered[0]) / span - np.linspace(0, 1, len(values))).max()
    return bool(or_random and from_uniform < _UNIFORM / len(values) ** 0.5 and span > _CODE_SPAN)


def row_numbers(cells: Cells) -> list[Hashable]:
    """The columns of numbers that give each row a key of its own."""
    found = [name for name, series in cells.items() if _is_serial(name, series)]
    named = list(filter(has_key_name, found))
    return named if len(found) - len(named) >= _RANKINGS else found


class RecordKey(NamedTuple):
    """A column whose values each stand for a record that several rows repeat."""

    name: Hashable
    fixed: list[Hashable]  # the columns of the record
    identifies: bool  # whether it is a name or an id; a salary or a date of birth also tells records apart


def _codes(name: Hashable, series: pd.Series) -> tuple[Int[np.ndarray, " rows"], bool]:
    """Each cell's place among the distinct ones, or -1; and whether they are numbers or times, in order."""
    if quantity := numbers.quantity_of(series):
        return pd.factorize(numbers.to_floats(series, quantity, name), sort=True)[0], True
    index, labels = factorize(series, name)
    if iso.form_of(labels):
        return pd.factorize(series.astype(object), sort=True)[0], True
    return index, False


def _differing(
    first: Int[np.ndarray, "columns pairs"], second: Int[np.ndarray, "columns pairs"]
) -> Int[np.ndarray, " columns"]:
    """In how many pairs of rows each column has two different codes."""
    return ((first != second) & (first >= 0) & (second >= 0)).sum(axis=1)


def _fixed_by(
    key: int, codes: Int[np.ndarray, "columns rows"], measured: bool, rng: np.random.Generator
) -> Int[np.ndarray, " fixed"]:
    """The other columns in which rows with the same key agree; none if they are too few for a record.

    The rows must be in a random order. What changes smoothly with a `measured` key, as a month does with a
    date or a tax with a price, is worked out from it and makes no record.
    """
    counts = np.bincount(codes[key] + 1)
    repeated = np.flatnonzero(counts[1:] > 1)
    if len(counts) <= _RECORDS or len(repeated) < _TELLING_PAIRS:
        return repeated[:0]

    # Two rows of one key are compared with two rows of different keys.
    order, starts = np.argsort(codes[key], kind="stable"), np.cumsum(counts)[:-1]
    pairs = starts[rng.permutation(repeated)[:_PAIRS]]
    first, second = codes[:, order[pairs]], codes[:, order[pairs + 1]]
    by_chance = _differing(first, np.roll(second, 1, axis=1))
    agree = (by_chance >= _TELLING_PAIRS) & (_differing(first, second) <= _SLIPS * by_chance)
    agree[key] = False
    telling = fixed = np.flatnonzero(agree)
    if measured:  # neighbouring keys are compared with keys in a random order
        records = codes[np.ix_(fixed, order[starts])]
        near, far = (np.abs(np.diff(x)).sum(axis=1) for x in (records, rng.permutation(records, axis=1)))
        telling = fixed[near > far / 2]
    return fixed if len(telling) >= _FIXED else fixed[:0]


def _candidates(cells: Cells, rows: int) -> Iterator[tuple[Hashable, list[Hashable], bool]]:
    """By a sample of the rows: each key, the columns that it fixes, and whether it is numbers or times."""
    names, rng = list(cells), np.random.default_rng(0)
    probe = rng.choice(rows, min(rows, _PROBE_ROWS), replace=False)
    columns, ordered = zip(*(_codes(name, cells[name].iloc[probe]) for name in names), strict=True)
    codes = np.array(columns, np.int16)
    for j, name in enumerate(names):
        if len(fixed := _fixed_by(j, codes, ordered[j] and not has_key_name(name), rng)):
            yield name, [names[i] for i in fixed], ordered[j]


def record_keys(cells: Cells, rows: int, kept: Collection[Hashable]) -> list[RecordKey]:
    """The columns of many values, with few rows each, that fix several others in the first `rows` rows.

    A name or an id that is to be `kept` is none, and nor is any column of its record.
    """
    if rows <= _RECORDS or len(cells) <= _FIXED:
        return []
    found, candidates = list[RecordKey](), list(_candidates(cells, rows))
    counts = {name: cells[name].iloc[:rows].value_counts().loc[lambda c: c > 0] for name, _, _ in candidates}
    sizes = {name: len(rows_of_each) for name, rows_of_each in counts.items()}
    for name, fixed, ordered in candidates:
        if 1 < counts[name].median() <= _FEW_ROWS:
            # A measurement's ties would merge some records, so it has fewer values than their id.
            finest = all(sizes[name] >= sizes.get(other, 0) for other in fixed) or has_key_name(name)
            serial = finest and _is_serial(name, counts[name].index.to_series(), or_random=True)
            found.append(RecordKey(name, fixed, serial or not ordered))
    wanted = {n for key in found if key.identifies and key.name in kept for n in (key.name, *key.fixed)}
    return [key for key in found if key.name not in (kept if key.identifies else wanted)]


def record_numbers(key: RecordKey, cells: Cells, rows: int) -> Int[np.ndarray, " rows"]:
    """A number for the record of each of the first `rows` rows. One whose record is unknown has its own."""
    record = pd.factorize(cells[key.name].iloc[:rows])[0]
    # A common measurement, such as a salary of zero, is shared by many records.
    known = (record >= 0) & (key.identifies | (np.bincount(record + 1)[record + 1] <= _FEW_ROWS))
    return np.where(known, record, rows + np.arange(rows))


def repeats_of_records(keys: Sequence[RecordKey], cells: Cells, rows: int) -> Repeats:
    """For each column of a record: which of the first `rows` rows repeat an earlier one of that record."""
    found: Repeats = {}
    for key in keys:
        record = record_numbers(key, cells, rows)
        for name in (key.name, *key.fixed):
            pairs = pd.Series(record * (rows + 1) + pd.factorize(cells[name].iloc[:rows])[0])
            found[name] = found.get(name, False) | pairs.duplicated().to_numpy()
    return found
