"""A column that keeps rules has a distribution like any other."""

import jax
import numpy as np
import pandas as pd
import pytest

import jdentree as jd
from tests.fitting.test_rules import KEY, dummies, fitted, fresh, invoice, lease, loan, prices, season, sensor
from tests.helpers import QUICK, slow

MAKERS = [loan, prices, season, sensor, dummies, invoice]


def ruled(make, learner="approximate"):
    """Each such conditional, with the inputs of a few rows."""
    net = fitted(make, learner)[1]
    models = [net[name] for name in net if net[name]._parts.factors[0].rules]
    assert models
    return [(model, model.schema.encode(fresh(make, 3))) for model in models]


@pytest.mark.parametrize("learner", ["approximate", slow(QUICK)], ids=["trees", "ensemble"])
@pytest.mark.parametrize("make", MAKERS)
def test_density_cdf_quantiles_draws_and_mean_agree(make, learner):
    q = (np.arange(4000) + 0.5) / 4000
    for model, given in ruled(make, learner):
        row = given[0]
        edges = np.asarray(model.quantile(q, row), float)
        drawn = np.asarray(model.sample(KEY, row, 4000), float)
        assert np.abs(np.asarray(model.cdf(np.sort(drawn), row)) - q).max() < 0.04
        assert model.mean(row) == pytest.approx(
            edges.mean(), abs=0.03 * edges.std() + 1e-3 * abs(edges.mean())
        )
        # Between any two quantiles, the density integrates to their difference.
        cuts = np.unique(edges[::10])
        points = cuts[:-1, None] + np.diff(cuts)[:, None] * (np.arange(50) + 0.5) / 50
        mass = np.exp(model.log_prob(points, row)).mean(axis=1) @ np.diff(cuts)
        assert mass == pytest.approx(np.ptp(np.asarray(model.cdf(cuts, row))), abs=0.03)
        np.testing.assert_array_equal(model.cdf(np.array([-np.inf, np.inf]), row), [0, 1])


@pytest.mark.parametrize("make", [loan, prices, dummies])
def test_any_parents_leave_a_distribution(make):
    for model, given in ruled(make):
        for value in (0.0, -5.0, 1e30):
            row = given[0] * 0 + np.where(np.arange(given.shape[1]) == 0, value, given[0])
            drawn = model.sample(KEY, row, 50)
            assert np.isfinite(model.log_prob(drawn, row)).all()
            assert np.isfinite(model.log_prob(np.array([-1e30, 0.0, 1e30]), row)).all()


@pytest.mark.parametrize("make", [loan, slow(invoice), slow(prices)])
def test_jax_agrees_with_numpy_and_has_finite_gradients(make):
    net = fitted(make)[1]
    rows = np.float32(net.schema.encode(fresh(make, 64)))
    np.testing.assert_allclose(jax.jit(net.log_prob)(rows), net.log_prob(rows), atol=0.02)
    drawn, jitted = net.sample(KEY, 64), jax.jit(lambda key: net.sample(key, 64))(KEY)
    assert np.isclose(drawn, jitted, rtol=1e-3, atol=0.02).mean() > 0.97
    rows[0], rows[1] = 1e30, 0
    assert np.isfinite(jax.jit(jax.grad(lambda rows: net.log_prob(rows).sum()))(rows)).all()


@pytest.mark.slow
def test_an_equation_is_solved_under_jit():
    net, rows = fitted(loan)[1], fresh(loan, 40)
    gappy = np.float32(net.schema.encode(rows.assign(owed=np.nan)))
    np.testing.assert_allclose(jax.jit(net.log_marginal)(gappy), net.log_marginal(gappy), atol=0.1)


@pytest.mark.parametrize("make", [*MAKERS, lease])
def test_a_saved_model_keeps_its_rules_and_its_params_round_trip(make, tmp_path):
    net, rows = fitted(make)[1], fresh(make)
    jd.save(net, tmp_path / "model.jd")
    np.testing.assert_array_equal(jd.load(tmp_path / "model.jd").log_prob(rows), net.log_prob(rows))
    np.testing.assert_allclose(net.with_params(net.params).log_prob(rows), net.log_prob(rows), atol=0.01)


def test_a_ratio_recorded_to_nine_digits_scores_alike_on_numpy_and_under_jit():
    """Its formula's last bit decides which recorded values it allows."""
    rng = np.random.default_rng(3)
    mass, side = rng.uniform(200, 900, 3000).round(2), rng.uniform(40, 90, 3000).round(3)
    table = pd.DataFrame({"mass": mass, "side": side, "load": (mass / side**2 / 50).round(9)})
    net = jd.fit(table)
    rows = np.float32(net.schema.encode(table))
    assert "rule" in repr(net)
    assert (np.abs(jax.jit(jd.Network.log_prob)(net, rows) - net.log_prob(rows)) > 0.01).mean() < 0.001
