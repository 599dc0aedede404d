"""Writes tables to standard output, and spells new cells as a file spells its own."""

import csv
import sys
from collections.abc import Sequence

import pandas as pd
from numpy.typing import ArrayLike

from jdentree.cli.spellings import protect
from jdentree.tables.column import Column, Discrete
from jdentree.tables.frames import EXACT, as_series


def protected(values: ArrayLike) -> pd.Series:
    """A column of results, numbered from zero, in which no text could run as a formula."""
    cells = as_series(values, "result").reset_index(drop=True)
    if cells.dtype.kind != "O":
        return cells
    return cells.astype(object).map(lambda cell: protect(cell) if isinstance(cell, str) else cell)


def whole(cells: pd.Series) -> pd.Series:
    """Floats that are all whole, as a column of integers with blanks is read, become integers."""
    if cells.dtype.kind != "f":
        return cells
    present = cells.dropna().astype(float)
    return cells.astype("Int64") if ((present.abs() < EXACT) & (present == present.round())).all() else cells


def whole_as(column: Column, cells: pd.Series) -> pd.Series:
    """`whole` for one part of a model's column. The model decides, since a part may be whole by chance."""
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
    """Writes rows to stdout, below the `header` unless that is empty. All text must be safe to write."""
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
