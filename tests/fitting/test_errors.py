"""A user's mistake gets an error that names its cause."""

import jax
import numpy as np
import pandas as pd
import pytest

import jdentree as jd

XY = {"x": [1.0, 2.0, 3.5], "y": [0.5, 0.1, 0.2]}
KEY = jax.random.key(0)


@pytest.mark.parametrize(
    ("table", "settings", "message"),
    [
        (pd.DataFrame(XY).head(0), {}, "no rows"),
        ({}, {}, "no columns"),
        ({"x": [1.0, np.inf]}, {}, "'x' has an infinite value in row 1"),
        ({"x": [1.0, 2.0], "y": [np.nan, None]}, {}, "'y' is missing; drop it"),
        ({"x": [1, 2], "y": [1]}, {}, "same number of rows"),
        ({"x": np.ones((3, 2))}, {}, "'x' has shape"),
        ({"x": [[1], [2]]}, {}, "'x' holds lists"),
        ({"x": [1j, 2]}, {}, "'x' is complex"),
        (
            {"id": [f"n{i}" for i in range(30)]},
            {"graph": {"id": []}},
            "'id' has a new label in nearly every row",
        ),
        ({"n": np.arange(5000)}, {"discrete": ["n"]}, "'n' has 5000 labels"),
        ({"x": [1e-200, 2e-200, 3.3e-200]}, {}, "'x' spans.*change its units"),
        (pd.DataFrame([[1, 2]], columns=["a", "a"]), {}, "more than one column named 'a'"),
        (np.ones((2, 10_001)), {}, "limits are 10,000 columns"),
        (dict.fromkeys(range(2000), pd.Series(np.ones(10**6))), {}, "2\\*\\*30 cells"),
        (np.ones(3), {}, r"shape \[rows, columns\]"),
        (np.array([[0.5], [2]]), {"discrete": [0]}, "column 0 of an array must hold codes"),
        ("table.csv", {}, "expected a data frame"),
        (XY, {"graph": {"x": ["y"], "y": ["x"]}}, "cycle 'x' -> 'y' -> 'x'"),
        (XY, {"graph": {"x": ["x"]}}, "cycle"),
        (XY, {"graph": {"x": ["z"]}}, "unknown parent.*'z'"),
        (XY, {"graph": {"z": []}}, "unknown column.*'z'"),
        (XY, {"graph": {"x": ["y", "y"]}}, "'y' twice"),
        (XY, {"graph": [("x", "y")]}, "must be a dict"),
        (XY, {"graph": {}, "search": jd.Search()}, "not both"),
        (XY, {"search": jd.Search(required=[("x", "y"), ("y", "x")])}, "`required` has the cycle"),
        (XY, {"search": jd.Search(forbidden=[("x", "z")])}, "`forbidden`: 'z'"),
        (XY, {"discrete": ["z"]}, "no column 'z'"),
        (XY, {"bounds": {"x": (0, 2)}}, "'x' runs from 1 to 3.5, outside its bounds"),
        (XY, {"bounds": {"x": (5, 0)}}, "low < high"),
        (XY, {"bounds": {"x": (0, 1e9)}}, "too wide"),
        ({"a": pd.Series([1, 2]), "b": pd.Series([1, 2])[::-1]}, {}, "index in different orders"),
        (XY, {"bounds": {"x": 5}}, "must be a pair"),
        (XY, {"bounds": {"x": (0, 5)}, "discrete": "x"}, "cannot have bounds"),
        (XY, {"learner": "forest"}, "unknown learner 'forest'"),
        (XY, {"seed": KEY}, "`seed` must be an integer"),
        (
            np.random.default_rng(0).random((5, 9)),
            {"graph": {0: range(1, 9)}, "learner": jd.Learner(leaf="multilinear")},
            "at most 8 continuous axes",
        ),
    ],
)
def test_fit_refuses(table, settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jd.fit(table, **settings)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jd.Learner(leaf="cubic"), "unknown leaf 'cubic'"),
        (lambda: jd.Learner(leaf=object()), "it lacks name"),
        (lambda: jd.Learner(prune_holdout=1), "`prune_holdout` must be above 0 and below 1"),
        (lambda: jd.Learner(paper=True, trend=True), "not both"),
        (lambda: jd.Learner(trend="yes"), "must be True or False"),
        (lambda: jd.Learner(min_rows=2.5), "`min_rows` must be an integer"),
        (lambda: jd.Search(required=("a", "b")), "pairs"),
        (lambda: jd.Search(required=[("a", "b")], forbidden=[("a", "b")]), "both required and forbidden"),
        (lambda: jd.fit_conditional(XY, ["y"]), "one column's name"),
        (lambda: jd.fit_conditional(XY, "z"), "no column 'z'"),
        (lambda: jd.fit_conditional(XY, "y", ["x", "y"]), "cannot also be an input"),
        (lambda: jd.fit_conditional(XY, "y", search=jd.Search(required=[("y", "x")])), "end in the target"),
    ],
)
def test_settings_refuse(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda net, t: net.log_prob(t.drop(columns="y")), "no column 'y'"),
        (lambda net, t: net.log_prob(np.zeros((5, 4))), r"\[..., 3\].*\(5, 4\)"),
        (lambda net, t: jax.jit(net.log_prob)(np.zeros((5, 2))), r"\[..., 3\].*\(5, 2\)"),
        (lambda net, t: jax.jit(net.log_prob)({"x": 0.0, "y": 0.0, "label": 0}), "schema.encode"),
        (lambda net, t: net.log_prob(t.to_numpy()), "schema.encode"),
        (lambda net, t: net.log_prob(t.iloc[0]), "a Series is ambiguous"),
        (lambda net, t: net.log_prob([0, 0, 7]), "'label' is discrete.*codes 0 to 2, not 7"),
        (lambda net, t: net.log_prob(t.assign(x="tall")), "'x' must hold numbers.*tall"),
        (lambda net, t: net.log_prob(t.assign(x=pd.Timestamp(0))), "'x' must hold numbers.*times"),
        (lambda net, t: net["z"], "unknown column 'z'"),
        (lambda net, t: net.sample(0, (3,)), "jax.random.key"),
        (lambda net, t: net.sample(KEY, (-1,)), "`shape`"),
        (lambda net, t: net["y"].probs(t), "'y' is continuous"),
        (lambda net, t: net["label"].mean(t), "'label' is discrete"),
        (lambda net, t: net["label"].cdf("a", t), "'label' is discrete"),
        (lambda net, t: net["label"].quantile(0.5, t), "'label' is discrete"),
        (lambda net, t: net["y"].quantile(50, t), "between 0 and 1"),
        (lambda net, t: net["y"].log_prob(np.zeros(2), t), "do not broadcast"),
        (lambda net, t: net["y"].mean(np.zeros((5, 3))), r"\[..., 1\]"),
        (lambda net, t: jd.save("path", net), "takes a Network"),
    ],
)
def test_models_refuse(net, table, call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(net, table)


@pytest.mark.parametrize("rows", [1, 2, 5])
def test_a_few_rows_give_a_model(table, rows):
    net = jd.fit(table.head(rows))
    assert np.isfinite(net.log_prob(table.head(rows))).all()
    assert set(net.schema.decode(net.sample(KEY, (20,))).label) <= set(table.label.head(rows))


def test_no_rows_score_to_nothing(net, table):
    assert net.log_prob(table.head(0)).shape == (0,)
    assert net["y"].mean(table.head(0)).shape == (0,)
