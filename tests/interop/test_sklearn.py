import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV
from sklearn.utils.estimator_checks import check_estimator

import jdentree as jd
from jdentree.interop.sklearn import DensityClassifier, DensityRegressor, NetworkDensity
from tests.helpers import MIXED_GRAPH, QUICK, mixed_table

TEST = mixed_table(1000, seed=1)
BRIEF = jd.Search(max_parents=2, max_rounds=2)  # the checks make about fifty fits each
LEARNERS = pytest.mark.parametrize("learner", ["approximate", jd.Learner("ensemble", effort=0.005)], ids=str)


@LEARNERS
@pytest.mark.parametrize("estimator", [NetworkDensity, DensityRegressor, DensityClassifier])
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_scikit_learns_own_checks_pass(estimator, learner):
    results = check_estimator(estimator(learner, search=BRIEF), on_fail=None)
    assert not {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"}
    assert sum(r["status"] == "passed" for r in results) > 30


def test_a_grid_search_finds_the_true_graph(table, net):
    found = GridSearchCV(NetworkDensity(), {"graph": [{}, MIXED_GRAPH]}, cv=2).fit(table).best_estimator_
    assert found.graph == MIXED_GRAPH
    np.testing.assert_allclose(found.score_samples(TEST), net.log_prob(TEST), atol=1e-5)
    assert found.sample(5, random_state=0).dtypes.equals(table.dtypes)


def test_a_regressor_is_tuned_by_likelihood_and_its_quantiles_cover(table):
    grid, inputs = {"learner": ["cart", QUICK]}, ["x", "label"]
    search = GridSearchCV(DensityRegressor(), grid, scoring=DensityRegressor.log_likelihood, cv=2)
    found = search.fit(table[inputs], table.y + 1e9).best_estimator_
    assert found.learner == QUICK
    below = TEST.y.to_numpy()[:, None] + 1e9 < found.predict_quantiles(TEST[inputs], [0.1, 0.5, 0.9])
    np.testing.assert_allclose(below.mean(axis=0), [0.1, 0.5, 0.9], atol=0.05)
    assert found.score(TEST[inputs], TEST.y + 1e9) > 0.5
    assert found.predict_quantiles(TEST[inputs], 0.5).shape == (1000,)


def test_a_classifier_takes_an_input_named_y(table):
    grid = {"learner": ["approximate", QUICK]}
    search = GridSearchCV(DensityClassifier(), grid, scoring="neg_log_loss", cv=2).fit(
        table[["x", "y"]], table.label
    )
    assert search.classes_.tolist() == ["a", "b", "c"]
    assert search.score(TEST[["x", "y"]], TEST.label) > -0.4  # ignoring the inputs gives about -1.04


def test_dates_are_not_read_as_numbers(table):
    dates = pd.Series(pd.date_range("2020", periods=len(table)))
    for y in (dates, dates.dt.tz_localize("UTC"), dates - dates[0]):
        with pytest.raises(TypeError, match="`y` must hold numbers"):
            DensityRegressor().fit(table, y)
    with pytest.raises(TypeError, match="in a data frame"):
        NetworkDensity().fit(dates.to_numpy()[:, None])


def test_an_array_holds_labels_and_not_codes():
    x = np.column_stack([np.repeat([-5.0, 7000.5], 100), np.random.default_rng(0).normal(size=200)])
    assert set(NetworkDensity(discrete=[0], graph={}).fit(x).sample(50)[:, 0]) == {-5.0, 7000.5}
