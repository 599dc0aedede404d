"""Writes tables to standard output, and spells new cells as a file spells its own."""

import csv
import sys
from collections.abc import Sequence

import pandas as pd

from jdentree.cli.spellings import protect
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


def write(
    columns: Sequence[pd.Series], header: Sequence[str], delimiter: str = ",", decimal: str = "."
) -> None:
    """Cells and names must be safe to write. An empty `header` is left out."""
    texts = [header, *(cells for cells in columns if cells.dtype.kind == "O")]
    returns = any(isinstance(cell, str) and "\r" in cell for cells in texts for cell in cells)
    pd.DataFrame(dict(enumerate(columns))).to_csv(
        sys.stdout,
        sep=delimiter,
        decimal=decimal,
        index=False,
        header=list(header) or False,
        lineterminator="\n",
        quoting=csv.QUOTE_ALL if returns else csv.QUOTE_MINIMAL,  # some Pythons leave a carriage return bare
    )
