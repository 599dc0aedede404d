"""Turns columns of text into numbers, times and labels, as people and spreadsheets write them."""

import re
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jdentree.cli.text import Hints, Note, tidy

_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "<na>", "nat", "\\n"}
_MISSING_NUMBER = _MISSING | {
    "none",
    "nil",
    "missing",
    "n.a.",
    "#na",
    "-",
    "--",
    "\u2013",
    "\u2014",
    "?",
    ".",
}
_FORMULA = re.compile(r"'*[=+\-@\t\r]")
_PLAIN_NUMBER = re.compile(r"[-+]?\d+(\.\d+)?")
_CURRENCY = "$€£¥₹"
_NUMERIC_DATE = r"^(\d{1,2})([./-]) ?(\d{1,2})\2 ?(\d{4}|\d\d)(?![\d.])"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"\d{{4}}([./-])\d\d?\1\d\d?(?!\d)|(?:[a-z]+,? )?(?:\d\d?[ -]{_MONTH},?[ -]|{_MONTH} \d\d?,? )\d\d", re.I
)
_SHORT_YEAR = re.compile(rf"(\d[ -]{_MONTH},?[ -]|{_MONTH} \d\d?,? )(\d\d)(?![\d:])", re.I)
_DURATION = re.compile(r"-?\d+ days?(,? \+?\d+:\d\d:\d\d(\.\d+)?)?|-?\d+:\d\d:\d\d(\.\d+)?")
_ZONE = re.compile(r"\d:\d\d(?::[\d.]+)? ?(?:Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)$")


def protect(label: object) -> object:
    """A leading quote keeps a spreadsheet from running a label as a formula."""
    risky = isinstance(label, str) and _FORMULA.match(label) and not _PLAIN_NUMBER.fullmatch(label)
    return f"'{label}" if risky else label


def unprotect(text: str) -> str:
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def _full_year(year: str) -> str:
    """Two digits mean 1969 to 2068, as in POSIX."""
    return year if len(year) == 4 else str(int(year) + (1900 if int(year) >= 69 else 2000))


def _number_reader(decimal: str) -> Callable[[str], float]:
    point, group = re.escape(decimal), "[ '\u2019\xa0\u202f\u2009" + {".": ",", ",": "."}[decimal] + "]"
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d\d\d" if decimal == "." else ""
    whole = rf"(?:[1-9]\d?\d?(?:{group}\d\d\d)+{lakhs}|\d+)"
    digits = rf"(?:{whole}(?:{point}\d*)?|{point}\d+)(?:[eE][-+]?\d+)?|(?i:inf|infinity)"
    pattern = re.compile(rf"([-+(]?)[{_CURRENCY}]?\s?(-?)({digits})\s?([%{_CURRENCY}]?)(\)?)")

    def read(text: str) -> float:
        found = pattern.fullmatch(text.replace("\u2212", "-"))
        if not found or (found[1] == "(") != (found[5] == ")"):
            return np.nan
        value = float(re.sub(group, "", found[3]).replace(decimal, "."))
        value = -value if found[1] in ("-", "(") or found[2] else value
        return float(f"{value / 100:.15g}") if found[4] == "%" else value

    return read


_READERS = {decimal: _number_reader(decimal) for decimal in ".,"}


class Text:
    """One column's distinct cells. Everything is worked out on those, then spread back over the rows."""

    def __init__(self, cells: pd.Series, name: Hashable, missing: Sequence[str] | None) -> None:
        self.name, self._lines = name, cells.index
        self._index, distinct = pd.factorize(cells)
        self.values = pd.Series([unprotect(tidy(text)) for text in distinct], dtype=object)
        self.counts = np.bincount(self._index)
        self.numbers = {
            mark: np.array(list(map(read, self.values)), float) for mark, read in _READERS.items()
        }
        self.guessed = missing is None
        if missing is None:
            lower = self.values.str.lower()
            self.no_label, self.no_number = (
                lower.isin(_MISSING).to_numpy(),
                lower.isin(_MISSING_NUMBER).to_numpy(),
            )
        else:
            sentinels = list(map(_READERS["."], missing))  # -999 also stands for -999.0
            same = [np.isin(numbers, sentinels) for numbers in self.numbers.values()]
            number = np.where(np.isnan(self.numbers["."]), same[1], same[0])
            self.no_label = self.no_number = self.values.isin(["", *missing]).to_numpy() | number

    def spread(self, values: object) -> pd.Series:
        return pd.Series(values).iloc[self._index].reset_index(drop=True)

    def mostly(self, fits: object) -> bool:
        present = self.counts[~self.no_number].sum()
        return bool(present) and 2 * self.counts[np.asarray(fits, bool) & ~self.no_number].sum() >= present

    def matching(self, pattern: re.Pattern[str] | str) -> np.ndarray:
        return np.array([bool(re.match(pattern, text)) for text in self.values], bool)

    def refuse(self, wrong: Any, complaint: str) -> None:
        """Raises if any cell that is not missing is `wrong`."""
        wrong = np.asarray(wrong, bool) & ~self.no_number
        if wrong.any():
            line = self._lines[np.argmax(self._index == wrong.argmax())]
            where = f" on line {line}" if line else ""
            raise ValueError(f"column {self.name!r} has {self.values[wrong.argmax()]!r}{where}, {complaint}")

    def stray(self, wrong: Any, kind: str) -> None:
        wrong, cures = (
            np.asarray(wrong),
            "mend it, list it in --missing, or fit the column with --discrete or --ignore",
        )
        if wrong[0] and not self.no_number[0]:
            cures += "; if this line has the names, give --header-row"
        self.refuse(wrong, f"which is not a {kind} like the other cells; {cures}")


class Conventions:
    """A file's decimal mark and date order. Each is settled by the first cells that allow only one."""

    def __init__(self, hints: Hints, delimiter: str, note: Note | None = None) -> None:
        self._note, self._told_order = note, hints.date_order is not None
        self._decimal, self._order, self._delimiter = hints.decimal, hints.date_order, delimiter

    def observe(self, columns: Sequence[Text]) -> None:
        votes = dict.fromkeys(".,", 0)
        for column in columns:
            point, comma = (~np.isnan(column.numbers[mark]) for mark in ".,")
            if column.mostly(point | comma):
                votes["."] += column.counts[point & ~comma].sum()
                votes[","] += column.counts[comma & ~point].sum()
            elif self._order is None and column.mostly(column.matching(_NUMERIC_DATE)):
                first, second = (
                    column.values.str.extract(_NUMERIC_DATE)[i].astype(float).max() for i in (0, 2)
                )
                self._order = "dmy" if first > 12 else "mdy" if second > 12 else None
        if self._decimal is None and any(votes.values()):
            self._decimal = max(votes, key=votes.__getitem__)

    def numbers(self, column: Text) -> pd.Series:
        point, comma = column.numbers["."], column.numbers[","]
        differ = (point != comma) & ~np.isnan(point) & ~np.isnan(comma)
        if self._decimal is None and differ.any():
            hundreds = column.matching(r"-?\d\d\d$").any()  # beside which 1.234 may well be larger
            doubtful = {",": "$^", ";": ".*"}.get(self._delimiter, ".*" if hundreds else ".*,")
            column.refuse(
                differ & column.matching(doubtful), "which may have decimals or thousands; give --decimal"
            )
            self._decimal = "."
        values = column.numbers[self._decimal or "."]
        column.refuse(
            np.isnan(values) & ~np.isnan(np.fmax(point, comma)),
            "whose decimal mark is not the file's; mend it or give --decimal",
        )
        column.stray(np.isnan(values), "number")
        signs = column.values.str.extract(f"([{_CURRENCY}])")[0]
        if signs.nunique() > 1:
            column.refuse(
                signs.notna() & (signs != signs.dropna().iloc[0]), "in a second currency; convert it"
            )
        values = np.where(column.no_number, np.nan, values)
        whole = (np.abs(values) < 2**53).all() and (values == np.rint(values)).all()
        return column.spread(values.astype(np.int64) if whole else values)

    def times(self, column: Text) -> pd.Series:
        parts = column.values.str.extract(_NUMERIC_DATE)
        numeric = parts[0].notna().to_numpy()
        column.stray(~numeric & ~column.matching(_DATE), "date")
        if not self._told_order:
            short = numeric & (parts[1] == "-") & (parts[3].str.len() == 2)
            column.refuse(short, "which may have the year first or last; give --date-order dmy, mdy or ymd")
        if self._order is None:
            open_ = numeric & (parts[1] != ".") & (parts[0].astype(float) != parts[2].astype(float))
            column.refuse(open_, "which may have the day or the month first; give --date-order dmy or mdy")

        def iso(found: re.Match[str]) -> str:
            day, month = (found[3], found[1]) if self._order == "mdy" else (found[1], found[3])
            year, day = (day, found[4]) if self._order == "ymd" and len(found[4]) == 2 else (found[4], day)
            return f"{_full_year(year)}-{month:0>2}-{day:0>2}" if int(month) <= 12 else "?"

        text = column.values.str.replace(_NUMERIC_DATE, iso, regex=True).mask(column.no_number)
        text = text.str.replace(_SHORT_YEAR, lambda found: found[1] + _full_year(found[2]), regex=True)
        zoned = np.array([bool(_ZONE.search(value)) for value in column.values])
        if zoned.any():
            column.refuse(~zoned, "which has no time zone as the other cells do; mend it")
        times = pd.to_datetime(text, format="mixed", errors="coerce", utc=bool(zoned.any()))
        column.stray(times.isna(), "date")
        return column.spread(times)

    def durations(self, column: Text) -> pd.Series:
        text = column.values.where(column.matching(_DURATION) & ~column.no_number)
        durations = pd.to_timedelta(text, errors="coerce")
        column.stray(durations.isna(), "duration")
        return column.spread(durations)

    def infer(self, column: Text) -> pd.Series:
        """A column that is mostly numbers or times must be so throughout, and never falls back to labels."""
        if column.mostly(~np.isnan(np.fmax(*column.numbers.values()))):
            return self.numbers(column)
        if column.mostly(column.matching(_NUMERIC_DATE) | column.matching(_DATE)):
            return self.times(column)
        if column.mostly([_DURATION.fullmatch(text) is not None for text in column.values]):
            return self.durations(column)
        truth = column.values.str.lower().map({"true": True, "false": False})
        if (truth.notna() | column.no_label).all():
            return column.spread(truth.astype("boolean"))
        return self.labels(column)

    def labels(self, column: Text, levels: Sequence[Hashable] = ()) -> pd.Series:
        """Cells that spell one of `levels` become that level, even if they look like a missing cell."""
        spelled: dict[str, Hashable] = {
            str(level).lower(): level for level in levels if isinstance(level, bool)
        }
        numbers = {}
        for level in levels:
            spelled[tidy(str(level))] = level
            if isinstance(level, pd.Timestamp) and level == level.normalize():
                spelled[str(level.date())] = level
            numbers[_READERS["."](str(level))] = level
        spelled |= {level: level for level in levels if isinstance(level, str)}

        def label(text: str, number: float, missing: bool) -> Hashable:
            text = text.lower() if isinstance(spelled.get(text.lower()), bool) else text
            if text in spelled:
                return spelled[text]
            return None if missing else text if np.isnan(number) else numbers.get(number, text)

        spellings = [text for text in column.values[column.no_label] if text and text not in spelled]
        if spellings and column.guessed and self._note and not levels:
            self._note(
                f"{spellings[0]!r} in column {column.name!r} was read as missing; --missing alone keeps it"
            )
        found = map(label, column.values, column.numbers[self._decimal or "."], column.no_label)
        return column.spread(pd.Series(list(found), dtype=object))
