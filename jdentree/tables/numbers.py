"""Converts numbers, times, dates and durations to float64 and back. Times count in seconds."""

import datetime
import re
from collections.abc import Hashable
from decimal import Decimal
from typing import Any, Literal

import numpy as np
import pandas as pd
from jaxtyping import Float, Shaped

Quantity = Literal["number", "time", "zoned time", "date", "duration"]

TIMES = {"time", "zoned time", "date"}
MAX_DECIMALS = 76  # as in Arrow's widest type

_CODE_DIGITS = 15  # nothing is measured so finely, and float64 holds no more
_DISTINCT_CODES = 0.95  # of the rows, at most; numbers that all differ may be amounts, or else are a key
# The years 1998 to 2049 in microseconds and in nanoseconds from 1970, which are as long as codes.
_CLOCKS = (0.9e15, 2.5e15), (0.9e18, 2.5e18)
_LAST_SECOND = datetime.datetime.max.replace(microsecond=0)
_EPOCH, _SECOND = np.datetime64(0, "s"), np.timedelta64(1, "s")
_ZONED = re.compile(r"\d[T ]\s*\d[\d:.,]*\s*[Z+-]")
_INFERRED: dict[str, Quantity] = {
    "integer": "number",
    "floating": "number",
    "mixed-integer-float": "number",
    "integer-na": "number",
    "decimal": "number",
    "datetime64": "time",
    "datetime": "time",
    "date": "date",
    "timedelta64": "duration",
    "timedelta": "duration",
}


def quantity_of(series: pd.Series) -> Quantity | None:
    """What the column measures, or None if it holds labels."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        return None
    present = series.dropna()
    quantity = _INFERRED.get(pd.api.types.infer_dtype(present))
    if quantity == "date" and present.dtype == object:  # pandas counts times among dates as dates
        timed = any(issubclass(kind, datetime.datetime) for kind in set(map(type, present.to_numpy())))
        quantity = "time" if timed else "date"
    if quantity == "time" and len(present) and getattr(present.iloc[0], "tzinfo", None) is not None:
        return "zoned time"
    return quantity


def decimals_of(series: pd.Series) -> int | None:
    """The most places that any cell has, if the cells are Decimals."""
    if pd.api.types.infer_dtype(series) != "decimal":
        return None
    exponents = [cell.as_tuple().exponent for cell in series.dropna().tolist() if cell.is_finite()]
    return min(-min([0, *exponents]), MAX_DECIMALS)


def to_decimals(values: Float[np.ndarray, " rows"], places: int) -> pd.Series:
    """Numbers as Decimals with so many places, and None for NaN."""
    shortest = (Decimal(repr(value)) for value in values.tolist())
    return pd.Series([None if d.is_nan() else Decimal(f"{d:.{places}f}") for d in shortest], dtype=object)


def is_long_code(cell: Any) -> bool:
    """Whether a cell is a whole number with more digits than a measurement has, such as an account."""
    is_whole = isinstance(cell, int) or (isinstance(cell, Decimal) and cell == cell.to_integral_value())
    return is_whole and len(str(abs(cell)).partition(".")[0].rstrip("0")) >= _CODE_DIGITS


def holds_long_codes(series: pd.Series, name: Hashable) -> bool:
    """Whether a column of numbers mostly holds long codes, of which some repeat."""
    if series.dtype.kind == "f":
        return False
    values = np.abs(to_floats(series, "number", name))
    least, most = np.nanmin(values), np.nanmax(values)
    is_clock = any(least > start and most < end for start, end in _CLOCKS)
    if most < 10 ** (_CODE_DIGITS - 1) or is_clock:
        return False
    distinct = series.dropna().unique().tolist()
    some_repeat = len(distinct) < _DISTINCT_CODES * series.count()
    return some_repeat and 2 * sum(map(is_long_code, distinct)) > len(distinct)


def _check_zones(times: pd.Series, name: Hashable, wanted: bool) -> None:
    """Refuses times unless all have a zone, if that is `wanted`, or else none has.

    A time without a zone names no instant, so it cannot be compared with one that has a zone.
    """
    cells = times.iloc[: 1 if times.dtype.kind == "M" else None].tolist()
    zoned = [bool(_ZONED.search(t) if isinstance(t, str) else getattr(t, "tzinfo", None)) for t in cells]
    if any(zoned) and not all(zoned):
        raise ValueError(
            f"column {name!r} mixes times with a zone, such as {cells[zoned.index(True)]}, and without, "
            f"such as {cells[zoned.index(False)]}; give all of them a zone, or none"
        )
    if cells and zoned[0] != wanted:
        has, own, cure = ("no", "one", "add it") if wanted else ("a", "none", "remove it")
        raise ValueError(
            f"{cells[0]} has {has} time zone, and the times that column {name!r} is fitted on have {own}; "
            f"{cure}, as with tz_localize"
        )


def _convert(series: pd.Series, quantity: Quantity) -> Float[np.ndarray, " rows"]:
    """`to_floats` for cells of any type, with pandas' own errors."""
    found = quantity_of(series)
    if found not in (None, quantity) and not {found, quantity} <= TIMES:
        raise ValueError(f"it holds {found}s")
    if quantity == "number":
        if series.dtype.kind not in "iufb":
            series = series.astype(object).where(series.notna(), np.nan)
        return series.to_numpy(np.float64, na_value=np.nan)
    if series.dtype.kind not in "mM" or isinstance(series.dtype, pd.ArrowDtype):
        series = series.astype(object).where(series.notna(), None)
    if quantity == "duration":
        return pd.to_timedelta(series).to_numpy() / _SECOND
    times = pd.to_datetime(series, format="ISO8601", utc=True).dt.tz_convert(None)
    return (times.to_numpy() - _EPOCH) / _SECOND


def to_floats(series: pd.Series, quantity: Quantity, name: Hashable) -> Float[np.ndarray, " rows"]:
    """The column as float64, with NaN for missing cells."""
    if quantity == "number" and isinstance(series.dtype, np.dtype) and series.dtype.kind in "iuf":
        return series.to_numpy(np.float64)
    if isinstance(series.dtype, pd.CategoricalDtype):
        series = series.astype(object)
    if (quantity != "number" or series.dtype.kind != "f") and series.isna().all():
        return np.full(len(series), np.nan)
    try:
        values = _convert(series, quantity)
    except (ValueError, TypeError, OverflowError) as error:
        cause = str(error).partition("\n")[0].removesuffix(" You might want to try:")
        raise ValueError(f"column {name!r} must hold {quantity}s ({cause}); convert it first") from None
    if quantity in TIMES:
        _check_zones(series[~np.isnan(values)], name, quantity == "zoned time")
    return values


def _to_integers(values: Float[np.ndarray, " rows"], dtype: str) -> pd.Series:
    """The nearest integers that the dtype holds. With missing cells it becomes its nullable twin."""
    declared = pd.api.types.pandas_dtype(dtype)
    plain = getattr(declared, "numpy_dtype", declared)
    limits = np.iinfo(plain)
    missing = np.isnan(values)
    whole = np.clip(np.rint(np.where(missing, 0, values)), limits.min, np.nextafter(limits.max + 1.0, 0))
    series = pd.Series(pd.arrays.IntegerArray(whole.astype(plain), missing))
    return series if declared is plain and missing.any() else series.astype(declared)


def microseconds(seconds: Float[np.ndarray, " rows"], zone: str = "") -> Shaped[np.ndarray, " rows"]:
    """Seconds from 1970 as datetime64, kept within the years 1 to 9999 by the zone's clocks. NaN is zero."""
    tzinfo = pd.Timestamp(0, tz=zone or "UTC").tzinfo
    first = int(datetime.datetime.min.replace(tzinfo=tzinfo).timestamp())
    end = int(_LAST_SECOND.replace(tzinfo=tzinfo).timestamp()) + 1
    whole, part = np.divmod(np.clip(np.nan_to_num(seconds), first, end), 1)
    part = np.where(np.abs(whole) < 2**33, part, part.round(3))  # float64 holds no microseconds there
    ticks = whole.astype(np.int64) * 10**6 + np.rint(part * 1e6).astype(np.int64)
    return np.minimum(ticks, end * 10**6 - 1).view("M8[us]")


def _to_times(values: Float[np.ndarray, " rows"], quantity: Quantity, dtype: str) -> pd.Series:
    """Seconds as the times, dates or durations of a dtype, within what that can hold."""
    in_nanoseconds = "[ns" in dtype
    reach = (2**63 - 2**13) / 1e9 if in_nanoseconds else 9e12  # what the dtype can hold, in seconds
    seconds = np.clip(np.nan_to_num(values), -reach, reach)
    if quantity == "duration":
        per_second, unit = (1e9, "m8[ns]") if in_nanoseconds else (1e6, "m8[us]")
        ticks = np.rint(seconds * per_second).astype(np.int64).view(unit)
    elif in_nanoseconds:  # its first and last times serve as codes
        inner, ends = np.abs(seconds) < reach - 1e-3, np.sign(seconds).astype(np.int64) * (2**63 - 1)
        ticks = np.where(inner, microseconds(seconds * inner).astype("M8[ns]"), ends.view("M8[ns]"))
    else:
        ticks = microseconds(seconds, zone_of(dtype))
    series = pd.Series(ticks).mask(np.isnan(values))
    if quantity == "date":
        series = series.dt.date
    if quantity == "zoned time":
        series = series.dt.tz_localize("UTC")
    return series.astype(dtype)


def from_floats(values: Float[np.ndarray, " rows"], quantity: Quantity, dtype: str) -> pd.Series:
    """The inverse of `to_floats`."""
    if quantity != "number":
        return _to_times(values, quantity, dtype)
    if pd.api.types.is_integer_dtype(dtype):
        return _to_integers(values, dtype)
    declared = pd.api.types.pandas_dtype(dtype if pd.api.types.is_float_dtype(dtype) else np.float64)
    most = np.finfo(getattr(declared, "numpy_dtype", declared)).max  # a tail may reach past a short float
    return pd.Series(np.where(np.isinf(values), values, np.clip(values, -most, most))).astype(declared)


def zone_of(dtype: str) -> str:
    """The name of a dtype's time zone, if it has one."""
    declared = pd.api.types.pandas_dtype(dtype)
    return str(getattr(getattr(declared, "pyarrow_dtype", declared), "tz", None) or "")
