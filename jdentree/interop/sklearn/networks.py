"""The estimators that model whole rows."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Self

import jax
import numpy as np
import pandas as pd
from jax.typing import ArrayLike
from sklearn.base import DensityMixin, OutlierMixin
from sklearn.utils.validation import check_is_fitted

from jdentree.factors.learner import Learner
from jdentree.fitting.fit import fit
from jdentree.fitting.search.settings import Search
from jdentree.interop.sklearn.base import Estimator, Seed, mean_score, seed_of, weights_of
from jdentree.tables.continuous import Bounds
from jdentree.tables.frames import Rows


@dataclass(eq=False, repr=False)
class _OverRows(Estimator):
    learner: Learner | str = "approximate"
    _: KW_ONLY
    graph: Mapping[Hashable, Iterable[Hashable]] | None = None
    search: Search | None = None
    discrete: Iterable[Hashable] = ()
    bounds: Mapping[Hashable, Bounds] | None = None
    random_state: Seed = 0

    def _fit(self, table: pd.DataFrame, weights: np.ndarray | None) -> None:
        self.model_ = fit(
            table, graph=self.graph, learner=self.learner, search=self.search, discrete=self.discrete,
            bounds=self.bounds, weights=weights, seed=seed_of(self.random_state), progress=False,
        )  # fmt: skip


class NetworkDensity(DensityMixin, _OverRows):
    """A density over all columns. After `fit`, `model_` is the `Network`.

    Args:
        learner: A kind's name, or a `jdentree.Learner`.
        graph: Each column's parents; by default they are learned.
        search: How parents are chosen.
        discrete: Columns of numbers that are really labels.
        bounds: (low, high) for columns that cannot go beyond.
        random_state: The seed, or whatever scikit-learn takes for one.
    """

    def fit(self, X: Rows, y: None = None, sample_weight: ArrayLike | None = None) -> Self:
        """Learns the network.

        Args:
            X: An array of numbers, or a data frame.
            y: Ignored.
            sample_weight: A survey weight for each row. Only their ratios count.

        Returns:
            The estimator.
        """
        self._fit(self._table(X, reset=True), weights_of(sample_weight))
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

    def score(self, X: Rows, y: None = None, sample_weight: ArrayLike | None = None) -> float:
        """Scores a table as a whole.

        Args:
            X: An array of numbers, or a data frame.
            y: Ignored.
            sample_weight: A weight for each row.

        Returns:
            The mean log-density.
        """
        return mean_score(self.score_samples(X), sample_weight)

    def sample(self, n_samples: int = 1, random_state: Seed = None) -> pd.DataFrame | np.ndarray:
        """Draws rows.

        Args:
            n_samples: How many.
            random_state: The seed, or whatever scikit-learn takes for one.

        Returns:
            A data frame, or an array if that is what was fitted.
        """
        check_is_fitted(self)
        table = self.model_.schema.decode(
            self.model_.sample(jax.random.key(seed_of(random_state)), n_samples)
        )
        return table.to_numpy(float) if self._from_array else table


def _threshold(scores: np.ndarray, weights: np.ndarray, share: float) -> float:
    """The highest of the scores that has no more than `share` of the weight below it."""
    order = np.argsort(scores)
    running = np.cumsum(weights[order] / weights.max())
    allowed = share * running[-1] * (1 + 1e-9)  # so that rounding costs no row
    return float(scores[order[np.searchsorted(running, allowed, "right")]])


@dataclass(eq=False, repr=False, kw_only=True)
class DensityOutlierDetector(OutlierMixin, _OverRows):
    """Flags the rows with the highest anomaly scores.

    After `fit`, `model_` is the `Network`, and `offset_` the value of `score_samples` below which a row
    is an outlier.

    Args:
        learner: A kind's name, or a `jdentree.Learner`.
        contamination: The share of the training rows to flag: above 0, and at most 0.5.
        graph: Each column's parents; by default they are learned.
        search: How parents are chosen.
        discrete: Columns of numbers that are really labels.
        bounds: (low, high) for columns that cannot go beyond.
        random_state: The seed, or whatever scikit-learn takes for one.
    """

    contamination: float = 0.1

    def fit(self, X: Rows, y: None = None, sample_weight: ArrayLike | None = None) -> Self:
        """Learns the network, and the threshold.

        Args:
            X: An array of numbers, or a data frame.
            y: Ignored.
            sample_weight: A survey weight for each row. Only their ratios count.

        Returns:
            The estimator.
        """
        if not (isinstance(self.contamination, Real) and 0 < float(self.contamination) <= 0.5):
            raise ValueError(f"`contamination` must be a number in (0, 0.5], not {self.contamination!r}")
        table, weights = self._table(X, reset=True), weights_of(sample_weight)
        self._fit(table, weights)
        weights = np.ones(len(table)) if weights is None else weights
        scores = -np.array(self.model_.anomaly_score(table[weights > 0]), float)
        self.offset_: float = _threshold(scores, weights[weights > 0], self.contamination)
        return self

    def score_samples(self, X: Rows) -> np.ndarray:
        """Scores rows. As with all of scikit-learn's detectors, lower is odder.

        Args:
            X: An array of numbers, or a data frame.

        Returns:
            The negative of each row's anomaly score.
        """
        table = self._table(X)
        return -np.array(self.model_.anomaly_score(table), float)

    def decision_function(self, X: Rows) -> np.ndarray:
        """Scores rows against the threshold.

        Args:
            X: An array of numbers, or a data frame.

        Returns:
            `score_samples` less `offset_`, which is negative for an outlier.
        """
        return self.score_samples(X) - self.offset_

    def predict(self, X: Rows) -> np.ndarray:
        """Flags rows.

        Args:
            X: An array of numbers, or a data frame.

        Returns:
            -1 for an outlier, and 1 for any other row.
        """
        return np.where(self.decision_function(X) < 0, -1, 1)
