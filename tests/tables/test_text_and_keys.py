"""Frames straight from `pandas.read_csv`."""

import io
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest

import jdentree as jd
from tests.helpers import drawn

TIMES = pd.Series(pd.Timestamp("2023-01-01") + pd.to_timedelta(np.arange(300) * 90_061, unit="s"))
X = np.random.default_rng(0).normal(size=300)


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d", "%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%dT%H:%M:%S.000+05:30"]
)
def test_iso_text_is_read_as_times_and_comes_back_as_text(form, tmp_path):
    table = pd.DataFrame({"when": TIMES.dt.strftime(form).mask(X > 2), "x": X})
    table = pd.read_csv(io.StringIO(table.to_csv(index=False)))
    jd.save(jd.fit(table, graph={}), tmp_path / "m")
    net = jd.load(tmp_path / "m")
    pd.testing.assert_series_equal(net.schema.decode(net.schema.encode(table)).when, table.when)
    for cells in (drawn(net, 500).when, net.impute(table).when):
        assert cells.dtype == table.when.dtype
        assert pd.to_datetime(cells, format=form).between(TIMES.min(), TIMES.max()).mean() > 0.97


def test_offsets_that_differ_are_compared_as_instants():
    times = TIMES.dt.tz_localize("UTC")
    text = times.dt.tz_convert("Europe/Rome").map(pd.Timestamp.isoformat)
    schema = jd.fit({"when": text}).schema
    np.testing.assert_array_equal(schema.encode({"when": text}), schema.encode({"when": times}))


def test_dates_that_repeat_are_times_unless_labels_were_asked_for():
    days = TIMES[:30].dt.strftime("%Y-%m-%d").repeat(10)
    with warnings.catch_warnings(action="error"):
        net = jd.fit({"day": days})
        assert not net.schema.levels
        assert drawn(net, 500).day.between(days.min(), days.max()).mean() > 0.97
        assert jd.fit({"day": days}, discrete=["day"]).schema.levels
        assert jd.fit({"day": days.astype("category")}).schema.levels
        assert jd.fit({"season": ["2008-09", "2009-10", "2010-11"] * 9}).schema.levels


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        ([f"user {i}" for i in range(300)], "like an id"),
        ([*TIMES[1:].dt.strftime("%Y-%m-%d"), "2023-02-30"], "like an id"),
        ([*map(str, X[1:]), "n.d."], "holds numbers but has 'n.d.'"),
    ],
)
def test_other_text_is_left_out_with_one_warning(cells, cause):
    table = pd.DataFrame({"odd": cells, "x": X, "y": X**2})
    for fit in (partial(jd.fit, graph={}), partial(jd.fit_conditional, target="y", learner="cart")):
        with pytest.warns(UserWarning, match=f"'odd'.*{cause}.*left out") as caught:
            assert "odd" not in fit(table).schema.names
        assert len(caught) == 1


def test_a_column_that_is_asked_for_is_never_left_out():
    table = pd.DataFrame({"name": [f"n{i}" for i in range(300)], "x": X})
    for call in (
        lambda: jd.fit(table, graph={"x": ["name"]}),
        lambda: jd.fit_conditional(table, "name"),
        lambda: jd.fit_conditional(table, "x", ["name"]),
    ):
        with pytest.raises(ValueError, match="'name' has a new label in nearly every row"):
            call()


def test_a_table_of_ids_alone_is_refused():
    with pytest.warns(UserWarning, match="left out"), pytest.raises(ValueError, match="nothing to fit"):
        jd.fit({"id": [f"n{i}" for i in range(30)]})
