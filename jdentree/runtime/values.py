"""Column names and labels as JSON, keeping their Python types."""

import datetime
import decimal
import math
import uuid
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

Json = Any  # what a file holds has no type until it has been checked


def _time(value: datetime.datetime) -> list[str | None]:
    return [value.isoformat(), getattr(value.tzinfo, "key", None)]


def _read_time(parts: list[str | None]) -> pd.Timestamp:
    return pd.Timestamp(parts[0]).tz_convert(parts[1]) if parts[1] else pd.Timestamp(parts[0])


# A subclass comes before its base.
_TAGS: dict[str, tuple[type, Callable[..., Json], Callable[[Json], object]]] = {
    "float": (float, repr, float),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "tuple": (tuple, lambda v: [to_json(part) for part in v], lambda v: tuple(map(from_json, v))),
    "decimal": (decimal.Decimal, str, decimal.Decimal),
    "uuid": (uuid.UUID, str, uuid.UUID),
    "timestamp": (pd.Timestamp, _time, _read_time),
    "datetime": (datetime.datetime, _time, lambda v: _read_time(v).to_pydatetime()),
    "date": (datetime.date, datetime.date.isoformat, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.isoformat, datetime.time.fromisoformat),
    "duration": (pd.Timedelta, lambda v: v.value, pd.Timedelta),
    "timedelta": (
        datetime.timedelta,
        lambda v: [v.days, v.seconds, v.microseconds],
        lambda v: datetime.timedelta(*v),
    ),
    "period": (pd.Period, lambda v: [v.ordinal, v.freqstr], lambda v: pd.Period(ordinal=v[0], freq=v[1])),
    "interval": (
        pd.Interval,
        lambda v: [to_json(v.left), to_json(v.right), v.closed],
        lambda v: pd.Interval(from_json(v[0]), from_json(v[1]), v[2]),
    ),
}


def to_json(value: object) -> object:
    """Values that JSON lacks become {tag: content}."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or type(value) in (str, int, bool) or (type(value) is float and math.isfinite(value)):
        return value
    for tag, (kind, write, _) in _TAGS.items():
        if isinstance(value, kind):
            return {tag: write(value)}
    raise TypeError(
        f"{value!r} is a {type(value).__name__}, which a file cannot hold; convert it to a string"
    )


def from_json(value: Json) -> Json:
    if isinstance(value, list):
        raise ValueError("a list stands where a value belongs")
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    return _TAGS[tag][2](content)
