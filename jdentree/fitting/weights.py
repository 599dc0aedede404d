"""Reads the argument `weights`: one number a row, or the name of a column.

They are survey weights, unless the table has one row for each combination of values. Then they count rows.
"""

from collections.abc import Hashable, Mapping
from typing import TypeAlias, cast

import numpy as np
import pandas as pd
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from jdentree.runtime.hosts import ALONE, Hosts
from jdentree.tables import frames, numbers
from jdentree.tables.frames import Rows, Table
from jdentree.tables.keys import has_key_name

WeightsLike: TypeAlias = ArrayLike | pd.Series | list[float] | Hashable | None

_LIGHTEST = 1e-12  # of the largest weight
_EQUAL_PAIRS = 5  # of rows that chance would have made; a table with none has been tallied
_MOST_REPEATS = 200_000  # rows in all; larger counts are scaled down


def weight_column(weights: WeightsLike, table: Rows) -> list[Hashable]:
    """The column that `weights` names, if it is a name."""
    if isinstance(weights, tuple):  # a name in a frame with several rows of headers, or else numbers
        named = isinstance(table, Mapping | pd.DataFrame) and weights in list(table.keys())
    else:
        named = weights is not None and pd.api.types.is_scalar(weights)
    return [cast(Hashable, weights)] * named


def _check_index(index: pd.Index, table: Rows) -> None:
    parts = table.values() if isinstance(table, Mapping) else [table]
    if any(isinstance(part, pd.Series | pd.DataFrame) and not index.equals(part.index) for part in parts):
        raise ValueError(
            "`weights` has another index than the table, or the same in another order; "
            "align it with weights.loc[table.index], or pass an array to pair rows by position"
        )


def _numbers(series: pd.Series, what: str) -> np.ndarray:
    kinds = "integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"
    if (kind := pd.api.types.infer_dtype(series.dropna())) not in kinds:
        raise TypeError(f"{what} must hold numbers, not {kind} values")
    values = np.full(len(series), np.nan)
    values[series.notna().to_numpy()] = series.dropna().to_numpy(np.float64)
    for fault, rows in (
        ("missing", np.isnan(values)),
        ("infinite", np.isinf(values)),
        ("negative", values < 0),
    ):
        if rows.any():
            raise ValueError(
                f"{what} is {fault} in row {rows.argmax()}; "
                "every weight must be a finite number, and zero leaves a row out"
            )
    return values


def _given(weights: WeightsLike, table: Rows, rows: int) -> tuple[np.ndarray, str]:
    """The weights in their own unit, and what to call them in a message."""
    if names := weight_column(weights, table):
        if not frames.is_table(table):
            raise TypeError(f"an array has no column {weights!r}; give `weights` as one number a row")
        series, what = frames.read(table, names)[names[0]], f"the column of weights {names[0]!r}"
    elif isinstance(weights, set | frozenset) or getattr(weights, "ndim", 1) != 1:
        raise ValueError("`weights` must be one number a row, in one dimension, or the name of a column")
    else:
        series, what = frames.as_series(weights, "weights"), "`weights`"
    if len(series) != rows:
        raise ValueError(f"{what} has {len(series):,} entries, and the table has {rows:,} rows")
    if isinstance(weights, pd.Series | Mapping):
        _check_index(series.index, table)
    return _numbers(series, what), what


def read_weights(
    weights: WeightsLike, table: Rows, rows: int, hosts: Hosts = ALONE
) -> Float[np.ndarray, " rows"]:
    """The weight of each of the table's `rows`, as a share of the largest. Zeros stay."""
    if weights is None:
        return np.ones(rows)
    values, what = _given(weights, table, rows)
    largest = max(hosts.gather(values.max(initial=0)))
    if len(values) and not largest:
        raise ValueError(f"{what} is zero in every row, so there is nothing to fit")
    # Rounded, so that another unit of weight does not change even their last bits.
    shares = np.maximum(values / largest, _LIGHTEST).astype(np.float32)
    return shares.astype(np.float64) * (values > 0)


def _is_tally(columns: list[pd.Series]) -> bool:
    """Whether no two rows are equal, although their columns have so few values that some should be."""
    rows = len(columns[0])
    if len(columns) == 1:  # labels, or whole numbers that leave few out
        dense = columns[0].dtype.kind in "iu" and columns[0].max() - columns[0].min() < 2 * rows
        return columns[0].is_unique and (dense or not numbers.quantity_of(columns[0]))
    pairs, codes = rows * (rows - 1) / 2, []
    for series in columns:
        codes.append(pd.factorize(series.astype(str) if series.dtype == object else series)[0] + 1)
        counts = np.bincount(codes[-1])
        pairs *= int(counts @ (counts - 1)) / (rows * (rows - 1))
        if pairs < min(_EQUAL_PAIRS, rows / 8):
            return False
    return not pd.DataFrame(np.transpose(codes)).duplicated().any()


def counted_rows(weights: WeightsLike, table: Table, rows: int) -> Int[np.ndarray, " rows"] | None:
    """How often to repeat each row of a table of counts; None for any other table."""
    if weights is None or rows < 2:
        return None
    counts, what = _given(weights, table, rows)
    shares = np.isclose(counts.sum(), 1, atol=0.01)
    if (counts.sum() < 2 * rows and not shares) or not np.ptp(counts):
        return None
    columns = [
        series
        for name, series in frames.read(table).items()
        if name not in weight_column(weights, table)
        and not (has_key_name(name) and series.is_unique)
        and not (
            series.dtype.kind in "iuf" and np.array_equal(series.to_numpy(float, na_value=np.nan), counts)
        )
    ]
    if not columns or not _is_tally(columns):
        return None
    if shares:
        raise ValueError(
            f"{what} holds the shares of a table's cells, which do not say how many rows were counted; "
            "multiply the weights by that number"
        )
    return np.ceil(counts * min(1, _MOST_REPEATS / counts.sum())).astype(np.int64)
