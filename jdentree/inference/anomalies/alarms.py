"""From anomaly scores to action: a threshold, and the value that a blamed cell should have had."""

import math
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jdentree.inference.blanks import Blanks
from jdentree.inference.missing import impute
from jdentree.inference.sweep import Sweep
from jdentree.runtime.graphs import ancestors
from jdentree.tables.columns import Columns

_DRAWS = 512
_ODD = 1.0  # nats; a cell that scores less by column is ordinary


def threshold(scores: Float[np.ndarray, " rows"], false_alarms: float) -> float:
    """Split conformal: a new score like these exceeds it with a probability of at most `false_alarms`."""
    if not (above := math.floor((len(scores) + 1) * false_alarms + 1e-9)):
        needed = math.ceil(1 / false_alarms - 1 - 1e-9)
        raise ValueError(
            f"a share of {false_alarms:g} false alarms needs {needed:,} rows, not {len(scores):,}"
        )
    return float(np.sort(scores)[-min(above, len(scores))])


def _guessed(
    sweep: Sweep,
    blanks: Blanks,
    rows: Float[np.ndarray, "rows columns"],
    blamed: Int[np.ndarray, " rows"],
    hidden: Bool[np.ndarray, "rows factors"],
) -> Float[np.ndarray, " rows"]:
    """Each row's blamed cell, given that it is not blank and given the cells that are not `hidden`."""
    cell, present = (np.arange(len(rows)), blamed), rows.copy()
    present[cell] = 0
    marked = np.array(blanks.mark(present)) if blanks.informative else present
    marked[hidden] = np.nan
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # few values fit an odd row
        return np.array(impute(sweep, marked, None, _DRAWS)[cell], np.float64)


def expected_cells(
    sweep: Sweep,
    blanks: Blanks,
    score: Callable[[np.ndarray, bool], np.ndarray],
    rows: Float[np.ndarray, "rows columns"],
    by_column: Float[np.ndarray, "rows columns"],
) -> Float[np.ndarray, " rows"]:
    """For the cell of each centred row that scores highest `by_column`, its median or likeliest label.

    That is given the other cells, or if its descendants agree with it and keep it odd, without those. It is
    NaN if a blank would `score` lower. `sweep` has the indicators, if blanks are informative.
    """
    blamed = by_column.argmax(axis=1)
    cell, mended, blanked = (np.arange(len(rows)), blamed), rows.copy(), rows.copy()
    expected = _guessed(sweep, blanks, rows, blamed, np.eye(len(sweep.columns), dtype=bool)[blamed])
    mended[cell], blanked[cell] = expected, np.nan
    if (still_odd := score(mended, True)[cell] > np.maximum(by_column[cell] / 2, _ODD)).any():
        below = ancestors(sweep.graph).T[blamed[still_odd]]
        below[:, rows.shape[1] :] = False
        expected[still_odd] = _guessed(sweep, blanks, rows[still_odd], blamed[still_odd], below)
    doubtful = np.isin(blamed, blanks.columns) & ~np.isnan(rows[cell])
    if doubtful.any():
        mended[cell] = expected
        # Any usual blank scores a little lower than a value, so it must gain twice what the value does.
        before, value, blank = (score(tried[doubtful], False) for tried in (rows, mended, blanked))
        blank_is_better = value - blank > np.maximum(before - value, 0)
        expected[doubtful] = np.where(blank_is_better, np.nan, expected[doubtful])
    return expected


def blame_table(
    columns: Columns,
    scores: Float[np.ndarray, " rows"],
    blamed: Int[np.ndarray, " rows"],
    cells: pd.DataFrame,
    expected: Float[np.ndarray, " rows"],
) -> pd.DataFrame:
    """What `Network.blame` returns. `cells` has the model's columns as given, and `expected` is centred."""
    value, wanted = np.full((2, len(blamed)), None, object)
    for j in np.unique(blamed).tolist():
        column, rows = columns[j], blamed == j
        value[rows] = cells.iloc[rows, j].to_numpy(object)
        wanted[rows] = column.decode(column.encoded(expected[rows])).to_numpy(object)
    names = np.fromiter(columns.names, object)[blamed]
    found = {"column": names, "value": value, "expected": wanted}
    others = {name: pd.Series(entries, cells.index, object) for name, entries in found.items()}
    return pd.DataFrame({"score": pd.Series(scores, cells.index), **others})
