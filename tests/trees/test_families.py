"""Batched leaf fits against short NumPy versions of their formulas."""

from itertools import product

import numpy as np
import pytest
from scipy import optimize, stats

from jdentree.trees.boxes import WHOLE, Boxes, Layout
from jdentree.trees.leaves import FAMILIES
from jdentree.trees.leaves.em import log_terms
from jdentree.trees.leaves.linear import LinearByMoments
from jdentree.trees.leaves.multinomial import Prior
from jdentree.trees.likelihood import Likelihood
from jdentree.trees.row_list import Points, RowList
from jdentree.trees.rows import BoxedRows
from jdentree.trees.space import Space

# Empty, small, over the caps, and over a whole block; then enough for several batches of leaves
SIZES = [0, 1, 7, 60, 400, 9000, *[3] * 4200]


def in_boxes(layout, levels, codes, centre, sizes):
    """Runs of the rows, each in a box with this centre."""
    levels, start = np.array([levels]), len(codes) * np.arange(layout.axes)[None]
    space = Space(layout, Points(codes.T.astype(np.int32, order="C")), start, levels, levels, levels)
    boxes = Boxes(levels, np.zeros(len(sizes), int), np.tile(centre, (len(sizes), 1)).astype(np.int32))
    box = np.repeat(np.arange(len(sizes)), sizes)
    return BoxedRows(space, boxes, RowList.of(space.points, np.arange(len(codes)), box))


def fit(family, x, sizes, em_steps=10, em_rows=None):
    """Fits runs of `x`, which are local coordinates in the box [1/2, 1) x [1/4, 1/2).

    Gives each leaf's parameters, and the log-likelihood of its rows.
    """
    codes = (np.array([0.5, 0.25]) + x * np.array([0.5, 0.25])) * 2**24
    rows = in_boxes(Layout(2, 0, False), [0, 0], codes, np.array([0.75, 0.375]) * 2**24, sizes)
    likelihood = Likelihood(
        rows.space, FAMILIES.get(family, family), True, em_steps, em_rows, 2.0, Prior(1, 1)
    )
    return likelihood.fit(rows), likelihood.of_leaves(rows, rows)


def plain_em(components, steps):
    """Weights of fixed components [rows, k], with two imaginary rows spread over them."""
    rows, k = components.shape
    weights = np.full(k, 1 / k)
    for _ in range(steps):
        share = components * weights
        weights = ((share / share.sum(axis=1, keepdims=True)).sum(axis=0) + 2 / k) / (rows + 2)
    return weights


def ramps(t):
    return np.column_stack([2 * (1 - t), 2 * t])


def corners(x):
    return np.column_stack([ramps(x[:, 0])[:, i] * ramps(x[:, 1])[:, j] for i, j in product((0, 1), (0, 1))])


@pytest.fixture(scope="module")
def x():
    rng = np.random.default_rng(0)
    first = rng.beta(2, 1.2, sum(SIZES))
    return np.column_stack([first, rng.beta(1 + 2 * first, 2)])


@pytest.mark.parametrize("steps", [10, 3])
def test_multilinear_em(x, steps):
    params, scores = fit("multilinear", x, SIZES, em_steps=steps)
    parts = np.split(x, np.cumsum(SIZES)[:-1])
    expected = [plain_em(corners(part), steps) for part in parts]
    np.testing.assert_allclose(params, expected, atol=2e-5)
    logs = [np.log(corners(part) @ weights).sum() for part, weights in zip(parts, expected, strict=True)]
    assert (np.abs(scores - logs) <= 2e-4 * np.array(SIZES)).all()


def test_linear_em(x):
    params, _ = fit("linear", x, SIZES)
    parts = np.split(x, np.cumsum(SIZES)[:-1])
    expected = [[plain_em(ramps(part[:, axis]), 10)[1] for axis in (0, 1)] for part in parts]
    np.testing.assert_allclose(params, expected, atol=2e-5)


def test_capped_em_reads_about_so_many_rows():
    x = np.ones((8000, 2)) - 1e-6  # EM then leaves the falling ramp only its one imaginary row
    params, _ = fit("linear", x, [60, 7940], em_rows=25)
    assert 1 / (1 - params[0, 0]) - 2 == pytest.approx(60, abs=0.1)
    assert 1 / (1 - params[1, 0]) - 2 == pytest.approx(100, abs=10)


@pytest.mark.parametrize("rising", [0.05, 0.5, 0.8, 1.0])
def test_moments_find_the_slope_of_a_ramp(rising):
    rng = np.random.default_rng(0)
    t = np.sqrt(rng.random((50_000, 2)))
    (params,), _ = fit(LinearByMoments(), np.where(rng.random(t.shape) < rising, t, 1 - t), [len(t)])
    np.testing.assert_allclose(params, rising, atol=0.015)
    assert (params < 1).all()


@pytest.mark.parametrize("rate", [-30, -2, 0.1, 6])
def test_exponential_rate_is_the_likeliest(rate):
    x = np.log1p(np.random.default_rng(0).random((5000, 2)) * np.expm1(rate)) / rate
    (params,), _ = fit("exponential", x, [len(x)])
    mean = (x[:, 0].sum() + 1) / (len(x) + 2)
    best = optimize.minimize_scalar(lambda r: np.log(np.expm1(r) / r) - r * mean, bounds=(-50, 51))
    assert params[0] == pytest.approx(best.x, abs=5e-3)


@pytest.mark.parametrize("name", ["gaussian", "gaussian_full", "regression"])
def test_gaussians_match_moments_even_when_narrow(name):
    rng = np.random.default_rng(0)
    first = rng.normal(0.7, 0.02, 6000)
    x = np.column_stack([first, 0.9 - first + rng.normal(0, 0.002, 6000)])
    params, _ = fit(name, x, [len(x)])
    marginal, conditional = log_terms(FAMILIES[name], params.T, x.T)
    mean, covariance = x.mean(axis=0), np.cov(x.T, bias=True)
    if name == "gaussian":
        covariance = np.diag(np.diag(covariance))
    parent = stats.norm.logpdf(first, mean[0], covariance[0, 0] ** 0.5)
    joint = stats.multivariate_normal.logpdf(x, mean, covariance)
    np.testing.assert_allclose(conditional, joint - parent, atol=0.02)
    np.testing.assert_allclose(marginal, 0 if name == "regression" else parent, atol=0.01)


@pytest.mark.parametrize("levels", [5, 4000], ids=["densely", "sparsely"])
def test_labels_are_counted_in_each_box(levels):
    labels = np.random.default_rng(0).integers(5, size=200)
    rows = in_boxes(Layout(0, 1, True), [levels], labels[:, None], [WHOLE], [150, 0, 50])
    _, cell, mass = rows.by_label(0)
    expected = [np.bincount(part, minlength=levels) for part in np.split(labels, [150, 150])]
    np.testing.assert_array_equal(np.bincount(cell, mass, 3 * levels), np.ravel(expected))
