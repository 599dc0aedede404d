"""What is odd about a row from after the training table, and about a constant that moves."""

import jax
import numpy as np
import pandas as pd
import pytest

import jdentree as jd
from tests.helpers import office_times
from tests.inference.test_anomaly import auc


def visits(rows, first, days=300, zone=None, seed=0):
    rng, start = np.random.default_rng(seed), office_times(rows, first, days, zone, seed=seed)
    end = start + pd.to_timedelta(rng.gamma(6, 300, rows).round(), "s")
    born = pd.Timestamp("1950-01-01") + pd.to_timedelta(rng.integers(0, 18_000, rows), "D")
    return pd.DataFrame({"start": start, "end": end, "born": born, "paid": rng.uniform(5, 50, rows)})


def alarms(net, usual, rows):
    return np.mean(net.anomaly_score(rows) > net.anomaly_threshold(usual))


@pytest.fixture(scope="module")
def net():
    return jd.fit(visits(2000, "2023-04-01", 150, "Europe/Berlin"))  # all in summer time


@pytest.fixture(scope="module")
def usual():
    return visits(1000, "2023-04-01", 150, "Europe/Berlin", seed=1)


@pytest.fixture(scope="module")
def later():
    return visits(600, "2023-09-01", 900, "Europe/Berlin", seed=2)


def test_later_rows_are_ordinary_in_summer_and_in_winter(net, usual, later):
    assert alarms(net, usual, later) < 0.04


@pytest.mark.parametrize(
    ("columns", "days"),
    [
        (["start", "end"], 0.5),
        (["end"], 30),
        (["born"], 22_000),
        (["start", "end"], 7000),
        (["start", "end"], -1400),
    ],
    ids=["at night", "a month long", "not yet born", "decades ahead", "before the first"],
)
def test_a_later_row_can_still_be_odd(net, usual, later, columns, days):
    odd = later.assign(**{name: later[name] + pd.Timedelta(days=days) for name in columns})
    assert auc(net, usual, odd) > 0.97


def test_the_cell_to_blame_is_not_the_time(net, later):
    assert (net.blame(later[:50].assign(paid=500)).column == "paid").all()


@pytest.mark.slow
def test_later_rows_score_alike_under_jit(net, later):
    odd = later[:50].copy()
    odd.loc[:5, "end"] = pd.NaT
    traced = jax.jit(net.anomaly_score)(net.schema.encode(odd))
    np.testing.assert_allclose(traced, net.anomaly_score(odd), atol=0.02)


def test_a_later_row_is_judged_in_its_season():
    def weather(first, days, seed):
        at, rng = office_times(1500, first, days, seed=seed), np.random.default_rng(seed)
        return pd.DataFrame({"at": at, "heat": rng.normal(10 - 10 * np.cos(at.dt.day_of_year / 58.1), 2)})

    net, usual = jd.fit(weather("2022-01-01", 730, 0)), weather("2022-01-01", 730, 1)
    assert alarms(net, usual, weather("2024-01-01", 365, 2)) < 0.04
    assert alarms(net, usual, weather("2024-01-01", 30, 2).assign(heat=20)) > 0.9


def test_steady_growth_is_ordinary_and_a_fall_back_is_not():
    at, rng = pd.date_range("2021-01-01", periods=3000, freq="6h"), np.random.default_rng(0)
    table = pd.DataFrame(
        {"at": at, "users": rng.normal(500 + np.arange(3000), 20), "x": rng.normal(size=3000)}
    )
    net, usual, later = jd.fit(table[:2000:2]), table[1:2000:2], table[2000:]
    assert alarms(net, usual, later) < 0.03
    assert alarms(net, usual, later.assign(users=2000.0)) > 0.95


def test_a_break_does_not_recur():
    table, later = (visits(3000, first, 200)[["start", "paid"]] for first in ("2023-01-01", "2023-07-20"))
    table = table[~table.start.between("2023-07-10", "2023-07-16")]
    net = jd.fit(table[:2000])
    assert alarms(net, table[2000:], later[:500]) < 0.04


@pytest.mark.parametrize(("every", "count"), [("MS", 36), ("B", 500), ("W", 60), ("min", 200), ("D", 1)])
def test_later_dates_stay_on_their_calendar(every, count):
    dates, rng = pd.date_range("2020-01-01", periods=count + 30, freq=every), np.random.default_rng(0)
    table, usual, later = (
        pd.DataFrame({"day": rng.choice(own, 800), "x": rng.normal(size=800)})
        for own in (dates[:count], dates[:count], dates[count:])
    )
    net = jd.fit(table)
    assert alarms(net, usual, later) < 0.04
    if every == "MS":
        assert auc(net, usual, later.assign(day=later.day + pd.Timedelta(days=9))) > 0.97


@pytest.mark.parametrize(
    ("constant", "moved"), [(5.0, 5.01), (0.0, 0.001), (0.37, 0.36), (7, 8), (1e9, 1e9 + 1)]
)
def test_a_constant_that_moves_is_odd(constant, moved):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(900, 2))).assign(level=constant)
    net, usual = jd.fit(table[:600], graph={}), table[600:]
    assert alarms(net, usual, usual.assign(level=moved)) > 0.95
