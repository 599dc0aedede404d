"""Dates keep to the days that they were recorded on."""

import numpy as np
import pandas as pd
import pytest

import jdentree as jd
from tests.helpers import column_of, drawn, from_scale

RNG = np.random.default_rng(0)


def some(dates, rows=900):
    return pd.Series(np.random.default_rng(0).choice(len(dates), rows)).map(pd.Series(dates))


def digits(dates):
    return dates.dt.strftime("%Y%m%d").astype(int)


DAYS = pd.date_range("2016-01-01", "2021-12-31")
CALENDARS = {
    "month starts": pd.date_range("1960-01-01", periods=700, freq="MS"),
    "quarter ends": pd.date_range("1900-01-01", periods=480, freq="QE"),
    "pay days": DAYS[DAYS.day.isin([1, 15])],
    "weekdays": pd.bdate_range("2010-01-01", periods=3000),
    "weekends at nine": DAYS[DAYS.day_of_week > 4] + pd.Timedelta(hours=9),
    "midnights": DAYS.tz_localize("America/New_York"),
    "skipped midnights": DAYS.tz_localize("America/Sao_Paulo", nonexistent="shift_forward", ambiguous=True),
    "local weekdays": pd.bdate_range("2016-01-01", periods=1500, tz="Australia/Sydney"),
}


@pytest.mark.parametrize("name", CALENDARS)
def test_draws_are_on_the_calendar_and_evenly_spread(name):
    dates = some(CALENDARS[name])
    column = column_of(dates)
    found = from_scale(column)
    assert found[found.between(dates.min(), dates.max())].isin(CALENDARS[name]).all()
    if name.endswith("weekdays"):
        np.testing.assert_allclose(found.dt.day_of_week.value_counts(normalize=True), 0.2, atol=0.003)
    pd.testing.assert_series_equal(column.decode(column.encode(dates, {})), dates)


def test_a_day_off_the_calendar_scores_far_lower():
    model = jd.fit({"day": some(CALENDARS["weekdays"])})
    friday, saturday = model.log_prob({"day": pd.to_datetime(["2015-06-05", "2015-06-06"])})
    assert friday + np.log(86_400) == pytest.approx(-np.log(3000), abs=0.2)
    assert saturday < friday - 8


@pytest.mark.parametrize("unknown", [[], [99_999_999] * 40])
def test_dates_as_digits(unknown):
    numbers = pd.concat([digits(some(DAYS)), pd.Series(unknown, dtype=int)])
    found = from_scale(column_of(numbers))
    assert (found == 99_999_999).mean() == pytest.approx(len(unknown) / len(numbers), abs=1e-3)
    dates = pd.to_datetime(found[found != 99_999_999].astype(str), format="%Y%m%d")
    assert unknown or (dates.dt.day == 1).mean() == pytest.approx(12 / 365, abs=0.003)


def test_other_columns_have_no_calendar():
    amounts = RNG.integers(20_100_000, 20_200_000, 40).repeat(2)
    for values in (some(DAYS), some(DAYS[:5]), amounts, some(DAYS) + pd.to_timedelta(RNG.random(900), "h")):
        assert column_of(values).calendar is None


def test_an_interval_takes_the_days_within_it():
    net = jd.fit({"day": some(CALENDARS["local weekdays"])})
    ends = (pd.Timestamp(day, tz="Australia/Sydney") for day in ("2018-09-29", "2018-10-09"))
    assert set(drawn(net, 500, evidence={"day": jd.Between(*ends)}).day.dt.day) == {1, 2, 3, 4, 5, 8, 9}
