from itertools import product

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV
from sklearn.utils.estimator_checks import check_estimator

import jdentree as jd
from jdentree.interop.sklearn import (
    DensityClassifier,
    DensityOutlierDetector,
    DensityRegressor,
    NetworkDensity,
)
from tests.helpers import MIXED_GRAPH, QUICK, mixed_table, slow

TEST = mixed_table(1000, seed=1)
BRIEF = jd.Search(max_parents=2, max_rounds=2)  # the checks make about fifty fits each
ESTIMATORS = NetworkDensity, DensityRegressor, DensityClassifier
CHECKED = [
    *product([*ESTIMATORS, DensityOutlierDetector], ["approximate"]),
    *(slow(estimator, jd.Learner("ensemble", effort=0.005)) for estimator in ESTIMATORS),
]
EXCUSED = {
    "check_sample_weight_equivalence_on_dense_data": "survey weights count only by their ratios, not as rows"
}


@pytest.mark.parametrize(("estimator", "learner"), CHECKED, ids=lambda x: getattr(x, "__name__", str(x)))
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_scikit_learns_own_checks_pass(estimator, learner):
    results = check_estimator(estimator(learner, search=BRIEF), expected_failed_checks=EXCUSED, on_fail=None)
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


@pytest.mark.parametrize("weighted", [False, True])
def test_a_detector_flags_its_share_of_the_weight(table, weighted):
    fresh = mixed_table(10_000, seed=1)
    weights, new = (np.where(rows.x > 0, 3.0, 1.0) if weighted else None for rows in (table, fresh))
    detector = DensityOutlierDetector(contamination=0.05, graph=MIXED_GRAPH)
    flagged = detector.fit_predict(table, sample_weight=weights) == -1
    assert 0.049 < np.average(flagged, weights=weights) <= 0.05
    assert np.average(detector.predict(fresh) == -1, weights=new) == pytest.approx(0.05, abs=0.03)
    assert (detector.predict(TEST.assign(y=10.0)) == -1).all()
    np.testing.assert_array_equal(detector.score_samples(TEST), -detector.model_.anomaly_score(TEST))


@pytest.mark.parametrize("contamination", [0, 0.6, "auto", np.nan])
def test_a_contamination_out_of_range_is_refused(table, contamination):
    with pytest.raises(ValueError, match="`contamination` must be"):
        DensityOutlierDetector(contamination=contamination).fit(table)


def test_weights_are_paired_by_position_and_a_class_may_have_none(table):
    weights = pd.Series(table.label.map({"a": 0, "b": 1, "c": 4}).to_numpy(), index=table.index[::-1])
    expected = weights.groupby(table.label.to_numpy()).sum() / weights.sum()
    noise = TEST.x.to_numpy()[np.arange(len(table)) % len(TEST), None]
    probs = DensityClassifier("approximate").fit(noise, table.label, weights).predict_proba(noise)
    np.testing.assert_allclose(probs.mean(axis=0), expected, atol=0.02)
    mean = DensityRegressor("approximate").fit(noise, table.y, weights).predict(noise).mean()
    assert mean == pytest.approx(np.average(table.y, weights=weights), abs=0.1)
    rows = NetworkDensity(graph={}).fit(table, sample_weight=weights).sample(2000, random_state=0)
    assert (rows.label == "c").mean() == pytest.approx(expected["c"], abs=0.03)


def test_a_count_is_never_predicted_negative(table):
    counts = np.random.default_rng(0).poisson(np.exp(2 * table.x - 2).clip(0, 5))
    model = DensityRegressor("approximate").fit(table[["x"]], counts)
    assert model.predict_quantiles(TEST[["x"]], [0.001, 0.3]).min() == 0
    assert model.predict(TEST[["x"]]).min() >= 0


def test_scores_are_weighted_means_without_the_rows_that_weigh_nothing(table):
    X, y = table[["x"]], table.y.abs()
    density = NetworkDensity(bounds={"y": (0, None)}).fit(y.to_frame())
    regressor = DensityRegressor("cart", bounds=(0, None)).fit(X, y)
    rows = pd.DataFrame({"x": [0.0, 1, 2], "y": [0.5, 1, -1]})
    for score in (
        lambda rows, **weights: density.score(rows[["y"]], **weights),
        lambda rows, **weights: regressor.log_likelihood(rows[["x"]], rows.y, **weights),
    ):
        assert score(rows, sample_weight=[2, 1, 0]) == pytest.approx(score(rows.iloc[[0, 0, 1]]))
        for wrong in [1, 1], [1, -1, 1], [0, 0, 0]:
            with pytest.raises(ValueError, match="must be 3 numbers of zero or more"):
                score(rows, sample_weight=wrong)
