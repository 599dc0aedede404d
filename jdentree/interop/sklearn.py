"""scikit-learn estimators. `X` is an array of numbers or a data frame with columns of any type."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, Self

import jax
import numpy as np
import pandas as pd
from jax.typing import ArrayLike
from scipy.sparse import issparse

from jdentree.columns import tables
from jdentree.columns.box import Bounds
from jdentree.columns.tables import Rows
from jdentree.kinds.learner import Learner
from jdentree.runtime.arguments import as_names
from jdentree.search.settings import Search
from jdentree.training.fit import fit, fit_conditional

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, DensityMixin, RegressorMixin
    from sklearn.utils import check_consistent_length, check_random_state
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d, validate_data
except ImportError as error:
    raise ImportError(
        'this needs scikit-learn 1.6 or newer: pip install scikit-learn, or the extra "jdentree[sklearn]"'
    ) from error

__all__ = ["DensityClassifier", "DensityRegressor", "NetworkDensity"]


Seed = int | np.random.RandomState | None


def _seed(random_state: Seed) -> int:
    """An integer is the seed itself, so that an estimator gives the model that `fit` would."""
    state = check_random_state(random_state)
    return int(random_state if isinstance(random_state, int | np.integer) else state.randint(2**31 - 1))


def _refuse_times(values: Any, message: str) -> None:
    """scikit-learn would read them as ticks of whatever unit they have, and NaT as a number."""
    if pd.api.types.infer_dtype(np.asarray(values).ravel()).startswith(("date", "time")):
        raise TypeError(message)


class _Estimator(BaseEstimator):
    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _table(self, X: Rows, reset: bool = False) -> pd.DataFrame:
        """An array's columns are named 0, 1, 2, ..., and hold plain values or labels, never codes."""
        if not reset:
            check_is_fitted(self)
        if tables.is_table(X) and not issparse(X):  # one sparse format is a dict
            table = tables.as_frame(X)
            validate_data(self, table, reset=reset, skip_check_array=True)
        else:
            _refuse_times(X, "an array `X` must hold numbers; pass dates and durations in a data frame")
            table = pd.DataFrame(
                validate_data(self, X, reset=reset, ensure_all_finite="allow-nan", dtype=float)
            )
        if reset:
            self._names, self._from_array = list(table), not tables.is_table(X)
        elif set(table) == set(self._names):  # scikit-learn checks the order only of names that are strings
            return table
        return table.set_axis(self._names, axis=1)


class NetworkDensity(DensityMixin, _Estimator):
    """A density over all columns. After `fit`, `model_` is the `Network`.

    Args:
        learner: A kind's name, or a `jdentree.Learner`.
        graph: Each column's parents; by default they are learned.
        search: How parents are chosen.
        discrete: Columns of numbers that are really labels.
        bounds: (low, high) for columns that cannot go beyond.
        random_state: The seed, or whatever scikit-learn takes for one.
    """

    def __init__(
        self,
        learner: Learner | str = "approximate",
        *,
        graph: Mapping[Hashable, Iterable[Hashable]] | None = None,
        search: Search | None = None,
        discrete: Iterable[Hashable] = (),
        bounds: Mapping[Hashable, Bounds] | None = None,
        random_state: Seed = 0,
    ) -> None:
        self.learner, self.graph, self.search = learner, graph, search
        self.discrete, self.bounds, self.random_state = discrete, bounds, random_state

    def fit(self, X: Rows, y: None = None) -> Self:
        """Learns the network.

        Args:
            X: An array of numbers, or a data frame.
            y: Ignored.

        Returns:
            The estimator.
        """
        self.model_ = fit(
            self._table(X, reset=True), graph=self.graph, learner=self.learner, search=self.search,
            discrete=self.discrete, bounds=self.bounds, seed=_seed(self.random_state), progress=False,
        )  # fmt: skip
        return self

    def score_samples(self, X: Rows) -> np.ndarray:
        """Scores rows, with missing cells integrated out.

        Args:
            X: An array of numbers, or a data frame.

        Returns:
            Each row's log-density.
        """
        table = self._table(X)
        return np.array(self.model_.log_marginal(table), float)

    def score(self, X: Rows, y: None = None) -> float:
        """Scores a table as a whole.

        Args:
            X: An array of numbers, or a data frame.
            y: Ignored.

        Returns:
            The mean log-density.
        """
        return float(self.score_samples(X).mean())

    def sample(self, n_samples: int = 1, random_state: Seed = None) -> Any:
        """Draws rows.

        Args:
            n_samples: How many.
            random_state: The seed, or whatever scikit-learn takes for one.

        Returns:
            A data frame, or an array if that is what was fitted.
        """
        check_is_fitted(self)
        table = self.model_.schema.decode(self.model_.sample(jax.random.key(_seed(random_state)), n_samples))
        return table.to_numpy(float) if self._from_array else table


class _Predictor(_Estimator):
    learner: Learner | str
    search: Search | None
    discrete: Iterable[Hashable]
    random_state: Seed

    def _target(self, y: Any, table: pd.DataFrame, dtype: Any) -> np.ndarray:
        if y is None:
            raise ValueError(f"{type(self).__name__} requires y to be passed, but the target y is None")
        if dtype is float:
            _refuse_times(y, "`y` must hold numbers; jdentree.fit_conditional predicts dates and durations")
        y = column_or_1d(check_array(y, ensure_2d=False, dtype=dtype, input_name="y"), warn=True)
        check_consistent_length(table, y)
        return y

    def _fit(self, table: pd.DataFrame, y: np.ndarray, labels: bool, bounds: Bounds | None) -> Self:
        name = "y"
        while name in table:
            name += "_"
        self.model_ = fit_conditional(
            table.assign(**{name: y}), name, learner=self.learner, search=self.search,
            discrete=as_names(self.discrete, "`discrete`") + [name] * labels,
            bounds=None if bounds is None else {name: bounds}, seed=_seed(self.random_state), progress=False,
        )  # fmt: skip
        return self


class DensityRegressor(RegressorMixin, _Predictor):
    """Predicts a whole distribution. After `fit`, `model_` is the `Conditional`.

    Args:
        learner: A kind's name, or a `jdentree.Learner`.
        search: How parents are chosen.
        discrete: Columns of numbers that are really labels.
        bounds: (low, high) for `y`.
        random_state: The seed, or whatever scikit-learn takes for one.
    """

    def __init__(
        self,
        learner: Learner | str = "ensemble",
        *,
        search: Search | None = None,
        discrete: Iterable[Hashable] = (),
        bounds: Bounds | None = None,
        random_state: Seed = 0,
    ) -> None:
        self.learner, self.search, self.discrete = learner, search, discrete
        self.bounds, self.random_state = bounds, random_state

    def fit(self, X: Rows, y: ArrayLike) -> Self:
        """Learns the distribution of `y` given `X`.

        Args:
            X: An array of numbers, or a data frame.
            y: A number for each row.

        Returns:
            The estimator.
        """
        table = self._table(X, reset=True)
        return self._fit(table, self._target(y, table, float), False, self.bounds)

    def predict(self, X: Rows) -> np.ndarray:
        """Predicts one number for each row.

        Args:
            X: An array of numbers, or a data frame.

        Returns:
            The means.
        """
        table = self._table(X)
        return np.array(self.model_.mean(table), float) + self.model_.target_schema.offset[0]

    def predict_quantiles(self, X: Rows, quantiles: Any = (0.05, 0.5, 0.95)) -> np.ndarray:
        """Predicts intervals.

        Args:
            X: An array of numbers, or a data frame.
            quantiles: Probabilities.

        Returns:
            [rows, quantiles], or [rows] for a single number.
        """
        table = self._table(X)
        found = self.model_.quantile(np.expand_dims(quantiles, -1), table)
        return np.moveaxis(np.array(found, float), -1, 0) + self.model_.target_schema.offset[0]

    def log_likelihood(self, X: Rows, y: ArrayLike) -> float:
        """Scores the whole distribution. Pass `scoring=DensityRegressor.log_likelihood` to tune by it.

        Args:
            X: An array of numbers, or a data frame.
            y: A number for each row.

        Returns:
            The mean log-density of `y`.
        """
        table = self._table(X)
        return float(np.mean(np.array(self.model_.log_prob(self._target(y, table, float), table), float)))


class DensityClassifier(ClassifierMixin, _Predictor):
    """Predicts each class's probability. `model_` is the `Conditional`, of places in `classes_`.

    Args:
        learner: A kind's name, or a `jdentree.Learner`.
        search: How parents are chosen.
        discrete: Columns of numbers that are really labels.
        random_state: The seed, or whatever scikit-learn takes for one.
    """

    def __init__(
        self,
        learner: Learner | str = "ensemble",
        *,
        search: Search | None = None,
        discrete: Iterable[Hashable] = (),
        random_state: Seed = 0,
    ) -> None:
        self.learner, self.search, self.discrete, self.random_state = learner, search, discrete, random_state

    def fit(self, X: Rows, y: ArrayLike) -> Self:
        """Learns the distribution of `y` given `X`.

        Args:
            X: An array of numbers, or a data frame.
            y: A class for each row.

        Returns:
            The estimator.
        """
        table = self._table(X, reset=True)
        check_classification_targets(y := self._target(y, table, None))
        self.classes_, codes = np.unique(y, return_inverse=True)
        return self._fit(table, codes, True, None)

    def predict_proba(self, X: Rows) -> np.ndarray:
        """Predicts every class.

        Args:
            X: An array of numbers, or a data frame.

        Returns:
            Probabilities [rows, classes], in the order of `classes_`.
        """
        table = self._table(X)
        probs = np.array(self.model_.probs(table), float)
        return probs / probs.sum(axis=1, keepdims=True)  # to float64's precision, which metrics check

    def predict(self, X: Rows) -> np.ndarray:
        """Predicts one class for each row.

        Args:
            X: An array of numbers, or a data frame.

        Returns:
            The likeliest classes.
        """
        probs = self.predict_proba(X)
        return self.classes_[probs.argmax(axis=1)]
