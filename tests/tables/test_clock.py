"""The readings of a time, against pandas' calendar."""

from itertools import product

import jax
import numpy as np
import pandas as pd
import pytest

import jdentree as jd
from jdentree.model import parts_of
from jdentree.tables.clock import Clock, Part, reading_of


def column_of(cells):
    return parts_of(jd.fit({"at": cells}, progress=False)).columns[0]


def read(column, cells, noise=0.0, call=Clock.__call__):
    x = (column.centred(column.encode(pd.Series(cells), {})) + noise * column.step).astype(np.float32)
    return np.asarray(call(Clock.of(column), x))


@pytest.mark.parametrize("zone", [None, "America/New_York", "Asia/Kolkata", "Australia/Sydney"])
@pytest.mark.parametrize(("step", "years"), [("min", 20), ("h", 40), ("15min", 1)])
def test_hours_and_weekdays_are_those_of_the_local_clock(zone, step, years):
    rng, first = np.random.default_rng(0), pd.Timestamp("1991-03-05", tz=zone)
    steps = pd.Timedelta(days=365 * years) // pd.Timedelta(f"1{step}" if step.isalpha() else step)
    past, later = (
        first + pd.Timedelta(days=365 * years) / steps * pd.Index(rng.integers(0, count, 3000))
        for count in (steps, 1.2 * steps)
    )
    column = column_of(past)
    for noise, call in product(
        (0.0, -0.2, 0.2), (Clock.__call__, jax.jit(Clock.__call__))
    ):  # a draw lies anywhere within its step
        found = read(column, later, noise, call)
        np.testing.assert_allclose(found[Part.HOUR], later.hour + later.minute / 60, atol=1e-4)
        np.testing.assert_array_equal(found[Part.WEEKDAY], later.day_of_week)
    for part in (Part.HOUR, Part.MONTH):
        np.testing.assert_allclose(found[len(Part) + part], reading_of(column, part).place(found[part]), 1e-4)


@pytest.mark.parametrize("every", ["B", "MS"])
@pytest.mark.parametrize("digits", [False, True])
def test_dates_have_their_weekday_and_month(every, digits):
    dates = pd.date_range("2011-01-01", "2024-01-01", freq=every)
    cells = dates.strftime("%Y%m%d").astype(int) if digits else dates
    found = read(column_of(cells[dates.year < 2020]), cells)
    if every == "B":
        np.testing.assert_array_equal(found[Part.WEEKDAY], dates.day_of_week)
    np.testing.assert_array_equal(found[Part.MONTH, dates.day == 1], dates.month[dates.day == 1])


def test_a_missing_time_has_missing_readings_and_a_far_one_finite_ones():
    clock = Clock.of(column_of(pd.date_range("2020-01-01", periods=500, freq="h", tz="Europe/Paris")))
    found = clock(np.float32([np.nan, np.inf, -3e38]))
    assert np.isnan(found[:, 0]).all()
    assert ((found[len(Part) :, 1:] > 0) & (found[len(Part) :, 1:] < 1)).all()
