"""One interface to files whose cells are text, and to Parquet, whose cells are typed."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from jdentree.cli.cells import Text, sentinels
from jdentree.cli.conventions import Conventions
from jdentree.cli.grid import Grid, filled, part_rows
from jdentree.cli.hints import Hints, Memory, Note
from jdentree.cli.labels import infer_labels
from jdentree.cli.spellings import Stored, carried, check_calculated, is_value, protect, tidy, unprotect
from jdentree.runtime.messages import listed
from jdentree.tables.column import Column, Discrete
from jdentree.tables.frames import as_series

if TYPE_CHECKING:
    import pyarrow


class Part(NamedTuple):
    """Some consecutive rows of a file."""

    rows: pd.DataFrame  # read as a model's columns, and under their names
    cells: dict[int, pd.Series]  # by place in the file, as text that is safe to write


class GridFile:
    def __init__(self, grid: Grid, hints: Hints, memory: Memory, note: Note) -> None:
        self._grid, self._hints, self._also_missing, self._note = grid, hints, memory.missing or (), note
        self.delimiter = grid.layout.delimiter
        self.conventions = Conventions(hints, memory, self.delimiter, note)
        check_calculated(grid.header)
        self.header = [carried(name) for name in grid.header]
        names = [unprotect(tidy(str(name))) for name in grid.header] or [""] * grid.width
        self.names = [name or f"column {i + 1}" for i, name in enumerate(names)]
        self.unnamed = {i for i, name in enumerate(names) if grid.header and not name}

    @property
    def memory(self) -> Memory:
        """How the file has been read."""
        layout, found = self._grid.layout, self.conventions
        hints = replace(layout, header_row=self._hints.header_row, missing=self._hints.missing)
        hints = replace(hints, decimal=found.decimal, date_order=found.order)
        return Memory(**vars(hints), date_forms=tuple(sorted(found.date_forms)))

    @property
    def totals(self) -> list[str]:
        """The last row if it holds totals, once all parts have been read."""
        return list(map(self._written, self._grid.totals[1])) if self._grid.totals else []

    def _written(self, cell: str) -> str:
        check_calculated([cell])
        mark = self.conventions.decimal or "."
        return cell.replace(".", mark) if isinstance(cell, Stored) else carried(cell)

    def _text(self, part: pd.DataFrame, place: int) -> Text:
        if self._grid.layout.sheet:
            check_calculated(part[place])
        return Text(part[place], self.names[place], self._hints.missing, self._also_missing)

    def _parts(self, rows: int | None) -> Iterator[pd.DataFrame]:
        yield from self._grid.parts(rows)
        if self._grid.blank:
            self._note(f"{self._grid.blank} rows with every cell empty were skipped")
        if self._grid.totals:
            self._note(f"line {self._grid.totals[0]} holds the totals of the rows above it, and is no record")

    def _note_doubts(self, cells: pd.DataFrame) -> None:
        """Says so if the header may be a record, or the first or last record may be none."""
        pairs = zip(self._grid.header if self._hints.header_row is None else (), cells.iloc[0], strict=False)
        if name := next((name for name, below in pairs if is_value(name) and is_value(below)), None):
            self._note(f"{name!r} was taken for a column's name; give --header-row 0 if there are no names")
        if len(cells.columns) > 1 and set(map(tidy, cells.iloc[0])) <= {"-", ""}:
            self._note(f"line {cells.index[0]} holds only dashes; delete it if it is a line of units")
        first, *others = cells.iloc[-1]
        if len(others) > 1 and not filled(others) and " " in first.strip():
            self._note(f"line {cells.index[-1]} holds only {first!r}; delete it if it is a footnote")

    def whole(self, places: Sequence[int], discrete: Sequence[int]) -> dict[str, pd.Series]:
        parts = list(self._parts(None))
        if not parts:
            raise ValueError("it has a header and no rows")
        self._note_doubts(parts[0])
        used = [i for i in places if i not in self.unnamed or any(map(tidy, parts[0][i]))]
        texts = {i: self._text(parts[0], i) for i in used}
        self.conventions.observe([text for i, text in texts.items() if i not in discrete])
        return {
            self.names[i]: infer_labels(text, self._note, exact=True)
            if i in discrete
            else self.conventions.infer(text)
            for i, text in texts.items()
        }

    def parts(self, columns: Mapping[int, Column], kept: Sequence[int]) -> Iterator[Part]:
        for part in self._parts(part_rows(len(self.names))):
            pairs = [(self._text(part, i), column) for i, column in columns.items()]
            self.conventions.observe([text for text, column in pairs if not isinstance(column, Discrete)])
            cells = {column.name: self.conventions.read_as(text, column) for text, column in pairs}
            rows = pd.DataFrame(cells, pd.RangeIndex(len(part)))
            yield Part(rows, {i: pd.Series(list(map(self._written, part[i])), dtype=object) for i in kept})


def _as_text(values: "pyarrow.Array", name: str) -> pd.Series:
    """The cells of an Arrow array, in which a leading quote is part of the text."""
    cells = as_series(values, name)
    if cells.dtype.kind != "O":
        return cells.astype(str).astype(object).mask(cells.isna(), "")
    texts = ("" if value is None else str(value) for value in values.to_pylist())
    return pd.Series([protect(text) if text[:1] == "'" else carried(text) for text in texts], dtype=object)


class ParquetFile:
    delimiter = None

    def __init__(self, path: Path, hints: Hints, memory: Memory, note: Note) -> None:
        try:
            from pyarrow import parquet
        except ImportError:
            raise ImportError("reading Parquet needs pyarrow: pip install pyarrow") from None
        try:
            self._file = parquet.ParquetFile(path)
        except NotImplementedError as error:
            raise ValueError(
                f"pyarrow cannot read a column's type ({error}); cast it to a plainer one"
            ) from None
        self.memory = Memory(missing=memory.missing if hints.missing is None else hints.missing)
        self.conventions = Conventions(Hints(), Memory(), ",", note)
        self.names = [name for name in self._file.schema_arrow.names if not name.startswith("__index_level_")]
        self.header = list(map(protect, self.names))
        self.unnamed: set[int] = set()
        self.totals: list[str] = []

    def _series(self, table: "pyarrow.Table", place: int) -> pd.Series:
        cells, missing = as_series(table[self.names[place]], self.names[place]), self.memory.missing
        if not missing or cells.dtype.kind not in "iufO":
            return cells
        gaps = cells.isin(missing if cells.dtype.kind == "O" else sentinels(missing))
        return cells.mask(gaps) if gaps.any() else cells

    def _typed(self, cells: pd.Series, column: Column) -> pd.Series:
        """A model fitted on text has text for labels that Parquet may hold as numbers."""
        if isinstance(column, Discrete) and not cells.dropna().isin(column.levels).all():
            text = cells.astype(object).map(str).mask(cells.isna(), "")
            return self.conventions.read_as(Text(text, column.name, ()), column)
        return cells

    def whole(self, places: Sequence[int], discrete: Sequence[int]) -> dict[str, pd.Series]:
        table = self._file.read([self.names[i] for i in places])
        if nested := [field.name for field in table.schema if field.type.num_fields]:
            cure = "flatten it, or leave it out with --ignore"
            raise ValueError(f"column {listed(nested)} holds lists or structs; {cure}")
        return {self.names[i]: self._series(table, i) for i in places}

    def parts(self, columns: Mapping[int, Column], kept: Sequence[int]) -> Iterator[Part]:
        names = [self.names[i] for i in dict.fromkeys([*columns, *kept])] or self.names[:1]
        for batch in self._file.iter_batches(part_rows(len(names)), columns=names):
            cells = {c.name: self._typed(self._series(batch, i), c) for i, c in columns.items()}
            texts = {i: _as_text(batch[self.names[i]], self.names[i]) for i in kept}
            yield Part(pd.DataFrame(cells, pd.RangeIndex(len(batch))), texts)


File = GridFile | ParquetFile
