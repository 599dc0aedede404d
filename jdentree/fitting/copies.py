"""Merges copies of rows, as a join or a resample leaves them, into one row with their weight.

A copy would be held out against its own original, and so vouch for any detail. Rows that are equal by chance
are evidence, and stay. Only numbers with many values can tell the two apart.
"""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, UInt64

from jdentree.tables.column import Column, Continuous
from jdentree.tables.columns import Columns

_LEAST_COLUMNS = 3  # in fewer, equal rows are no sign of copying
_LEAST_ROWS = 20
_LEAST_SHARE = 0.02  # fewer copies do less harm than weights would cost
_MANY_VALUES = 10
_CHANCE = 0.02  # the most that a row may have of an equal one, for that to be a copy
_ATOM = 8  # a row with this many times the usual copies is a common case, such as a row of zeros
_DERIVED = 4  # the most columns that are taken to be worked out from coarser ones
_KEY_ROWS = 100  # a column that tells so many rows apart by itself is a key


def _hashes(encoded: Float[np.ndarray, "rows columns"]) -> UInt64[np.ndarray, " rows"]:
    rows = pd.DataFrame(encoded + 0.0, copy=False)  # which makes -0.0 hash as 0.0
    return pd.util.hash_pandas_object(rows, index=False).to_numpy()


def originals(encoded: Float[np.ndarray, "rows columns"]) -> Bool[np.ndarray, " rows"]:
    """Which rows are no copy of an earlier one."""
    if encoded.shape[1] < _LEAST_COLUMNS:
        return np.ones(len(encoded), bool)
    return ~pd.Series(_hashes(encoded)).duplicated().to_numpy()


class _Values:
    """One column of the distinct rows."""

    def __init__(self, column: Column, cells: np.ndarray) -> None:
        values, self.rank, self.counts = np.unique(cells, return_inverse=True, return_counts=True)
        step = column.step if isinstance(column, Continuous) else 1.0
        self.measured = isinstance(column, Continuous) and len(values) >= _MANY_VALUES
        with np.errstate(over="ignore"):
            fill = np.nan_to_num(step / np.diff(values, append=np.nan))
        self.crowded = (fill > 0.7) | (self.counts > 1)  # whether the next value is as near as can be
        self.others = (
            self.counts - 1 + np.minimum(np.maximum(fill, np.roll(fill, 1)), 1)
        )  # rows that share it


def _unlikely(columns: list[_Values], count: int) -> Bool[np.ndarray, " distinct"]:
    """Which rows chance would hardly repeat, if their numbers were independent."""
    chance = np.full(count, float(count))
    for column in columns:
        if column.measured:
            chance *= column.others[column.rank] / count
    return chance < _CHANCE


def _fills_a_grid(columns: list[_Values], count: int, repeated: int) -> bool:
    """Whether some coarse columns fix the others, as a count and a price fix a total, and repeat by chance.

    In a sample, rows that agree so far are about as often equal in the next column as one value apart.
    If repeats were chance, then merging them has left such neighbours but no ties.
    """
    rows, block = np.arange(count), np.zeros(count, np.int64)
    for done, column in enumerate(sorted(columns, key=lambda column: len(column.counts)), 1):
        if len(column.counts) == count >= _KEY_ROWS or not len(rows):
            break
        keys = block * (len(column.counts) + 1) + column.rank[rows]
        order = np.argsort(keys)
        rows, gaps = rows[order], np.diff(keys[order])
        neighbours = ((gaps == 1) & column.crowded[column.rank[rows[:-1]]]).sum()
        if neighbours - 6 * (gaps == 0).sum() > repeated / 4 and len(columns) - done <= _DERIVED:
            return True
        tied = np.append(gaps == 0, False) | np.append(False, gaps == 0)
        rows, block = rows[tied], np.append(0, np.cumsum(gaps > 0))[tied]
    return False


def _occurrences(columns: Columns, distinct: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """How often each distinct row was observed, given how often it is in the table."""
    values = [own for own in map(_Values, columns, distinct.T) if len(own.counts) > 1]
    lone = _unlikely(values, len(counts))
    if len(values) < _LEAST_COLUMNS or lone.sum() < max(_LEAST_ROWS, len(counts) / 2):
        return counts
    lone &= counts <= _ATOM * counts[lone].mean()
    usual = counts[lone].mean()
    if usual < 1 + _LEAST_SHARE:
        return counts
    too_even = counts[lone].var() < (usual - 1) / 2  # for chance, which is at least as uneven as Poisson's
    if not too_even and _fills_a_grid(values, len(counts), int((counts > 1).sum())):
        return counts
    return np.where(lone, 1, np.maximum(np.rint(counts / usual), 1))


def without_copies(
    columns: Columns, encoded: Float[np.ndarray, "rows columns"], weights: Float[np.ndarray, " rows"]
) -> tuple[np.ndarray, np.ndarray] | None:
    """The rows to keep, and weights with which they have the table's distribution; None to keep all."""
    if len(columns) < _LEAST_COLUMNS or not any(isinstance(column, Continuous) for column in columns):
        return None
    hashes = _hashes(encoded)
    if (np.diff(np.sort(hashes)) == 0).sum() <= _LEAST_SHARE / 2 * len(hashes):
        return None
    order = np.argsort(hashes, kind="stable")
    _, starts, group, counts = np.unique(hashes[order], True, True, True)
    kept = (
        np.arange(len(order)) - starts[group] < _occurrences(columns, encoded[order[starts]], counts)[group]
    )
    if kept.all():
        return None
    each = weights[order]
    each = each * (np.bincount(group, each) / np.bincount(group, each * kept))[group]
    back = np.argsort(order[kept])
    return order[kept][back], each[kept][back]
