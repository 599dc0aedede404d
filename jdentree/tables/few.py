"""Encodes a few rows of a pandas frame cell by cell, as taking its columns would cost more than scoring."""

from functools import lru_cache

import numpy as np
import pandas as pd

from jdentree.tables.column import Discrete
from jdentree.tables.columns import Columns

MOST_ROWS = 8


@lru_cache(maxsize=8)
def _codes(columns: Columns) -> list[dict[object, int] | None]:
    return [
        {label: k for k, label in enumerate(c.levels)} if isinstance(c, Discrete) else None for c in columns
    ]


def encode_few(columns: Columns, table: object) -> np.ndarray | None:
    """None unless every cell is a plain number or a known label; the usual way then says what is wrong."""
    if not isinstance(table, pd.DataFrame) or not 0 < len(table) <= MOST_ROWS:
        return None
    names = table.columns.tolist()
    place = dict(zip(names, range(len(names)), strict=True))
    if len(place) < len(names) or not all(name in place for name in columns.names):
        return None
    cells, found = table.to_numpy(object).T.tolist(), []
    for column, codes in zip(columns, _codes(columns), strict=True):
        own = cells[place[column.name]]
        if codes is None:
            if column.quantity != "number" or not all(type(x) in (float, int) and abs(x) < 1e30 for x in own):  # type: ignore[union-attr]
                return None
        elif not all(type(x) in (str, int, bool) and x in codes for x in own):
            return None
        found.append([x - column.offset for x in own] if codes is None else [codes[x] for x in own])
    return np.array(found, np.float64).T
