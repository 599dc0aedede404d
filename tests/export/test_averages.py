"""Pictures and text average over correlated inputs, against the closed forms of a Gaussian."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import jdentree as jd
from jdentree import export, plot
from jdentree.export.averages import likely_rows
from jdentree.export.trend import tree_inputs
from jdentree.maps.trends import TREND
from jdentree.model import parts_of
from tests.helpers import QUICK

RHO, NOISE, OFFSET = 0.9, 0.3, 1e9
FREE = (1 - RHO**2) ** 0.5  # the spread of b given a


def gaussian(rows, seed=0):
    a, other, noise = np.random.default_rng(seed).normal(size=(3, rows))
    b = RHO * a + FREE * other
    return pd.DataFrame({"a": a, "b": b + OFFSET, "y": a + 2 * b + NOISE * noise})


def fitted(table, learner="approximate"):
    return jd.fit(table, graph={"y": ["a", "b"]}, learner=learner)["y"]


@pytest.fixture(scope="module")
def model():
    return fitted(gaussian(3000))


def picture(model, given=None):
    """The Axes, the middles of the pixels across and up, and the heights of those within 1.5 of a = 0."""
    ax = plot.heatmap(model, "a", given, ax=Figure().add_subplot())
    (left, right, low, high), image = ax.images[0].get_extent(), ax.images[0].get_array().data
    y, x = ((np.arange(size) + 0.5) / size for size in image.shape)
    x, y = left + (right - left) * x, low + (high - low) * y
    return ax, x[np.abs(x) < 1.5], y, image[:, np.abs(x) < 1.5]


def moments(y, heights):
    mean = y @ heights / heights.sum(axis=0)
    return mean, np.sqrt(y**2 @ heights / heights.sum(axis=0) - mean**2)


@pytest.mark.parametrize("blanks", [0, 300])
def test_the_heat_map_averages_over_the_other_parent(blanks):
    table = gaussian(3000)
    table.loc[table.index < blanks, "b"] = np.nan
    ax, x, y, heights = picture(fitted(table))
    mean, spread = moments(y, heights)
    np.testing.assert_allclose(heights.sum(axis=0) * (y[1] - y[0]), 1, atol=0.01)
    np.testing.assert_allclose(mean, (1 + 2 * RHO) * x, atol=0.2)
    np.testing.assert_allclose(spread, np.hypot(2 * FREE, NOISE), rtol=0.15)
    np.testing.assert_allclose(np.interp(x, *ax.lines[1].get_data()), (1 + 2 * RHO) * x, atol=0.2)


def test_a_stated_parent_stays_as_stated(model):
    _, x, y, heights = picture(model, {"b": [OFFSET + 0.5]})
    mean, spread = moments(y, heights)
    np.testing.assert_allclose(mean, x + 1, atol=0.15)
    assert np.median(spread) == pytest.approx(NOISE, rel=0.15)


def test_the_heat_map_of_a_label_averages_too():
    table = gaussian(3000)
    _, x, _, heights = picture(fitted(table.assign(y=table.y > 0)))
    truth = stats.norm.cdf((1 + 2 * RHO) * x / np.hypot(2 * FREE, NOISE))
    np.testing.assert_allclose(heights[1], truth, atol=0.07)


@pytest.mark.parametrize("learner", [jd.Learner("cart", trend=False), "ensemble"])
def test_a_branch_has_the_quantiles_of_the_rows_in_it(learner):
    truth, lines = gaussian(200_000, seed=1), export.text(fitted(gaussian(2000), learner), max_depth=1)
    branches = re.findall(r"^(.+): median (\S+), 90% from (\S+) to (\S+)", lines, re.MULTILINE)
    assert len(branches) == 2
    for test, *found in branches:
        expected = truth.query(test).y.quantile([0.5, 0.05, 0.95])
        np.testing.assert_allclose(np.array(found, float), expected, atol=0.35)


def test_the_tree_on_a_trend_reads_a_prediction_that_goes_with_the_parents(model):
    cells = likely_rows(parts_of(model), {}, 500)
    (prediction,) = tree_inputs(model, {"tree_parents": np.array([TREND])}, cells, 500)
    assert ((prediction > 0) & (prediction < 1)).all()
    assert stats.spearmanr(prediction, cells["a"] + 2 * cells["b"]).statistic > 0.999


def test_a_columns_other_values_are_those_of_rows_that_have_them():
    a, noise = np.random.default_rng(0).normal(size=(2, 3000))
    b = np.random.default_rng(1).integers(300, size=3000)
    table = pd.DataFrame({"a": a, "b": b, "y": np.where(a < 0, b, (500 + 50 * a + 10 * noise).round())})
    _, others = export.text(fitted(table, QUICK), max_depth=1).split("Its other values:")
    branches = re.findall(r"^(.+): median (\S+),", others, re.MULTILINE)
    assert len(branches) == 2
    for test, median in branches:
        assert float(median) == pytest.approx(table.query(f"a >= 0 and {test}").y.median(), abs=6)


def test_given_columns_go_together_where_arcs_are_measured():
    table = gaussian(3000).assign(y=lambda t: t.y - 2 * t.a - t.b + OFFSET)  # b - a, and noise
    table["z"] = table.y + np.random.default_rng(1).normal(size=3000)
    net = jd.fit(table, graph={"y": ["a", "b"], "z": ["y"]}, given=["a", "b"])
    strengths = {(parent, child): data["strength"] for parent, child, data in export.edges(net)}
    variance = 2 - 2 * RHO + NOISE**2  # of y, and so var(y - y') / 2 var(noise)
    assert strengths["y", "z"] == pytest.approx(variance, abs=0.1)


def test_without_a_copula_no_rows_are_made_up():
    model = fitted(gaussian(500), jd.Learner("cart", trend=False))
    old = jd.Conditional(replace(parts_of(model), copula=None))
    assert "fit it again" in export.text(old)
    assert "median" not in export.text(old)
    with pytest.raises(ValueError, match="fix 'b' with `given`"):
        plot.heatmap(old, "a")
    np.testing.assert_array_equal(*(picture(one, {"b": [OFFSET]})[3] for one in (old, model)))
