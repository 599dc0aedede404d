"""Conditionals with unknown inputs against Gaussian closed forms, and answers for recorded values."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm, poisson

import jdentree as jd
from tests.helpers import QUICK, largest_gap

KEY = jax.random.key(0)
A, B, C = np.random.default_rng(0).normal(size=(3, 4000))
TABLE = pd.DataFrame({"a": A, "b": 0.8 * A + 0.6 * B}).assign(y=lambda own: own.a + own.b + C / 3)
WIDTH = np.hypot(0.6, 1 / 3)  # of y given a alone, around 1.8 a


@pytest.fixture(scope="module")
def model():
    return jd.fit_conditional(TABLE, "y", learner="approximate")


def test_a_missing_input_is_guessed_from_the_others(model, tmp_path):
    a, q = np.array([-1.0, 0.5]), np.array([[0.05], [0.5], [0.95]])
    rows, y = {"a": a, "b": [np.nan] * 2}, norm.ppf(q, 1.8 * a, WIDTH)
    np.testing.assert_allclose(model.quantile(q, rows), y, atol=0.12)
    np.testing.assert_allclose(model.cdf(model.quantile(q, rows), rows), np.tile(q, 2), atol=1e-4)
    np.testing.assert_allclose(model.log_prob(y, rows), norm.logpdf(y, 1.8 * a, WIDTH), atol=0.25)
    draws = np.asarray(model.sample(KEY, rows, 3000))[:, 1]
    assert largest_gap(draws, y[:, 1], q[:, 0]) < 0.04
    jd.save(model, tmp_path / "model")
    np.testing.assert_array_equal(jd.load(tmp_path / "model").cdf(y, rows), model.cdf(y, rows))


def test_it_holds_under_jit_and_vmap_and_leaves_complete_rows_alone(model):
    rows, y = np.float32([[0.5, np.nan], [0.5, 0.4]]), np.float32([1.5, 1.5])
    found = jax.jit(jax.vmap(model.cdf))(y, rows)
    np.testing.assert_allclose(found, [model.cdf(y[0], row) for row in rows], atol=1e-5)
    np.testing.assert_allclose(found, norm.cdf(1.5, 0.9, [WIDTH, 1 / 3]), atol=0.04)


@pytest.mark.parametrize("learner", ["approximate", QUICK], ids=str)
def test_an_unseen_label_spreads_over_the_seen_ones(learner):
    rng = np.random.default_rng(0)
    shop = rng.choice(["big", "small"], 1500, p=[0.75, 0.25])
    sold = (shop == "big") ^ (rng.random(1500) < 0.05)
    model = jd.fit_conditional({"shop": shop, "sold": sold}, "sold", learner=learner)
    with pytest.warns(UserWarning, match="not seen in training"):
        found = model.probs({"shop": ["new", None, "big"]})
    np.testing.assert_allclose(found[:, 1], [sold.mean(), sold.mean(), 0.95], atol=0.03)


def test_counts_have_their_own_cdf_and_quantiles():
    model = jd.fit({"n": np.random.default_rng(0).poisson(1.2, 4000)})["n"]
    y, q = np.array([-1, 0, 0.7, 1, 2, 3]), np.array([0, 0.1, 0.4, 0.7, 0.9])
    np.testing.assert_allclose(model.cdf(y, None, rounded=True), poisson.cdf(y, 1.2), atol=0.02)
    np.testing.assert_array_equal(model.quantile(q, None, rounded=True), [0, 0, 1, 2, 3])
    traced = jax.jit(lambda y, q: (model.cdf(y, None, rounded=True), model.quantile(q, None, rounded=True)))(
        y, q
    )
    np.testing.assert_allclose(traced[0], model.cdf(y, None, rounded=True), atol=1e-6)
    np.testing.assert_array_equal(traced[1], [0, 0, 1, 2, 3])


@pytest.mark.parametrize("kind", ["cents with a spike", "a spike among floats", "working days"])
def test_rounded_answers_are_those_of_decoded_samples(kind):
    rng = np.random.default_rng(0)
    amounts = np.where(rng.random(2000) < 0.4, 0.3, rng.uniform(0, 2, 2000))
    days = rng.choice(pd.bdate_range("2024-01-01", periods=60), 2000)
    cells = pd.Series({"cents with a spike": amounts.round(2), "working days": days}.get(kind, amounts))
    model = jd.fit({"y": cells})["y"]
    samples = model.target_schema.decode(model.sample(KEY, None, 20_000)[:, None]).y
    asked = cells.head(30)
    below = [(samples <= value).mean() for value in asked]
    np.testing.assert_allclose(model.cdf(asked, None, rounded=True), below, atol=0.012)
    q = np.linspace(0.02, 0.98, 49)
    found = model.quantile(q, None, rounded=True)
    np.testing.assert_array_equal(model.target_schema.decode(found[:, None]).y, found)
    assert (model.cdf(found, None, rounded=True) >= q - 1e-5).all()
