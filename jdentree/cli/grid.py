"""What text files and worksheets share: rows of cells, a header among the first, and perhaps totals last."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np
import pandas as pd

from jdentree.cli.hints import Hints, Note
from jdentree.cli.spellings import as_numbers, is_number, narrow, tidy

Row = tuple[int, list[str]]  # its line, and its cells

SNIFFED_ROWS = 200

_PART_CELLS = 2**19
_SUM_ERROR = 1e-3  # relative; a total may add up the cells as they were before rounding
_PADDING = " \t\xa0\x1a"  # the last one ends a file in DOS
_RULE = re.compile(r"[ :]*[-=]{3}[-=: ]*")  # a line of dashes below the header
_TOTAL = re.compile(
    r"(grand )?(totals?|totale|totaal|sum|summe|somme|suma|gesamt|razem|итого|合計|合计|总计):?", re.I
)


def part_rows(width: int) -> int:
    """How many rows of so many columns to read at once."""
    return max(_PART_CELLS // max(width, 1), 4096)


def filled(row: list[str]) -> int:
    """How many of a row's cells are not blank."""
    return sum(bool(cell.strip()) for cell in row)


def usual_width(rows: list[list[str]]) -> int:
    """The commonest number of cells; the largest, if several are as common."""
    widths = Counter(map(len, rows))
    return max(sorted(widths, reverse=True), key=widths.__getitem__)


def _is_data(row: list[str], below: list[str]) -> bool:
    """Whether a row has numbers wherever the next one has, but for a run like 0, 1, 2 or years as names."""
    cells = [
        cell.strip() for cell, under in zip(row, below, strict=False) if cell.strip() and is_number(under)
    ]
    run = all(map(str.isdecimal, cells)) and all(np.diff(list(map(int, cells))) == 1)
    return all(map(is_number, cells)) and not run


def _is_title(row: list[str], below: list[str]) -> bool:
    """Whether a row ends in empty cells where the next one, which has no numbers, goes on."""
    return filled(below) == len(row) and not row[-1].strip() and not any(map(is_number, below))


def _has_row_names(names: list[str], *body: list[str]) -> bool:
    """Whether each row starts with a name of its own, for which the header has no cell, as R writes."""
    if len(body) < 2 or set(map(len, body)) != {filled(names) + 1} or len(names) < 2:
        return False
    keyed = len({row[0] for row in body if row[-1].strip()}) == len(body)
    first, second = body[0][1:], body[1][1:]
    return keyed and _is_data(first, second) and not _is_data(names, first)


def _find_header(rows: list[list[str]]) -> int:
    """The place of the first row that is nearly as full as the fullest, which a title is not."""
    width = min(max(map(filled, rows)), usual_width(rows))
    for place, (row, below) in enumerate(zip(rows, [*rows[1:], []], strict=True)):
        is_full = len(row) >= width and filled(row) > width / 2
        if is_full and not _is_title(row, below):
            above = rows[place - 1]
            if place and len(above) == width and all(above[-filled(above) :]):
                return place - 1  # names that follow unnamed index columns
            if not _is_data(row, below):
                return place
            break
    raise ValueError(
        "its first full row holds numbers, not names; "
        "give --header-row N for the line with the names, or --header-row 0 if there is none"
    )


class Grid:
    """The records among a file's rows, as text.

    Args:
        rows: Reads the file afresh, from the header's row if `layout` names one.
        layout: The encoding and delimiter, or the sheet, as they were given or found.
        note: Is told of the rows that are no records.
    """

    def __init__(self, rows: Callable[[], Iterator[Row]], layout: Hints, note: Note) -> None:
        self._rows, self.layout = rows, layout
        self.totals: list[str] = []  # the last row if it holds totals, once all parts have been read
        sniffed = dict(islice(((line, row) for line, row in rows() if filled(row)), SNIFFED_ROWS))
        if not sniffed:
            raise ValueError("it holds no table")
        lines, first = list(sniffed), list(sniffed.values())
        if layout.header_row == 0:
            self.header: list[str] = []
            self.width, self._header_line = len(first[0]), 0
            return
        # Between commas, a cell too many may as well be a number's decimals.
        if layout.delimiter != "," and _has_row_names(*first):
            first[0].insert(0, "")
            note("the header is one name short, so the first cell of each row was taken for the row's name")
        place = 0 if layout.header_row else _find_header(first)
        self.header, self._header_line = first[place], lines[place]
        self.width = len(self.header)
        if place:
            note(f"line {self._header_line} was taken for the header; --header-row names another")
        for line in lines[place + 1 : place + 2]:
            if filled(sniffed[line]) > 1 and _RULE.fullmatch("".join(sniffed[line])):
                self._header_line = line

    def _body(self) -> Iterator[Row]:
        """The rows below the header; a blank one has no cells. Only a lone column's may be an empty line."""
        width = self.width
        for line, row in self._rows():
            if line <= self._header_line:
                continue
            is_quoted_blank = row == [""] and not self.layout.sheet  # an empty line has no cell at all
            if not "".join(row).strip(_PADDING) and not is_quoted_blank:
                if len(row) > 1 or width == 1:
                    yield line, []
            elif len(row) == width:
                yield line, row
            elif self.header and not filled(row[width:] + self.header[len(row) :]):
                yield line, (row + [""] * width)[:width]
            else:
                raise ValueError(
                    f"line {line} has {len(row)} cells and the header has {width}; "
                    "mend or delete it, or give --delimiter or --header-row"
                )

    def _is_totals(self, line: int, row: list[str]) -> bool:
        """Whether the last row is called a total, and one of its numbers is the sum of those above."""
        if not any(_TOTAL.fullmatch(narrow(tidy(cell))) for cell in row):
            return False
        claimed = as_numbers(row)
        found = sum(
            np.nan_to_num(as_numbers(cells)) for above, cells in self._body() if cells and above < line
        )
        return bool((np.abs(found - claimed) < _SUM_ERROR * np.abs(claimed)).any())

    def _records(self, note: Note) -> Iterator[Row]:
        """The rows of the body without any totals, and without the blank ones that end a spreadsheet."""
        held: list[Row] = []  # the latest row that is not blank, with the blank ones before it
        blank: list[Row] = []  # those after it
        for line, row in self._body():
            blank.append((line, row or [""] * self.width))
            if row:
                yield from held
                held, blank = blank, []
        if held and self._is_totals(*held[-1]):
            line, self.totals = held[-1]
            note(f"line {line} holds the totals of the rows above it, and is no record")
        else:
            yield from held
        if not held:  # a form that is to be filled in
            yield from blank
        elif blank:
            note(f"the last {len(blank)} rows have every cell empty, and were skipped")

    def parts(self, rows: int | None, note: Note) -> Iterator[pd.DataFrame]:
        """The records, `rows` at a time, indexed by line and with columns numbered from zero."""
        records = self._records(note)
        while part := dict(islice(records, rows)):
            yield pd.DataFrame(list(part.values()), list(part), dtype=object)
