"""The days that a column of dates keeps to, where they are not evenly spaced numbers."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jdentree.tables.numbers import Quantity, zone_of

DAY = 86_400.0
YEAR = 365.2425 * DAY
CODE_DISTANCE = 40 * YEAR  # the least from the times that are meant as such
LAST_DAY = -1  # of its month

_CHANCE = 1e-4  # that dates without a rule are given one
_YEARS = 1700, 2300  # of numbers that count as yyyymmdd
_LEAST_NUMBERS = 8  # that it takes to show that they are dates
_LEAST_MONTHS = 5  # that it takes to show that dates are quarterly or yearly
_ODD_NUMBERS = 3  # such as 0 or 99999999, beside dates
_CODES = 3  # at each end
_MARGIN = 800  # days, within which some day is allowed
_RANGE = -719_162, 2_932_896  # the years 1 to 9999, in days from 1970


def _dates(days: Int[np.ndarray, " days"]) -> pd.DatetimeIndex:
    """The dates of days that are counted from 1970."""
    return pd.DatetimeIndex(days.astype("M8[D]"))


def _months(dates: pd.DatetimeIndex) -> Int[np.ndarray, " days"]:
    """The month of each date, counted from January 1970."""
    return dates.to_numpy().astype("M8[M]").astype(np.int64)


def _moved(seconds: Float[np.ndarray, " times"], source: str, target: str) -> Float[np.ndarray, " times"]:
    """What the clocks of the zone `target` show when those of `source` show these times.

    A time that daylight saving skips moves to the end of that hour, and one that it repeats is the first.
    """
    times = pd.DatetimeIndex(np.rint(seconds * 1e6).astype(np.int64).view("M8[us]"))
    instants = times.tz_localize(source, ambiguous=True, nonexistent="shift_forward")
    return instants.tz_convert(target).tz_localize(None).asi8 / 1e6


def days_of_digits(numbers: Float[np.ndarray, " dates"]) -> Int[np.ndarray, " dates"]:
    """The days from 1970 to dates that are written as the numbers yyyymmdd."""
    whole = np.clip(numbers, 0, 1e8).astype(np.int64)
    months = (whole // 10_000 - 1970) * 12 + np.clip(whole // 100 % 100, 1, 12) - 1
    return months.astype("M8[M]").astype("M8[D]").astype(np.int64) + whole % 100 - 1


def local_time(seconds: Float[np.ndarray, " times"], zone: str) -> Float[np.ndarray, " times"]:
    """What the zone's clocks showed at these instants. An empty `zone` leaves them as they are."""
    return _moved(seconds, "UTC", zone) if zone else seconds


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

    def _values(self, days: Int[np.ndarray, " days"]) -> Float[np.ndarray, " days"]:
        """The plain value that the column has on each of these days from 1970."""
        if self.digits:
            dates = _dates(days)
            return np.asarray(dates.year * 1e4 + dates.month * 100 + dates.day)
        seconds = days * DAY + self.clock
        return _moved(seconds, self.zone, "UTC") if self.zone else seconds

    def around(self, low: float, high: float) -> Float[np.ndarray, " days"]:
        """The allowed values from before `low` to after `high`."""
        ends = np.array([low, high])
        ends = days_of_digits(ends) if self.digits else ends / DAY
        first, last = np.clip(ends, _RANGE[0] + _MARGIN + 2, _RANGE[1] - _MARGIN - 2).astype(np.int64)
        days = np.arange(first - _MARGIN, last + _MARGIN)
        dates, (every, which) = _dates(days), self.months
        allowed = _months(dates) % every == which
        if self.weekdays:
            allowed &= dates.day_of_week.isin(self.weekdays)
        if self.days:
            allowed &= dates.day.isin(self.days) | (dates.is_month_end & (LAST_DAY in self.days))
        return self._values(days[allowed])

    def nearest(
        self, values: Float[np.ndarray, " rows"], low: float, high: float
    ) -> Float[np.ndarray, " rows"]:
        """The nearest allowed values. NaN stays, as do codes that lie years beyond `low` or `high`."""
        if not (finite := values[(values > low) & (values < high)]).size:
            return values
        allowed = self.around(finite.min(), finite.max())
        found = allowed[np.searchsorted((allowed[1:] + allowed[:-1]) / 2, values)]
        return np.where((values >= allowed[0]) & (values <= allowed[-1]), found, values)


def run_around(place: int, is_far: Bool[np.ndarray, " gaps"]) -> Bool[np.ndarray, " gaps+1"]:
    """Which of some sorted times no far gap parts from the one at `place`."""
    run = np.append(0, np.cumsum(is_far))
    return run == run[place]


def without_codes(distinct: Float[np.ndarray, " times"]) -> Bool[np.ndarray, " times"]:
    """Which of some sorted times are not far from all others, as 9999-12-31 is when it marks an open end."""
    outer = min(_CODES, (len(distinct) - 1) // 2)
    far = np.diff(distinct) > max(2 * np.ptp(distinct[[outer, -1 - outer]]), CODE_DISTANCE)
    return run_around(outer, far)


def _rule(seen: Int[np.ndarray, " dates"] | pd.Index, choices: int, most: int) -> tuple[int, ...]:
    """The at most `most` of so many `choices` that all dates keep to; none if that may be chance."""
    kept = np.unique(seen).tolist()
    log_chance = math.log(math.comb(choices, len(kept))) + len(seen) * math.log(len(kept) / choices)
    return tuple(kept) if len(kept) <= most and log_chance < math.log(_CHANCE) else ()


def _with_rules(calendar: Calendar, days: Int[np.ndarray, " days"]) -> Calendar:
    """With the days of the month that these days keep to, or failing that their weekdays."""
    dates = _dates(days)
    kept = _rule(np.where(dates.is_month_end, LAST_DAY, dates.day), 31, 2) or _rule(dates.day, 31, 2)
    if not kept:
        return calendar._replace(weekdays=_rule(dates.day_of_week, 7, 6))
    months = np.unique(_months(dates))
    every = math.gcd(12, *np.diff(months)) if len(months) >= _LEAST_MONTHS else 1
    return calendar._replace(days=kept, months=(every, int(months[0] % every)))


def find_calendar(
    distinct: Float[np.ndarray, " values"], quantity: Quantity, dtype: str, step: float
) -> Calendar | None:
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
    local = local_time(distinct, zone)
    days = (local // DAY).astype(np.int64)
    calendar = Calendar(zone=zone, clock=float(np.median(local % DAY)))
    if not np.allclose(calendar._values(days), distinct, 0, 1e-3):  # they are not at one time of day
        return None
    calendar = _with_rules(calendar, days)
    skips_days = calendar.days or (calendar.weekdays and step < 7 * DAY)
    changes_offset = np.ptp(local - distinct) > 1
    return calendar if skips_days or changes_offset else None
