"""Finds the encoding, the delimiter and the header of a delimited text file, and reads its cells as text."""

import codecs
import csv
import gzip
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import IO, Any

import pandas as pd

Note = Callable[[str], None]

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DELIMITERS = "\t;,|"  # ties go to the first, since commas also occur inside numbers
_SNIFFED_ROWS = 200
_LONGEST_CELL = 2**28
_NUMBER = re.compile(r"[-+]?[\d.,]*\d([eE][-+]?\d+)?")


@dataclass(frozen=True)
class Hints:
    """What the user has said about a file; None leaves a choice to the reader."""

    encoding: str | None = None
    delimiter: str | None = None
    header_row: int | None = None
    decimal: str | None = None
    date_order: str | None = None
    missing: tuple[str, ...] | None = None


def tidy(text: str) -> str:
    return unicodedata.normalize("NFC", text.strip().strip("\ufeff\u200b"))


def _open(path: Path) -> Any:
    with path.open("rb") as file:
        zipped = file.read(2) == b"\x1f\x8b"
    return gzip.open(path) if zipped else path.open("rb")


def _blocks(path: Path) -> Iterator[bytes]:
    with _open(path) as file:
        yield from iter(lambda: file.read(2**20), b"")


def _encoding(path: Path, note: Note) -> str:
    start = next(_blocks(path), b"")[:4096]
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError("it is a workbook or an archive; export the table as CSV or Parquet")
    if start.count(0) > len(start) / 8:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        for _ in codecs.iterdecode(_blocks(path), "utf-8"):
            pass
    except UnicodeDecodeError:
        # Western text has its accents one or two at a time; other scripts have runs of them.
        foreign = rb"[\x80-\xff]{3}|[\x00\x81\x8d\x8f\x90\x9d]|\xc3[\x80-\xbf]|[A-Za-z][\xa3\xb3\xb9][a-z]"
        if any(re.search(foreign, block) for block in _blocks(path)):
            raise ValueError("it is not UTF-8; name its code page, as in --encoding cp1251") from None
        note("the file is not UTF-8 and was read as Windows-1252; --encoding names another code page")
        return "cp1252"
    return "utf-8"


def _filled(row: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def _usual_width(rows: list[list[str]]) -> tuple[int, int]:
    """How many rows have the commonest number of cells, and that number."""
    widths = Counter(len(row) for row in rows if _filled(row))
    return max(((count, width) for width, count in widths.items()), default=(0, 0))


def _is_data(row: list[str], below: list[str]) -> bool:
    """Numbers wherever the next row has them, except a run like 0, 1, 2 or years, which may be names."""
    pairs = zip(row, below, strict=False)
    cells = [cell.strip() for cell, under in pairs if cell.strip() and _NUMBER.fullmatch(under.strip())]
    run = all(map(str.isdecimal, cells)) and all(int(c) == int(cells[0]) + i for i, c in enumerate(cells))
    return all(map(_NUMBER.fullmatch, cells)) and not run


def _is_title(row: list[str], below: list[str]) -> bool:
    """It ends in empty cells where the next row, which has no numbers, goes on."""
    longer = len(below) == len(row) and not row[-1].strip() and _filled(below) == len(below)
    return longer and not any(_NUMBER.fullmatch(cell.strip()) for cell in below)


class TextTable:
    def __init__(self, path: Path, hints: Hints, note: Note) -> None:
        self._path, self._note = path, note
        csv.field_size_limit(_LONGEST_CELL)
        self._encoding = hints.encoding or _encoding(path, note)
        with self._text() as file:
            lines = list(islice(file, _SNIFFED_ROWS + (hints.header_row or 0)))
        declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0].lstrip("\ufeff")) if lines else None
        self._skipped = max((hints.header_row or 1) - 1, bool(declared))
        lines = lines[self._skipped :]
        self.delimiter = hints.delimiter or (declared[1] if declared else self._guess_delimiter(lines))
        reader = self._reader(lines)
        rows = [(reader.line_num, row) for row in reader if _filled(row)]
        if not rows:
            raise ValueError("it holds no table")
        if hints.header_row == 0:
            self.names = [f"column {i + 1}" for i in range(len(rows[0][1]))]
            return
        place = 0 if hints.header_row else self._find_header([row for _, row in rows])
        self._skipped += rows[place][0]
        self.names = [tidy(name) for name in rows[place][1]]
        if place:
            note(f"line {self._skipped} was taken for the header; --header-row names another")

    def _text(self) -> IO[str]:
        return io.TextIOWrapper(_open(self._path), self._encoding, newline="")

    def _reader(self, lines: Any, delimiter: str | None = None, strict: bool = False) -> Any:
        return csv.reader(lines, delimiter=delimiter or self.delimiter, skipinitialspace=True, strict=strict)

    def _guess_delimiter(self, lines: list[str]) -> str:
        """The one that cuts most rows, a header among them, into equally many cells."""

        def merit(delimiter: str) -> float:
            rows = [row for row in self._reader(lines, delimiter) if _filled(row)]
            count, width = _usual_width(rows)
            if width < 2:
                return 0
            first = next(row for row in rows if len(row) == width)
            return count * (first is rows[0] or not all(map(_NUMBER.fullmatch, first)))

        best = max(_DELIMITERS, key=merit)
        return best if merit(best) else "\t"

    def _find_header(self, rows: list[list[str]]) -> int:
        """The first row that is nearly as full as the fullest, which a title is not."""
        fullest = max(map(_filled, rows))
        width = min(fullest, _usual_width(rows)[1])
        pairs = list(zip(rows, [*rows[1:], []], strict=True))
        full = (
            len(row) >= width and _filled(row) > width / 2 and not _is_title(row, below)
            for row, below in pairs
        )
        place = next(i for i, found in enumerate(full) if found)
        above = rows[place - 1]
        if place and len(above) == width and all(cell.strip() for cell in above[-_filled(above) :]):
            return place - 1  # names that follow unnamed index columns
        if _is_data(*pairs[place]):
            raise ValueError(
                "its first full row holds numbers, not names; "
                "give --header-row N for the line with the names, or --header-row 0 if there is none"
            )
        return place

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        width, blank, pending = len(self.names), 0, 0
        with self._text() as file:
            padding = re.compile(
                rf'(?<=[^"\s{re.escape(self.delimiter)}]") +(?={re.escape(self.delimiter)}|\r?$)'
            )
            lines = (
                padding.sub("", text) if '" ' in text else text for text in islice(file, self._skipped, None)
            )
            reader = self._reader(lines, strict=True)
            try:
                for row in reader:
                    line = self._skipped + reader.line_num
                    if not "".join(row).strip(" \t\xa0\x1a") and not (width == 1 and row == [""]):
                        pending += len(row) > 1 or width == 1
                        continue
                    if _filled(row[width:]) or _filled(self.names[len(row) :]):
                        raise ValueError(
                            f"line {line} has {len(row)} cells and the header has {width}; "
                            "mend or delete it, or give --delimiter or --header-row"
                        )
                    blank, pending = blank + pending, 0
                    yield line, row if len(row) == width else (row + [""] * width)[:width]
            except csv.Error as error:
                line = self._skipped + reader.line_num
                raise ValueError(f"line {line} is not valid CSV ({error}); check its quotes") from None
        if blank:
            self._note(f"{blank} rows with every cell empty were skipped")

    def parts(self, rows: int | None) -> Iterator[pd.DataFrame]:
        """The cells, `rows` at a time, indexed by their line and with columns numbered from zero."""
        found = self._rows()
        while part := dict(islice(found, rows)):
            yield pd.DataFrame(list(part.values()), list(part), dtype=object)
