"""The days that a column of dates keeps to, where they are not evenly spaced numbers."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from jdentree.tables.numbers import Quantity, zone_of

DAY = 86_400.0
YEAR = 365.2425 * DAY
CODE_DISTANCE = 40 * YEAR  # the least from the times that are meant as such
LAST_DAY = -1  # of its month

_CHANCE = 1e-4  # that dates without a rule are given one
_YEARS = 1700, 2300  # of numbers that count as yyyymmdd
_LEAST_NUMBERS = 8
_ODD_NUMBERS = 3  # such as 0 or 99999999, beside dates
_CODES = 3  # at each end
_MARGIN = 800  # days, within which some day is allowed
_RANGE = -719_162, 2_932_896  # the years 1 to 9999, in days from 1970


def _fields(days: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each day's weekday, its month counted from 1970, its day of the month, and whether that is the last."""
    dates = days.astype("M8[D]")
    months = dates.astype("M8[M]")
    day = (dates - months.astype("M8[D]")).astype(np.int64) + 1
    return (days + 3) % 7, months.astype(np.int64), day, (days + 1).astype("M8[D]").astype("M8[M]") != months


def days_of_digits(numbers: np.ndarray) -> np.ndarray:
    whole = np.clip(numbers, 0, 1e8).astype(np.int64)
    months = (whole // 10_000 - 1970) * 12 + np.clip(whole // 100 % 100, 1, 12) - 1
    return months.astype("M8[M]").astype("M8[D]").astype(np.int64) + whole % 100 - 1


def local_time(seconds: np.ndarray, zone: str) -> np.ndarray:
    """What the zone's clocks showed."""
    if not zone:
        return seconds
    times = pd.DatetimeIndex(np.rint(seconds * 1e6).astype(np.int64).view("M8[us]"), tz="UTC")
    return times.tz_convert(zone).tz_localize(None).as_unit("us").asi8 / 1e6


class Calendar(NamedTuple):
    """One time of day, on the days that pass every rule. Its methods take and give plain values."""

    digits: bool = False  # whether a date is the number yyyymmdd, and not seconds
    zone: str = ""
    clock: float = 0.0  # seconds after local midnight
    weekdays: tuple[int, ...] = ()  # Monday is 0; none for any
    days: tuple[int, ...] = ()  # of the month; none for any
    months: tuple[int, int] = (1, 0)  # every so many, and which, counted from January 1970

    @property
    def step(self) -> float:
        return 1.0 if self.digits else DAY

    def _values(self, days: np.ndarray) -> np.ndarray:
        if self.digits:
            _, month, day, _ = _fields(days)
            return (month // 12 + 1970) * 1e4 + (month % 12 + 1) * 100 + day
        seconds = days * DAY + self.clock
        if not self.zone:
            return seconds
        times = pd.DatetimeIndex(np.rint(seconds * 1e6).astype(np.int64).view("M8[us]"))
        zoned = times.tz_localize(self.zone, np.ones(len(days), bool), "shift_forward")
        return zoned.as_unit("us").asi8 / 1e6

    def around(self, low: float, high: float) -> np.ndarray:
        """The allowed values from before `low` to after `high`."""
        ends = np.array([low, high])
        ends = days_of_digits(ends) if self.digits else ends / DAY
        first, last = np.clip(ends, _RANGE[0] + _MARGIN + 2, _RANGE[1] - _MARGIN - 2).astype(np.int64)
        days = np.arange(first - _MARGIN, last + _MARGIN)
        weekday, month, day, final = _fields(days)
        allowed = month % self.months[0] == self.months[1]
        if self.weekdays:
            allowed &= np.isin(weekday, self.weekdays)
        if self.days:
            allowed &= np.isin(day, self.days) | (final & (LAST_DAY in self.days))
        return self._values(days[allowed])

    def nearest(self, values: np.ndarray, low: float, high: float) -> np.ndarray:
        """NaN stays, as does a value that is years from any date between `low` and `high`."""
        if not (finite := values[(values > low) & (values < high)]).size:
            return values
        allowed = self.around(finite.min(), finite.max())
        found = allowed[np.searchsorted((allowed[1:] + allowed[:-1]) / 2, values)]
        return np.where((values >= allowed[0]) & (values <= allowed[-1]), found, values)


def without_codes(distinct: np.ndarray) -> np.ndarray:
    """Which of some sorted times are not far from all others, as 9999-12-31 is when it marks an open end."""
    outer = min(_CODES, (len(distinct) - 1) // 2)
    far = np.diff(distinct) > max(2 * np.ptp(distinct[[outer, -1 - outer]]), CODE_DISTANCE)
    run = np.append(0, np.cumsum(far))
    return run == run[outer]


def _rule(seen: np.ndarray, choices: int, most: int) -> tuple[int, ...]:
    """The few choices that all dates keep to, unless that may be chance."""
    kept = np.unique(seen).tolist()
    log_chance = math.log(math.comb(choices, len(kept))) + len(seen) * math.log(len(kept) / choices)
    return tuple(kept) if len(kept) <= most and log_chance < math.log(_CHANCE) else ()


def _with_rules(calendar: Calendar, days: np.ndarray) -> Calendar:
    weekday, month, day, final = _fields(days)
    if not (kept := _rule(np.where(final, LAST_DAY, day), 31, 2) or _rule(day, 31, 2)):
        return calendar._replace(weekdays=_rule(weekday, 7, 6))
    every = math.gcd(12, *np.diff(np.unique(month)).tolist())
    every = every if len(np.unique(month)) > 4 else 1
    return calendar._replace(days=kept, months=(every, int(month[0] % every)))


def find_calendar(distinct: np.ndarray, quantity: Quantity, dtype: str, step: float) -> Calendar | None:
    """The calendar of a column's sorted plain values, if its recording step alone does not describe them."""
    if quantity == "number":
        years = distinct // 10_000
        in_range = (years >= _YEARS[0]) & (years <= _YEARS[1])
        if (~in_range).sum() > _ODD_NUMBERS:
            return None
        days = days_of_digits(distinct)
        dates = (Calendar(digits=True)._values(days) == distinct) & in_range
        if dates.sum() < _LEAST_NUMBERS or (~dates).sum() > _ODD_NUMBERS or np.ptp(distinct[dates]) < 100:
            return None
        return _with_rules(Calendar(digits=True), days[dates])
    if quantity == "duration" or len(distinct) < 3 or np.diff(distinct).min() < DAY * 0.9:
        return None
    zone = zone_of(dtype)
    days, clock = np.divmod(local := local_time(distinct, zone), DAY)
    # Where daylight saving skips that time of day, it moves to the end of the skipped hour.
    calendar = Calendar(zone=zone, clock=float(np.median(clock)))
    if not np.allclose(calendar._values(days.astype(np.int64)), distinct, 0, 1e-3):
        return None
    calendar = _with_rules(calendar, days.astype(np.int64))
    ruled = calendar.days or (calendar.weekdays and step < 7 * DAY)
    return calendar if ruled or np.ptp(local - distinct) > 1 else None
