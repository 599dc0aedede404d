"""What other columns read of a time: its hour, its weekday, its season and its era.

A reading is a further column that a fit adds to the table. A model does not store it, but works it out from
the time wherever it scores or draws, so the density of the table's own columns stays exact.
"""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import lru_cache
from typing import cast

import numpy as np
from jaxtyping import Float, Int

from jdentree.maps.box import MAX_DEPTH, UnitMap
from jdentree.maps.scale import Scale
from jdentree.maps.views import PLACE
from jdentree.runtime.arrays import Numbers, clip, fixed, leading, library, padded, room_for, take
from jdentree.runtime.pytree import pytree
from jdentree.tables.calendar import DAY, YEAR, Calendar, days_of_digits, local_time
from jdentree.tables.column import ERAS, Column, Continuous, Discrete
from jdentree.tables.numbers import zone_of

HOUR, WEEK = 3600.0, 7 * DAY
CYCLES = np.array([DAY, WEEK, YEAR // 256 * 256])  # float32 holds their multiples exactly

UNIX_TIMES = 1e9, 2.2e9  # the years 2001 to 2039, as plain numbers of seconds

_PHASES = np.array([0, 3 * DAY, 5 * DAY])  # 1970 began on a Thursday; and no month begins on a border
_WEEKDAYS = "Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"
_MOST_DAYS = 2**19  # on each side of 1970
_FIRST = np.array([0.0, 0, 1, 1, -_MOST_DAYS])  # value of each part
_AXES = np.array([32.0, 8, 16, ERAS, 2 * _MOST_DAYS])  # so that a tree's halvings cut at whole values
_KNOWN_YEARS = -200, 30  # around the last time, in which a zone's changes of the clock are listed


class Part(IntEnum):
    HOUR = 0  # by the local clock, to the minute
    WEEKDAY = 1
    MONTH = 2  # to half a month
    ERA = 3  # which eighth of the training rows; any later time is in the last
    DAYS = 4  # from 1970, of the digits yyyymmdd, which jump at each month's end and so make no line


READINGS = 2 * len(Part)  # the vectors that a `Clock` gives


def views_of(part: Part) -> Int[np.ndarray, " views"]:
    """The place among a `Clock`'s readings of each view of a part.

    A number has a value and a place on its scale, and a label only its code.
    """
    return np.array([part] * PLACE + [part + len(Part) * (part != Part.WEEKDAY)])


@dataclass(frozen=True)
class Reading:
    """The name of a column that is read from a time."""

    time: Hashable
    part: int  # a `Part`, as a plain number that hosts can exchange

    def __str__(self) -> str:
        return f"{Part(self.part).name.lower()}({self.time})"


def time_of(name: Hashable) -> Hashable:
    """The name of a reading's time, or else the name itself."""
    return name.time if isinstance(name, Reading) else name


def is_clock(column: Column) -> bool:
    """Whether it is a time that no tree may split."""
    return isinstance(column, Continuous) and bool(column.eras)


def in_digits(time: Continuous) -> bool:
    """Whether its dates are written as the numbers yyyymmdd."""
    return bool(time.calendar and time.calendar.digits)


def in_seconds(time: Continuous) -> bool:
    """Whether it counts seconds from 1970, as all times do but years and digits."""
    return time.quantity != "number" or UNIX_TIMES[0] < time.typical + time.origin < UNIX_TIMES[1]


def has_part(column: Column, part: Part) -> bool:
    """Whether a column can be read so."""
    return is_clock(column) and (part != Part.DAYS or in_digits(cast(Continuous, column)))


def year_of(time: Continuous) -> float:
    """The length of a year in a time's own units: seconds, the digits yyyymmdd, or years."""
    return YEAR if in_seconds(time) else 1e4 if in_digits(time) else 1.0


def current_times(columns: Sequence[Column]) -> dict[int, Continuous]:
    """The times that reach the table's present, so that later rows will pass them. Dates of birth do not."""
    times = {j: column for j, column in enumerate(columns) if isinstance(column, Continuous) and column.span}
    years = {j: np.divide(c.span, year_of(c)) + 1970 * in_seconds(c) for j, c in times.items()}
    first, last = max(years.values(), key=lambda span: span[1], default=(0, 0))
    return {j: column for j, column in times.items() if years[j][1] >= min(first, last - 1)}


def _tick(time: Continuous) -> float:
    """The seconds that the hour is read to."""
    return time.step if time.step >= 60 and DAY % time.step == 0 else 60.0


def _steps(time: Continuous) -> Float[np.ndarray, " parts"]:
    """The recording step of each part."""
    return np.array([_tick(time) / HOUR, 1, 0.5, 1, 1])


def _last_days(borders: Sequence[float]) -> Int[np.ndarray, " borders"]:
    """The last day whose digits lie before each border, which may itself be no date."""
    dates = Calendar(digits=True).around(borders[0], borders[-1])
    return days_of_digits(dates[np.searchsorted(dates, borders) - 1])


def reading_of(time: Continuous, part: Part) -> Column:
    """The column that one part of a time is."""
    name, routed = Reading(time.name, int(part)), time.missing_route
    if part == Part.WEEKDAY:
        return Discrete(
            name=name, dtype="object", levels=_WEEKDAYS, ordered=True, typical=2, missing_route=routed
        )
    first, step = float(_FIRST[part]), float(_steps(time)[part])
    length, span, eras = float(_AXES[part]), tuple[float, ...](), tuple[float, ...]()
    typical = {Part.HOUR: 12 // step * step, Part.MONTH: 7.0, Part.ERA: len(time.eras) + 1.0}.get(part, 0.0)
    if part == Part.DAYS:  # a time itself, which only a line reads
        first, last = days_of_digits(np.array(time.span)).astype(float).tolist()
        length, typical = last - first + 1, (first + last) // 2
        span, eras = (first, last), tuple((_last_days(time.eras) + 0.5).tolist())
    low = first - step / 2
    high = low + length
    arrays = [low, high], [0, 1, 0], [1, 1], [0, high, 0.1]  # of a scale that is one straight piece
    return Continuous(
        name=name, dtype="float64", quantity="number", origin=0.0, offset=0.0, unit=UnitMap(low, high, 0, 0),
        depth=MAX_DEPTH, step=step, anchor=first, noise=step, spikes=(), spike_width=0.0, smallest=first,
        largest=high, typical=typical, missing_route=routed, span=span, eras=eras,
        scale=Scale(*(np.array(array, np.float32) for array in arrays)),
    )  # fmt: skip


Source = tuple[int, Part | None]  # a column by its number, and the part of it that is read if not the whole


def columns_read(columns: Sequence[Column], sources: Iterable[Source]) -> list[Column]:
    """The column that each source stands for."""
    return [
        columns[j] if part is None else reading_of(cast(Continuous, columns[j]), part) for j, part in sources
    ]


def _offsets(time: Continuous) -> tuple[float, float, Float[np.ndarray, "cells 3"]]:
    """What takes a time to the local clock, or the digits yyyymmdd to days, in cells of even width.

    Gives the first cell's start and the width, and for each cell a border with the offset on either side.
    """
    zone, (first, last) = zone_of(time.dtype), time.span
    past, end = last + year_of(time) * np.array(_KNOWN_YEARS)
    start = max(first - year_of(time), past)
    if in_digits(time):
        months = np.arange(start // 100, end // 100) * 100
        offsets = days_of_digits(months + 1) - (months + 1 - time.origin)
        return months[0] - 30, 100, np.column_stack([months, offsets, offsets])
    if not zone:
        return start, WEEK, np.zeros((1, 3))
    # The weeks in which the offset changes, and then the half hour in which it does.
    weeks = np.arange(start // WEEK, end // WEEK) * WEEK
    offsets = local_time(weeks, zone) - weeks
    borders, changes = weeks[:-1].copy(), np.flatnonzero(np.diff(offsets))
    times = weeks[changes, None] + np.arange(0, WEEK, HOUR / 2)
    before = local_time(times.ravel(), zone).reshape(times.shape) - times == offsets[changes, None]
    borders[changes] += before.sum(axis=1) * HOUR / 2 - min(time.step, HOUR) / 2
    return weeks[0], WEEK, np.column_stack([borders - time.origin, offsets[:-1], offsets[1:]])


def _within(x: Float[Numbers, "..."], period: Float[Numbers, "..."]) -> Float[Numbers, "..."]:
    """`x % period`, which is several times faster like this."""
    return x - library(x).floor(x / period) * period


@pytree
class Clock:
    """Reads one column of times, which are centred. All that rounds to one recorded time reads alike."""

    column: Int[Numbers, ""]  # its number
    cells: Float[Numbers, "3"]  # of `offsets`: where they start, their width, and the last one
    offsets: Float[Numbers, "cells 3"]
    cycles: Float[Numbers, "3 cycles"]  # the length of each, its phase and its tick
    eras: Float[Numbers, " borders"]  # their borders
    steps: Float[Numbers, " parts"]

    @staticmethod
    @lru_cache(16)
    def of(time: Continuous, column: int = 0) -> "Clock":
        """The clock of a time that is column number `column` of the rows."""
        start, width, offsets = _offsets(time)
        ticks = np.array([_tick(time), DAY, CYCLES[Part.MONTH] / 24])
        if in_digits(time):
            cycles = np.array([CYCLES, _PHASES + DAY / 2, ticks]) / DAY
        else:
            # Recorded times go to the middle of their step, where rounding cannot move them over a border.
            step, local = min(time.step, DAY), local_time(np.array([time.anchor]), zone_of(time.dtype))[0]
            middle = step / 2 - local % step if step else 0.0
            cycles = np.array([CYCLES, (time.origin + middle + _PHASES) % CYCLES, ticks])
        cells = [start - time.origin, width, len(offsets) - 1]
        eras = [*np.subtract(time.eras, time.origin), *[np.inf] * (ERAS - 1 - len(time.eras))]
        arrays = cells, padded(offsets, room_for(len(offsets), 1, 4)), cycles, eras, _steps(time)
        return Clock(np.int32(column), *(np.array(array, np.float32) for array in arrays))

    def __call__(self, time: Float[Numbers, "*rows"]) -> Float[Numbers, " readings *rows"]:
        """The value of each part, and then its place. They are missing where the time is."""
        self, time, xp = fixed(self), fixed(time), library(time, self.cells)
        is_missing = xp.isnan(time)
        x = clip(xp.where(is_missing, 0, time), -1e15, 1e15)

        # The offset to the local clock.
        start, width, last = self.cells
        offsets = take(self.offsets, clip((x - start) / width, 0.0, last).astype(np.int32))
        offset = xp.where(x < offsets[..., 0], offsets[..., 1], offsets[..., 2])

        # How far each cycle has come. Whole turns go first, since float32 would lose a small offset.
        length, phase, tick = (leading(numbers, x) for numbers in self.cycles)
        local = _within(x[None], length) + offset[None] + phase
        within = clip(_within(local, length), 0.0, length - tick / 2)
        era = (x[None] > leading(self.eras, x)).sum(axis=0, dtype=np.float32)
        days = clip(xp.rint(x + offset) + _MOST_DAYS, 0.0, 2.0 * _MOST_DAYS - 1)
        ticks = xp.concatenate([xp.floor(within / tick), era[None], days[None]])
        ticks = xp.where(is_missing[None], np.nan, ticks)
        first, axis, step = (leading(a, x) for a in (np.float32(_FIRST), np.float32(_AXES), self.steps))
        return xp.concatenate([first + ticks * step, (ticks + 0.5) * step / axis])
