"""What the blanks of a table say about its other columns, and the order of columns that this asks for.

Complete rows are drawn as if no cell were blank. A child of a column whose blanks say something would
then be drawn as it is among the rows that have that column. So such columns come last, in the order of
their numbers of blanks.
"""

import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.special import chdtrc, xlogy

from jdentree.tables.columns import Columns
from jdentree.tables.row_weights import RowWeights, within
from jdentree.trees.cube import Cube

_ROWS = 100_000
_BINS = 8
_FALSE_ALARM = 1e-3  # the chance that blanks at random are found to say something
_LEAST_SHARE = 0.005  # fewer blanks than this cannot move a distribution much


def _p_values(
    blank: Float[np.ndarray, "rows gappy"], group: np.ndarray, known: np.ndarray, weights: RowWeights
) -> np.ndarray:
    """For each column of `blank`, the chance that its rates in the groups of the known rows differ so much.

    Pearson's test is too eager where blanks are rare, and the G-test where groups are small; both must agree.
    """
    rows = np.flatnonzero(known)
    each, trust = np.ones(len(rows), np.float32), np.ones(blank.shape[1])
    if weights.uneven is not None:
        each = within(weights.uneven[rows], group[rows])
        trust = RowWeights.of(each).trust(blank[rows].T, np.ones(len(rows)))
    members = sparse.csr_array((each, (group[rows], rows)), (group.max() + 1, len(group)))
    sizes = members.sum(axis=1).astype(np.float64)
    hits, sizes = (members @ blank)[sizes > 0].astype(np.float64), sizes[sizes > 0, None]
    seen = np.stack([hits, np.maximum(sizes - hits, 0)])
    expected = np.maximum(seen.sum(axis=1, keepdims=True) * sizes / max(sizes.sum(), 1), 1e-12)
    pearson = ((seen - expected) ** 2 / expected).sum(axis=(0, 1))
    g_test = 2 * xlogy(seen, seen / expected).sum(axis=(0, 1))
    return chdtrc(max(len(sizes) - 1, 1), trust * np.minimum(pearson, g_test).clip(0))


class BlankPattern:
    """Columns are followed by an indicator for each of `gappy`, as in `Blanks`."""

    def __init__(self, columns: Columns, cube: Cube) -> None:
        present, weights = cube.present[:, :_ROWS], cube.weights[:_ROWS]
        counts = np.array([cube.weights.sum(~known) for known in cube.present])
        self.gappy = np.flatnonzero(counts)
        blank = np.ascontiguousarray(~present[self.gappy].T, np.float32)
        p_values = np.ones((len(self.gappy), len(columns) + len(self.gappy)))
        for j in range(len(columns) if len(self.gappy) else 0):
            codes = cube.points.codes[j, :_ROWS]
            if not cube.levels[j] and present[j].any():
                codes = np.searchsorted(np.quantile(codes[present[j]], np.arange(1, _BINS) / _BINS), codes)
            p_values[:, j] = _p_values(blank, codes, present[j], weights)
        for i, j in enumerate(self.gappy.tolist()):
            indicator = len(columns) + i
            p_values[:, indicator] = _p_values(blank, ~present[j] * 1, np.ones(len(blank), bool), weights)
            p_values[i, indicator] = 1
        # [gappy, columns and indicators]: whether a blank says something about it
        self.says = p_values < _FALSE_ALARM / max(p_values.size, 1)
        self.hints = p_values < 10 * _FALSE_ALARM / p_values.shape[1]  # candidate parents of the indicator
        self.says &= np.array([columns[j].missing_route for j in self.gappy], bool)[:, None]
        late = self.gappy[self.says[:, : len(columns)].any(axis=1)]
        self.rank = np.zeros(len(columns))
        self.rank[late] = np.where(counts[late] >= _LEAST_SHARE * cube.weights.size, counts[late], 0)

    def informs(self, parent: int, child: int) -> bool:
        """Whether the child behaves otherwise where the parent is blank."""
        row = np.searchsorted(self.gappy, parent)
        return bool(row < len(self.gappy) and self.gappy[row] == parent and self.says[row, child])
