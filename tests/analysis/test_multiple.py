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
