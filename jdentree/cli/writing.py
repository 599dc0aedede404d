"""Writes tables to standard output, and spells new cells as a file spells its own."""

import csv
import re
import sys
from collections.abc import Sequence

import pandas as pd

from jdentree.cli.conventions import Conventions
from jdentree.cli.spellings import NUMERIC_DATE, protect
from jdentree.tables.column import Column, Discrete


def protected(cells: pd.Series) -> pd.Series:
    if cells.dtype.kind != "O":
        return cells
    return cells.astype(object).map(lambda cell: protect(cell) if isinstance(cell, str) else cell)


def whole(cells: pd.Series) -> pd.Series:
    """Floats that are all whole, as a column of integers with blanks is read, become integers."""
    if cells.dtype.kind != "f":
        return cells
    present = cells.dropna().astype(float)
    return cells.astype("Int64") if ((present.abs() < 2**53) & (present == present.round())).all() else cells


def whole_as(column: Column, cells: pd.Series) -> pd.Series:
    """Of one part of a column. The model decides, since in one part any values may happen to be whole."""
    if cells.dtype.kind != "f":
        return cells
    if isinstance(column, Discrete):
        known = pd.Series(column.levels, dtype=float)
    else:
        known = pd.Series([column.step or 0.5, column.anchor, *column.spikes])
    return whole(cells) if whole(known).dtype.kind == "i" else cells


def write(columns: Sequence[pd.Series], header: Sequence[str], delimiter: str = ",") -> None:
    """Cells and names must be safe to write. An empty `header` is left out."""
    texts = [header, *(cells for cells in columns if cells.dtype.kind == "O")]
    returns = any(isinstance(cell, str) and "\r" in cell for cells in texts for cell in cells)
    pd.DataFrame(dict(enumerate(columns))).to_csv(
        sys.stdout,
        sep=delimiter,
        index=False,
        header=list(header) or False,
        lineterminator="\n",
        quoting=csv.QUOTE_ALL if returns else csv.QUOTE_MINIMAL,  # some Pythons leave a carriage return bare
    )


class Speller:
    """Spells the cells that fill one column's gaps, so that the column still reads as one kind."""

    def __init__(self, column: Column, conventions: Conventions) -> None:
        self._column, self._conventions = column, conventions
        self._labels: dict[object, str] = {}
        self._example = ""

    def learn(self, values: pd.Series, cells: pd.Series) -> None:
        """From the cells that are there, and what they were read as."""
        self._example = self._example or next(iter(cells), "").strip()
        if isinstance(self._column, Discrete):
            pairs = zip(values, cells, strict=True)
            self._labels |= {value: cell for value, cell in pairs if not isinstance(value, str)}

    def spell(self, values: pd.Series) -> list[str]:
        if isinstance(self._column, Discrete):
            return [self._labels.get(value) or protect(str(value)) for value in values]
        if self._column.quantity == "number":
            return [self._number(text) for text in values.astype(str)]
        return [self._time(protect(text)) for text in values.astype(str)]

    def _number(self, text: str) -> str:
        text = f"{float(text) * 100:.12g}%" if self._example.endswith("%") else text.removesuffix(".0")
        return text.replace(".", self._conventions.settled_decimal()) if "." in text else text

    def _time(self, text: str) -> str:
        like, iso = NUMERIC_DATE.match(self._example), re.match(r"(\d{4})-(\d\d)-(\d\d)", text)
        order = self._conventions.order or ("dmy" if like and like[2] == "." else None)
        if not like or not iso or not order:
            return text
        parts = dict(zip("ymd", iso.groups(), strict=True))
        return like[2].join(parts[letter] for letter in order) + text[iso.end() :]
