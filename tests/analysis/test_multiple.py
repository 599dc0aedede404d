import numpy as np
import pandas as pd
import pytest

import jdentree as jd


def test_tables_differ_by_the_doubt_about_the_model():
    """The middle of 2,000 filled cells is as unsure as that of the 30 known ones."""
    known = np.random.default_rng(0).normal(size=30)
    tables = jd.imputations({"y": np.append(known, np.full(2000, np.nan))}, 16)
    spread = np.std([table.y.median() for table in tables], ddof=1)
    assert 0.6 < spread / (known.std() / 30**0.5) < 2


def test_options_reach_every_fit():
    rng = np.random.default_rng(0)
    x, weight = rng.normal(size=600), np.where(np.arange(600) < 300, 1.0, 0.0)
    whole = pd.DataFrame(
        {
            "x": x,
            "y": (x + rng.normal(size=600) / 3).clip(-1, None),
            "grade": rng.choice([1, 5, 9], 600),
            "other": rng.random(600),
            "weight": weight,
        },
        np.arange(600)[::-1],
    )
    table = whole.assign(**{name: whole[name].mask(rng.random(600) < 0.04) for name in ("y", "grade", "x")})
    options = {"discrete": ["grade"], "bounds": {"y": (-1, 6), "other": (0, 1)}, "weights": "weight"}
    table.loc[table.weight == 0, "y"] = np.nan
    first, second = jd.imputations(table, 2, columns=["y", "grade"], seed=3, **options)
    pd.testing.assert_frame_equal(first.mask(table.isna()), table)
    assert first.isna().sum().tolist() == [table.x.isna().sum(), 0, 0, 0, 0]
    assert first.y.between(-1, 6).all()
    assert set(first.grade) == {1, 5, 9}
    assert first[300:].x.corr(first[300:].y) > 0.8
    assert not first.equals(second)
    assert first.equals(jd.imputations(table, 1, columns=["y", "grade"], seed=3, **options)[0])


def test_complete_tables_and_bad_arguments():
    table = pd.DataFrame({"x": np.random.default_rng(0).normal(size=50)})
    assert [own.equals(table) for own in jd.imputations(table, 2)] == [True, True]
    with pytest.raises(ValueError, match="`m` must be at least 1"):
        jd.imputations(table, 0)
    with pytest.raises(ValueError, match="no column 'y'"):
        jd.imputations(table, columns=["y"])
    with pytest.raises(ValueError, match="no rows"):
        jd.imputations(table[:0])


@pytest.mark.parametrize("label", [False, True])
def test_relations_too_weak_for_the_graph_keep_their_size(label):
    """With an empty graph all are. Cells are hidden by lot, so the known ones give the slopes to keep."""
    rng = np.random.default_rng(0)
    dose, sex = rng.lognormal(0, 0.3, 3000), rng.choice(["f", "m"], 3000)
    y = 0.7 * dose + 0.4 * (sex == "m") + rng.normal(size=3000)
    table = pd.DataFrame({"dose": dose, "sex": sex, "y": pd.array(y > 1 if label else y)})
    table["y"] = table.y.mask(rng.random(3000) < 0.5)

    def slopes(table):
        x = np.column_stack([table.dose, table.sex == "m", np.ones(len(table))])
        return np.linalg.lstsq(x, table.y.to_numpy(float))[0][:2]

    pooled = np.mean([slopes(own) for own in jd.imputations(table, 10, graph={})], axis=0)
    np.testing.assert_allclose(pooled, slopes(table.dropna()), rtol=0.15)


def test_completions_keep_the_rules_and_the_curves():
    rng = np.random.default_rng(0)
    x, (net, tax) = rng.uniform(-2, 2, 1500), rng.integers(1, 500, (2, 1500))
    whole = pd.DataFrame(
        {"x": x, "y": x**2 + rng.normal(0, 0.1, 1500), "net": net, "tax": tax, "gross": net + tax}
    )
    table = whole.mask((rng.random(whole.shape) < 0.08) & (whole.columns != "x"))
    for own in jd.imputations(table, 2):
        assert (own.net + own.tax == own.gross).mean() > 0.998
        assert (own.y - own.x**2)[table.y.isna()].abs().median() < 0.1
