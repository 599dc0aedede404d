"""Opens a delimited text file, gzipped or not, in whatever encoding."""

import gzip
import re
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from pathlib import Path

from jdentree.cli.delimiters import guess_delimiter, split
from jdentree.cli.grid import SNIFFED_ROWS, Grid
from jdentree.cli.hints import Hints, Memory, Note

_BLOCK_BYTES = 2**20
_UNICODE = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
_WESTERN = "cp1252"
# Western text has its accents one or two at a time. Other scripts, and damaged UTF-8, have runs of them.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{3}|\xc3[\x80-\xbf]|[A-Za-z][\xa3\xb3\xb9][a-z]")
_MARKUP = re.compile(r'\s*((\[\s*)?\{\s*"[^"]*"\s*:|<(!doctype|html|\?xml|table)[\s>])', re.IGNORECASE)
_CURE = "unpack it, or save its table as CSV or Parquet"


def _encoding(blocks: Iterator[bytes], usual: str | None, note: Note) -> str:
    """Unicode, or else the `usual` code page of a model's table, or else Windows-1252.

    A table has too little prose to tell code pages apart, so chardet is offered only one.
    """
    telling = next((block for block in blocks if not block.isascii() or b"\0" in block), None)
    if telling is None:
        return "utf-8"
    import chardet

    page = usual if usual and not usual.startswith("utf") else _WESTERN
    found = chardet.detect(
        telling,
        max_bytes=_BLOCK_BYTES,
        include_encodings=[*_UNICODE, page],
        no_match_encoding=page,
        compat_names=False,
    )
    if not (encoding := found["encoding"]):
        raise ValueError(f"it is not text but {found['mime_type']}; {_CURE}")
    if encoding == _WESTERN and (odd := _NOT_WESTERN.search(telling)):
        raise UnicodeError(f"it has {odd[0]!r}, and is neither UTF-8 nor Western text")
    if encoding not in _UNICODE:
        note(f"the file is not UTF-8 and was read as {encoding}; --encoding names another code page")
    return encoding


def open_text(path: Path, zipped: bool, hints: Hints, memory: Memory, note: Note) -> Grid:
    """The records of a text file. Its encoding and its delimiter are detected unless `hints` has them."""
    opened: Callable = partial(gzip.open if zipped else open, path)
    with opened("rb") as data:
        blocks = iter(partial(data.read, _BLOCK_BYTES), b"")
        encoding = hints.encoding or _encoding(blocks, memory.encoding, note)

    def lines(skipped: int) -> Iterator[str]:
        with opened("rt", encoding=encoding, newline="") as file:
            yield from islice(file, skipped, None)

    first = next(lines(0), "")
    declared = re.fullmatch(r'\ufeff?"?sep=(.)"?\s*', first)  # as Excel reads it
    skipped = max((hints.header_row or 1) - 1, bool(declared))
    sample = "".join(islice(lines(skipped), SNIFFED_ROWS))
    if _MARKUP.match(sample):
        raise ValueError("it is JSON, XML or a web page; save its table as CSV or Parquet")
    delimiter = hints.delimiter or (declared[1] if declared else guess_delimiter(sample))
    if not hints.delimiter and " " in delimiter:
        note("spaces were taken to separate the columns, unless --delimiter names another character")

    layout = Hints(encoding, delimiter, hints.header_row)
    return Grid(lambda: split(lines(skipped), delimiter, sample, skipped), layout, note)
