"""Opens one sheet of an .xlsx workbook as rows of text.

It calls openpyxl itself, since `pandas.read_excel` reads errors and formulas without a result as blanks.
"""

import datetime
import re
import warnings
import zipfile
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial
from itertools import islice
from typing import IO

import pandas as pd

from jdentree.cli.grid import SNIFFED_ROWS, Grid, Row
from jdentree.cli.hints import Hints, Memory, Note
from jdentree.cli.spellings import Stored, Uncalculated, folded
from jdentree.runtime.messages import listed

try:
    from openpyxl import Workbook, load_workbook
    from openpyxl.cell import Cell
    from openpyxl.utils.datetime import from_excel
    from openpyxl.utils.escape import unescape
    from openpyxl.worksheet.worksheet import Worksheet
except ImportError:
    raise ImportError("reading a workbook needs openpyxl: pip install openpyxl") from None

# ECMA-376, 18.8.30: the built-in formats of Chinese, Japanese, Korean and Thai dates, which openpyxl lacks.
_LOCAL_DATES = {*range(27, 37), *range(50, 59), *range(71, 82)}
# A program that cannot calculate stores zeros, and asks for a calculation when the file is opened.
_STALE = re.compile(rb"""fullCalcOnLoad\s*=\s*["'](1|true)""")
_ZEROS = "", "0", "FALSE", "00:00:00", "0 days 00:00:00"
_CURE = "save it as an ordinary .xlsx workbook or as CSV, or unpack it if it is an archive"


@contextmanager
def _parsing() -> Iterator[None]:
    """Turns any error into one that says what to do, since a damaged workbook can raise nearly anything."""
    try:
        yield
    except Exception as error:
        raise ValueError(f"it is not an .xlsx workbook that can be read ({error!r}); {_CURE}") from None


def _spelled(cell: Cell) -> str:
    """A cell's value as the text that a CSV file would have."""
    value = cell.value
    if type(value) in (int, float):
        if cell.style_array.numFmtId not in _LOCAL_DATES:
            # A code keeps the leading zeros that its format shows.
            digits = len(cell.number_format) if re.fullmatch("00+", cell.number_format) else 0
            return Stored(repr(value).removesuffix(".0").zfill(digits))
        value = from_excel(value, cell.parent.parent.epoch)
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, datetime.timedelta):
        return str(pd.Timedelta(value))
    if isinstance(value, bool):
        return str(value).upper()
    return "" if value is None else unescape(str(value))


def _cells(sheet: Worksheet) -> Iterator[Sequence[Cell]]:
    sheet.reset_dimensions()  # some programs declare too few rows
    return sheet.iter_rows()


def _named_sheet(book: Workbook, wanted: str) -> str:
    """The title of the sheet that --sheet names or numbers."""
    names = [sheet.title for sheet in book.worksheets]
    numbered = [name for i, name in enumerate(names, 1) if str(i) == wanted]
    if found := [name for name in names if folded(name) == folded(wanted)] or numbered:
        return wanted if wanted in found else found[0]
    raise ValueError(f"there is no sheet {wanted!r}; the sheets are {listed(names, 30)}")


def _likeliest_sheet(book: Workbook, expected: Sequence[Hashable], usual: str | None, note: Note) -> str:
    """The title of the sheet with most of the `expected` names, then the `usual` one, then the fullest."""
    names, scores = set(map(folded, expected)), {}
    with _parsing():
        for sheet in book.worksheets:
            rows = islice(_cells(sheet), SNIFFED_ROWS)
            cells = [folded(cell.value) for row in rows for cell in row if cell.value is not None]
            if cells and (sheet.sheet_state == "visible" or sheet.title == usual):
                scores[sheet.title] = len(names.intersection(cells)), sheet.title == usual, len(cells)
    if not scores:
        raise ValueError(f"it holds no table, or is a Strict Open XML workbook; {_CURE}")
    chosen = max(scores, key=scores.__getitem__)
    if len(scores) > 1:
        note(f"the sheet {chosen!r} was read; --sheet names another of {listed(scores, 30)}")
    return chosen


def open_sheet(
    file: IO[bytes], hints: Hints, memory: Memory, expected: Sequence[Hashable], note: Note
) -> Grid:
    """The sheet that `hints` name, or else the likeliest to have the `expected` columns."""
    warnings.filterwarnings("ignore", module="openpyxl")  # of styles and extensions that it would not keep
    with _parsing():
        book = load_workbook(file, read_only=True, keep_links=False)
        archive = zipfile.ZipFile(file)
        stale = any(_STALE.search(archive.read(part)) for part in archive.namelist() if "workbook" in part)
    if hints.sheet:
        name = _named_sheet(book, hints.sheet)
    else:
        name = _likeliest_sheet(book, expected, memory.sheet, note)

    def results() -> Iterator[tuple[int, Sequence[Cell]]]:
        """A second reading, with results for formulas, which starts only if the sheet has a formula."""
        yield from enumerate(_cells(load_workbook(file, read_only=True, data_only=True)[name]), 1)

    @cache
    def calculated() -> set[int]:
        """The columns in which some formula has a result other than zero."""
        return {
            cell.column
            for row, (_, values) in zip(_cells(book[name]), results(), strict=True)
            for cell, value in zip(row, values, strict=True)
            if cell.data_type == "f" and _spelled(value) not in _ZEROS
        }

    def result(cell: Cell, value: Cell) -> str:
        """A cell as text, where `value` is the same cell in the second reading."""
        lacking = value.value is None and value.data_type == "n"
        if cell.data_type == "f" and (lacking or (stale and cell.column not in calculated())):
            return Uncalculated(cell.coordinate)
        return _spelled(value)

    def rows(width: int = 0) -> Iterator[Row]:
        """Empty cells at a row's end are added or dropped, to make it `width` long."""
        following = results()
        with _parsing():
            for line, row in islice(enumerate(_cells(book[name]), 1), (hints.header_row or 1) - 1, None):
                if any(cell.data_type == "f" for cell in row):
                    values = next(values for number, values in following if number == line)
                    cells = list(map(result, row, values))
                else:
                    cells = list(map(_spelled, row))
                while cells and not cells[-1]:
                    cells.pop()
                yield line, cells + [""] * (width - len(cells))

    width = max((len(row) for _, row in islice(rows(), SNIFFED_ROWS)), default=0)
    return Grid(partial(rows, width), Hints(header_row=hints.header_row, sheet=name), note)
