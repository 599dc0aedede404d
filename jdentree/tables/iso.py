"""Dates and times that a table holds as ISO 8601 text.

Their form is one of the cells with each digit before the zone made zero, as in "0000-00-00 00:00+01:00".
"""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from jdentree.tables.numbers import Quantity, microseconds

_ZONE = r"(?:Z|[-+]\d\d(?::?\d\d)?)"
_ISO = re.compile(
    rf"(\d{{4}}-\d\d(?:-\d\d)?$|\d{{4}}-\d\d-\d\d[T ]\d\d:\d\d(?::\d\d(?:\.\d{{1,9}})?)?)({_ZONE})?", re.ASCII
)


def form_of(labels: Sequence[object]) -> str:
    """The fullest form among the labels, with their commonest zone; empty unless all are such text."""
    found = []
    for label in labels:
        if not (isinstance(label, str) and (match := _ISO.fullmatch(label))):
            return ""
        found.append(match.groups(""))
    if not found or pd.to_datetime(labels, format="ISO8601", utc=True, errors="coerce").hasnans:
        return ""
    clocks, zones = zip(*found, strict=True)
    return re.sub(r"\d", "0", max(clocks, key=len)) + pd.Series(zones).mode()[0]


def quantity_of(form: str) -> Quantity | None:
    """What text of this form measures; None for the empty form."""
    if not form:
        return None
    return "zoned time" if split(form)[1] else "time"


def split(form: str) -> tuple[str, str]:
    """A form without its zone, and the zone."""
    if not (match := _ISO.fullmatch(form)):
        raise ValueError(f"{form!r} is not a form of ISO text")
    return match[1], match[2] or ""


def write(seconds: Float[np.ndarray, " rows"], form: str) -> pd.Series:
    """Times, with NaN for missing ones, as text."""
    clock, zone = split(form)
    ahead = pd.Timestamp(f"2000-01-01T00:00{zone}").utcoffset().total_seconds() if zone else 0
    ticks, missing = microseconds(seconds + ahead), np.isnan(seconds)
    text = pd.Series(np.datetime_as_string(ticks), dtype=object).str.ljust(len(clock), "0").str[: len(clock)]
    return (text.str.replace("T", clock[10:11]) + zone).mask(missing)
