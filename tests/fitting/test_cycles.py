"""The hour and the weekday of a time count in its scale."""

import numpy as np
import pandas as pd
import pytest

import jdentree as jd
from jdentree.maps.scale import Scale
from tests.helpers import column_of, drawn, from_scale, office_times

WEEKDAYS = np.array([4, 4, 4, 4, 2, 1, 1]) / 20


@pytest.mark.parametrize(
    ("days", "zone", "unit", "rows"),
    [
        (12, None, "s", 300),
        (300, None, "us", 2000),
        (300, "Asia/Kolkata", "h", 50_000),
        (3650, "America/New_York", "min", 2000),
        (22_000, "Europe/London", "s", 3000),
    ],
)
def test_draws_keep_to_the_local_hours(days, zone, unit, rows):
    times = office_times(rows, "1975-01-01", days, zone, unit)
    column = column_of(times)
    hours = from_scale(column, 99_991).dt.hour
    assert hours.between(8, 17).mean() > 1 - 0.003 - 4 / rows
    np.testing.assert_allclose(np.bincount(hours)[8:18] / len(hours), 0.1, atol=1.2 / rows**0.5)
    assert Scale.read(column.scale.arrays) == column.scale


@pytest.mark.parametrize("form", ["dates", "zoned dates", "digits", "times"])
def test_weekdays_keep_their_shares(form):
    rng = np.random.default_rng(0)
    days = 7 * rng.integers(0, 400, 4000) + rng.choice(7, 4000, p=WEEKDAYS)
    cells = pd.Series(
        pd.Timestamp("2018-01-01") + pd.to_timedelta(days + rng.random(4000) * (form == "times"), "D")
    )
    if form == "digits":
        found = pd.to_datetime(from_scale(column_of(cells.dt.strftime("%Y%m%d").astype(int))).astype(str))
    else:
        found = from_scale(column_of(cells.dt.tz_localize("Europe/Rome") if form == "zoned dates" else cells))
    np.testing.assert_allclose(np.bincount(found.dt.day_of_week) / len(found), WEEKDAYS, atol=0.02)


@pytest.mark.parametrize(("days", "rows"), [(12, 600), (40, 1000), (300, 50_000)])
def test_new_times_score_nearly_as_their_true_density(days, rows):
    column = column_of(office_times(rows, "2020-01-01", days))
    new = column.encode(office_times(20_000, "2020-01-01", days, seed=1), {})
    assert column.scale.log_slope(new).mean() == pytest.approx(-np.log(days * 36_000), abs=0.002 + 30 / rows)


def test_a_spike_a_code_and_a_break_survive_a_cycle():
    times, place = office_times(3000, "2020-01-01", 700).dt.as_unit("s"), np.arange(3000)
    batch, forever = pd.Timestamp("2021-03-04 02:00:00"), pd.Timestamp("9999-12-31")
    times = times.mask(place < 600, forever).mask(place < 150, batch)[times.dt.month != 8]
    found = from_scale(column_of(times))
    for value in (batch, forever):
        assert (found == value).mean() == pytest.approx((times == value).mean(), rel=0.01)
    assert found.dt.strftime("%m-%d").between("08-03", "08-29").mean() < 1e-4
    assert found[~found.isin([batch, forever])].dt.hour.between(8, 17).mean() > 0.998


def test_a_weekend_has_hours_of_its_own():
    times = office_times(4000, "2020-01-01", 900)
    found = from_scale(column_of(times.mask(times.dt.day_of_week > 4, times + pd.Timedelta(hours=5))))
    late = (found.dt.hour > 17).groupby(found.dt.day_of_week > 4).mean()
    np.testing.assert_allclose(late, [0, 0.5], atol=0.03)


@pytest.mark.parametrize("busy", [0, 1000])
def test_even_times_have_no_cycle_even_with_one_busy_afternoon(busy):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        days = np.append(rng.uniform(0, 500, 2000), rng.uniform(99.5, 99.7, busy))
        assert len(column_of(pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D")).scale.knots) < 40


def test_the_density_is_that_of_office_hours_and_integrates_to_one():
    net = jd.fit({"at": office_times(2000, "2023-01-01", 300, "Europe/Berlin")})
    grid = pd.date_range("2022-12-01 00:02:30", "2023-12-01", freq="5min", tz="Europe/Berlin")
    log_density = np.asarray(net.log_prob({"at": grid}), float)
    assert np.exp(log_density).sum() * 300 == pytest.approx(1, abs=0.005)
    summer = pd.Series(log_density[grid.month == 7]).groupby(grid.hour[grid.month == 7]).mean()
    np.testing.assert_allclose(summer[8:18], -np.log(300 * 36_000), atol=0.2)
    assert summer[[3, 7, 18]].max() < summer[12] - 6
    assert drawn(net)["at"].dt.hour.between(8, 17).mean() > 0.995
