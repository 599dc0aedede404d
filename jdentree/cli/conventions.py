"""Turns columns of text into numbers and times, by the decimal mark and date order of their file."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jdentree.cli.cells import CURES, Text
from jdentree.cli.hints import Hints, Memory, Note
from jdentree.cli.labels import infer_labels, known_labels
from jdentree.cli.spellings import CURRENCY, DURATION, MONTH, NUMERIC_DATE, SHEET_ERROR, after_date
from jdentree.tables.column import Column, Discrete

_SHORT_YEAR = re.compile(rf"(\d[ -]{MONTH},?[ -]|{MONTH} \d\d?,? )(\d\d)(?![\d:])", re.I)
_ZONE = re.compile(r"(?:\d:\d\d|\dT\d\d)[\d:.,]*(?: ?[AP]M)? ?(?:Z\b|UTC|GMT|[-+]\d)", re.I)
_NAMED_OFFSET = re.compile(r"(?:UTC|GMT) ?(?=[-+]\d)", re.I)  # whose sign pandas would reverse, as POSIX does
_CODE = re.compile(r"0\d+$|\d{17,}$")  # as a number it loses digits
_DATE_NAME = re.compile(r"(?<![a-z])(date|day|datum|fecha|when|time(stamp)?)(?![a-z])", re.I)
_SERIAL_DAYS = 25_569, 54_789  # 1970 to 2050, as spreadsheets count


def _full_year(year: str) -> str:
    """Two digits mean 1969 to 2068, as in POSIX."""
    return year if len(year) == 4 else str(int(year) + (1900 if int(year) >= 69 else 2000))


def _is_familiar(form: str, memory: Memory) -> bool:
    """Years may have grown or shrunk since, unless that leaves open where the year is."""
    if form == "-2" or memory.date_order == "ymd":
        return form in memory.date_forms
    return any(known[:1] == form[0] for known in memory.date_forms)


class Conventions:
    """A file's decimal mark and date order.

    Each is settled by a flag, or by the first cells that allow only one, or else as a model remembers it.
    """

    def __init__(self, hints: Hints, memory: Memory, delimiter: str | None, note: Note) -> None:
        self.decimal, self.order = hints.decimal, hints.date_order
        self.date_forms: set[str] = set()
        self._memory, self._delimiter, self._note = memory, delimiter, note
        self._told_order = hints.date_order is not None
        # Another delimiter means another program or country, whose decimal mark may differ too.
        self._usual_decimal = memory.decimal if memory.delimiter == delimiter else None

    def observe(self, columns: Sequence[Text]) -> None:
        votes = dict.fromkeys(".,", 0)
        dates: list[re.Match[str]] = []
        for column in columns:
            point, comma = (~np.isnan(column.numbers[mark]) for mark in ".,")
            if column.mostly(column.numeric):
                votes["."] += column.counts[point & ~comma & ~column.no_number].sum()
                votes[","] += column.counts[comma & ~point & ~column.no_number].sum()
            elif column.mostly(column.dated):
                dates += filter(None, map(NUMERIC_DATE.match, column.plain[~column.no_number]))
        if self.decimal is None and any(votes.values()):
            self.decimal = max(votes, key=votes.__getitem__)
        self.date_forms |= {f"{date[2]}{len(date[4])}" for date in dates}
        if self.order is None and dates:
            self._settle_order(*(max(int(date[i]) for date in dates) for i in (1, 3)))

    def _settle_order(self, first: int, second: int) -> None:
        """From the largest first and second parts of the dates."""
        usual = self._memory.date_order
        possible = (first if usual == "mdy" else second) <= 12
        if usual and possible and all(_is_familiar(form, self._memory) for form in self.date_forms):
            self.order, self._told_order = usual, "-2" in self._memory.date_forms
        else:
            self.order = "dmy" if first > 12 else "mdy" if second > 12 else None

    def settled_decimal(self) -> str:
        """The mark from here on, even if no cell has shown it."""
        self.decimal = self.decimal or self._usual_decimal or "."
        return self.decimal

    def numbers(self, column: Text) -> pd.Series:
        point, comma = column.numbers["."], column.numbers[","]
        differ = (point != comma) & ~np.isnan(point) & ~np.isnan(comma)
        if self.decimal is None and differ.any():
            hundreds = column.matching(r"-?\d\d\d$").any()  # beside which 1.234 may well be larger
            doubtful = {",": "$^", ";": ".*"}.get(self._delimiter or "", ".*" if hundreds else ".*,")
            if self._usual_decimal is None:
                column.refuse(
                    differ & column.matching(doubtful), "which may have decimals or thousands; give --decimal"
                )
            self.settled_decimal()
        values = column.numbers[self.decimal or "."]
        column.refuse(
            np.isnan(values) & column.numeric,
            "whose decimal mark is not the file's; mend it or give --decimal",
        )
        column.stray(np.isnan(values), "number")
        signs = column.plain.str.extract(f"([{CURRENCY}])")[0]
        if signs.nunique() > 1:
            column.refuse(
                signs.notna() & (signs != signs.dropna().iloc[0]), "in a second currency; convert it"
            )
        values = np.where(column.no_number, np.nan, values)
        whole = (np.abs(values) < 2**53).all() and (values == np.rint(values)).all()
        return column.by_row(values.astype(np.int64) if whole else values)

    def times(self, column: Text) -> pd.Series:
        parts = column.plain.str.extract(NUMERIC_DATE)
        numeric = parts[0].notna().to_numpy()
        first, second = parts[0].astype(float), parts[2].astype(float)
        column.stray(~column.dated, "date")
        if not self._told_order:
            short = numeric & (parts[1] == "-") & (parts[3].str.len() == 2)
            column.refuse(short, "which may have the year first or last; give --date-order dmy, mdy or ymd")
        if self.order is None:
            open_ = numeric & (parts[1] != ".") & (first != second)
            column.refuse(open_, "which may have the day or the month first; give --date-order dmy or mdy")
        column.refuse(
            (first if self.order == "mdy" else second) > 12,
            f"which is not a date in the order {self.order or 'dmy'}; mend it or give --date-order",
        )

        def iso(found: re.Match[str]) -> str:
            day, month = (found[3], found[1]) if self.order == "mdy" else (found[1], found[3])
            year, day = (day, found[4]) if self.order == "ymd" and len(found[4]) == 2 else (found[4], day)
            return f"{_full_year(year)}-{month:0>2}-{day:0>2}"

        text = column.plain.str.replace(NUMERIC_DATE, iso, regex=True).mask(column.no_number)
        text = text.str.replace(_SHORT_YEAR, lambda found: found[1] + _full_year(found[2]), regex=True)
        zoned = np.array([bool(_ZONE.search(value)) for value in column.plain]) & ~column.no_number
        if zoned.any():
            like = column.values[zoned.argmax()]
            column.refuse(
                ~zoned, f"which has no time zone, unlike {like!r}; give all of them a zone, or none"
            )
        else:  # in a range of dates, pandas would find a zone
            column.stray([bool(re.search(r"[-+] ?\d", after_date(value))) for value in column.plain], "date")
        text = text.str.replace(_NAMED_OFFSET, "", regex=True)
        times = pd.to_datetime(text, format="mixed", errors="coerce", utc=bool(zoned.any()))
        column.stray(times.isna(), "date")
        column.refuse((times.dt.year == 1) & ~column.matching(".*0001"), f"which has no year; {CURES}")
        return column.by_row(times)

    def durations(self, column: Text) -> pd.Series:
        text = column.plain.where(column.matching(DURATION) & ~column.no_number)
        durations = pd.to_timedelta(text, errors="coerce")
        column.stray(durations.isna(), "duration")
        return column.by_row(durations)

    def _note_doubts(self, column: Text, numbers: pd.Series) -> None:
        """Says so if the numbers may be codes or dates."""
        for code in column.values[column.matching(_CODE) & ~column.no_number][:1]:
            read = f"{code!r} in column {column.name!r} was read as the number {float(code):.15g}"
            self._note(f"{read}; --discrete keeps codes as labels")
        if _DATE_NAME.search(str(column.name)) and numbers.dropna().between(*_SERIAL_DAYS).all():
            cure = "if they are a spreadsheet's dates, format them so"
            self._note(f"column {column.name!r} was read as numbers; {cure}")

    def infer(self, column: Text) -> pd.Series:
        """A column that is mostly numbers or times must be so throughout, and never falls back to labels."""
        column.refuse(column.matching(SHEET_ERROR), f"which is a spreadsheet's error; {CURES}")
        if column.mostly(column.numeric):
            numbers = self.numbers(column)
            self._note_doubts(column, numbers)
            return numbers
        if column.mostly(column.dated):
            return self.times(column)
        if column.mostly([DURATION.fullmatch(text) is not None for text in column.plain]):
            return self.durations(column)
        truth = column.plain.str.lower().map({"true": True, "false": False})
        if (truth.notna() | column.no_label).all():
            return column.by_row(truth.astype("boolean"))
        return infer_labels(column, self._note, exact=False)

    def read_as(self, text: Text, column: Column) -> pd.Series:
        """As a column of a model."""
        if isinstance(column, Discrete):
            return known_labels(text, column.levels, self.decimal or self._usual_decimal or ".", self._note)
        return {"number": self.numbers, "duration": self.durations}.get(column.quantity, self.times)(text)
