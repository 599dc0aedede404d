"""From anomaly scores to action: a threshold, and the value that a blamed cell should have had."""

import math
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

from jdentree.inference.blanks import Blanks
from jdentree.inference.missing import impute
from jdentree.inference.sweep import Sweep
from jdentree.tables.columns import Columns

_DRAWS = 512


def threshold(scores: np.ndarray, false_alarms: float) -> float:
    """Split conformal: a new score like these exceeds it with a probability of at most `false_alarms`."""
    if not (above := math.floor((len(scores) + 1) * false_alarms + 1e-9)):
        needed = math.ceil(1 / false_alarms - 1 - 1e-9)
        raise ValueError(
            f"a share of {false_alarms:g} false alarms needs {needed:,} rows, not {len(scores):,}"
        )
    return float(np.sort(scores)[-min(above, len(scores))])


def expected_cells(
    sweep: Sweep,
    blanks: Blanks,
    score: Callable[[np.ndarray], np.ndarray],
    rows: np.ndarray,
    blamed: np.ndarray,
) -> np.ndarray:
    """For one cell of each centred row, its median or likeliest label given the others.

    It is NaN if a blank there would `score` lower. `sweep` has the indicators, if blanks are informative.
    """
    cell, blanked = (np.arange(len(rows)), blamed), rows.copy()
    blanked[cell] = 0
    marked = np.array(blanks.mark(blanked)) if blanks.informative else blanked.copy()
    marked[cell] = blanked[cell] = np.nan
    with warnings.catch_warnings(
        action="ignore", category=UserWarning
    ):  # few values fit the rest of an odd row
        expected = np.array(impute(sweep, marked, None, _DRAWS)[cell], np.float64)
    doubtful, mended = np.isin(blamed, blanks.columns) & ~np.isnan(rows[cell]), rows.copy()
    if doubtful.any():
        mended[cell] = expected
        # Any usual blank scores a little lower than a value, so it must gain twice what the value does.
        before, value, blank = (score(own[doubtful]) for own in (rows, mended, blanked))
        expected[doubtful] = np.where(
            value - blank > np.maximum(before - value, 0), np.nan, expected[doubtful]
        )
    return expected


def blame_table(
    columns: Columns, scores: np.ndarray, blamed: np.ndarray, cells: pd.DataFrame, expected: np.ndarray
) -> pd.DataFrame:
    """`cells` has the model's columns as they were given, and `expected` is centred."""
    value, wanted = np.full((2, len(blamed)), None, object)
    for j in np.unique(blamed).tolist():
        column, own = columns[j], blamed == j
        value[own] = cells.iloc[own, j].to_numpy(object)
        wanted[own] = column.decode(column.encoded(expected[own])).to_numpy(object)
    names = np.fromiter(columns.names, object)[blamed]
    found = {"column": names, "value": value, "expected": wanted}
    others = {name: pd.Series(own, cells.index, object) for name, own in found.items()}
    return pd.DataFrame({"score": pd.Series(scores, cells.index), **others})
