"""Scorer against sums over a grid of the joint density."""

import jax
import numpy as np
import pandas as pd
import pytest

import jdentree as jd
from tests.helpers import QUICK, SLOW_ENSEMBLE, drawn, largest_gap, real_line, slow

KEY = jax.random.key(0)
EDGES, MIDDLES, WIDTHS = real_line(3000, reach=7)
NAN = np.nan


def completions(net, row):
    """The mass of each completion of a row with at most one continuous cell missing: [x, y, label]."""
    axes = [MIDDLES if np.isnan(v) else [v] for v in row[:2]] + [
        np.arange(4) if np.isnan(row[2]) else row[2:]
    ]
    mass = np.exp(np.asarray(net.log_prob(np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)), float))
    return mass * (WIDTHS[:, None, None] if np.isnan(row[0]) else WIDTHS[:, None] if np.isnan(row[1]) else 1)


def test_log_marginal(either):
    rows = np.array(
        [[0.3, 1.9, 2], [0.3, 1.9, NAN], [0.3, NAN, NAN], [NAN, 1.9, 2], [NAN, -1, NAN], [-1, NAN, 1]]
    )
    expected = np.log([completions(either, row).sum() for row in rows])
    scores = np.asarray(either.log_marginal(rows))
    np.testing.assert_allclose(scores[:2], expected[:2], atol=1e-5)
    np.testing.assert_allclose(scores, expected, atol=0.03)
    np.testing.assert_allclose(either.log_marginal(rows, KEY, draws=20_000), expected, atol=0.01)
    np.testing.assert_array_equal(either.log_marginal(rows[::-1]), scores[::-1])
    assert either.log_marginal([NAN] * 3) == 0
    assert either.log_marginal(rows[:0]).shape == (0,)


@pytest.mark.parametrize("gaps", [0, 2])
def test_log_marginal_of_a_long_table_is_that_of_its_rows(net, gaps):
    rows = np.array([[0.3, 1.9, 2], [-1, 0.5, 3], [1e30, 0, 1], [NAN, 1.9, 2], [0.3, 1.9, NAN]])[: 3 + gaps]
    chosen = np.random.default_rng(0).permutation(np.r_[np.arange(9000) % 3, 3 : 3 + gaps])
    np.testing.assert_allclose(net.log_marginal(rows[chosen]), net.log_marginal(rows)[chosen], rtol=1e-5)


@pytest.mark.parametrize("learner", ["approximate", QUICK], ids=str)
def test_a_missing_discrete_parent_is_summed_out_exactly(table, learner):
    net = jd.fit(table, graph={"x": ["label"], "y": ["label", "x"]}, learner=learner)
    row = np.array([0.3, 1.9, NAN])
    assert net.log_marginal(row) == pytest.approx(np.log(completions(net, row).sum()), abs=1e-5)


@SLOW_ENSEMBLE
def test_impute(either):
    rows = pd.DataFrame(
        {"x": [NAN, 0.3, 0.1], "y": [2.3, NAN, 1.2], "label": ["c", "b", None], "note": [1, 2, 3]}
    )
    rows = rows.astype({"x": "float32", "label": "category"}).set_axis([7, 7, 5])
    filled = either.impute(rows)
    masses = [completions(either, row).ravel() for row in either.schema.encode(rows)]
    for mass, value in zip(masses, (filled.x.iloc[0], filled.y.iloc[1]), strict=False):
        assert mass[value > MIDDLES].sum() / mass.sum() == pytest.approx(0.5, abs=0.03)
    assert filled.label.iloc[2] == "abc"[masses[2].argmax()]
    assert filled.dtypes.astype(str).equals(rows.dtypes.astype(str))
    assert (filled.astype(object).to_numpy() == rows.to_numpy())[rows.notna()].all()
    assert rows.isna().sum().sum() == 3
    drawn = either.impute(rows.iloc[[0] * 1500], KEY).x
    assert largest_gap(drawn, EDGES[1:], masses[0].cumsum() / masses[0].sum()) < 0.05


@SLOW_ENSEMBLE
def test_log_marginal_under_jit(either):
    rows = np.array([[0.3, 1.9, 2], [0.3, NAN, NAN], [NAN, 1.9, 2], [NAN, -1.2, NAN], [-1, NAN, 1]])
    np.testing.assert_allclose(
        jax.jit(jd.Network.log_marginal)(either, rows), either.log_marginal(rows), atol=1e-3
    )


def test_impute_under_jit(net):
    rows = np.array([[NAN, 2.3, 2], [0.3, NAN, 1], [0.1, 1.2, NAN], [0.3, NAN, NAN], [0.1, 1.2, 0]])
    np.testing.assert_allclose(jax.jit(net.impute)(rows), net.impute(rows), atol=0.02)


def test_impute_adds_the_columns_that_a_table_lacks(net, table):
    filled = net.impute(table[["y"]].head(40).assign(note=1))
    expected = net.impute(table.head(40).assign(x=NAN, label=None))
    assert list(filled) == ["y", "note", "x", "label"]
    pd.testing.assert_frame_equal(filled[list(table)], expected, check_dtype=False)
    with pytest.raises(ValueError, match="none of the model's columns"):
        net.impute({"X": [1.0]})


def test_ordered_labels_take_a_range():
    codes = np.random.default_rng(0).choice(5, 2000, p=[0.1, 0.1, 0.2, 0.3, 0.3])
    net = jd.fit({"grade": pd.Categorical.from_codes(codes, list("edcba"), ordered=True)})
    shares = drawn(net, 5000, evidence={"grade": jd.Between("d", "b")}).grade.value_counts(normalize=True)
    np.testing.assert_allclose(shares[list("edcba")], [0, 1 / 6, 2 / 6, 3 / 6, 0], atol=0.04)
    assert set(drawn(net, 5000, evidence={"grade": jd.Between("b")}).grade) == {"b", "a"}
    with pytest.raises(ValueError, match="no label of 'grade' lies"):
        net.sample(KEY, evidence={"grade": jd.Between("b", "d")})


@pytest.mark.parametrize(
    ("evidence", "row", "labels"),
    [({"y": 2.3}, [NAN, 2.3, NAN], [0, 1, 2]), ({"y": -0.5, "label": {"b", "c"}}, [NAN, -0.5, NAN], [1, 2])],
)
def test_samples_given_values_and_labels(either, evidence, row, labels):
    samples, mass = (
        np.asarray(either.sample(KEY, (5000,), evidence=evidence)),
        completions(either, row)[:, 0, labels],
    )
    assert (samples[:, 1] == np.float32(row[1])).all()
    assert largest_gap(samples[:, 0], EDGES[1:], mass.sum(axis=1).cumsum() / mass.sum()) < 0.03
    np.testing.assert_allclose(
        (samples[:, 2:] == labels).mean(axis=0), mass.sum(axis=0) / mass.sum(), atol=0.03
    )


@SLOW_ENSEMBLE
def test_samples_given_an_interval_of_probability_one_in_ten_thousand(either):
    prior = np.exp(either["x"].log_prob(MIDDLES, None)) * WIDTHS
    above = 1 - np.asarray(either["y"].cdf(MIDDLES[::10, None], MIDDLES[:, None]), float)
    place = np.argmax(above @ prior < 1e-4)
    limit, mass = MIDDLES[::10][place], above[place] * prior
    samples = np.asarray(either.sample(KEY, (5000,), evidence={"y": jd.Between(limit, None)}))
    assert 3e-5 < mass.sum() < 1e-4
    assert samples[:, 1].min() >= np.float32(limit)
    assert largest_gap(samples[:, 0], EDGES[1:], mass.cumsum() / mass.sum()) < 0.04


@pytest.mark.parametrize("learner", ["approximate", slow(QUICK)], ids=str)
def test_a_child_of_probability_one_in_ten_thousand_finds_its_missing_parent(learner):
    x, noise = np.random.default_rng(0).normal(size=(2, 60_000))
    net = jd.fit({"x": x, "y": x + 0.3 * noise}, graph={"y": ["x"]}, learner=learner)
    prior, limits = np.exp(net["x"].log_prob(MIDDLES, None)) * WIDTHS, np.linspace(3, 8, 50)
    above = (1 - np.asarray(net["y"].cdf(limits[:, None], MIDDLES[:, None]), float)) @ prior
    row = np.array([NAN, limits[above < 1e-4][0]])
    mass = np.exp(np.asarray(net["y"].log_prob(row[1], MIDDLES[:, None]), float)) * prior
    assert mass[MIDDLES > 3].sum() > 100 * prior[MIDDLES > 3].sum() * mass.sum()
    assert net.log_marginal(row) == pytest.approx(np.log(mass.sum()), abs=0.1)
    assert mass[net.impute(row)[0] > MIDDLES].sum() / mass.sum() == pytest.approx(0.5, abs=0.1)


def test_intervals_include_their_recorded_ends():
    net = jd.fit({"n": np.random.default_rng(0).poisson(4, 2000)})
    samples = net.schema.decode(net.sample(KEY, (5000,), evidence={"n": jd.Between(2, 3.5)})).n
    assert set(samples) == {2, 3}
    assert (samples == 2).mean() == pytest.approx(3 / 7, abs=0.04)


def test_an_interval_beside_a_spike_leaves_it_out():
    rng = np.random.default_rng(0)
    net = jd.fit({"gain": np.where(rng.random(2000) < 0.6, 0, rng.uniform(0, 1e4, 2000).round(2))})
    assert net.schema.decode(net.sample(KEY, (5000,), evidence={"gain": jd.Between(0.01)})).gain.min() > 0
    with pytest.raises(ValueError, match="no value"):
        net.sample(KEY, evidence={"gain": jd.Between(None, -5)})


def test_a_blanked_column_is_imputed_in_the_models_dtype(table):
    dated = table.assign(day=pd.Timestamp("2024-01-01") + pd.to_timedelta((table.x * 9).round(), unit="D"))
    filled = jd.fit(dated, graph={}).impute(dated.head(3).assign(day=np.nan, x=None))
    pd.testing.assert_series_equal(filled.dtypes, dated.dtypes)
    assert filled.notna().all().all()


def test_few_effective_draws_warn(net):
    with pytest.warns(UserWarning, match="draws carry the weight"):
        net.sample(KEY, (5000,), evidence={"y": 2.3}, draws=50)


@pytest.mark.parametrize(
    ("evidence", "message"),
    [
        ({"z": 1}, "unknown column in `evidence`: 'z'"),
        ({"label": "q"}, "must be among 'a', 'b', 'c'"),
        ({"label": jd.Between(0, 1)}, "is discrete"),
        ({"x": {1, 2}}, "is continuous"),
        ({"x": jd.Between(2, 1)}, "no value of 'x' lies"),
        ({"x": NAN}, "must be one value"),
        ({"x": np.inf}, "no probability"),
    ],
)
def test_bad_evidence(net, evidence, message):
    with pytest.raises((ValueError, TypeError), match=message):
        net.sample(KEY, (5000,), evidence=evidence)
