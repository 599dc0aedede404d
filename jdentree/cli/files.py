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
from jdentree.cli.spellings import Stored, carried, check_calculated, is_value, protect, tidy, unprotect
from jdentree.runtime.messages import listed
from jdentree.tables.column import Column, Discrete
from jdentree.tables.frames import as_series

if TYPE_CHECKING:
    import pyarrow


class Part(NamedTuple):
    """Some consecutive rows of a file."""

    rows: pd.DataFrame  # their values
    cells: dict[int, pd.Series]  # by place in the file, as text that is safe to write


class GridFile:
    """A text file or a worksheet.

    Attributes:
        names: Each column's name.
        unnamed: The places of those that the header leaves empty, whose names are made up.
        header: The header's own cells, safe to write.
        delimiter: What to write the table back with.
    """

    def __init__(self, grid: Grid, hints: Hints, memory: Memory, note: Note) -> None:
        self._grid, self._hints, self._also_missing, self._note = grid, hints, memory.missing or (), note
        kept = grid.width > 1 and (grid.layout.delimiter or "").strip(" ")
        self.delimiter = kept or ","
        self.conventions = Conventions(hints, memory, grid.layout.delimiter, note)
        self.header = self._written(grid.header)
        names = [unprotect(tidy(name)) for name in grid.header] or [""] * grid.width
        self.names = [name or f"column {i}" for i, name in enumerate(names, 1)]
        self.unnamed = {i for i, name in enumerate(grid.header) if not tidy(name)}

    @property
    def memory(self) -> Memory:
        """How the file has been read."""
        dates = self.conventions.dates
        found = replace(
            self._grid.layout,
            missing=self._hints.missing,
            decimal=self.conventions.decimal,
            date_order=dates.order,
        )
        return Memory(**vars(found), date_forms=tuple(sorted(dates.forms)))

    @property
    def totals(self) -> list[str]:
        """The last row if it holds totals, once all parts have been read."""
        return self._written(self._grid.totals)

    def _written(self, cells: Sequence[str]) -> list[str]:
        """Cells as they were written, but safe to write again."""
        check_calculated(cells)
        mark = self.conventions.decimal or "."
        return [cell.replace(".", mark) if isinstance(cell, Stored) else carried(cell) for cell in cells]

    def _texts(self, part: pd.DataFrame, discrete: Mapping[int, bool]) -> dict[int, Text]:
        """The columns at the places in `discrete`, once the conventions have been learned from them."""
        texts = {i: Text(part[i], self.names[i], self._hints.missing, self._also_missing) for i in discrete}
        self.conventions.observe(texts, discrete)
        return texts

    def _part(self, values: dict, part: pd.DataFrame, kept: Sequence[int]) -> Part:
        cells = {i: pd.Series(self._written(part[i].tolist()), dtype=object) for i in kept}
        return Part(pd.DataFrame(values, range(len(part))), cells)

    def _note_doubts(self, part: pd.DataFrame) -> None:
        """Says so if the header may be a record, or the first or last record may be none."""
        for name, below in zip(self._grid.header, part.iloc[0], strict=False):
            if self._hints.header_row is None and is_value(name) and is_value(below):
                self._note(
                    f"{name!r} was taken for a column's name; give --header-row 0 if there are no names"
                )
                break
        first, *others = part.iloc[-1]
        if len(others) > 1 and not filled(others) and " " in first.strip():
            self._note(f"line {part.index[-1]} holds only {first!r}; delete it if it is a footnote")
        if others and set(map(tidy, part.iloc[0])) - {""} == {"-"}:
            self._note(f"line {part.index[0]} holds only dashes; delete it if it is a line of units")

    def whole(self, places: Sequence[int], discrete: Sequence[int], echo: bool) -> Part:
        """All rows of the columns at `places`, with their kinds inferred unless they are `discrete`.

        Only an `echo` of the table needs the cells' text, and the blank records.
        """
        part = next(self._grid.parts(None, self._note), None)
        if part is None or part.eq("").all(axis=None):
            raise ValueError("it has a header and no rows")
        self._note_doubts(part)
        if len(self.names) > 1 and not echo:
            part = part[part.ne("").any(axis=1)]
        used = {i: i in discrete for i in places if i not in self.unnamed or any(map(tidy, part[i]))}
        texts = self._texts(part, used)
        values = {text.name: self.conventions.infer(text, used[i]) for i, text in texts.items()}
        return self._part(values, part, list(used) if echo else [])

    def parts(self, columns: Mapping[int, Column], kept: Sequence[int]) -> Iterator[Part]:
        """Reads a model's `columns`, by their places here, and the text of the columns `kept`."""
        for part in self._grid.parts(part_rows(len(self.names)), self._note):
            texts = self._texts(part, {i: isinstance(column, Discrete) for i, column in columns.items()})
            values = {own.name: self.conventions.read_as(texts[i], own) for i, own in columns.items()}
            yield self._part(values, part, kept)


def _as_text(values: "pyarrow.Array", name: str) -> pd.Series:
    """The cells of an Arrow array, in which a leading quote is part of the text."""
    cells = as_series(values, name)
    if cells.dtype.kind != "O":
        return cells.astype(str).astype(object).mask(cells.isna(), "")
    texts = ("" if value is None else str(value) for value in values.to_pylist())
    return pd.Series([protect(text) if text[:1] == "'" else carried(text) for text in texts], dtype=object)


class ParquetFile:
    """A Parquet file, with the attributes and methods of a `GridFile`."""

    delimiter = ","
    totals: Sequence[str] = ()
    unnamed: frozenset[int] = frozenset()

    def __init__(self, path: Path, hints: Hints, memory: Memory, note: Note) -> None:
        try:
            from pyarrow import parquet

            self._file = parquet.ParquetFile(path)
        except ImportError:
            raise ImportError("reading Parquet needs pyarrow: pip install pyarrow") from None
        except NotImplementedError as error:
            raise ValueError(
                f"pyarrow cannot read a column's type ({error}); cast it to a plainer one"
            ) from None
        self.memory = Memory(missing=memory.missing if hints.missing is None else hints.missing)
        self.conventions = Conventions(Hints(), Memory(), ",", note)
        self.names = [name for name in self._file.schema_arrow.names if not name.startswith("__index_level_")]
        self.header = list(map(protect, self.names))

    def _series(self, table: "pyarrow.Table", name: str, column: Column | None = None) -> pd.Series:
        """One column's values, with what means missing masked, and with the labels of a model's `column`."""
        cells, missing = as_series(table[name], name), self.memory.missing
        if missing and cells.dtype.kind in "iufO":
            cells = cells.mask(cells.isin([*missing, *sentinels(missing)]))
        # Labels that the model does not know are matched as text, whatever their type, case and spacing.
        if isinstance(column, Discrete) and not cells.dropna().isin(column.levels).all():
            text = cells.astype(object).map(str).mask(cells.isna(), "")
            return self.conventions.read_as(Text(text, name, ()), column)
        return cells

    def _part(self, values: dict, table: "pyarrow.Table", kept: Sequence[int]) -> Part:
        cells = {i: _as_text(table[self.names[i]], self.names[i]) for i in kept}
        return Part(pd.DataFrame(values, range(len(table))), cells)

    def whole(self, places: Sequence[int], discrete: Sequence[int], echo: bool) -> Part:
        names = [self.names[i] for i in places]
        table = self._file.read(names)
        if nested := [field.name for field in table.schema if field.type.num_fields]:
            raise ValueError(
                f"column {listed(nested)} holds lists or structs; flatten it, or leave it out with --ignore"
            )
        return self._part({name: self._series(table, name) for name in names}, table, places if echo else [])

    def parts(self, columns: Mapping[int, Column], kept: Sequence[int]) -> Iterator[Part]:
        names = [self.names[i] for i in {*columns, *kept} or [0]]
        for batch in self._file.iter_batches(part_rows(len(names)), columns=names):
            values = {own.name: self._series(batch, self.names[i], own) for i, own in columns.items()}
            yield self._part(values, batch, kept)


File = GridFile | ParquetFile
