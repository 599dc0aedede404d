"""Reads the cells of a delimited text file, once it has found its encoding."""

import codecs
import gzip
import io
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import IO

from jdentree.cli.delimiters import GAPS, SPACES, guess_delimiter, split, trimmed
from jdentree.cli.grid import SNIFFED_ROWS, Grid, Row
from jdentree.cli.hints import Hints, Memory, Note

_SPACED = "spaces were taken to separate the columns, unless --delimiter names another character"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_EXPORT = "save its table as CSV or Parquet"
_ARCHIVE = rb"PK\x03\x04|BZh\d1AY&SY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|.{257}ustar[\0 ][0 ]"
_BINARY = rb"\x80[\x02-\x05]|\x93NUMPY|\x89HDF|SQLite format 3\0|%PDF-|RD[XA]\d\n|\$FL[23]|<stata_dta>"
_OTHER_FORMATS = {  # by how they start
    rb"\xd0\xcf\x11\xe0": "a workbook that is old or locked; save it as .xlsx or CSV",
    _ARCHIVE: "an archive; unpack it",
    _BINARY: f"in a binary format; {_EXPORT}",
    rb"ARROW1\0|FEA1.\0": f"an Arrow or Feather file; {_EXPORT}",
    rb'\s*(\[\s*)?\{\s*"[^"]*"\s*:': f"JSON; {_EXPORT}",
    rb"(?i)\s*<(!doctype|html|\?xml|table)[\s>]": f"a web page or XML; {_EXPORT}",
}


def _open(path: Path) -> gzip.GzipFile | IO[bytes]:
    with path.open("rb") as file:
        zipped = file.read(2) == b"\x1f\x8b"
    return gzip.open(path) if zipped else path.open("rb")


def _blocks(path: Path) -> Iterator[bytes]:
    with _open(path) as file:
        yield from iter(lambda: file.read(2**20), b"")


def _first_undecodable(path: Path) -> int:
    with io.TextIOWrapper(_open(path), "utf-8", "surrogateescape") as file:
        return next(number for number, line in enumerate(file, 1) if re.search("[\udc80-\udcff]", line))


def _encoding(path: Path, usual: str | None, note: Note) -> str:
    """`usual` is that of the table that a model was fitted on."""
    start = next(_blocks(path), b"")[:4096]
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    for signature, cause in _OTHER_FORMATS.items():
        if re.match(signature, start, re.DOTALL):
            raise ValueError(f"it is {cause}")
    if start.count(0) > len(start) / 8:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        for _ in codecs.iterdecode(_blocks(path), "utf-8"):
            pass
    except UnicodeDecodeError:
        if usual and usual != "cp1252" and not usual.startswith("utf"):
            note(f"the file is not UTF-8 and was read as {usual}, like the model's table")
            return usual
        # Western text has its accents one or two at a time; other scripts have runs of them.
        foreign = rb"[\x80-\xff]{3}|[\x00\x81\x8d\x8f\x90\x9d]|\xc3[\x80-\xbf]|[A-Za-z][\xa3\xb3\xb9][a-z]"
        if any(re.search(foreign, block) for block in _blocks(path)):
            raise ValueError(
                f"line {_first_undecodable(path)} is not UTF-8; "
                "mend it, or name the file's code page, as in --encoding cp1251"
            ) from None
        note("the file is not UTF-8 and was read as Windows-1252; --encoding names another code page")
        return "cp1252"
    return "utf-8"


class TextGrid(Grid):
    def __init__(self, path: Path, hints: Hints, memory: Memory, note: Note) -> None:
        self._path, self._encoding = path, hints.encoding or _encoding(path, memory.encoding, note)
        with self._text() as file:
            lines = list(islice(file, SNIFFED_ROWS + (hints.header_row or 0)))
        declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0].lstrip("\ufeff")) if lines else None
        self._skipped = max((hints.header_row or 1) - 1, bool(declared))
        lines = lines[self._skipped :]
        self._delimiter = hints.delimiter or (declared[1] if declared else guess_delimiter(lines))
        self._spaced = not hints.delimiter and self._delimiter in (SPACES, GAPS)
        if self._spaced:
            note(_SPACED)
        self.layout = Hints(encoding=self._encoding, delimiter=self._delimiter)
        try:
            self._take_header(list(self._split(lines)), hints.header_row, note)
        except ValueError as error:
            raise ValueError(f"{error}{f'; {_SPACED}' * self._spaced}") from None

    def _text(self) -> IO[str]:
        return io.TextIOWrapper(_open(self._path), self._encoding, newline="")

    def _split(self, lines: Iterable[str], width: int | None = None) -> Iterator[Row]:
        return split(map(trimmed, lines) if self._spaced else lines, self._delimiter, self._skipped, width)

    def _lines(self) -> Iterator[Row]:
        with self._text() as file:
            yield from self._split(islice(file, self._skipped, None), self.width)
