"""Blanks as part of the model, on a questionnaire whose rules are known."""

import chex
import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jdentree as jd
from tests.helpers import QUICK, drawn, slow


def questionnaire(rows=3000, seed=0):
    """Minors skip `drives`, and only drivers give `miles`. `pulse` and `weight` have overlapping gaps."""
    rng = np.random.default_rng(seed)
    age, fitness = rng.integers(8, 70, rows), rng.normal(size=rows)
    drives = np.where(rng.random(rows) < 0.3 + age / 120, "yes", "no").astype(object)
    table = pd.DataFrame({
        "miles": (age * rng.lognormal(5, 0.1, rows)).round(),
        "pulse": (70 - 8 * fitness + rng.normal(size=rows)).round(),
        "weight": (75 - 9 * fitness + rng.normal(size=rows)).round(1),
        "drives": drives,
        "age": age,
        "fitness": fitness,
        "mood": fitness + rng.normal(size=rows) / 3,
    })  # fmt: skip
    table.loc[age < 18, "drives"] = None
    table.loc[table.drives != "yes", "miles"] = np.nan
    table.loc[fitness < -0.3, "pulse"] = np.nan
    table.loc[np.abs(fitness) < 0.6, "weight"] = np.nan
    table.loc[rng.random(rows) < 0.2, "mood"] = np.nan
    return table


TABLE = questionnaire()


@pytest.fixture(scope="module", params=["approximate", slow(QUICK)], ids=["trees", "ensemble"])
def model(request):
    return jd.fit(TABLE, learner=request.param)


def test_columns_that_are_always_present_keep_their_distribution(model):
    rows = drawn(model)
    assert rows.notna().all(axis=None)
    for name in ("age", "fitness"):
        assert stats.ks_2samp(rows[name], TABLE[name]).statistic < 0.03


def test_blanks_come_back_by_their_rules(model):
    rows = drawn(model, missing=True)
    np.testing.assert_allclose(rows.isna().mean(), TABLE.isna().mean(), atol=0.025)
    for blank, rule in (
        (rows.drives.isna(), rows.age < 18),
        (rows.miles.isna(), rows.drives != "yes"),
        (rows.pulse.isna(), rows.fitness < -0.3),
        (rows.weight.isna(), rows.fitness.abs() < 0.6),
    ):
        assert (blank == rule).mean() > 0.98
    assert abs(rows.mood.isna().corr(rows.fitness)) < 0.03
    assert rows.mood.corr(rows.fitness) > 0.9


def test_a_blank_is_evidence_for_imputation(model):
    test = questionnaire(300, seed=1)
    minors = model.impute(test.assign(age=np.nan), draws=256).age < 18
    assert (minors == test.drives.isna()).mean() > 0.98


def test_evidence_on_a_column_says_that_it_is_not_blank(model):
    rows = drawn(model, 500, evidence={"drives": "no"}, missing=True)
    assert (rows.drives == "no").all()
    assert rows.miles.isna().mean() > 0.98
    assert (rows.age >= 18).mean() > 0.98


def test_blanks_survive_saving_and_jit(model, tmp_path):
    jd.save(model, tmp_path / "m")
    loaded, key = jd.load(tmp_path / "m"), jax.random.key(0)
    chex.assert_trees_all_equal(loaded, model)
    if "ensemble" not in repr(model):  # which is slow to compile, and no different here
        jitted = jax.jit(lambda net: net.sample(key, (50,), missing=True))(loaded)
        np.testing.assert_allclose(jitted, model.sample(key, (50,), missing=True), rtol=1e-3, atol=1e-3)


def test_a_child_that_is_known_still_pins_its_blank_parent():
    """Both have gaps that depend on a third column, which says little about their values."""
    rng = np.random.default_rng(0)
    w, a, noise = rng.normal(size=(3, 4000))
    table = pd.DataFrame({"w": w, "a": a + w / 2, "b": a + w / 2 + noise / 10})
    gappy = table.assign(
        a=table.a.mask(rng.random(4000) < 0.3 * (w > 0)), b=table.b.mask(rng.random(4000) < 0.5 * (w > 0))
    )
    asked = gappy[gappy.a.isna() & gappy.b.notna()]
    filled = jd.fit(gappy, graph={"a": ["w"], "b": ["a"]}).impute(asked)
    assert (filled.a - table.a[asked.index]).abs().mean() < 0.15


def test_a_given_graph_that_would_distort_samples_is_pointed_out():
    with pytest.warns(UserWarning, match="'age' differs where its parent 'drives' is blank"):
        net = jd.fit(TABLE[["age", "drives"]], graph={"age": ["drives"]})
    rows = drawn(net, missing=True)
    assert ((rows.age < 18) == rows.drives.isna()).mean() > 0.97


def test_a_table_without_blanks_is_given_none(net):
    assert drawn(net, missing=True).notna().all(axis=None)
