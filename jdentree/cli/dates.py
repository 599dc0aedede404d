"""Reads columns of text as times, with the day and the month in the order of their file."""

import re

import pandas as pd

from jdentree.cli.cells import CURES, Text
from jdentree.cli.hints import Memory
from jdentree.cli.spellings import DATE, DAY_AND_MONTH, NUMERIC_DATE

_SHORT_YEAR = re.compile(rf"({DAY_AND_MONTH})(\d\d)(?![\d:])", re.I)
_ZONED = r".*(?:\d:\d\d|\dT\d\d)[\d:.,]*(?: ?[AP]M)? ?(?:Z\b|UTC|GMT|[-+]\d)"
_NAMED_OFFSET = re.compile(r"(?:UTC|GMT) ?(?=[-+]\d)", re.I)  # whose sign pandas would reverse, as POSIX does
_OPEN_YEAR = "-2"  # the form of 24-01-15, whose year may be first or last


def _full_year(year: str) -> str:
    """Two digits mean 1969 to 2068, as in POSIX."""
    return year if len(year) == 4 else str((int(year) - 69) % 100 + 1969)


class Dates:
    """A file's date order, from a flag, or as a model remembers it, or from the first dates that show it."""

    def __init__(self, order: str | None, memory: Memory) -> None:
        self.order, self._memory = order, memory
        self._year_is_placed = order is not None
        self.forms: set[str] = set()  # as in `Memory`

    def _is_familiar(self, form: str) -> bool:
        """Whether the model's table had dates of this form, so that its order holds for them.

        Years may have grown or shrunk since, unless that leaves open where the year is.
        """
        known = self._memory.date_forms
        if form == _OPEN_YEAR or self._memory.date_order == "ymd":
            return form in known
        return form[0] in "".join(known)

    def observe(self, cells: list[str]) -> None:
        """Settles the order, if it is still open and these cells or the model's memory allow only one."""
        dates = list(filter(None, map(re.compile(NUMERIC_DATE).match, cells)))
        self.forms |= {date["mark"] + str(len(date["last"])) for date in dates}
        if self.order or not dates:
            return
        first = max(int(date["first"]) for date in dates)
        second = max(int(date["second"]) for date in dates)
        usual = self._memory.date_order
        month = first if usual == "mdy" else second
        if usual and month <= 12 and all(map(self._is_familiar, self.forms)):
            self.order = usual
            self._year_is_placed = _OPEN_YEAR in self._memory.date_forms
        elif first > 12:
            self.order = "dmy"
        elif second > 12:
            self.order = "mdy"

    def _year_first(self, date: re.Match[str]) -> str:
        """A match of `NUMERIC_DATE` as yyyy-mm-dd."""
        order = self.order or "dmy"
        if order == "ymd" and len(date["last"]) == 4:
            order = "dmy"
        parts = dict(zip(order, date.group("first", "second", "last"), strict=True))
        return f"{_full_year(parts['y'])}-{parts['m']:0>2}-{parts['d']:0>2}"

    def read(self, column: Text) -> pd.Series:
        """Reads a column of times, or refuses it if any cell is none or could be two.

        pandas gets each date with a full year first, since it would guess the order cell by cell.
        """
        column.stray(~column.dated, "date")
        if not self._year_is_placed:
            short = column.matching(r"\d\d?- ?\d\d?- ?\d\d(?!\d)")
            column.refuse(short, "which may have the year first or last; give --date-order dmy, mdy or ymd")
        if self.order is None:
            either = column.matching(r"\d\d?[/-] ?\d") & ~column.matching(r"0?(\d\d?)[/-] ?0?\1[/-]")
            column.refuse(either, "which may have the day or the month first; give --date-order dmy or mdy")
        zoned = column.matching(_ZONED)
        if in_utc := bool(column.count(zoned)):
            column.refuse(~zoned, "which has no time zone, unlike others; give all of them a zone, or none")
        else:  # in a range of dates, pandas would find a zone
            column.stray(column.matching(rf"(?>{DATE}).*[-+] ?\d"), "date")
        text = column.plain.str.replace(NUMERIC_DATE, self._year_first, regex=True)
        text = text.str.replace(_SHORT_YEAR, lambda found: found[1] + _full_year(found[2]), regex=True)
        text = text.str.replace(_NAMED_OFFSET, "", regex=True)
        swapped = text.str.match(r"\d{4}[-/.](1[3-9]|[2-9]\d)")  # pandas would take the month for the day
        column.refuse(swapped, "whose month is past 12; mend it or give --date-order")
        times = pd.to_datetime(text.mask(column.no_number), format="mixed", errors="coerce", utc=in_utc)
        column.stray(times.isna(), "date")
        column.refuse((times.dt.year == 1) & ~column.matching(".*0001"), f"which has no year; {CURES}")
        return column.by_row(times)

    def spell(self, text: str, example: str) -> str:
        """A time in ISO form, in the form of a cell of the file."""
        like, iso = re.match(NUMERIC_DATE, example), re.match(r"(\d{4})-(\d\d)-(\d\d)", text)
        order = self.order or ("dmy" if like and like["mark"] == "." else None)
        if not (like and iso and order):
            return text
        parts = dict(zip("ymd", iso.groups(), strict=True))
        return like["mark"].join(map(parts.__getitem__, order)) + text[iso.end() :]
