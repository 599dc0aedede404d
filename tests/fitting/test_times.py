"""Columns depend on a time through what recurs and what goes on, and never on which past day it was."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jdentree as jd
from jdentree import export

KEY = jax.random.key(0)


def level(at):
    return 3 * np.sin(at.dt.hour * np.pi / 12) + 2 * (at.dt.day_of_week > 4)


def meter(first, days, rows, seed, zone="Europe/Berlin"):
    """The load follows the local hour and the weekend, and the wind is another on each day."""
    rng = np.random.default_rng(seed)
    day = rng.integers(0, days, rows)
    at = pd.Series(
        pd.Timestamp(first, tz=zone) + pd.to_timedelta(1440 * day + rng.integers(0, 1440, rows), "min")
    )
    shift = np.where(at.dt.hour.between(6, 17), "day", "night")
    wind = rng.normal(size=days)[day] + rng.normal(size=rows) / 4
    return pd.DataFrame({"at": at, "load": rng.normal(level(at), 0.5), "shift": shift, "wind": wind})


@pytest.fixture(scope="module")
def table():
    return meter("2023-06-01", 100, 4000, 0)


@pytest.fixture(scope="module")
def later():
    return meter("2023-11-01", 100, 1500, 1)  # in winter time


@pytest.fixture(scope="module")
def net(table):
    return jd.fit(table)


def loss_against_truth(scores, rows):
    return stats.norm.logpdf(rows.load, level(rows["at"]), 0.5).mean() - np.mean(scores)


def test_later_rows_score_nearly_as_under_the_truth(net, later):
    _, load, shift, wind = np.asarray(net.log_prob_by_column(later)).T
    assert loss_against_truth(load + shift, later) < 0.15
    assert wind.mean() > stats.norm.logpdf(later.wind, 0, 1.03).mean() - 0.15
    assert net.graph["at"] == ()
    assert "at" not in net.graph["wind"]


@pytest.mark.parametrize(
    "options",
    [
        {"graph": {"load": ["at"]}},
        {"given": ["at"]},
        {"learner": "cart"},
        {"search": jd.Search(required=[("at", "load")])},
        pytest.param({"learner": "ensemble"}, marks=pytest.mark.slow),
        pytest.param({"learner": "smooth"}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_every_way_to_fit_reads_the_hour(table, later, options):
    net = jd.fit(table[["load", "at"]], **options)
    assert net.graph["load"] == ("at",)
    assert loss_against_truth(net["load"].log_prob(later.load, later), later) < 0.3


def test_a_forbidden_time_is_not_read(table):
    assert jd.fit(table[["at", "load"]], search=jd.Search(forbidden=[("at", "load")])).graph["load"] == ()


def test_samples_and_fills_follow_the_hour(net, later):
    drawn = net.schema.decode(net.sample(KEY, (3000,)))
    assert (drawn.load - level(drawn["at"])).std() < 0.65
    assert (drawn["at"].dt.hour.between(6, 17) == (drawn["shift"] == "day")).mean() > 0.98
    filled = net.impute(later[:300].assign(load=np.nan))
    assert (filled.load - level(filled["at"])).abs().mean() < 0.25


def test_a_missing_time_is_integrated_out(net, table):
    rows = table[:3].assign(at=pd.NaT)
    times = net.schema.decode(net.sample(KEY, (20_000,)))["at"]
    for (_, row), found in zip(rows.iterrows(), net.log_marginal(rows, draws=8192), strict=True):
        terms = net.log_prob_by_column(pd.DataFrame(dict(row) | {"at": times}))[:, 1:].sum(axis=1)
        assert found == pytest.approx(np.log(np.exp(terms).mean()), abs=0.15)


def test_jit_files_and_text_agree(net, later, tmp_path):
    scores, rows = net.log_prob(later), net.schema.encode(later)
    np.testing.assert_allclose(jax.jit(net.log_prob)(rows), scores, atol=2e-3)
    assert np.isfinite(jax.grad(lambda x: net.log_prob(x).sum())(rows[:8].astype(np.float32))).all()
    drawn = net.schema.decode(jax.jit(lambda key: net.sample(key, (1000,)))(KEY))
    assert (drawn.load - level(drawn["at"])).std() < 0.65
    jd.save(net, tmp_path / "net.jd")
    np.testing.assert_array_equal(jd.load(tmp_path / "net.jd").log_prob(later), scores)
    assert "hour(at)" in export.text(net["load"])


def test_drift_sees_a_change_in_later_rows_and_no_other(table, later):
    columns = ["at", "load", "shift"]
    net, held, later = jd.fit(table[columns][:3000]), table[columns][3000:], later[columns]
    assert net.drift(held, later).p_value.min() > 0.01
    found = net.drift(held, later.assign(load=later.load + 0.3))
    assert (found.index[0], found.change.iloc[0]) == ("load", "higher")
    assert found["shift"].iloc[0] == pytest.approx(0.3, abs=0.1)


def test_blanks_may_follow_the_hour(table):
    gappy = table.assign(
        wind=table.wind.mask(table["at"].dt.hour < 3), at=table["at"].mask(table.index % 50 == 0)
    )
    net = jd.fit(gappy[["at", "load", "wind"]])
    drawn = net.schema.decode(net.sample(KEY, (3000,), missing=True)).dropna(subset="at")
    assert (drawn.wind.isna() == (drawn["at"].dt.hour < 3)).mean() > 0.97


@pytest.mark.parametrize("learner", ["approximate", "ensemble"])
@pytest.mark.parametrize(
    "growth", [lambda t: 900 - 400 * t, lambda t: 50 * np.exp(1.5 * t)], ids=["falls", "compounds"]
)
@pytest.mark.parametrize("kind", ["week", "year"])
def test_a_trend_goes_on_and_its_density_stays_exact(kind, growth, learner):
    rng, step = np.random.default_rng(2), np.repeat(np.arange(80), 15)
    when = pd.Timestamp("2020-01-06") + pd.to_timedelta(7 * step, "D") if kind == "week" else 1940 + step
    table = pd.DataFrame({kind: when, "y": growth(step / 60) * rng.lognormal(0, 0.04, len(step))})
    model, later = jd.fit_conditional(table[step < 60], "y", learner=learner), table[step >= 60]
    low, high = model.quantile([[0.05], [0.95]], later)
    assert later.y.between(low, high).mean() > 0.8
    assert np.median((high - low) / later.y) < 0.4
    grid = np.linspace(-500, 2000, 20_001)
    density = np.exp(model.log_prob(grid, later[-1:]))
    assert np.trapezoid(density, grid) == pytest.approx(1, abs=0.01)


def test_the_spread_widens_as_far_as_the_level_has_wandered():
    rng, day = np.random.default_rng(0), np.arange(1200)
    y = day / 10 + 4 * np.sin(day / 70) + rng.normal(size=len(day))
    table = pd.DataFrame({"day": pd.date_range("2019-01-01", periods=len(day)), "y": y})
    low, high = jd.fit_conditional(table[:600], "y").quantile([[0.05], [0.95]], table[600:])
    assert (high - low)[-1] > 2 * (high - low)[0]
    assert table.y[600:].between(low, high).mean() > 0.8


def growing(at, seed=0):
    """A level that rises by 0.15 deviations a day."""
    days = (at - at[0]) / pd.Timedelta(days=1)
    return pd.DataFrame({"at": at, "y": np.random.default_rng(seed).normal(200 + 0.15 * days)})


def assert_it_goes_on(table, fitted=2500):
    net, held, later = jd.fit(table[:fitted]), table[fitted:3000], table[3000:]
    assert abs((net["y"].mean(later) - later.y).mean()) < 0.4
    threshold = net.anomaly_threshold(held, false_alarms=0.01)
    assert (net.anomaly_score(later) > threshold).mean() < 0.03
    assert (net.anomaly_score(later.assign(y=later.y + 6)) > threshold).mean() > 0.9
    return net


@pytest.mark.parametrize("typo", ["2014-01-01", "2024-02-20", "2025-02-01", "2099-01-01"])
def test_a_mistyped_time_is_not_the_present(typo):
    table = growing(pd.date_range("2023-09-01", periods=3500, freq="59min"))
    table.loc[5, "at"] = pd.Timestamp(typo)
    assert_it_goes_on(table)


def test_a_line_in_dates_as_digits_does_not_jump_at_the_new_year(tmp_path):
    table = growing(pd.date_range("2023-09-01", periods=140).repeat(25))
    table["at"] = table["at"].dt.strftime("%Y%m%d").astype(int)
    net = assert_it_goes_on(table)
    assert "days(at)" in export.text(net["y"])
    jd.save(net, tmp_path / "net")
    scores = jax.jit(jd.load(tmp_path / "net").log_prob)(net.schema.encode(table))
    np.testing.assert_allclose(scores, net.log_prob(table), atol=0.01)


def test_unix_times_are_times():
    table = growing(pd.date_range("2023-09-01", periods=3500, freq="3541s"))
    table["y"] += 3 * (table["at"].dt.hour < 6)
    assert_it_goes_on(table.assign(timestamp=table.pop("at").dt.as_unit("s").astype(int)))


def test_an_ensemble_follows_growth_that_is_small_beside_the_levels_of_a_key():
    rng, table = np.random.default_rng(0), growing(pd.date_range("2023-09-01", periods=3000, freq="h"))
    shop = rng.integers(200, size=len(table))
    table = table.assign(shop=shop.astype(str).astype(object) + "s", y=table.y + rng.normal(0, 20, 200)[shop])
    low, high = jd.fit_conditional(table[:2000], "y").quantile([[0.05], [0.95]], table[2500:])
    assert table.y[2500:].between(low, high).mean() > 0.8


def test_a_level_that_has_moved_for_good_is_kept():
    rng, day = np.random.default_rng(0), np.repeat(np.arange(300), 8)
    plan = np.where(rng.random(len(day)) < np.where(day < 120, 0.1, 0.9), "new", "old")
    table = pd.DataFrame({"day": pd.Timestamp("2022-01-01") + pd.to_timedelta(day, "D"), "plan": plan})
    later = np.exp(jd.fit(table[day < 240])["plan"].log_prob("new", table[day >= 240]))
    np.testing.assert_allclose(later, 0.9, atol=0.06)


def test_an_end_follows_its_start_and_a_date_of_birth_stays_a_number(table, later):
    def visits(rows, rng):
        born = pd.Timestamp("1940-01-01") + pd.to_timedelta(days := rng.integers(0, 20_000, len(rows)), "D")
        end = rows["at"] + pd.to_timedelta(np.exp(rng.normal(7 + rows.load / 4, 0.1)).round(), "s")
        return rows[["at", "load"]].assign(end=end, born=born, fee=rng.normal(np.sin(days / 2000), 0.1))

    net = jd.fit(visits(table, rng := np.random.default_rng(5)))
    now, then = (net.log_prob_by_column(visits(rows, rng))[:, 1:].mean(axis=0) for rows in (table, later))
    np.testing.assert_allclose(then, now, atol=0.2)
    assert "load" in net.graph["end"]
    assert "born" in net.graph["fee"] or "fee" in net.graph["born"]


def test_stacked_networks_keep_their_own_clocks(table, later):
    parts = table, meter("2021-01-01", 400, 2000, 3), table[:3]
    nets = [jd.fit(part[["at", "load"]]) for part in parts]
    stack = jd.stack(nets)
    found = jax.vmap(jd.Network.log_prob_by_column, (0, None))(stack, stack.schema.encode(later[:200]))
    for net, own in zip(nets, found, strict=True):
        np.testing.assert_allclose(own[:, 1], net.log_prob_by_column(later[:200])[:, 1], atol=2e-3)
