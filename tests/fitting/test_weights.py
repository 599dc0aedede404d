"""Weighted samples of known populations."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jdentree as jd
from jdentree.fitting.weights import read_weights
from jdentree.tables.row_weights import RowWeights
from tests.helpers import MIXED_GRAPH, QUICK, drawn, mixed_table

UNEVEN = np.exp(np.random.default_rng(0).normal(size=1500))


def surveyed(population, weights, rows):
    """A sample that takes each row with a chance inverse to its weight."""
    weights = np.asarray(weights, float)
    taken = np.random.default_rng(1).random(len(weights)) < rows / weights / (1 / weights).sum()
    return population[taken].assign(w=weights[taken])


def test_effective_rows_and_summaries_follow_their_formulas():
    x, counts = np.array([3.0, 1.0, 7.0, 4.0]), np.array([1, 2, 4, 1])
    rows = RowWeights.of(counts / 10)
    assert rows.size == pytest.approx(8**2 / 22)
    assert rows[:2].size == pytest.approx(3**2 / 5)
    np.testing.assert_allclose(
        [rows.mean(x), rows.variance(x)], [f(x.repeat(counts)) for f in (np.mean, np.var)]
    )
    without = np.array([np.average(np.delete(x, i), weights=np.delete(counts, i)) for i in range(4)])
    assert rows.variance_of_mean(x) == pytest.approx(np.square(without - rows.mean(x)).sum())
    shares = np.bincount(rows.draw(np.random.default_rng(0), (200_000,))) / 200_000
    np.testing.assert_allclose(shares, counts / 8, atol=0.01)


def test_equal_weights_are_none_and_a_zero_drops_its_row(table, net):
    odd = pd.DataFrame({"x": [np.inf], "y": [1e9], "label": ["odd"], "w": [0]})
    weighted = jd.fit(pd.concat([odd, table.assign(w=2.5)]), weights="w", graph=MIXED_GRAPH)
    assert weighted.schema.names == net.schema.names
    np.testing.assert_array_equal(weighted.log_prob(table), net.log_prob(table))


def test_the_unit_of_weights_changes_nothing(table):
    first, second = (jd.fit(table, weights=UNEVEN * unit, graph=MIXED_GRAPH) for unit in (1e-200, 37.1))
    np.testing.assert_array_equal(first.log_prob(table), second.log_prob(table))


@pytest.mark.parametrize(
    ("weights", "error", "words"),
    [
        ([1, -1, 1], ValueError, "negative in row 1"),
        ([1, 1, np.inf], ValueError, "infinite in row 2"),
        ([None, 1, 1], ValueError, "missing in row 0"),
        (pd.array([1, None, 1]), ValueError, "missing in row 1"),
        (np.ma.array([1, 1, 1], mask=[0, 1, 0]), ValueError, "missing in row 1"),
        ([0, 0, 0], ValueError, "zero in every row"),
        ([1, 2], ValueError, "2 entries, and the table has 3 rows"),
        (np.ones((3, 1)), ValueError, "one number a row"),
        (pd.Series([1, 2, 3], [2, 1, 0]), ValueError, "another order"),
        (pd.Series([1, 2, 3], [1, 2, 3]), ValueError, "another index"),
        ("absent", ValueError, "no column 'absent'"),
        ("text", TypeError, "must hold numbers"),
        ("y", ValueError, "'y' holds the weights"),
    ],
)
def test_bad_weights_are_refused(weights, error, words):
    table = pd.DataFrame({"text": list("123"), "y": [1.0, 2.0, 4.0]})
    with pytest.raises(error, match=words):
        jd.fit_conditional(table, "y", weights=weights)


def test_weights_come_in_any_container():
    table = pd.DataFrame({("w", "a"): [0, 1, 4]}, [5, 3, 4])
    for weights in (0, 1, 4), jax.numpy.array([0, 1, 4]), table["w", "a"], ("w", "a"):
        np.testing.assert_array_equal(read_weights(weights, table, 3), [0, 0.25, 1])


@pytest.mark.parametrize(("learner", "peers"), [("approximate", 3), ("stratified", 3), (QUICK, 1)], ids=str)
def test_a_biased_sample_gives_its_population(learner, peers):
    """The design depends on each column given its parents, so no scale alone could undo it."""
    people, fresh = mixed_table(40_000, 1), mixed_table(3000, 2)
    weights = np.where(people.x * people.y > 0, 5, 1) * np.where(people.label == "b", 3, 1)
    sample = surveyed(people, weights, 1500)
    size = int(sample.w.sum() ** 2 / (sample.w**2).sum())
    net = jd.fit(sample, weights="w", graph=MIXED_GRAPH, learner=learner)
    plain = (jd.fit(people[i::peers][:size], graph=MIXED_GRAPH, learner=learner) for i in range(peers))
    assert net.log_prob(fresh).mean() > np.mean([peer.log_prob(fresh) for peer in plain]) - 0.1
    fake = drawn(net, 3000)
    for event in "x * y > 0", "label == 'b'":  # the sample is off by over 0.15 on both
        assert fake.eval(event).mean() == pytest.approx(people.eval(event).mean(), abs=0.06)


def test_trends_are_those_of_the_population():
    x, noise, luck = np.random.default_rng(2).normal(size=(3, 60_000))
    people = pd.DataFrame({"x": x, "y": 2 * x + noise, "yes": x + luck > 0})
    sample = surveyed(people, np.where(x * noise > 0, 4, 1) * np.where(people.yes, 3, 1), 3000)
    net = jd.fit(sample, weights="w", graph={"y": ["x"], "yes": ["x"]})
    given = {"x": np.array([-1.0, 0.0, 1.0])}
    np.testing.assert_allclose(net["y"].mean(given), 2 * given["x"], atol=0.15)
    np.testing.assert_allclose(net["yes"].probs(given)[:, 1], stats.norm.cdf(given["x"]), atol=0.06)


def test_what_only_the_design_links_gets_no_arcs():
    rng = np.random.default_rng(3)
    x, y, luck = rng.normal(size=(3, 60_000))
    people = pd.DataFrame({"x": x, "y": np.where(luck > 0.5, np.nan, y), "label": rng.random(60_000) < 0.4})
    weights = np.where((x > 0) == people.label, 5, 1) * np.where(people.y.isna() & (x > 0), 4, 1)
    sample = surveyed(people, weights * np.exp(rng.normal(size=60_000) / 2), 1500)
    assert any(jd.fit(sample.drop(columns="w")).graph.values())
    net = jd.fit(sample, weights="w")
    assert not any(net.graph.values())
    fake = drawn(net, missing=True)
    np.testing.assert_allclose(fake.y.isna().groupby(fake.x > 0).mean(), stats.norm.sf(0.5), atol=0.06)


def test_a_spike_takes_its_weighted_share_and_a_heavy_row_makes_none():
    x = np.random.default_rng(4).normal(size=1500).round(4)
    x[:150], x[-1] = 1.0, -0.5
    weights = np.concatenate([np.full(150, 6), np.ones(1349), [150]])
    fake = drawn(jd.fit({"x": x}, weights=weights)).x
    assert (fake == 1).mean() == pytest.approx(900 / weights.sum(), abs=0.03)
    assert fake.between(-0.51, -0.49).mean() < 0.015  # that row has 6% of the weight


ADMISSIONS = pd.DataFrame({
    "course": np.repeat(["law", "art", "maths"], 4),
    "home": ["town", "town", "farm", "farm"] * 3,
    "taken": [True, False] * 6,
    "n": [300, 100, 40, 160, 90, 10, 0, 50, 20, 380, 75, 25],
})  # fmt: skip


def test_a_table_of_counts_gives_the_model_of_its_rows():
    rows = ADMISSIONS.loc[ADMISSIONS.index.repeat(ADMISSIONS.n)].drop(columns="n")
    counted, repeated = jd.fit(ADMISSIONS, weights="n"), jd.fit(rows)
    np.testing.assert_array_equal(counted.log_prob(ADMISSIONS), repeated.log_prob(ADMISSIONS))


@pytest.mark.parametrize("unit", [1, 3.7, 10**7])
def test_counts_of_any_size_keep_a_relation_among_some_of_the_columns(unit):
    table = ADMISSIONS.assign(id=range(12), n=ADMISSIONS.n * unit)
    taken = jd.fit_conditional(table, "taken", ["course"], weights=table.n, learner="cart")
    found = taken.probs({"course": ["law", "art", "maths"]})[:, 1]
    np.testing.assert_allclose(found, [340 / 600, 90 / 150, 95 / 500], atol=0.04)


def test_shares_of_cells_are_refused():
    with pytest.raises(ValueError, match="how many rows were counted; multiply"):
        jd.fit(ADMISSIONS.assign(n=ADMISSIONS.n / ADMISSIONS.n.sum()), weights="n")
