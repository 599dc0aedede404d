"""Trees as text, and the strengths of arcs."""

import re

import networkx
import numpy as np
import pandas as pd
import pytest

import jdentree as jd
from jdentree import export
from tests.helpers import QUICK


def test_an_arc_that_does_nothing_has_no_strength():
    rng = np.random.default_rng(0)
    a, b, noise = rng.normal(size=(3, 3000))
    table = {"a": a, "b": b, "c": a + noise}
    net = jd.fit(table, graph={"c": ["a", "b"]}, learner=jd.Learner("cart", leaf="regression", paper=True))
    for edges in (export.edges(net), export.edges(net["c"], table)):
        graph = networkx.DiGraph(edges)
        assert graph["a"]["c"]["strength"] == pytest.approx(1, abs=0.15)  # var(a - a') / 2 var(noise)
        assert graph["b"]["c"]["strength"] == pytest.approx(0, abs=0.03)


def test_text_gives_the_splits_and_quantiles_in_the_columns_units():
    rng = np.random.default_rng(0)
    x = rng.uniform(100, 180, 2000)
    table = {"x": x, "y": np.where(x < 140, 10, 50) + rng.normal(size=2000)}
    model = jd.fit_conditional(table, "y", learner=jd.Learner("cart", paper=True), bounds={"x": (100, 180)})
    lines = export.text(model, max_depth=1).splitlines()[1:]
    assert [line.split(":")[0] for line in lines] == ["x < 140", "x >= 140"]
    for line, middle in zip(lines, (10, 50), strict=True):
        found = re.search(r"median (\S+), 90% from (\S+) to (\S+)", line).groups()
        np.testing.assert_allclose(np.array(found, float), middle + np.array([0, -1.64, 1.64]), atol=0.3)


def test_text_of_a_joint_tree_shares_out_the_mass(table):
    lines = export.text(jd.fit_conditional(table, "y", learner="joint"), max_depth=3)
    assert sum(map(float, re.findall(r"([\d.]+)% of the mass", lines))) == pytest.approx(100, abs=0.1)


def test_text_names_dates_and_missing_cells():
    rng = np.random.default_rng(0)
    day = pd.Series(pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(300, size=1500), unit="D"))
    y = np.where(day < "2024-06-01", 0, 9) + rng.normal(size=1500)
    day[:300], y[:300] = pd.NaT, y[:300] + 40
    lines = export.text(jd.fit_conditional({"day": day, "y": y}, "y", learner="cart"), max_depth=None)
    assert re.search(r"^day is missing: median 4", lines, re.MULTILINE)
    assert "|  day < 2024-0" in lines


def test_text_gives_a_trends_slopes_in_the_columns_units():
    rng = np.random.default_rng(0)
    a, b, noise = rng.normal(size=(3, 3000))
    table = {"a": 100 * a, "b": b, "shop": rng.choice(["old", "new"], 3000)}
    table["y"] = 30 * a - 20 * b + 8 * (table["shop"] == "new") + noise
    lines = export.text(jd.fit_conditional(table, "y", learner="approximate")).splitlines()
    assert lines[1].startswith("Trend of y: ")
    slopes = {name: float(slope) for slope, name in re.findall(r"([-+][\d.]+) (\[.*?\]|\S+)", lines[1])}
    assert slopes == pytest.approx({"a": 0.3, "b": -20, "[shop = new]": 8}, rel=0.03)


def test_a_labels_multipliers_do_not_read_as_probabilities():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(4, 2000))
    logit = x.sum(axis=0) + 2 * np.sign(x[0] * x[1]) - 3  # a trend cannot follow the product
    table = dict(zip("abcd", x, strict=True)) | {"y": logit + rng.logistic(size=2000) > 0}
    lines = export.text(jd.fit_conditional(table, "y", learner="approximate"))
    factors = np.array(re.findall(r"\w+ x([\d.]+), \w+ x([\d.]+)", lines), float)
    assert "%" not in lines
    assert len(factors)
    np.testing.assert_allclose(factors.mean(axis=1), 1, atol=0.01)


@pytest.mark.parametrize("modes", [1, 2])
def test_text_gives_the_tree_on_a_trend_in_shares_of_its_distribution(modes):
    x, noise = np.random.default_rng(1).normal(size=(2, 3000))
    y = 5 * x + (noise if modes == 1 else np.sign(noise) + noise / 5)
    lines = export.text(jd.fit_conditional({"x": x, "y": y}, "y", learner="approximate")).splitlines()
    assert lines[1].startswith("Trend of")
    shares = np.array(re.search(r"median (\S+), 90% from (\S+) to (\S+)", lines[-1]).groups(), float)
    assert np.allclose(shares, [0.5, 0.05, 0.95], atol=0.02) == (modes == 1)


def test_text_of_an_ensemble_says_where_its_figures_hold(table):
    ensemble = jd.fit(table[["x", "y"]], graph={"y": ["x"]}, learner=QUICK)
    _, caveat, caption, *_ = export.text(ensemble["y"]).splitlines()
    assert "whole model's, on average over its parents" in caveat
    assert caption == "The splits of its first density tree:"
    assert "average" not in export.text(ensemble["x"])


def test_one_arc_is_singular(table):
    assert "2 columns and 1 arc," in export.text(jd.fit(table[["x", "y"]], graph={"y": ["x"]}))
