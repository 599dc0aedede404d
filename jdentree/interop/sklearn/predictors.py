"""The estimators that model `y` given `X`."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Self

import numpy as np
import pandas as pd
from jax.typing import ArrayLike
from sklearn.base import ClassifierMixin, RegressorMixin, is_classifier
from sklearn.utils import check_consistent_length
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, column_or_1d

from jdentree.factors.learner import Learner
from jdentree.fitting.fit import fit_conditional
from jdentree.fitting.search.settings import Search
from jdentree.interop.sklearn.base import Estimator, Seed, mean_score, refuse_times, seed_of, weights_of
from jdentree.runtime.arguments import as_names
from jdentree.tables.continuous import Bounds
from jdentree.tables.frames import Rows


@dataclass(eq=False, repr=False)
class _Predictor(Estimator):
    learner: Learner | str = "ensemble"
    _: KW_ONLY
    search: Search | None = None
    discrete: Iterable[Hashable] = ()
    random_state: Seed = 0

    def _target(self, y: ArrayLike | None, table: pd.DataFrame, dtype: type[float] | None) -> np.ndarray:
        if y is None:
            raise ValueError(f"{type(self).__name__} requires y to be passed, but the target y is None")
        if dtype is float:
            refuse_times(y, "`y` must hold numbers; jdentree.fit_conditional predicts dates and durations")
        target = column_or_1d(check_array(y, ensure_2d=False, dtype=dtype, input_name="y"), warn=True)
        check_consistent_length(table, target)
        return target

    def _fit(
        self, table: pd.DataFrame, y: np.ndarray, bounds: Bounds | None, sample_weight: ArrayLike | None
    ) -> Self:
        name = "y"
        while name in table:
            name += "_"
        self.model_ = fit_conditional(
            table.assign(**{name: y}), name, learner=self.learner, search=self.search,
            discrete=as_names(self.discrete, "`discrete`") + [name] * is_classifier(self),
            bounds=None if bounds is None else {name: bounds}, weights=weights_of(sample_weight),
            seed=seed_of(self.random_state), progress=False,
        )  # fmt: skip
        return self


@dataclass(eq=False, repr=False, kw_only=True)
class DensityRegressor(RegressorMixin, _Predictor):
    """Predicts a whole distribution. After `fit`, `model_` is the `Conditional`.

    Args:
        learner: A kind's name, or a `jdentree.Learner`.
        search: How parents are chosen.
        discrete: Columns of numbers that are really labels.
        bounds: (low, high) for `y`.
        random_state: The seed, or whatever scikit-learn takes for one.
    """

    bounds: Bounds | None = None

    def fit(self, X: Rows, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Learns the distribution of `y` given `X`.

        Args:
            X: An array of numbers, or a data frame.
            y: A number for each row.
            sample_weight: A survey weight for each row. Only their ratios count.

        Returns:
            The estimator.
        """
        table = self._table(X, reset=True)
        return self._fit(table, self._target(y, table, float), self.bounds, sample_weight)

    def predict(self, X: Rows) -> np.ndarray:
        """Predicts one number for each row.

        Args:
            X: An array of numbers, or a data frame.

        Returns:
            The means.
        """
        table = self._table(X)
        return np.asarray(self.model_.mean(table))

    def predict_quantiles(
        self, X: Rows, quantiles: ArrayLike | Sequence[float] = (0.05, 0.5, 0.95)
    ) -> np.ndarray:
        """Predicts intervals.

        Args:
            X: An array of numbers, or a data frame.
            quantiles: Probabilities.

        Returns:
            [rows, quantiles], or [rows] for a single number.
        """
        table = self._table(X)
        found = self.model_.quantile(np.expand_dims(quantiles, -1), table)
        return np.moveaxis(np.asarray(found), -1, 0)

    def log_likelihood(self, X: Rows, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Scores the whole distribution. Pass `scoring=DensityRegressor.log_likelihood` to tune by it.

        Args:
            X: An array of numbers, or a data frame.
            y: A number for each row.
            sample_weight: A weight for each row.

        Returns:
            The mean log-density of `y`.
        """
        table = self._table(X)
        scores = self.model_.log_prob(self._target(y, table, float), table)
        return mean_score(np.array(scores, float), sample_weight)


class DensityClassifier(ClassifierMixin, _Predictor):
    """Predicts each class's probability. `model_` is the `Conditional`, of places in `classes_`.

    Args:
        learner: A kind's name, or a `jdentree.Learner`.
        search: How parents are chosen.
        discrete: Columns of numbers that are really labels.
        random_state: The seed, or whatever scikit-learn takes for one.
    """

    def fit(self, X: Rows, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Learns the distribution of `y` given `X`.

        Args:
            X: An array of numbers, or a data frame.
            y: A class for each row.
            sample_weight: A survey weight for each row. Only their ratios count.

        Returns:
            The estimator.
        """
        table = self._table(X, reset=True)
        check_classification_targets(y := self._target(y, table, None))
        self.classes_, codes = np.unique(y, return_inverse=True)
        return self._fit(table, codes, None, sample_weight)

    def predict_proba(self, X: Rows) -> np.ndarray:
        """Predicts every class.

        Args:
            X: An array of numbers, or a data frame.

        Returns:
            Probabilities [rows, classes], in the order of `classes_`.
        """
        table = self._table(X)
        (seen,) = self.model_.target_schema.levels.values()  # a class may have had no weight
        probs = np.zeros((len(table), len(self.classes_)))
        probs[:, np.array(seen)] = self.model_.probs(table)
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
