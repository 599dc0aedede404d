"""Reads the cells of one sheet of an .xlsx workbook, a row at a time."""

import datetime
import warnings
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import IO, TYPE_CHECKING

import pandas as pd

from jdentree.cli.grid import SNIFFED_ROWS, Grid, Row, filled
from jdentree.cli.hints import Hints, Memory, Note
from jdentree.cli.spellings import Stored, folded
from jdentree.runtime.messages import listed

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.cell import Cell
    from openpyxl.worksheet.worksheet import Worksheet

Cells = Iterator[tuple[int, Sequence["Cell"]]]  # each line, and its cells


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


def _spelled(value: object) -> str:
    if value is None or isinstance(value, bool):
        return "" if value is None else str(value).upper()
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

    def _lines(self) -> Iterator[Row]:
        results = self._results()
        for line, row in islice(_cells(self._book[self.layout.sheet]), self._skipped, None):
            if formulas := [i for i, cell in enumerate(row) if cell.data_type == "f"]:
                row = next(cells for number, cells in results if number == line)
                if lost := [row[i] for i in formulas if row[i].value is None and row[i].data_type == "n"]:
                    raise ValueError(
                        f"cell {lost[0].coordinate} has a formula that was never calculated; "
                        "open the workbook in a spreadsheet program and save it"
                    )
            yield line, self._padded([_spelled(cell.value) for cell in row])
