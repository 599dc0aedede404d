import gc
import weakref
import zipfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score

import jdentree as jd
from jdentree.model import parts_of
from tests.helpers import compilations, drawn, mixed_table

SAVED = Path(__file__).parents[1] / "saved"
TEST = mixed_table(600, seed=1)


def auc(net, usual, odd):
    scores = [net.anomaly_score(rows) for rows in (usual, odd)]
    return roc_auc_score(np.repeat([0, 1], [len(usual), len(odd)]), np.concatenate(scores))


def blamed(net, rows):
    return np.array(net.schema.names)[np.argmax(net.anomaly_score(rows, by_column=True), axis=1)]


def staff(rows, seed):
    """Pay follows age and tax follows pay. Pay is blank without a job, and age is blank at random."""
    rng = np.random.default_rng(seed)
    age, job = rng.normal(40, 10, rows), rng.random(rows) < 0.7
    pay = 50 + age + rng.normal(0, 3, rows)
    return pd.DataFrame(
        {
            "job": job,
            "age": np.where(rng.random(rows) < 0.25, np.nan, age),
            "pay": np.where(job, pay, np.nan),
            "tax": pay / 4 + rng.normal(0, 0.5, rows),
        }
    )


@pytest.fixture(scope="module")
def gappy():
    return jd.fit(staff(1500, 0))


def test_draws_score_zero_at_the_median_and_one_at_the_ninth_decile(either):
    np.testing.assert_allclose(
        np.quantile(either.anomaly_score(drawn(either, 2000)), [0.5, 0.9]), [0, 1], atol=0.12
    )
    # Real rows lie a little closer to their clusters than the draws of single trees do.
    decile = 0.9 if "ensemble" in repr(either) else 0.8
    np.testing.assert_allclose(np.quantile(either.anomaly_score(TEST), [0.5, 0.9]), [0, decile], atol=0.25)


def test_a_row_between_two_modes_is_odd(either):
    assert auc(either, TEST, TEST.assign(y=np.sin(2 * TEST.x))) > 0.9


def test_a_common_value_does_not_excuse_an_odd_row():
    aucs = []
    for seed in range(4):  # one table has about four rows as far out
        x, y, z = np.random.default_rng(seed).normal(size=(3, 2000))
        table = pd.DataFrame({"x": np.where(x < -0.5, 0, x), "y": y, "z": z})
        net, usual = jd.fit(table[:1500], graph={}), table[1500:]
        odd = usual[:5].assign(x=0.0, y=2.8, z=0.0)
        assert (net.log_prob(odd) > np.median(net.log_prob(usual))).all()
        aucs.append(auc(net, usual, odd))
    assert np.mean(aucs) > 0.9


def test_a_cell_that_contradicts_its_parent_raises_an_alarm_though_its_value_is_common():
    rng = np.random.default_rng(0)
    usual_fare = rng.lognormal(3, 0.8, 120)

    def rides(count, markup=1.0):
        route = rng.integers(120, size=count)
        fare = markup * usual_fare[route] * rng.lognormal(0, 0.03, count)
        others = {"wait": rng.exponential(size=count), "speed": rng.normal(size=count)}
        return pd.DataFrame({"route": pd.Categorical(route), "fare": fare, **others})

    net = jd.fit(rides(3000), graph={"fare": ["route"]})
    assert (net.anomaly_score(rides(300, markup=1.3)) > net.anomaly_threshold(rides(1000))).mean() > 0.9


def test_a_few_equal_outliers_do_not_hide_each_other_in_their_own_table():
    found = []
    for seed in range(3):
        age, pulse, noise = np.random.default_rng(seed).normal(size=(3, 1500))
        table = pd.DataFrame({"age": age, "pulse": pulse, "pressure": 120 + 8 * age + 10 * noise}).round(1)
        table.loc[:4, "pressure"] = 30.0
        highest = np.argsort(jd.fit(table).anomaly_score(table))[-5:]
        found.append(np.mean(highest < 5))
    assert np.mean(found) > 0.9


def test_a_table_without_numbers_or_with_few_rows_scores():
    first, flip = np.random.default_rng(0).random((2, 600)) < [[0.5], [0.02]]
    table = pd.DataFrame({"first": first, "second": first ^ flip})
    assert auc(jd.fit(table), table[~flip], table[flip]) == 1
    assert auc(jd.fit(TEST[:8]), TEST[:8], TEST[:8].assign(x=40.0)) == 1


def test_farther_is_odder_up_to_infinity(either):
    rows = TEST.iloc[[0] * 6].assign(x=[6, 100, 1e10, 1e30, 1e300, np.inf])
    scores = np.asarray(either.anomaly_score(rows))
    assert (np.diff(scores) > 0).all() and np.isfinite(scores[:-1]).all() and scores[0] > 2
    cells = np.asarray(either.anomaly_score(rows, by_column=True))
    assert (cells.argmax(axis=1) == 0).all() and np.isfinite(cells[:, 1:]).all()


def test_an_unseen_label_and_a_blank_that_never_was_are_odd_and_blamed(net):
    with pytest.warns(UserWarning, match="not seen in training"):
        assert auc(net, TEST, TEST.assign(label="new")) > 0.97
        assert (blamed(net, TEST.assign(label="new")) == "label").mean() > 0.95
    for name in TEST:
        assert auc(net, TEST, TEST.assign(**{name: None})) > 0.97
        assert (blamed(net, TEST.assign(**{name: None})) == name).all()
    assert np.isfinite(net.anomaly_score(np.full(3, np.nan)))


def test_a_blank_is_odd_only_where_it_is_unusual(gappy):
    rows = staff(1000, 1)
    ageless = rows[rows.age.isna()]
    assert auc(gappy, rows[rows.age.notna()], ageless) < 0.65
    assert auc(gappy, rows, ageless.assign(tax=ageless.tax + 15)) > 0.95  # and it hides nothing
    assert 0.3 < auc(gappy, rows[rows.job], rows[~rows.job]) < 0.65
    assert auc(gappy, rows, rows[rows.job].assign(pay=np.nan)) > 0.9
    assert auc(gappy, rows, rows[~rows.job].assign(pay=4 * rows.tax)) > 0.9


def test_the_wrong_cell_is_blamed_and_not_its_children():
    noise = np.random.default_rng(0).normal(size=(4, 1700)) * np.array([[1], [0.1], [0.1], [0.1]])
    table = pd.DataFrame({"a": noise[0], "b": noise[:2].sum(0), "c": noise[:3].sum(0), "d": noise.sum(0)})
    net, rows = jd.fit(table[:1500], graph={"b": ["a"], "c": ["b"], "d": ["c"]}), table[1500:]
    rows = rows[rows.a.abs() > 0.5]
    for name in rows:  # a change of sign leaves a value that is common in its column
        assert (blamed(net, rows.assign(**{name: -rows[name]})) == name).mean() > 0.9


@pytest.mark.parametrize("by_column", [False, True])
def test_a_score_depends_on_its_row_alone_and_lengths_share_kernels(gappy, by_column):
    rows = staff(600, 1)
    whole = np.asarray(gappy.anomaly_score(rows, by_column=by_column))
    array = gappy.schema.encode(rows)
    with compilations() as seen:
        np.testing.assert_array_equal(gappy.anomaly_score(rows[::-7], by_column=by_column), whole[::-7])
        np.testing.assert_array_equal(gappy.anomaly_score(array[5], by_column=by_column), whole[5])
        stacked = gappy.anomaly_score(array.reshape(2, 300, 4), by_column=by_column)
    assert not seen
    np.testing.assert_array_equal(stacked, whole.reshape(2, 300, *whole.shape[1:]))
    assert gappy.anomaly_score(rows[:0], by_column=by_column).shape == (0, *whole.shape[1:])


def test_it_works_under_jit_with_strict_dtypes(net):
    rows = net.schema.encode(TEST[:300]).astype(np.float32)
    rows[0, 0], rows[1, 1] = np.nan, np.inf
    fresh = jax.tree.map(lambda array: array, net)
    with jax.numpy_dtype_promotion("strict"):
        scores = jax.jit(jd.Network.anomaly_score)(net, rows)
        cells = jax.jit(lambda rows: fresh.anomaly_score(rows, by_column=True))(rows)
    np.testing.assert_allclose(scores, net.anomaly_score(rows), atol=0.01)
    np.testing.assert_allclose(cells, fresh.anomaly_score(rows, by_column=True), atol=0.01)


def test_the_draws_do_not_keep_a_model_alive(net):
    copy = jax.tree.map(lambda array: array, net)
    np.testing.assert_array_equal(copy.anomaly_score(TEST), net.anomaly_score(TEST))
    alive = weakref.ref(copy)
    del copy
    gc.collect()
    assert alive() is None


@pytest.mark.parametrize("name", ["searched-2", "trends-3"])
def test_the_centres_of_an_earlier_file_become_its_clusters(name):
    parts = parts_of(jd.load(SAVED / f"{name}.jd"))
    with zipfile.ZipFile(SAVED / f"{name}.jd") as file:
        centres = np.frombuffer(file.read("centres"), np.float32).reshape(256, -1)
    np.testing.assert_allclose(parts.clusters.distance(centres.T), 0, atol=0.5)
    assert (parts.clusters.distance(centres.T + 1e6) > 1000).all()


def test_a_model_of_the_first_file_version_scores():
    net = jd.load(SAVED / "cart-1.jd")
    rows = drawn(net, 200)
    assert auc(net, rows, rows.assign(y=50.0)) > 0.99
    assert np.isfinite(net.anomaly_score(rows.assign(x=np.nan))).all()


def test_a_flag_of_integers_leaves_the_usual_scores_where_they_belong():
    rng = np.random.default_rng(0)
    x = rng.normal(size=4000)
    table = pd.DataFrame({"x": x, "y": rng.normal(x, 0.3), "flag": (rng.random(4000) < 0.1).astype(int)})
    net = jd.fit(table[:2000])
    for rows in table[2000:], net.sample(jax.random.key(0), (2000,)):
        np.testing.assert_allclose(np.quantile(net.anomaly_score(rows), [0.5, 0.9]), [0, 1], atol=0.2)
