"""Comparisons of whole rows: whether a classifier tells two tables apart, and whether one copies another."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float
from threadpoolctl import threadpool_limits

from jdentree.analysis.pooled import Members, Pooled

_DETECTED_ROWS = 20_000  # of each table
_DETECTED_LABELS = 250
_FOLDS = 3
_QUERIES = 2000
_CORNERS = 16  # dimensions for a column's labels
_DISTANCES_AT_ONCE = 2**23
_TIED = 1e-9
_ERRORS = 3  # standard errors that chance seldom passes


def detection(columns: Sequence[Pooled], real: Members, other: Members) -> float:
    """The cross-validated AUC of boosted trees. The rows must be in a random order."""
    try:
        from sklearn.ensemble import HistGradientBoostingClassifier
        from sklearn.model_selection import cross_val_score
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


def _points(columns: Sequence[Pooled], rows: Members) -> Float[np.ndarray, "rows dimensions"]:
    """Rows as points. Two unrelated numbers, or two different labels, are about one apart."""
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


def nearer(columns: Sequence[Pooled], real: Members, other: Members, holdout: Members) -> float:
    """How often the nearest of the real and held-out rows is real, were those equally many.

    Tied rows share their vote. The other rows must be in a random order.
    """
    known, asked = _points(columns, np.concatenate([real, holdout])), _points(columns, other[:_QUERIES])
    # One product gives the squared distances, less a constant of each asked row. scikit-learn's are slower.
    known = np.column_stack([known, (known**2).sum(axis=1)])
    asked = np.column_stack([-2 * asked, np.ones(len(asked))])
    real_votes = 0.0
    for part in np.array_split(asked, len(asked) * len(known) // _DISTANCES_AT_ONCE + 1):
        squares = part @ known.T
        is_nearest = squares <= squares.min(axis=1, keepdims=True) + _TIED
        votes = is_nearest[:, : len(real)].sum(axis=1) / is_nearest.sum(axis=1)
        real_votes += votes.sum()
    real_rate, held_rate = real_votes / len(real), (len(asked) - real_votes) / len(holdout)
    return float(real_rate / (real_rate + held_rate))


def copies(
    columns: Sequence[Pooled], real: Members, other: Members, holdout: Members | None
) -> tuple[float, float, float]:
    """How many rows equal a real one in every column.

    Returns:
        The share of the other rows that do; the share of fresh rows that do; and the first less the second,
        less the most by which the two may differ by chance. Without held-out rows, each real row stands for
        a fresh one beside the other real rows.
    """
    cells = pd.DataFrame({j: column.codes for j, column in enumerate(columns)})
    hashes = pd.util.hash_pandas_object(cells, index=False)
    is_real = hashes.isin(hashes[real])
    fresh = hashes[real].duplicated(keep=False) if holdout is None else is_real[holdout]
    share, usual = float(is_real[other].mean()), float(fresh.mean())
    error = (usual * (1 - usual) * (2 / len(fresh) + 1 / len(other))) ** 0.5  # equal rows come in pairs
    return share, usual, max(share - usual - _ERRORS * error, 0.0)
