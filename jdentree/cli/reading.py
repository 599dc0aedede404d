"""Reads CSV, TSV and Parquet files into frames, to fit a model or to be scored by one."""

import math
import re
import shutil
import sys
import tempfile
import zlib
from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from jdentree.cli.conventions import Conventions, Text, unprotect
from jdentree.cli.text import Hints, Note, TextTable, tidy
from jdentree.columns.column import Column, Discrete
from jdentree.columns.tables import as_series
from jdentree.runtime.messages import listed

_PART_CELLS = 2**19
_TOTAL = re.compile(r"(grand )?(totals?|totale|totaal|sum|summe|somme|suma|gesamt):?", re.I)


def _folded(name: Hashable) -> str:
    return " ".join(tidy(str(name)).casefold().split())


def find(name: Hashable, names: Sequence[Hashable]) -> int:
    """The place of a name, exactly or else ignoring case and spacing."""
    places = [i for i, other in enumerate(names) if str(other) == str(name)]
    places = places or [i for i, other in enumerate(names) if _folded(other) == _folded(name)]
    if not places:
        raise ValueError(f"there is no column {name!r}; the columns are {listed(names, 30)}")
    if len(places) > 1:
        raise ValueError(f"more than one column is named {name!r}; rename or delete one")
    return places[0]


def as_column(text: Text, column: Column, conventions: Conventions) -> pd.Series:
    if isinstance(column, Discrete):
        return conventions.labels(text, column.levels)
    readers = {"number": conventions.numbers, "duration": conventions.durations}
    return readers.get(column.quantity, conventions.times)(text)


def _ends_in_totals(cells: pd.DataFrame, columns: Iterable[Text]) -> bool:
    """Whether the last row is called a total, and one of its numbers is the sum of those above."""
    if len(cells) < 3 or not any(_TOTAL.fullmatch(tidy(cell)) for cell in cells.iloc[-1]):
        return False
    series = (column.spread(numbers) for column in columns for numbers in column.numbers.values())
    return any(x.iloc[-1] != 0 and math.isclose(x.iloc[:-1].sum(), x.iloc[-1], rel_tol=1e-3) for x in series)


class TextFile:
    def __init__(self, path: Path, hints: Hints, note: Note) -> None:
        self._table, self._missing, self._note = TextTable(path, hints, note), hints.missing, note
        self._conventions = Conventions(hints, self._table.delimiter, note)
        self.names = [unprotect(name) or f"column {i + 1}" for i, name in enumerate(self._table.names)]

    def _texts(self, part: pd.DataFrame, places: Sequence[int]) -> list[Text]:
        return [Text(part[i], self.names[i], self._missing) for i in places]

    def whole(self, places: Sequence[int], discrete: Sequence[int]) -> list[tuple[str, pd.Series]]:
        parts = list(self._table.parts(None))
        if not parts:
            raise ValueError("it has a header and no rows")
        texts = dict(zip(places, self._texts(parts[0], places), strict=True))
        texts = {i: text for i, text in texts.items() if self._table.names[i] or text.values.any()}
        self._conventions.observe([text for i, text in texts.items() if i not in discrete])
        if _ends_in_totals(parts[0], texts.values()):
            self._note(f"line {parts[0].index[-1]} holds the totals of the rows above it, and was left out")
            texts = dict(zip(texts, self._texts(parts[0].iloc[:-1], list(texts)), strict=True))
        return [
            (self.names[i], (self._conventions.labels if i in discrete else self._conventions.infer)(text))
            for i, text in texts.items()
        ]

    def parts(self, places: Sequence[int], columns: Sequence[Column]) -> Iterator[list[pd.Series]]:
        for part in self._table.parts(max(_PART_CELLS // len(self.names), 4096)):
            pairs = list(zip(self._texts(part, places), columns, strict=True))
            self._conventions.observe([text for text, column in pairs if not isinstance(column, Discrete)])
            yield [as_column(text, column, self._conventions) for text, column in pairs]


class ParquetFile:
    def __init__(self, path: Path) -> None:
        try:
            from pyarrow import parquet
        except ImportError:
            raise ImportError("reading Parquet needs pyarrow: pip install pyarrow") from None
        self._file = parquet.ParquetFile(path)
        self.names = [name for name in self._file.schema_arrow.names if not name.startswith("__index_level_")]

    def whole(self, places: Sequence[int], discrete: Sequence[int]) -> list[tuple[str, pd.Series]]:
        table = self._file.read([self.names[i] for i in places])
        return [
            (name, as_series(cells, name))
            for name, cells in zip(table.column_names, table.columns, strict=True)
        ]

    def parts(self, places: Sequence[int], columns: Sequence[Column]) -> Iterator[list[pd.Series]]:
        names, conventions = [self.names[i] for i in places], Conventions(Hints(), ",")

        def typed(cells: pd.Series, column: Column) -> pd.Series:
            """A model fitted on text has text for labels that Parquet may hold as numbers."""
            if isinstance(column, Discrete) and not cells.dropna().isin(column.levels).all():
                text = cells.astype(object).map(str).mask(cells.isna(), "")
                return conventions.labels(Text(text, column.name, ()), column.levels)
            return cells

        for batch in self._file.iter_batches(max(_PART_CELLS // len(names), 4096), columns=names):
            yield [
                typed(as_series(batch[name], name), column)
                for name, column in zip(names, columns, strict=True)
            ]


@contextmanager
def _opened(source: str, hints: Hints, note: Note) -> Iterator[TextFile | ParquetFile]:
    """Errors name the file. A pipe is first copied to disk, since a file is read more than once."""
    with ExitStack() as stack:
        path: Any = Path(source)
        if source == "-" or (path.exists() and not path.is_file() and not path.is_dir()):
            pipe = sys.stdin.buffer if source == "-" else stack.enter_context(path.open("rb"))
            path = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "table"
            with path.open("wb") as copy:
                shutil.copyfileobj(pipe, copy)
        with path.open("rb") as file:
            is_parquet = file.read(4) == b"PAR1"
        try:
            yield ParquetFile(path) if is_parquet else TextFile(path, hints, note)
        except UnicodeError as error:
            raise ValueError(
                f"{source}: it is not in the expected encoding ({error}); give --encoding"
            ) from None
        except (ValueError, EOFError, zlib.error) as error:
            raise ValueError(f"{source}: {error}") from None


def read_table(
    source: str, hints: Hints, note: Note, discrete: Sequence[str], ignore: Sequence[str]
) -> pd.DataFrame:
    """The whole table, with the kind of each column inferred."""
    with _opened(source, hints, note) as file:
        ignored = {_folded(name) for name in ignore}
        for name in ignore:
            find(name, list(dict.fromkeys(file.names)))
        places = [i for i, name in enumerate(file.names) if _folded(name) not in ignored]
        for i in places:
            find(file.names[i], file.names)
        return pd.DataFrame(dict(file.whole(places, [find(name, file.names) for name in discrete])))


def read_parts(source: str, hints: Hints, note: Note, columns: Sequence[Column]) -> Iterator[pd.DataFrame]:
    """The table a part at a time, read as a model's columns and under their names."""
    with _opened(source, hints, note) as file:
        for part in file.parts([find(column.name, file.names) for column in columns], columns):
            yield pd.DataFrame({column.name: cells for column, cells in zip(columns, part, strict=True)})
