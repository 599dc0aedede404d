"""Batched leaf fits against short NumPy versions of their formulas."""

from itertools import product

import numpy as np
import pytest
from scipy import optimize, stats

from jdentree.runtime.forms import form
from jdentree.trees.boxes import Boxes, Layout
from jdentree.trees.cube import Points
from jdentree.trees.leaves import FAMILIES
from jdentree.trees.leaves.multinomial import count_matches
from jdentree.trees.rows import BoxedRows
from jdentree.trees.space import Space

# Empty, smaller than a chunk, over the caps, and over a whole batch; then enough to fill several batches
SIZES = [0, 1, 7, 8, 9, 60, 400, 7000, *[30] * 400]


def fit(name, x, sizes, **caps):
    """Fits runs of `x`, which are local coordinates in the box [1/2, 1) x [1/4, 1/2)."""
    codes = ((np.array([0.5, 0.25]) + x * np.array([0.5, 0.25])) * 2**24).astype(np.int32)
    zeros = np.zeros((1, 2), int)
    space = Space(Layout(2, 0, False), Points(codes.T.copy()), np.array([[0, len(x)]]), zeros, zeros, zeros)
    centre = np.tile(np.array([0.75, 0.375]) * 2**24, (len(sizes), 1)).astype(np.int32)
    boxes = Boxes(zeros, np.zeros(len(sizes), int), centre)
    with form(cpu=True):
        members = BoxedRows.of(space, boxes, np.arange(len(x)), np.array(sizes))
    passes, most = FAMILIES[name].budget(2, **({"em_steps": 10, "em_rows": 25} | caps))
    params = members.fit(FAMILIES[name], passes=passes, most_rows=most, prior=2.0)
    return params, members.evaluate(members, params, FAMILIES[name])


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


@pytest.mark.parametrize(("steps", "rows"), [(10, 25), (3, None)])
def test_multilinear_em(x, steps, rows):
    params, terms = fit("multilinear", x, SIZES, em_steps=steps, em_rows=rows)
    parts = np.split(x, np.cumsum(SIZES)[:-1])
    expected = [plain_em(corners(part[: rows and rows * 4]), steps) for part in parts]
    np.testing.assert_allclose(params, expected, atol=2e-5)
    density = np.concatenate([corners(part) @ weights for part, weights in zip(parts, expected, strict=True)])
    np.testing.assert_allclose(sum(terms), np.log(density), atol=2e-4)


def test_linear_em(x):
    params, _ = fit("linear", x, SIZES)
    parts = np.split(x, np.cumsum(SIZES)[:-1])
    expected = [[plain_em(ramps(part[:100, axis]), 10)[1] for axis in (0, 1)] for part in parts]
    np.testing.assert_allclose(params, expected, atol=2e-5)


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
    _, (marginal, conditional) = fit(name, x, [len(x)])
    mean, covariance = x.mean(axis=0), np.cov(x.T, bias=True)
    if name == "gaussian":
        covariance = np.diag(np.diag(covariance))
    parent = stats.norm.logpdf(first, mean[0], covariance[0, 0] ** 0.5)
    joint = stats.multivariate_normal.logpdf(x, mean, covariance)
    np.testing.assert_allclose(conditional, joint - parent, atol=0.02)
    np.testing.assert_allclose(marginal, 0 if name == "regression" else parent, atol=0.01)


@pytest.mark.parametrize("size", [50, 10**9])
def test_counting_labels_densely_and_sparsely(size):
    seen, asked = np.random.default_rng(0).integers(50, size=(2, 200))
    np.testing.assert_array_equal(count_matches(seen, asked, size), (asked[:, None] == seen).sum(axis=1))
