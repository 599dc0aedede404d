"""scikit-learn estimators. `X` is an array of numbers or a data frame with columns of any type."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, Self

import jax
import numpy as np
import pandas as pd
from scipy.sparse import issparse

from jdentree.columns import tables
from jdentree.columns.infer import Bounds
from jdentree.conditionals.learner import Learner
from jdentree.network.fit import fit, fit_conditional
from jdentree.network.graph import as_names
from jdentree.network.settings import Search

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


def _seed(random_state: Any) -> int:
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

    def _table(self, X: Any, reset: bool = False) -> pd.DataFrame:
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
    """A density over all columns. The settings are those of `jdentree.fit`; `model_` is the `Network`."""

    def __init__(
        self,
        learner: Learner | str = "approximate",
        *,
        graph: Mapping[Hashable, Iterable[Hashable]] | None = None,
        search: Search | None = None,
        discrete: Iterable[Hashable] = (),
        bounds: Mapping[Hashable, Bounds] | None = None,
        random_state: Any = 0,
    ) -> None:
        self.learner, self.graph, self.search = learner, graph, search
        self.discrete, self.bounds, self.random_state = discrete, bounds, random_state

    def fit(self, X: Any, y: None = None) -> Self:
        self.model_ = fit(
            self._table(X, reset=True), graph=self.graph, learner=self.learner, search=self.search,
            discrete=self.discrete, bounds=self.bounds, seed=_seed(self.random_state), progress=False,
        )  # fmt: skip
        return self

    def score_samples(self, X: Any) -> np.ndarray:
        """Each row's log-density, with missing cells integrated out."""
        table = self._table(X)
        return np.array(self.model_.log_marginal(table), float)

    def score(self, X: Any, y: None = None) -> float:
        """The mean log-density."""
        return float(self.score_samples(X).mean())

    def sample(self, n_samples: int = 1, random_state: Any = None) -> Any:
        """A data frame, or an array if that is what was fitted."""
        check_is_fitted(self)
        table = self.model_.schema.decode(self.model_.sample(jax.random.key(_seed(random_state)), n_samples))
        return table.to_numpy(float) if self._from_array else table


class _Predictor(_Estimator):
    learner: Learner | str
    search: Search | None
    discrete: Iterable[Hashable]
    random_state: Any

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
    """Predicts a whole distribution. `bounds` is (low, high) for `y`, and `model_` is the `Conditional`."""

    def __init__(
        self,
        learner: Learner | str = "ensemble",
        *,
        search: Search | None = None,
        discrete: Iterable[Hashable] = (),
        bounds: Bounds | None = None,
        random_state: Any = 0,
    ) -> None:
        self.learner, self.search, self.discrete = learner, search, discrete
        self.bounds, self.random_state = bounds, random_state

    def fit(self, X: Any, y: Any) -> Self:
        table = self._table(X, reset=True)
        return self._fit(table, self._target(y, table, float), False, self.bounds)

    def predict(self, X: Any) -> np.ndarray:
        """The mean."""
        table = self._table(X)
        return np.array(self.model_.mean(table), float) + self.model_.target_schema.offset[0]

    def predict_quantiles(self, X: Any, quantiles: Any = (0.05, 0.5, 0.95)) -> np.ndarray:
        """[rows, quantiles], or [rows] for a single number."""
        table = self._table(X)
        found = self.model_.quantile(np.expand_dims(quantiles, -1), table)
        return np.moveaxis(np.array(found, float), -1, 0) + self.model_.target_schema.offset[0]

    def log_likelihood(self, X: Any, y: Any) -> float:
        """The mean log-density of `y`. Pass `scoring=DensityRegressor.log_likelihood` to tune by it."""
        table = self._table(X)
        return float(np.mean(np.array(self.model_.log_prob(self._target(y, table, float), table), float)))


class DensityClassifier(ClassifierMixin, _Predictor):
    """Predicts the probability of each class. `model_` is the `Conditional`, of places in `classes_`."""

    def __init__(
        self,
        learner: Learner | str = "ensemble",
        *,
        search: Search | None = None,
        discrete: Iterable[Hashable] = (),
        random_state: Any = 0,
    ) -> None:
        self.learner, self.search, self.discrete, self.random_state = learner, search, discrete, random_state

    def fit(self, X: Any, y: Any) -> Self:
        table = self._table(X, reset=True)
        check_classification_targets(y := self._target(y, table, None))
        self.classes_, codes = np.unique(y, return_inverse=True)
        return self._fit(table, codes, True, None)

    def predict_proba(self, X: Any) -> np.ndarray:
        table = self._table(X)
        probs = np.array(self.model_.probs(table), float)
        return probs / probs.sum(axis=1, keepdims=True)  # to float64's precision, which metrics check

    def predict(self, X: Any) -> np.ndarray:
        probs = self.predict_proba(X)
        return self.classes_[probs.argmax(axis=1)]
