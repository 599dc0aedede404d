"""Reads the argument `weights`: one number a row, or the name of a column."""

from collections.abc import Hashable, Mapping
from typing import Annotated, TypeAlias, cast

import numpy as np
import pandas as pd
from jax.typing import ArrayLike

from jdentree.runtime.hosts import ALONE, Hosts
from jdentree.tables import frames
from jdentree.tables.frames import Rows

WeightsLike: TypeAlias = ArrayLike | pd.Series | list[float] | Hashable | None

_LIGHTEST = 1e-12  # of the largest weight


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


def read_weights(
    weights: WeightsLike, table: Rows, rows: int, hosts: Hosts = ALONE
) -> Annotated[np.ndarray, "rows"]:
    """The weight of each of the table's `rows`, as a share of the largest. Zeros stay."""
    if weights is None:
        return np.ones(rows)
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
    values = _numbers(series, what)
    largest = max(hosts.gather(values.max(initial=0)))
    if len(values) and not largest:
        raise ValueError(f"{what} is zero in every row, so there is nothing to fit")
    # Rounded, so that another unit of weight does not change even their last bits.
    shares = np.maximum(values / largest, _LIGHTEST).astype(np.float32)
    return shares.astype(np.float64) * (values > 0)
