"""Turns columns of text into values and back, by the habits of their file."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd
from jaxtyping import Float

from jdentree.cli.cells import CURES, Mask, Text
from jdentree.cli.dates import Dates
from jdentree.cli.hints import Hints, Memory, Note
from jdentree.cli.labels import infer_labels, known_labels
from jdentree.cli.spellings import CURRENCY, DURATION, SHEET_ERROR, protect
from jdentree.cli.writing import whole
from jdentree.tables.column import Column, Discrete

_CODE = r"0\d+$|\d{16,}$"  # digits with a leading zero, or more than a float holds
_DATE_NAME = re.compile(r"(?<![a-z])(date|day|datum|fecha|when|time(stamp)?)(?![a-z])", re.I)
_FIRST_DAY, _LAST_DAY = 25_569, 54_789  # 1970 to 2050, as spreadsheets count
_TRUTH = {"true": True, "false": False}


def _holds_codes(column: Text) -> bool:
    """Whether some cell would lose digits as a number, and no other is a number with a sign or a fraction."""
    measured = column.numeric & ~column.matching(r"\d+$")
    return column.count(column.matching(_CODE)) > 0 and column.count(measured) == 0


def _may_count_days(column: Text) -> bool:
    """Whether its name and its numbers are those of a spreadsheet's dates that have lost their format."""
    recent = (column.point > _FIRST_DAY) & (column.point < _LAST_DAY)
    return bool(_DATE_NAME.search(str(column.name))) and column.mostly(recent)


class Conventions:
    """A file's decimal mark and date order, and how it writes a blank.

    Each is settled by a flag, or by the first cells that allow only one, or else as a model remembers it.
    """

    def __init__(self, hints: Hints, memory: Memory, delimiter: str | None, note: Note) -> None:
        self.decimal, self.dates = hints.decimal, Dates(hints.date_order, memory)
        self._delimiter, self._note = delimiter, note
        # Another delimiter means another program or country, whose decimal mark may differ too.
        self._usual_decimal = memory.decimal if memory.delimiter == delimiter else None
        self._has_empty = False
        self._has_na = False  # among numbers or dates, where it can be no label

    def observe(self, columns: Mapping[int, Text], discrete: Mapping[int, bool]) -> None:
        """Learns from some columns, of which those that are `discrete` show only their blanks."""
        points = commas = 0  # cells that are numbers only by that decimal mark
        dates = []
        for place, column in columns.items():
            self._has_empty |= (column.values == "").any()
            if discrete[place]:
                continue
            if column.mostly(column.numeric):
                points += column.count(column.numeric & np.isnan(column.comma))
                commas += column.count(column.numeric & np.isnan(column.point))
            elif column.mostly(column.dated):
                dates += list(column.plain[~column.no_number])
            else:
                continue
            self._has_na |= (column.values == "NA").any()
        if self.decimal is None and (points or commas):
            self.decimal = "," if commas > points else "."
        self.dates.observe(dates)

    def _gaps(self, column: Text) -> Mask:
        """The missing cells among labels.

        NA is a label, such as North America, if two of three signs say so: the file has empty cells, it has
        no NA among its numbers, and the other labels are codes of two capitals.
        """
        others = column.plain[~column.no_label]
        signs = self._has_empty, not self._has_na, others.str.fullmatch("[A-Z]{2}").all()
        words = not (column.mostly(column.numeric) or others.str.lower().isin(_TRUTH).all())
        if words and sum(signs) >= 2:
            return column.no_label & (column.listed | ~column.matching("na$"))
        return column.no_label

    def _mark(self) -> str:
        """The decimal mark to go by, even if no cell has shown it yet."""
        return self.decimal or self._usual_decimal or "."

    def _by_mark(self, column: Text) -> Float[np.ndarray, " distinct"]:
        """The number that each cell spells with that mark, or NaN."""
        return column.comma if self._mark() == "," else column.point

    def _numbers(self, column: Text) -> pd.Series:
        """Reads a column of numbers, or refuses it if any cell is none or could be two."""
        differ = (column.point < column.comma) | (column.point > column.comma)
        if self.decimal is None and differ.any():
            # In a file of commas, 1,234 has thousands and 1.234 decimals. In others 1,234 is in doubt, and so
            # is 1.234 between semicolons or beside a number such as 987.
            if self._usual_decimal is None and self._delimiter != ",":
                points_too = self._delimiter == ";" or column.matching(r"-?\d\d\d$").any()
                doubtful = differ & (points_too | column.matching(".*,"))
                column.refuse(doubtful, "which may have decimals or thousands; give --decimal")
            self.decimal = self._mark()
        values = self._by_mark(column) if self.decimal else column.point
        other_mark = np.isnan(values) & column.numeric
        column.refuse(other_mark, "whose decimal mark is not the file's; mend it or give --decimal")
        column.stray(np.isnan(values), "number")
        signs = column.plain.str.extract(f"([{CURRENCY}])")[0]
        column.refuse(pd.factorize(signs)[0] > 0, "in a second currency; convert it")
        values = pd.Series(values).mask(column.no_number)
        return column.by_row(values if values.hasnans else whole(values).to_numpy())

    def _durations(self, column: Text) -> pd.Series:
        text = column.plain.where(column.matching(DURATION) & ~column.no_number)
        durations = pd.to_timedelta(text, errors="coerce")
        column.stray(durations.isna(), "duration")
        return column.by_row(durations)

    def infer(self, column: Text, discrete: bool) -> pd.Series:
        """Reads a column that is to be fitted: as numbers, times, durations, truth values or labels.

        One that is mostly numbers or times must be so throughout, and never falls back to labels.
        """
        if discrete:
            return infer_labels(column, self._gaps(column), self._note, exact=True)
        column.refuse(column.matching(SHEET_ERROR), f"which is a spreadsheet's error; {CURES}")
        if _holds_codes(column):
            self._note(f"column {column.name!r} was read as codes, since numbers would lose digits")
        elif column.mostly(column.numeric):
            if _may_count_days(column):
                cure = "if they are a spreadsheet's dates, format them so"
                self._note(f"column {column.name!r} was read as numbers; {cure}")
            return self._numbers(column)
        elif column.mostly(column.dated):
            return self.dates.read(column)
        elif column.mostly(column.matching(DURATION)):
            return self._durations(column)
        truth = column.plain.str.lower().map(_TRUTH)
        if (truth.notna() | column.no_label).all():
            return column.by_row(truth.astype("boolean"))
        return infer_labels(column, self._gaps(column), self._note, exact=False)

    def read_as(self, text: Text, column: Column) -> pd.Series:
        """Reads text as a model's column. If NA is none of its labels, only empty cells can make it one."""
        if isinstance(column, Discrete):
            gaps = self._gaps(text) if self._has_empty else text.no_label
            return known_labels(text, gaps, self._by_mark(text), column.levels, self._note)
        read = {"number": self._numbers, "duration": self._durations}.get(column.quantity, self.dates.read)
        return read(text)

    def _spell(self, text: str, example: str, number: bool) -> str:
        """A new cell as the file would have it, given an `example` from the same column."""
        if not number:
            return protect(text)
        text = f"{float(text) * 100:.12g}%" if example.endswith("%") else text.removesuffix(".0")
        if "." in text:
            self.decimal = self._mark()  # from here on, even if no cell has shown it
        return text.replace(".", self._mark())

    def fill(self, cells: pd.Series, read: pd.Series, filled: pd.Series) -> pd.Series:
        """A column's text with its gaps filled, so that it still reads as one kind.

        Args:
            cells: The text as it came.
            read: What it was read as. Only where that is missing does the text change.
            filled: Values for those rows, under the same index. A cell that it does not fill becomes empty.
        """
        gaps = read.isna()
        if not gaps.any():
            return cells
        new = filled[read.index[gaps]].dropna().infer_objects()
        example = next(iter(cells[~gaps]), "").strip()
        texts = [self._spell(text, example, new.dtype.kind in "iuf") for text in new.astype(str)]
        if read.dtype.kind == "M":
            texts = [self.dates.spell(text, example) for text in texts]
        # A value that the file has is written as it is there, such as TRUE; a label as the model has it.
        pairs = zip(read[~gaps], cells[~gaps], strict=True)
        known = {value: cell for value, cell in pairs if not isinstance(value, str)}
        cells = cells.mask(gaps, "")
        cells[new.index] = list(map(known.get, new, texts))
        return cells
