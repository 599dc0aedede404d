"""Reads the cells of one sheet of an .xlsx workbook, a row at a time."""

import datetime
import re
import warnings
import zipfile
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from itertools import islice
from typing import IO, TYPE_CHECKING

import pandas as pd

from jdentree.cli.grid import SNIFFED_ROWS, Grid, Row, filled
from jdentree.cli.hints import Hints, Memory, Note
from jdentree.cli.spellings import Stored, Uncalculated, folded
from jdentree.runtime.messages import listed

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.cell import Cell
    from openpyxl.worksheet.worksheet import Worksheet

Cells = Iterator[tuple[int, Sequence["Cell"]]]  # each line, and its cells
Value = str | float | datetime.date | datetime.time | datetime.timedelta | None

# ECMA-376, 18.8.30: the built-in formats of Chinese, Japanese, Korean and Thai dates and times.
_LOCAL_DATES = {*range(27, 37), *range(50, 59), *range(71, 82)}
_THAI_DURATION = 79
_WORKBOOK = re.compile(r"workbook\w*\.xml$", re.I)
_PADDED = re.compile("00+")
_ESCAPE = re.compile("_x(00[01][0-9A-Fa-f]|005[Ff])_")  # of a control character or an underscore
_PLACEHOLDERS = None, 0, datetime.time(), datetime.timedelta()  # nothing, or zero in some format
_STALE = re.compile(rb"""fullCalcOnLoad\s*=\s*["'](1|true)""")


@contextmanager
def _parsing() -> Iterator[None]:
    """A damaged workbook can raise nearly anything in openpyxl."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(
            f"it is not an .xlsx workbook that can be read ({error}); save it again as .xlsx or CSV"
        ) from None


def _workbook_xml(file: IO[bytes]) -> bytes:
    """For what openpyxl does not tell."""
    with _parsing(), zipfile.ZipFile(file) as archive:
        return b"".join(archive.read(name) for name in archive.namelist() if _WORKBOOK.search(name))


def _load(file: IO[bytes], results: bool) -> "Workbook":
    """With each formula's last result, or else with the formula."""
    try:
        import openpyxl
    except ImportError:
        raise ImportError("reading a workbook needs openpyxl: pip install openpyxl") from None
    warnings.filterwarnings("ignore", module="openpyxl")  # of styles and extensions that it would not keep
    with _parsing():
        return openpyxl.load_workbook(file, read_only=True, data_only=results, keep_links=False)


def _cells(sheet: "Worksheet") -> Cells:
    sheet.reset_dimensions()  # some programs declare too few rows
    with _parsing():
        yield from enumerate(sheet.iter_rows(), 1)


def _number(cell: "Cell") -> Value:
    """Where its format makes more of a number than openpyxl does: a date, or a code with leading zeros."""
    from openpyxl.utils.datetime import from_excel

    if (style := cell.style_array.numFmtId) in _LOCAL_DATES:
        try:
            return from_excel(cell.value, cell.parent.parent.epoch, timedelta=style == _THAI_DURATION)
        except (OverflowError, ValueError):
            return "#VALUE!"
    if style and isinstance(cell.value, int) and _PADDED.fullmatch(cell.number_format):
        return Stored(str(cell.value).zfill(len(cell.number_format)))
    return cell.value


def _spelled(cell: "Cell") -> str:
    value = _number(cell) if type(cell.value) in (int, float) and cell.has_style else cell.value
    if value is None or isinstance(value, bool):
        return "" if value is None else str(value).upper()
    if isinstance(value, str):
        return _ESCAPE.sub(lambda found: chr(int(found[1], 16)), value) if "_x" in value else value
    if isinstance(value, int | float):
        return Stored(repr(value).removesuffix(".0"))
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return str(pd.Timedelta(value) if isinstance(value, datetime.timedelta) else value)


def _named_sheet(book: "Workbook", wanted: str) -> str:
    names = [sheet.title for sheet in book.worksheets]
    numbered = [name for i, name in enumerate(names, 1) if str(i) == wanted]
    if found := [name for name in names if folded(name) == folded(wanted)] or numbered:
        return wanted if wanted in found else found[0]
    raise ValueError(f"there is no sheet {wanted!r}; the sheets are {listed(names, 30)}")


def _likeliest_sheet(book: "Workbook", expected: Sequence[Hashable], usual: str | None, note: Note) -> str:
    """The one with most of the `expected` names, then the `usual` one, then the fullest."""
    names, scores = set(map(folded, expected)), {}
    for sheet in book.worksheets:
        if sheet.sheet_state == "visible" or sheet.title == usual:
            rows = ([cell.value for cell in row if cell.value is not None] for _, row in _cells(sheet))
            if cells := [folded(cell) for row in islice(filter(None, rows), SNIFFED_ROWS) for cell in row]:
                scores[sheet.title] = len(names.intersection(cells)), sheet.title == usual, len(cells)
    if not scores:
        raise ValueError("it holds no table")
    chosen = max(scores, key=scores.__getitem__)
    if len(scores) > 1:
        note(f"the sheet {chosen!r} was read; --sheet names another of {listed(scores, 30)}")
    return chosen


class SheetGrid(Grid):
    def __init__(
        self, file: IO[bytes], hints: Hints, memory: Memory, expected: Sequence[Hashable], note: Note
    ) -> None:
        xml = _workbook_xml(file)
        if not xml:
            raise ValueError(
                "it is a zip archive, or a workbook of another kind; unpack it, or save it as .xlsx"
            )
        if b"purl.oclc.org/ooxml/spreadsheetml" in xml:
            raise ValueError(
                "it is a Strict Open XML workbook; save it as an ordinary Excel workbook, or as CSV"
            )
        # A program that cannot calculate stores zeros, and asks for a calculation when the file is opened.
        self._stale = bool(_STALE.search(xml))
        self._file, self._book = file, _load(file, results=False)
        if hints.sheet is None:
            self.layout = Hints(sheet=_likeliest_sheet(self._book, expected, memory.sheet, note))
        else:
            self.layout = Hints(sheet=_named_sheet(self._book, hints.sheet))
        self._skipped, self.width = (hints.header_row or 1) - 1, 0
        first: list[Row] = list(islice((row for row in self._lines() if filled(row[1])), SNIFFED_ROWS))
        self.width = max((len(row) for _, row in first), default=0)
        self._take_header([(line, self._padded(row)) for line, row in first], hints.header_row, note)

    def _padded(self, row: list[str]) -> list[str]:
        while row and not row[-1]:
            row.pop()
        return row + [""] * (self.width - len(row)) if row or self.width > 1 else row

    def _results(self) -> Cells:
        """A second reading, which starts only if the sheet has a formula."""
        yield from _cells(_load(self._file, results=True)[self.layout.sheet])

    def _with_results(self) -> Iterator[tuple[int, Sequence["Cell"], list[int]]]:
        """Each line, its cells, and the places of those that are the results of formulas."""
        results = self._results()
        for line, row in islice(_cells(self._book[self.layout.sheet]), self._skipped, None):
            if formulas := [i for i, cell in enumerate(row) if cell.data_type == "f"]:
                row = next(cells for number, cells in results if number == line)
            yield line, row, formulas

    @cached_property
    def _calculated(self) -> set[int]:
        """The columns in which some formula has a result that is no placeholder."""
        rows = self._with_results()
        return {i for _, row, formulas in rows for i in formulas if row[i].value not in _PLACEHOLDERS}

    def _is_uncalculated(self, result: "Cell", place: int) -> bool:
        if result.value is None and result.data_type == "n":
            return True
        return self._stale and result.value in _PLACEHOLDERS and place not in self._calculated

    def _lines(self) -> Iterator[Row]:
        for line, row, formulas in self._with_results():
            try:
                cells = list(map(_spelled, row))
            except IndexError:
                raise ValueError(f"line {line} has a style that the workbook lacks; save it again") from None
            for i in formulas:
                if self._is_uncalculated(row[i], i):
                    cells[i] = Uncalculated(row[i].coordinate)
            yield line, self._padded(cells)
