"""What text files and worksheets share: rows of cells, a header among the first, and perhaps totals last."""

import math
import re
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator
from itertools import islice

import numpy as np
import pandas as pd

from jdentree.cli.cells import Text
from jdentree.cli.hints import Hints, Note
from jdentree.cli.spellings import is_number, narrow, tidy

Row = tuple[int, list[str]]  # its line, and its cells

SNIFFED_ROWS = 200

_PART_CELLS = 2**19
_DIGITS = re.compile(r"[-+]?[\d.,]*\d([eE][-+]?\d+)?")
_RULE = re.compile(r"(:?-{3,}:?|={3,})?")
_TOTAL = re.compile(
    r"(grand )?(totals?|totale|totaal|sum|summe|somme|suma|gesamt|razem|итого|合計|合计|总计):?", re.I
)


def part_rows(width: int) -> int:
    return max(_PART_CELLS // max(width, 1), 4096)


def filled(row: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def usual_width(rows: list[list[str]]) -> int:
    """The commonest number of cells; the largest, if several are as common."""
    widths = Counter(len(row) for row in rows if filled(row))
    return max(widths, key=lambda width: (widths[width], width), default=0)


def has_digits_only(cell: str) -> bool:
    return bool(_DIGITS.fullmatch(narrow(cell.strip())))


def _is_data(row: list[str], below: list[str]) -> bool:
    """Numbers wherever the next row has them, except a run like 0, 1, 2 or years, which may be names."""
    pairs = zip(row, below, strict=False)
    cells = [cell.strip() for cell, under in pairs if cell.strip() and has_digits_only(under)]
    run = all(map(str.isdecimal, cells)) and all(int(c) == int(cells[0]) + i for i, c in enumerate(cells))
    return all(map(has_digits_only, cells)) and not run


def _is_title(row: list[str], below: list[str]) -> bool:
    """It ends in empty cells where the next row, which has no numbers, goes on."""
    longer = len(below) == len(row) and not row[-1].strip() and filled(below) == len(below)
    return longer and not any(map(has_digits_only, below))


def _has_row_names(rows: list[list[str]]) -> bool:
    """As R writes a table: each row starts with a name of its own, for which the header has no cell."""
    names, *body = rows
    if len(body) < 2 or filled(names) != len(names) or {len(row) for row in body} != {len(names) + 1}:
        return False
    keyed = len({row[0] for row in body}) == len(body) and all(row[-1].strip() for row in body)
    first, second = body[0][1:], body[1][1:]
    return keyed and len(names) > 1 and _is_data(first, second) and not _is_data(names, first)


def _find_header(rows: list[list[str]]) -> int:
    """The first row that is nearly as full as the fullest, which a title is not."""
    width = min(max(map(filled, rows)), usual_width(rows))
    pairs = list(zip(rows, [*rows[1:], []], strict=True))
    full = (
        len(row) >= width and filled(row) > width / 2 and not _is_title(row, below) for row, below in pairs
    )
    place = next(i for i, found in enumerate(full) if found)
    above = rows[place - 1]
    if place and len(above) == width and all(cell.strip() for cell in above[-filled(above) :]):
        return place - 1  # names that follow unnamed index columns
    if _is_data(*pairs[place]):
        raise ValueError(
            "its first full row holds numbers, not names; "
            "give --header-row N for the line with the names, or --header-row 0 if there is none"
        )
    return place


def _in_parts(rows: Iterator[Row], size: int | None) -> Iterator[pd.DataFrame]:
    while part := dict(islice(rows, size)):
        yield pd.DataFrame(list(part.values()), list(part), dtype=object)


class Grid(ABC):
    layout: Hints  # the encoding and delimiter, or the sheet, as they were given or found
    header: list[str]  # as the file has it; empty if there is none
    width: int
    blank = 0  # how many empty rows have been skipped
    totals: Row | None = None  # known once all parts have been read

    _skipped = 0  # the lines up to and with the header

    @abstractmethod
    def _lines(self) -> Iterator[Row]:
        """The rows after `_skipped`, of any length."""

    def _take_header(self, first: list[Row], header_row: int | None, note: Note) -> None:
        rows = [(line, row) for line, row in first if filled(row)]
        if not rows:
            raise ValueError("it holds no table")
        if header_row == 0:
            self.header, self.width = [], len(rows[0][1])
            return
        # Between commas, a cell too many may as well be a number's decimals.
        if self.layout.delimiter != "," and _has_row_names([row for _, row in rows]):
            rows[0] = rows[0][0], ["", *rows[0][1]]
            note("the header is one name short, so the first cell of each row was taken for the row's name")
        place = 0 if header_row else _find_header([row for _, row in rows])
        self._skipped, self.header = rows[place]
        self.width = len(self.header)
        if place:
            note(f"line {self._skipped} was taken for the header; --header-row names another")
        for line, row in rows[place + 1 : place + 2]:
            if filled(row) > 1 and all(_RULE.fullmatch(cell.strip()) for cell in row):
                self._skipped = line
                note(f"line {line} underlines the header, and is no record")

    def _rows(self) -> Iterator[Row]:
        width, blank, pending = self.width, 0, 0
        for line, row in self._lines():
            if not "".join(row).strip(" \t\xa0\x1a") and not (width == 1 and row == [""]):
                pending += len(row) > 1 or width == 1
                continue
            if filled(row[width:]) or (filled(self.header[len(row) :]) if self.header else len(row) < width):
                flags = "--header-row" if self.layout.sheet else "--delimiter or --header-row"
                raise ValueError(
                    f"line {line} has {len(row)} cells and the header has {width}; "
                    f"mend or delete it, or give {flags}"
                )
            blank, pending = blank + pending, 0
            yield line, row if len(row) == width else (row + [""] * width)[:width]
        self.blank = blank

    def _is_totals(self, row: list[str], above: int) -> bool:
        """Whether the last row is called a total, and one of its numbers is the sum of those above."""
        if above < 2 or not any(_TOTAL.fullmatch(narrow(tidy(cell))) for cell in row):
            return False

        def sums(cells: pd.Series) -> list[float]:
            text = Text(cells, "", None)
            return [np.nansum(numbers * text.counts) for numbers in text.numbers.values()]

        claimed = {i: sums(pd.Series([cell], dtype=object)) for i, cell in enumerate(row) if is_number(cell)}
        found = np.zeros((len(claimed), 2))
        for part in _in_parts(islice(self._rows(), above), part_rows(self.width)):  # a second, rare pass
            found += np.reshape([sums(part[i]) for i in claimed], found.shape)
        pairs = zip(np.ravel(list(claimed.values())), found.ravel(), strict=True)
        return any(total != 0 and math.isclose(total, real, rel_tol=1e-3) for total, real in pairs)

    def _records(self) -> Iterator[Row]:
        rows, above = self._rows(), 0
        if (last := next(rows, None)) is None:
            return
        for row in rows:
            yield last
            last, above = row, above + 1
        if self._is_totals(last[1], above):
            self.totals = last
        else:
            yield last

    def parts(self, rows: int | None) -> Iterator[pd.DataFrame]:
        """The cells but for totals, `rows` at a time, indexed by line and with columns numbered from zero."""
        return _in_parts(self._records(), rows)
