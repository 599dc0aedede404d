"""A scale's kernels, against its float64 form on the host."""

from itertools import pairwise

import jax
import numpy as np
import pytest

from jdentree.scoring.ruler import Ruler
from tests.helpers import column_of


@pytest.fixture(scope="module")
def column():
    rng = np.random.default_rng(0)
    return column_of(np.choose(rng.choice(3, 3000, p=[0.7, 0.2, 0.1]), [rng.lognormal(3, 1, 3000), 0, 5000]))


def test_places_and_slopes(column):
    x = np.float32(np.concatenate([np.geomspace(0.5, 4000, 300), [0, 5000, -3, 6000]]))
    place, log_slope = jax.jit(Ruler.forward)(Ruler.of(column), x)
    np.testing.assert_allclose(place, column.scale.forward(x.astype(float)), atol=3e-7)
    step = 1e-6 * np.maximum(np.abs(x[:-2]), 1)
    rise = np.diff(column.scale.forward(x[:-2] + step * np.array([[-1], [1]])), axis=0)[0]
    np.testing.assert_allclose(log_slope[:-2], np.log(rise / (2 * step)), atol=0.02)


def test_the_inverse(column):
    u = np.float32(np.random.default_rng(0).random(2000))
    x = jax.jit(Ruler.inverse)(Ruler.of(column), u)
    np.testing.assert_allclose(x, column.scale.inverse(u.astype(float)), rtol=1e-3, atol=1e-4)


def test_averages_across_gaps(column):
    edges = np.float32([0, 0.1, 0.3, 0.31, 0.85, 0.95, 1])
    ruler = Ruler.of(column)
    expected = [column.scale.inverse(np.linspace(a, b, 100_001)[1::2]).mean() for a, b in pairwise(edges)]
    np.testing.assert_allclose(ruler.averages(edges) + ruler.ends.centre, expected, rtol=1e-3, atol=1e-3)
