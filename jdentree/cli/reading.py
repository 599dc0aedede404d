"""Opens a table of any format, and reads it whole to fit a model or a part at a time to query one."""

import shutil
import sys
import tempfile
import zlib
from collections.abc import Hashable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO

import pandas as pd
from tqdm import tqdm

from jdentree.cli.files import File, GridFile, ParquetFile, Part
from jdentree.cli.hints import Hints, Memory, Note
from jdentree.cli.names import Names
from jdentree.cli.text import open_text
from jdentree.tables.column import Column
from jdentree.tables.infer import check_size

# How files of each format start
_ZIP, _GZIP, _PARQUET, _OLD_OFFICE = b"PK\x03\x04", b"\x1f\x8b", b"PAR1", b"\xd0\xcf\x11\xe0"


@contextmanager
def _naming(source: str) -> Iterator[None]:
    """Puts the file's name before the message of an error."""
    try:
        yield
    except UnicodeError as error:
        raise ValueError(f"{source}: it is not in the expected encoding ({error}); give --encoding") from None
    except (ValueError, OSError, EOFError, zlib.error) as error:
        raise ValueError(f"{source}: {getattr(error, 'strerror', None) or error}") from None


@contextmanager
def _on_disk(source: str) -> Iterator[IO[bytes]]:
    """Opens a file, or standard input for "-". A pipe is copied to disk, since it is read more than once."""
    with ExitStack() as stack:
        path = Path(source)
        if source == "-" or (path.exists() and not path.is_file() and not path.is_dir()):
            pipe = sys.stdin.buffer if source == "-" else stack.enter_context(path.open("rb"))
            path = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "table"
            with _naming(f"the copy of {source} in {tempfile.gettempdir()}"), path.open("wb") as copy:
                shutil.copyfileobj(pipe, copy)
        yield stack.enter_context(path.open("rb"))


def _open(
    data: IO[bytes], hints: Hints, memory: Memory, expected: Sequence[Hashable], note: Note
) -> tuple[File, list[str]]:
    """Opens a table by the format that its first bytes show. A workbook's sheet has the `expected` names.

    Also gives notes on where the table was found, which matter only if it is the right one.
    """
    notes: list[str] = []
    data.seek(0)
    path, start = Path(data.name), data.read(4)
    if start == _ZIP:
        from jdentree.cli.workbook import open_sheet

        grid = open_sheet(data, hints, memory, expected, notes.append)
    elif hints.sheet is not None:
        raise ValueError("it is not an .xlsx workbook, so it has no sheets; leave out --sheet")
    elif start == _PARQUET:
        return ParquetFile(path, hints, memory, note), notes
    elif start == _OLD_OFFICE:
        raise ValueError("it is a workbook that is old or locked; save it as .xlsx or CSV")
    else:
        grid = open_text(path, start.startswith(_GZIP), hints, memory, notes.append)
    return GridFile(grid, hints, memory, note), notes


def read_table(
    source: str,
    hints: Hints,
    note: Note,
    discrete: Sequence[str],
    ignore: Sequence[str],
    unmodelled: int = 0,
    echo: bool = False,
) -> tuple[Part, File]:
    """The whole table with the kind of each column inferred, and its file, which knows how it was read.

    `unmodelled` of its columns, such as weights, do not count towards a model's limit. For an `echo` of the
    table, its text and its blank records are kept.
    """
    with _on_disk(source) as data:
        with _naming(source):
            file, notes = _open(data, hints, Memory(), (), note)
            for text in notes:
                note(text)
            names = Names(file.names)
            ignored = {place for name in ignore for place in names.find_all(name)}
            places = [names.find(name) for i, name in enumerate(file.names) if i not in ignored]
        check_size(len(set(places) - file.unnamed) - unmodelled)
        with _naming(source):
            return file.whole(places, list(map(names.find, discrete)), echo), file


@dataclass(frozen=True)
class Stream:
    """A file that has a model's columns."""

    source: str
    file: File
    columns: dict[int, Column]  # by place in the file

    def find(self, names: Sequence[str]) -> list[int]:
        """The places of the columns that the user has named."""
        with _naming(self.source):
            return list(dict.fromkeys(map(Names(self.file.names).find, names)))

    def parts(self, kept: Sequence[int]) -> Iterator[Part]:
        """The file's rows, in at least one part, so that a table without rows still gets a header."""
        with _naming(self.source), tqdm(unit=" rows", delay=3, leave=False, disable=None) as bar:
            part = None
            for part in self.file.parts(self.columns, kept):
                yield part
                bar.update(len(part.rows))
        if part is None:
            rows = pd.DataFrame({column.name: [] for column in self.columns.values()})
            yield Part(rows, {i: pd.Series([], dtype=object) for i in kept})


@contextmanager
def open_stream(
    source: str, hints: Hints, memory: Memory, note: Note, columns: Sequence[Column], partial: bool = False
) -> Iterator[Stream]:
    """Opens a file that has a model's `columns`, or if `partial` some of them.

    Where the columns are not found, the header row and the delimiter of the model's own table are tried;
    failing those a tab, in case the file is one column with spaces in it.
    """
    names = [column.name for column in columns]
    usual_row = replace(hints, header_row=memory.header_row if hints.header_row is None else hints.header_row)
    usual = replace(usual_row, delimiter=hints.delimiter or memory.delimiter or "\t")
    errors = []
    with _on_disk(source) as data:
        with _naming(source):
            for tried in dict.fromkeys([hints, usual_row, usual]):
                try:
                    file, notes = _open(data, tried, memory, names, note)
                    places = Names(file.names).assign(names, partial)
                    break
                except ValueError as error:
                    errors.append(error)
            else:
                raise errors[0]
        for text in notes:
            note(text)
        yield Stream(source, file, {i: columns[j] for i, j in places.items()})
