"""Selection on covariances, against plain least squares."""

import numpy as np
import pytest

from jdentree.fitting.trends.stepwise import Features, Prices, covariance, stepwise


def test_it_finds_the_terms_and_what_they_leave():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(12, 2000))
    x[3] = x[0] + x[1] + rng.normal(size=2000) / 2  # the best single guess, which must go again
    x[11] = x[0] + x[1] + x[7] / 3 + rng.normal(size=2000) / 2
    allowed = np.arange(12) < np.array([[11], [7]])
    features = Features(covariance(x), 2000, np.arange(12), np.ones(12, bool), 11, np.ones(12))
    terms, left, _ = stepwise(features, np.array([11, 11]), allowed, Prices(8))
    for found, variance, true in zip(terms, left, ([0, 1, 7], [0, 1]), strict=True):
        assert sorted(found[found >= 0]) == true
        design = np.column_stack([np.ones(2000), *x[true]])
        assert variance == pytest.approx(np.linalg.lstsq(design, x[11])[1][0] / 2000)
