"""Comparisons of whole rows: whether a classifier tells two tables apart, and whether one copies another."""

from collections.abc import Sequence
from typing import Annotated

import numpy as np
import pandas as pd

from jdentree.analysis.pooled import Pooled

_DETECTED_ROWS = 20_000  # of each table
_DETECTED_LABELS = 250
_FOLDS = 3
_QUERIES = 2000
_CORNERS = 16  # dimensions for a column's labels
_DISTANCES_AT_ONCE = 2**23
_TIED = 1e-9
_ERRORS = 3  # standard errors that chance seldom passes


def detection(columns: Sequence[Pooled], real: np.ndarray, other: np.ndarray) -> float:
    """The cross-validated AUC of boosted trees. The rows must be in a random order."""
    try:
        from sklearn.ensemble import HistGradientBoostingClassifier
        from sklearn.model_selection import cross_val_score
        from threadpoolctl import threadpool_limits
    except ImportError as error:
        raise ImportError(
            'compare needs scikit-learn: pip install scikit-learn, or the extra "jdentree[sklearn]"'
        ) from error
    real, other = real[:_DETECTED_ROWS], other[:_DETECTED_ROWS]
    rows, labelled = np.concatenate([real, other]), [not column.quantity for column in columns]
    x = np.column_stack([column.codes[rows] for column in columns])
    x[:, labelled] = np.minimum(x[:, labelled], _DETECTED_LABELS)
    leaf = int(np.clip(len(rows) // 10, 2, 10))
    judge = HistGradientBoostingClassifier(
        categorical_features=labelled,
        learning_rate=0.07,
        max_features=0.5,
        min_samples_leaf=leaf,
        random_state=0,
    )
    y = np.repeat([0, 1], [len(real), len(other)])
    with threadpool_limits(1, "openmp"):  # several would spin for minutes if another process held a core
        return float(cross_val_score(judge, x, y, cv=_FOLDS, scoring="roc_auc", error_score="raise").mean())


def _points(columns: Sequence[Pooled], rows: np.ndarray) -> Annotated[np.ndarray, "rows dimensions"]:
    """Two unrelated numbers, or two different labels, are about one apart in squared distance."""
    parts, rng = [], np.random.default_rng(0)
    for column in columns:
        if column.quantity:
            parts += [column.places[rows] * 6**0.5, *[column.blank[rows]] * bool(column.blank.any())]
            continue
        count = column.codes.max() + 1
        corners = (
            np.eye(count) if count <= _CORNERS else rng.choice([-1, 1], (count, _CORNERS)) / _CORNERS**0.5
        )
        parts.append(corners[column.codes[rows]] / 2**0.5)
    return np.column_stack(parts)


def nearer(columns: Sequence[Pooled], real: np.ndarray, other: np.ndarray, holdout: np.ndarray) -> float:
    """How often the nearest of the real and held-out rows is real, were those equally many.

    Tied rows share their vote. The other rows must be in a random order.
    """
    known, asked = _points(columns, np.concatenate([real, holdout])), _points(columns, other[:_QUERIES])
    known, asked = (
        np.column_stack([known, (known**2).sum(axis=1)]),
        np.column_stack([-2 * asked, np.ones(len(asked))]),
    )
    votes, size = 0.0, max(_DISTANCES_AT_ONCE // len(known), 1)
    for first in range(0, len(asked), size):
        squares = asked[first : first + size] @ known.T  # less a constant of each row
        nearest = squares <= squares.min(axis=1, keepdims=True) + _TIED
        ours, theirs = (np.count_nonzero(own, axis=1) for own in np.hsplit(nearest, [len(real)]))
        votes += (ours / (ours + theirs)).sum()
    return float(votes / len(real) / (votes / len(real) + (len(asked) - votes) / len(holdout)))


def _hashes(columns: Sequence[Pooled]) -> np.ndarray:
    cells = pd.DataFrame({j: column.codes for j, column in enumerate(columns)})
    return pd.util.hash_pandas_object(cells, index=False).to_numpy()


def copies(columns: Sequence[Pooled], real: np.ndarray, other: np.ndarray) -> float:
    """The share of the other rows that equal a real one in every column."""
    hashes = _hashes(columns)
    return float(np.isin(hashes[other], hashes[real]).mean())


def excess_copies(
    columns: Sequence[Pooled], real: np.ndarray, other: np.ndarray, holdout: np.ndarray | None
) -> float:
    """The share of copies, less that among fresh rows and the most by which the two may differ by chance.

    Without held-out rows, each real row stands for a fresh one beside the other real rows.
    """
    if holdout is None:
        fresh, usual = real, pd.Series(_hashes(columns)[real]).duplicated(keep=False).mean()
    else:
        fresh, usual = holdout, copies(columns, real, holdout)
    error = np.sqrt(usual * (1 - usual) * (2 / len(fresh) + 1 / len(other)))  # equal rows come in pairs
    return max(float(copies(columns, real, other) - usual - _ERRORS * error), 0.0)
