"""How all estimators read their arguments."""

import numpy as np
import pandas as pd
from jax.typing import ArrayLike
from scipy.sparse import issparse
from sklearn.base import BaseEstimator
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from jdentree.tables import frames
from jdentree.tables.frames import Rows

Seed = int | np.random.RandomState | None


def seed_of(random_state: Seed) -> int:
    """An integer is the seed itself, so that an estimator gives the model that `fit` would."""
    state = check_random_state(random_state)
    return int(random_state if isinstance(random_state, int | np.integer) else state.randint(2**31 - 1))


def weights_of(sample_weight: ArrayLike | None) -> np.ndarray | None:
    """scikit-learn pairs weights with rows by position, whatever their index."""
    if sample_weight is None:
        return None
    return check_array(sample_weight, ensure_2d=False, dtype=float, input_name="sample_weight")


def mean_score(scores: np.ndarray, sample_weight: ArrayLike | None) -> float:
    """A row of weight zero is left out, even if it scores -inf."""
    if (weights := weights_of(sample_weight)) is None:
        return float(scores.mean())
    if weights.shape != scores.shape or weights.min() < 0 or not weights.any():
        raise ValueError(f"`sample_weight` must be {len(scores)} numbers of zero or more, and not all zero")
    return float(np.average(scores[weights > 0], weights=weights[weights > 0]))


def refuse_times(values: object, message: str) -> None:
    """scikit-learn would read them as ticks of whatever unit they have, and NaT as a number."""
    if pd.api.types.infer_dtype(np.asarray(values).ravel()).startswith(("date", "time")):
        raise TypeError(message)


class Estimator(BaseEstimator):
    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _table(self, X: Rows, reset: bool = False) -> pd.DataFrame:
        """An array's columns are named 0, 1, 2, ..., and hold plain values or labels, never codes."""
        if not reset:
            check_is_fitted(self)
        if frames.is_table(X) and not issparse(X):  # one sparse format is a dict
            table = frames.as_frame(X)
            validate_data(self, table, reset=reset, skip_check_array=True)
        else:
            refuse_times(X, "an array `X` must hold numbers; pass dates and durations in a data frame")
            table = pd.DataFrame(
                validate_data(self, X, reset=reset, ensure_all_finite="allow-nan", dtype=float)
            )
        if reset:
            self._names, self._from_array = list(table), not frames.is_table(X)
        elif set(table) == set(self._names):  # scikit-learn checks the order only of names that are strings
            return table
        return table.set_axis(self._names, axis=1)
