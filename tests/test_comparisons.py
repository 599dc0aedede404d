"""The comparisons with peers: each command runs on a small file, and its measures mean what they say."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jdentree as jd
from experiments import alarms, anomalies, costs, coverage, data, drift, gaps, likelihood, smooth, synthetic
from experiments.peers.cart import sequential_cart
from tests.helpers import mixed_table

TABLE = mixed_table(600).astype({"label": "category"})


@pytest.fixture
def figures(tmp_path):
    def run(command, *systems, table=TABLE, flags=()):
        table.to_csv(tmp_path / "t.csv", index=False)
        return command.main([str(tmp_path / "t.csv"), *flags, "--systems", *systems]).droplevel("table")

    return run


def test_likelihood(figures):
    independent = -np.log(2 * np.pi * np.e) - np.log(3)
    assert (figures(likelihood, "mixture", "approximate")["nats per row"] > independent + 0.5).all()


def test_the_flow_integrates_to_one():
    from experiments.peers.flow import fit_flow

    axis = np.arange(-7, 7, 0.02)
    grid = pd.MultiIndex.from_product([axis, ["a", "b", "c"]], names=["x", "label"]).to_frame(False)
    with jax.numpy_rank_promotion("allow"):
        model = fit_flow(data.standardised(TABLE[["x", "label"]]), layers=1, epochs=3)
        scores = model.log_prob(grid.astype({"label": "category"}))
    assert np.exp(scores).sum() * 0.02 == pytest.approx(1, abs=0.01)


@pytest.mark.slow
def test_the_smooth_learner_inside_jax(tmp_path):
    TABLE.to_csv(path := tmp_path / "t.csv", index=False)
    with jax.numpy_rank_promotion("allow"):
        times = smooth.main(["speed", str(path), "--systems", "smooth", "flow"])
        sampled = smooth.main(["nuts", str(path), "--columns", "y", "x", "--systems", "smooth"])
        learned = smooth.main(["posterior", "--rows", "500"])
    assert times.notna().all(axis=None)
    assert sampled["steps a draw"].item() < 64
    assert learned.nats.between(np.log(1 / 4) + 1, 3.8).all()  # from the prior's to the true posterior's


def test_gaps(figures):
    table = TABLE.assign(y=2 * TABLE.x + TABLE.y / 10)[:300]
    assert figures(gaps, "forests", "approximate", table=table).error.between(0.1, 0.8).all()


def test_synthetic_rows(figures):
    found = figures(synthetic, "sequential_cart", "approximate")
    assert found.AUC.between(0.4, 0.7).all()
    assert 0.4 < found.nearer["approximate"] < 0.65 < found.nearer["sequential_cart"]  # which copies cells


def test_a_cold_start_gives_the_same_figures(figures):
    warm, cold = (figures(synthetic, "sequential_cart", flags=flags) for flags in ([], ["--cold"]))
    assert cold.AUC.equals(warm.AUC)


def test_copies_and_shuffled_columns_are_found_out():
    fitted, held = TABLE[:300], TABLE[300:]
    assert jd.compare(fitted, fitted, held).nearer == 1
    shuffled = fitted.assign(label=fitted.label.array[::-1])
    assert jd.compare(held, fitted).detection < 0.6 < jd.compare(held, shuffled).detection
    assert sequential_cart(fitted, 50).dtypes.equals(TABLE.dtypes)


def test_anomalies_are_planted_or_labelled(figures):
    odd, culprits = anomalies.planted(TABLE, TABLE)
    np.testing.assert_array_equal(odd != TABLE.loc[odd.index], np.eye(3, dtype=bool)[culprits])
    assert (figures(anomalies, "neighbours", "approximate").AUC > 0.7).all()
    far = TABLE.index % 10 == 0
    table = TABLE.assign(x=TABLE.x + 10 * far, y=TABLE.y + 10 * far, far=far)
    assert figures(anomalies, "isolation_forest", table=table, flags=["--label", "far"]).AUC.item() > 0.95


@pytest.mark.slow
def test_the_analyses_are_measured(tmp_path):
    mixed_table(3000).to_csv(path := tmp_path / "t.csv", index=False)
    assert 0.002 < alarms.main([str(path)]).flagged.item() < 0.02
    found = drift.main([str(path), "--runs", "10"]).droplevel("table")
    assert found.found["selected", "drift"] == 1
    assert found.others["selected", "drift"] < found.others["selected", "marginal"]
    assert (costs.main([str(path), "--rows", "300"]) > 0).all(axis=None)
    bias = coverage.main(["--repeats", "6", "--systems", "imputations", "complete rows"]).bias
    assert bias["number", "mean", "complete rows"] < -2 < bias["number", "mean", "imputations"]


def test_rubins_rules():
    rng = np.random.default_rng(0)
    tables = [coverage.simulate(20_000, False, rng)[0] for _ in range(5)]
    means = np.array([table.y.mean() for table in tables])
    within, between = np.mean([table.y.sem() ** 2 for table in tables]), 1.2 * means.var(ddof=1)
    half = stats.t.ppf(0.975, 4 * (1 + within / between) ** 2) * np.sqrt(within + between)
    assert coverage.pooled(tables)[1][0] == pytest.approx(half, rel=0.01)
