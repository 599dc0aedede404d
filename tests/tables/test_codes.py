"""Times that stand for something else, such as 9999-12-31 for an open end."""

import datetime

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jdentree as jd
from tests.helpers import column_of, drawn, from_scale

RNG = np.random.default_rng(0)
DAYS = pd.Series(pd.Timestamp("2012-01-01") + pd.to_timedelta(RNG.integers(0, 3000, 1500), "D")).dt.as_unit(
    "s"
)
MOMENTS = DAYS[0] + pd.Series(pd.to_timedelta(RNG.integers(0, 10**6, 1500), "s")).dt.as_unit("s")
WORKDAYS = DAYS + pd.offsets.BDay()
FOREVER = pd.Timestamp("9999-12-31")
CASES = {
    "days": (DAYS, FOREVER),
    "the last second": (DAYS, pd.Timestamp("9999-12-31 23:59:59")),
    "the last millisecond but two": (MOMENTS.dt.as_unit("us"), pd.Timestamp("9999-12-31 23:59:59.997")),
    "the last microsecond": (MOMENTS.dt.as_unit("us"), pd.Timestamp(datetime.datetime.max)),
    "the last nanosecond": (DAYS.dt.as_unit("ns"), pd.Timestamp.max),
    "the first day": (MOMENTS, pd.Timestamp("0001-01-01")),
    "a near one": (MOMENTS.dt.as_unit("ns"), pd.Timestamp("2099-12-31")),
    "weekdays": (WORKDAYS.dt.as_unit("s"), FOREVER),
    "month starts": (DAYS.dt.to_period("M").dt.start_time.dt.as_unit("s"), pd.Timestamp("1900-01-01")),
    "zoned": (DAYS.dt.tz_localize("Europe/Paris"), FOREVER.tz_localize("Europe/Paris")),
    "dates": (DAYS.dt.date, datetime.date.max),
}


@pytest.mark.parametrize("share", [0.002, 0.8])
@pytest.mark.parametrize("name", CASES)
def test_a_code_keeps_its_value_and_spares_the_rest(name, share):
    times, code = CASES[name]
    cells = times.mask(times.index < share * len(times), code)
    column, real = column_of(cells), cells[cells != code]
    encoded = column.encode(cells, {})
    pd.testing.assert_series_equal(column.decode(encoded.astype(np.float32).astype(float)), cells)
    found = from_scale(column, 20_000)
    assert (found == code).mean() == pytest.approx(share, rel=0.05)
    rest = column.encode(found[found != code], {})
    assert stats.ks_2samp(rest, column.encode(real, {})).statistic < 0.08
    alone = column_of(real)
    assert (column.step, column.calendar) == (alone.step, alone.calendar)


def test_a_code_in_text_is_drawn_scored_and_asked_for(tmp_path):
    text = MOMENTS.dt.strftime("%Y-%m-%d %H:%M:%S").mask(MOMENTS.index < 45, "9999-12-31 00:00:00")
    jd.save(jd.fit({"end": text}), tmp_path / "m")
    net = jd.load(tmp_path / "m")
    assert drawn(net).end.str.startswith("9999-12-31 00:00:00").mean() == pytest.approx(0.03, abs=0.005)
    assert net.probability({"end": text[0]}) == pytest.approx(0.03, abs=0.003)
    assert net.log_prob({"end": text}).min() > -18
