"""Rules that a table keeps are found, and hold in samples, filled cells and anomaly scores."""

from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest

import jdentree as jd
from jdentree import export
from tests.helpers import QUICK, slow

KEY, ROWS = jax.random.key(0), 1500


def days(rng, first, span):
    return pd.Timestamp(first) + pd.to_timedelta(rng.integers(0, span, ROWS), "D")


def litter(rng):
    males, females = rng.poisson(1.2, ROWS), rng.integers(1, 4, ROWS)
    return {"pups": males + females, "males": males, "females": females}


def dummies(rng):
    kind = rng.choice(5, ROWS, p=[0.4, 0.1, 0.2, 0.15, 0.15])
    return dict(zip("abcde", np.eye(5, dtype=int)[kind].T, strict=True)) | {"x": rng.normal(kind)}


def invoice(rng):
    hours, rate = rng.integers(1, 20, ROWS), rng.lognormal(3.5, 0.5, ROWS).round(2)
    net, fee = (hours * rate).round(2), rng.gamma(3, 4, ROWS).round(2)
    return {"hours": hours, "rate": rate, "net": net, "fee": fee, "gross": (net + fee).round(2)}


def parcel(rng):
    boxes, price, post = (
        rng.integers(1, 9, ROWS),
        rng.uniform(2, 60, ROWS).round(2),
        rng.choice([0, 3.5, 7.9], ROWS),
    )
    return {"boxes": boxes, "price": price, "post": post, "due": (boxes * price + post).round(2)}


def body(rng):
    height = rng.normal(1.7, 0.1, ROWS).round(2)
    mass = (height**2 * rng.lognormal(3.2, 0.15, ROWS)).round(1)
    return {"height": height, "mass": mass, "index": (mass / height**2).round(1)}


def loan(rng):
    owed = rng.lognormal(6, 0.8, ROWS).round(2)
    return {
        "owed": owed,
        "repaid": np.where(rng.random(ROWS) < 0.45, owed, owed * rng.beta(2, 1, ROWS)).round(2),
    }


def prices(rng):
    first = rng.lognormal(4, 0.4, ROWS).round(2)
    last = (first * rng.lognormal(0, 0.02, ROWS)).round(2)
    top, bottom = (
        np.maximum(first, last) + rng.exponential(0.5, ROWS),
        np.minimum(first, last) - rng.exponential(0.5, ROWS),
    )
    return {"first": first, "last": last, "top": top.round(2), "bottom": bottom.round(2)}


def service(rng):
    hired, asked = days(rng, "1975-01-01", 15_000), days(rng, "2020-01-01", 900)
    return {"hired": hired, "asked": asked, "years": ((asked - hired).days // 365.25).astype(int)}


def season(rng):
    won, lost = rng.binomial(40, 0.5, ROWS), rng.binomial(40, 0.4, ROWS)
    return {"won": won, "lost": lost, "played": won + lost + rng.poisson(0.6, ROWS)}


def sensor(rng):
    dead = rng.random(ROWS) < 0.04
    return {
        name: np.where(dead, 50, rng.normal(mean, 9, ROWS).round(3)) for name, mean in (("u", 45), ("v", 60))
    }


def lease(rng):
    start = days(rng, "2010-01-01", 3000).as_unit("s")
    end = (start + pd.to_timedelta(rng.integers(10, 900, ROWS), "D")).as_unit("s")
    return {"start": start, "end": np.where(rng.random(ROWS) < 0.25, np.datetime64("9999-12-31", "s"), end)}


def ride(rng):
    seconds = rng.integers(1, [[3 * 10**8], [600], [600]], (3, 1000)).cumsum(axis=0)
    return dict(zip(["start", "end", "paid"], seconds.astype("datetime64[s]"), strict=True))


def league(rng):
    """The most games are common, so independent terms would often exceed them."""
    played = rng.integers(5, 40, 1000)
    won = rng.binomial(played, rng.beta(2, 2, 1000))
    return {"played": played, "won": won, "lost": np.maximum(played - won - rng.poisson(1, 1000), 0)}


def close(a, b, step=0.01):
    return (a - b).abs() < 0.501 * step


RULES = {
    litter: lambda t: [t.pups == t.males + t.females],
    dummies: lambda t: [t[list("abcde")].sum(axis=1) == 1, t.a == 1, t.b == 1, t.e == 1],
    invoice: lambda t: [close(t.net, t.hours * t.rate), close(t.gross, t.net + t.fee)],
    parcel: lambda t: [close(t.due, t.boxes * t.price + t.post)],
    body: lambda t: [close(t["index"], t.mass / t.height**2, 0.1)],
    loan: lambda t: [t.repaid <= t.owed, t.repaid == t.owed],
    prices: lambda t: [
        t.top >= t[["first", "last"]].max(axis=1),
        t.bottom <= t[["first", "last"]].min(axis=1),
    ],
    service: lambda t: [t.years == (t.asked - t.hired).dt.days // 365.25],
    season: lambda t: [t.won + t.lost <= t.played],
    league: lambda t: [t.won + t.lost <= t.played],
    sensor: lambda t: [(t.u == 50) == (t.v == 50), t.u == 50],
    lease: lambda t: [
        t.end > t.start,
        t.end.dt.year == 9999,
        (t.end - t.start).dt.days.between(1, 1200) | (t.end.dt.year == 9999),
    ],
}


@cache
def fitted(make, learner="approximate"):
    table = pd.DataFrame(make(np.random.default_rng(0)))
    return table, jd.fit(table, learner=learner)


def fresh(make, rows=200):
    return pd.DataFrame(make(np.random.default_rng(1)))[:rows]


@pytest.mark.parametrize("learner", ["approximate", slow(QUICK)], ids=["trees", "ensemble"])
@pytest.mark.parametrize("make", RULES)
def test_samples_keep_a_rule_as_often_as_the_table_does(make, learner):
    table, net = fitted(make, learner)
    drawn = net.schema.decode(net.sample(KEY, (8000,)))
    for real, fake in zip(RULES[make](table), RULES[make](drawn), strict=True):
        assert fake.mean() == pytest.approx(real.mean(), abs=0.003 if real.all() else 0.03)


def test_the_text_lists_each_rule_with_its_share():
    table, net = fitted(loan)
    text = export.text(net)
    assert f"repaid = owed  ({(table.repaid == table.owed).mean():.1%} of rows)" in text
    assert "repaid <= owed  (100.0% of rows)" in text
    assert "Which value it takes:" in export.text(net["repaid"])
    assert "index = mass / height^2  (100.0% of rows)" in export.text(fitted(body)[1])
    assert " = 50 just where " in export.text(fitted(sensor)[1])
    assert "median" in export.text(fitted(lease)[1]["end"]) + export.text(fitted(lease)[1]["start"])


@pytest.mark.parametrize("seed", range(6))
def test_a_table_without_rules_gains_none(seed):
    rng = np.random.default_rng(seed)
    rows = (60, 400, 3000)[seed % 3]
    z = rng.normal(size=(rows, 1)) * rng.uniform(0.5, 3, 14) + rng.normal(size=(rows, 14))
    table = pd.DataFrame(np.hstack([
        z[:, :3].round(1) + np.array([0, 5, 30]), np.exp(z[:, 3:6] / 2).round(2),
        z[:, 6:9].round().clip(-2, 2), z[:, 9:11] > 0, np.maximum(z[:, 11:], 0).round(2),
    ]))  # fmt: skip
    assert "Rules" not in export.text(jd.fit(table))


@pytest.mark.parametrize("key", [None, KEY], ids=["median", "draw"])
@pytest.mark.parametrize(
    "hidden", [["hours"], ["rate"], ["net"], ["rate", "net"], ["net", "fee"]], ids="-".join
)
def test_a_cell_that_the_rules_settle_is_filled_exactly(hidden, key):
    rows = fresh(invoice)
    filled = fitted(invoice)[1].impute(rows.drop(columns=hidden), key)
    assert close(filled[hidden], rows[hidden]).all(axis=1).mean() > 0.99


@pytest.mark.parametrize("key", [None, KEY], ids=["median", "draw"])
def test_parts_are_filled_to_fit_their_total(key):
    filled = fitted(litter)[1].impute(fresh(litter)[["pups"]], key)
    assert (filled.pups == filled.males + filled.females).mean() > 0.99


@pytest.mark.filterwarnings("ignore:the estimates")
@pytest.mark.parametrize("key", [None, KEY], ids=["median", "draw"])
@pytest.mark.parametrize("columns", [["price", "count"], ["count", "price"]], ids="-".join)
def test_both_factors_are_filled_to_fit_their_product(columns, key):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"price": rng.lognormal(3, 0.7, 1000).round(2), "count": rng.integers(1, 9, 1000)})
    table = table[columns].assign(bill=(table.price * table["count"]).round(2))
    filled = jd.fit(table).impute(table[["bill"]][:100], key)
    assert close(filled.bill, filled.price * filled["count"]).mean() > 0.95


@pytest.mark.filterwarnings("ignore:the estimates")
def test_a_chain_of_sums_is_solved_across_a_missing_subtotal():
    table = pd.DataFrame(np.random.default_rng(0).integers(300, size=(1000, 3)), columns=list("abc"))
    table = table.assign(part=table.a + table.b, total=table.sum(axis=1))
    net, rows = jd.fit(table), table[["a", "total"]][:100]
    filled = net.impute(rows, KEY)
    assert ((filled.part == filled.a + filled.b) & (filled.total == filled.part + filled.c)).mean() > 0.95
    exact = np.log(np.convolve(np.ones(300), np.ones(300))[rows.total - rows.a] / 300**3)
    assert net.log_marginal(rows).mean() == pytest.approx(exact.mean(), abs=0.2)


def test_a_product_of_unrounded_numbers_is_solved():
    table = pd.DataFrame(np.random.default_rng(0).uniform(1, 9, (600, 2)), columns=["a", "b"])
    table["c"] = table.a * table.b
    net = jd.fit(table)
    assert "Rules" in export.text(net)
    np.testing.assert_allclose(net.impute(table[["b", "c"]][:50]).a, table.a[:50], rtol=1e-3)


def test_either_root_of_a_square_is_filled_as_often_as_it_occurs():
    rng = np.random.default_rng(0)
    speed = rng.uniform(1, 9, 1500).round(2) * rng.choice([-1, 1], 1500, p=[0.75, 0.25])
    table = pd.DataFrame({"speed": speed, "mass": rng.uniform(1, 9, 1500).round(1)})
    table["energy"] = (table.mass * table.speed**2 / 2).round(2)
    net, rows = jd.fit(table), table[:400]
    filled = net.impute(rows.drop(columns="speed"), KEY)
    assert close(filled.speed.abs(), rows.speed.abs(), 0.03).mean() > 0.99
    assert (filled.speed < 0).mean() == pytest.approx(0.75, abs=0.08)
    both = np.logaddexp(net.log_prob(rows), net.log_prob(rows.assign(speed=-rows.speed))) + np.log(0.01)
    assert np.median(np.abs(net.log_marginal(rows.drop(columns="speed")) - both)) < 0.05


@pytest.mark.parametrize("hidden", [["start"], ["end"], ["start", "end"], ["end", "paid"]], ids="-".join)
def test_times_that_lie_minutes_apart_in_ten_years_are_filled_from_each_other(hidden):
    table, net = fitted(ride)
    filled = net.impute(table[:200].drop(columns=hidden))
    assert ((filled[hidden] - table[hidden][:200]).abs() < pd.Timedelta(minutes=20)).all(axis=None)


def test_a_marginal_is_the_sum_over_the_recorded_values():
    """Only one rate gives the net, so the sum has one term that counts."""
    net, rows = fitted(invoice)[1], fresh(invoice)
    np.testing.assert_allclose(
        net.log_marginal(rows.assign(rate=np.nan)), net.log_prob(rows) + np.log(0.01), atol=0.05
    )
    net, rows = fitted(litter)[1], fresh(litter, 30)
    each = [net.log_prob(rows.assign(males=m, females=f)) for m in range(12) for f in range(1, 4)]
    found = net.log_marginal(rows[["pups"]], draws=2048)
    np.testing.assert_allclose(found, np.logaddexp.reduce(each), atol=0.2)


@pytest.mark.filterwarnings("ignore:.*missing")
def test_rules_are_found_through_scattered_gaps():
    table = pd.DataFrame(invoice(np.random.default_rng(0)))
    net = jd.fit(table.mask(np.random.default_rng(2).random(table.shape) < 0.2))
    assert all(kept.mean() > 0.995 for kept in RULES[invoice](net.schema.decode(net.sample(KEY, (2000,)))))


def test_a_broken_rule_is_odd_and_scores_finitely():
    net, rows = fitted(invoice)[1], fresh(invoice)
    broken = rows.assign(gross=rows.gross + 0.25)
    assert np.isfinite(net.log_prob(broken)).all()
    assert (net.log_prob(broken) < net.log_prob(rows) - 10).all()
    odd, usual = np.asarray(net.anomaly_score(broken)), np.asarray(net.anomaly_score(rows))
    assert (odd[:, None] > usual).mean() > 0.97


@pytest.mark.parametrize("strays", [0, 1])
def test_a_broken_order_raises_an_alarm_among_many_columns(strays):
    """With one in the table, the model's own draws break it too."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(2400, 6)))
    table["start"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(500, size=2400), "D")
    table["end"] = table.start + pd.to_timedelta(rng.poisson(2, 2400) - 30 * (table.index < strays), "D")
    net, rows = jd.fit(table[:1500]), table[1500:]
    broken = net.anomaly_score(rows.assign(end=rows.start - pd.Timedelta(days=9)))
    assert (broken > net.anomaly_threshold(rows, false_alarms=0.01)).mean() > 0.95


def test_a_given_graph_and_max_parents_bound_a_rule():
    table = fitted(litter)[0]
    assert max(map(len, jd.fit(table, search=jd.Search(max_parents=1)).graph.values())) == 1
    graph = {"pups": ("males",), "males": (), "females": ()}
    assert jd.fit(table, graph=graph).graph == graph
    turned = jd.fit(table, graph={"males": ["pups", "females"]})
    assert "males = pups - females" in export.text(turned)
    assert "Rules" not in export.text(jd.fit(table, learner=jd.Learner(trend=False)))


def slopes_of_samples(learner):
    """Over those of the table."""
    from sklearn.linear_model import LogisticRegression

    rng = np.random.default_rng(4)
    table = pd.DataFrame({"u": rng.normal(size=3000), "v": rng.normal(size=3000), "w": rng.normal(size=3000)})
    table = table.assign(s=rng.integers(0, 2, 3000), t=rng.integers(0, 2, 3000))
    table["y"] = (table @ np.array([0.7, 0.5, -0.6, -0.8, 0.7]) > rng.logistic(size=3000)).astype(int)
    net = jd.fit(table, learner=learner)
    real, fake = (
        LogisticRegression(C=1e6).fit(rows.drop(columns="y"), rows.y).coef_[0]
        for rows in (table, net.schema.decode(net.sample(KEY, (100_000,))))
    )
    return fake / real


def test_a_regression_on_samples_finds_the_slopes_of_the_table():
    np.testing.assert_allclose(slopes_of_samples("approximate"), 1, atol=0.08)


@pytest.mark.slow
def test_the_bag_of_an_ensemble_does_not_weaken_its_slopes():
    assert slopes_of_samples("ensemble").mean() == pytest.approx(1, abs=0.1)


def test_a_trend_draws_within_reach_of_its_column():
    rng = np.random.default_rng(0)
    size = rng.lognormal(0, 0.6, 90)
    table = pd.DataFrame({name: (20 * size * rng.lognormal(0, 0.04, 90)).round(1) for name in "abc"})
    drawn = (net := jd.fit(table)).schema.decode(net.sample(KEY, (20_000,)))
    assert ((drawn < table.min()) | (drawn > table.max())).mean().max() < 2 / 90 + 0.02
    assert (drawn > 3 * table.max()).mean().max() < 0.001


def outside(table, name):
    net = jd.fit(table)
    return (
        1
        - net.schema.decode(net.sample(KEY, (100_000,)))[name]
        .between(*table[name].agg(["min", "max"]))
        .mean()
    )


def test_a_trend_stays_in_range_where_its_column_was_not_yet_recorded():
    rng = np.random.default_rng(0)
    year = rng.integers(1900, 2020, 2500)
    count = rng.poisson(np.maximum(year - 1940, 1)) + 5.0
    count[rng.random(2500) < 0.03] = 40  # a favourite value, which only the normal view keeps
    assert (
        outside(pd.DataFrame({"year": year, "count": np.where(year < 1950, np.nan, count)}), "count") < 0.02
    )


def test_an_age_from_two_dates_stays_in_range():
    rng = np.random.default_rng(0)
    seen = pd.Timestamp("2000-01-01") + pd.to_timedelta(rng.integers(4000, size=150), "D")
    lived = pd.to_timedelta((365.25 * (65 - 45 * rng.random(150))).round(), "D")
    table = pd.DataFrame({"born": seen - lived, "seen": seen, "age": lived.days / 365.25})
    assert outside(table, "age") < 0.02 + 2 / 150


def stated(table):
    return [line for line in export.text(jd.fit(table)).splitlines() if " = " in line and "of rows" in line]


@pytest.mark.parametrize(("rows", "parts"), [(11, 2), (14, 4), (25, 5)])
def test_a_few_rows_show_an_exact_sum_and_none_that_is_not_there(rows, parts):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        table = pd.DataFrame(rng.integers(0, 25, (rows, parts)), columns=list("pqrst"[:parts]))
        (line,) = stated(table.assign(whole=table.sum(axis=1)))
        assert all(name in line for name in ("whole", "100.0%", *table))
        assert not stated(table.assign(whole=table.sum(axis=1) + rng.integers(-3, 4, rows)))


def test_a_sum_keeps_a_part_that_differs_in_one_row():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {"rent": rng.integers(300, 2000, ROWS), "heat": rng.integers(20, 200, ROWS), "fee": 15}
    )
    table.loc[7, "fee"] = 40
    (line,) = stated(table.assign(bill=table.sum(axis=1)))
    assert "bill = rent + heat + fee  (100.0%" in line
