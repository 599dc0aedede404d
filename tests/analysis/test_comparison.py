import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib.figure import Figure
from scipy import stats
from sklearn.ensemble import HistGradientBoostingClassifier
from threadpoolctl import threadpool_info, threadpool_limits

import jdentree as jd
from jdentree import plot


def orders(rows, seed):
    rng = np.random.default_rng(seed)
    count, price, city = (
        rng.integers(1, 9, rows),
        rng.lognormal(3, 0.5, rows).round(2),
        rng.integers(40, size=rows),
    )
    start = pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(100, size=rows), "D")
    member, net, post = rng.random(rows) < 0.5, (count * price).round(2), rng.uniform(0, 30, rows).round(2)
    return pd.DataFrame(
        {
            "count": count,
            "price": price,
            "net": net,
            "post": post,
            "total": net + post,
            "start": start,
            "end": start + pd.to_timedelta(rng.integers(30, size=rows), "D"),
            "city": [f"c{i}" for i in city],
            "state": [f"s{i % 5}" for i in city],
            "member": member,
            "points": np.where(member, rng.normal(size=rows), np.nan),
        }
    )


REAL, FRESH, HELD = orders(900, 0), orders(600, 1), orders(300, 2)


def test_a_fresh_sample_is_as_far_as_chance():
    report = jd.compare(REAL, FRESH, HELD)
    assert abs(report.detection - 0.5) < 0.06
    assert abs(report.nearer - 0.5) < 0.06  # though the held-out rows are fewer
    assert report.copies == 0
    assert report.rules.empty
    for found in (report.columns, report.pairs):
        assert found.distance.mean() == pytest.approx(found.chance.mean(), rel=0.25)
    distance = report.columns.distance
    assert distance["price"] == pytest.approx(stats.ks_2samp(REAL.price, FRESH.price).statistic)
    shares = REAL.state.value_counts(normalize=True) - FRESH.state.value_counts(normalize=True)
    assert distance["state"] == pytest.approx(shares.abs().sum() / 2)
    joint = [pd.crosstab(own.state, own.member, normalize=True).to_numpy() for own in (REAL, FRESH)]
    gaps = np.subtract(*(own - np.outer(own.sum(axis=1), own.sum(axis=0)) for own in joint))
    assert report.pairs.distance["state", "member"] == pytest.approx(np.abs(gaps).sum() / 2)


def test_broken_rules_are_found_and_counted():
    other = FRESH.astype({"count": float})
    other.loc[:9, "total"] += 1
    other.loc[10:29, "price"] *= 1.1
    other.loc[30:34, "end"] = other.start - pd.Timedelta(days=1)
    other.loc[40:46, "state"] = other.state.map(lambda state: "s0" if state != "s0" else "s1")
    other.loc[other.index[other.member][-40:], "points"] = np.nan
    other.loc[50:52, ["count", "price"]] = other[["count", "price"]] * [1.0625, 1 / 1.0625]
    assert jd.compare(REAL, other).rules.rows.to_dict() == {
        "never member = True with a blank points": 40,
        "net = count * price": 20,
        "total = net + post": 10,
        "city determines state": 7,
        "start <= end": 5,
        "count is a whole number": 3,
        "price <= net": (other.price > other.net).sum(),
    }


def test_the_worst_come_first_in_print_and_in_the_picture():
    report = jd.compare(REAL, FRESH.assign(end=FRESH.end.array[::-1], points=FRESH.points + 1))
    assert report.detection > 0.75
    assert (report.columns.index[0], report.pairs.index[0]) == ("points", ("start", "end"))
    assert report.nearer is None
    assert "start, end" in repr(report)
    assert len(repr(report).splitlines()) < 30
    ax = plot.comparison(report, ax=Figure().add_subplot())
    assert ax.get_yticklabels()[0].get_text() == "start <= end"
    assert ax.patches[0].get_width() == report.rules.share.iloc[0]


def test_copies_are_found_whatever_the_size_of_the_holdout():
    report = jd.compare(REAL, pd.concat([REAL[:150], REAL[150:600].eval("price = price + 0.01")]), HELD)
    assert (report.nearer, report.copies, report.holdout_copies) == (1, 0.25, 0)


def test_ties_among_few_labels_are_not_copying():
    real, other, held = (pl.DataFrame({"state": own.state.tolist()}) for own in (REAL, FRESH, HELD))
    report = jd.compare(real, other, held)
    assert (report.nearer, report.copies, len(report.pairs)) == (pytest.approx(0.5, abs=0.02), 1, 0)


def test_the_detector_waits_for_no_second_core(monkeypatch):
    fit, threads = HistGradientBoostingClassifier.fit, set()

    def watched(judge, x, y):
        threads.update(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "openmp")
        return fit(judge, x, y)

    monkeypatch.setattr(HistGradientBoostingClassifier, "fit", watched)
    with threadpool_limits(2, "openmp"):
        jd.compare(orders(100, 0), orders(100, 1))
    assert threads == {1}


def test_bad_tables():
    with pytest.raises(ValueError, match="`other` has no column 'price'"):
        jd.compare(REAL, FRESH.drop(columns="price"))
    with pytest.raises(ValueError, match="`holdout` has 0 rows"):
        jd.compare(REAL, FRESH, HELD[:0])
    with pytest.raises(ValueError, match="'price' must hold numbers"):
        jd.compare(REAL, FRESH.assign(price="dear"))
    real = REAL[["price"]].assign(id=[f"r{i}" for i in REAL.index], empty=np.nan, same=1)
    with (
        pytest.warns(UserWarning, match="'id' is a key, or like an id"),
        pytest.warns(UserWarning, match="'more' of `other`"),
    ):
        report = jd.compare(real, FRESH[["price"]].assign(more=1, empty=2.0, same=np.inf))
    assert report.columns.distance[:2].to_dict() == {"empty": 1, "same": 1}


@pytest.mark.parametrize("values", [4, 12, 1000])
def test_copies_are_in_excess_only_beyond_chance(values):
    real, fresh = map(pd.DataFrame, np.random.default_rng(0).integers(0, values, (2, 400, 3)))
    assert jd.compare(real, fresh).excess_copies == 0
    copied = jd.compare(real, real).excess_copies
    assert copied == pytest.approx(1 - real.duplicated(keep=False).mean(), abs=0.12)
