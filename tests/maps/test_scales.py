"""A scale as it is scored, against integrals of its formula and against its float64 form."""

from itertools import pairwise

import numpy as np
import pytest

from jdentree.maps.packed_scale import PackedScale
from jdentree.maps.scale import Scale
from jdentree.runtime.stacks import member, side_by_side
from tests.helpers import ON_BOTH, column_of


def alone(scale):
    return member(side_by_side([PackedScale.of(scale)]), 0)


@pytest.fixture(scope="module")
def column():
    rng = np.random.default_rng(0)
    return column_of(np.choose(rng.choice(3, 3000, p=[0.7, 0.2, 0.1]), [rng.lognormal(3, 1, 3000), 0, 5000]))


@pytest.fixture(scope="module")
def packed(column):
    return alone(column.scale)


@ON_BOTH
def test_places_and_slopes(column, packed, run):
    x = np.float32(np.concatenate([np.geomspace(0.5, 4000, 300), [0, 5000, -3, 6000]]))
    *_, place, log_slope = run(PackedScale.forward, packed, x)
    np.testing.assert_allclose(place, column.scale.forward(x.astype(float)), atol=3e-7)
    step = 1e-6 * np.maximum(np.abs(x[:-2]), 1)
    rise = np.diff(column.scale.forward(x[:-2] + step * np.array([[-1], [1]])), axis=0)[0]
    np.testing.assert_allclose(log_slope[:-2], np.log(rise / (2 * step)), atol=0.02)


@ON_BOTH
@pytest.mark.parametrize("bound", [0.0, 3.0])
@pytest.mark.parametrize("side", [-1, 1])
def test_a_value_on_a_bound_has_the_slope_of_its_neighbour(side, bound, run):
    x = bound - side * np.random.default_rng(0).exponential(size=500)
    packed = alone(column_of(x, x=(None, bound)[::side]).scale)
    on, near, past = run(PackedScale.forward, packed, np.float32(bound + side * np.array([0, -1e-4, 1e-4])))[
        -1
    ].tolist()
    assert on == pytest.approx(near, abs=0.01)
    assert past == -np.inf


@ON_BOTH
def test_steep_pieces_against_the_integral_of_their_formula(run):
    knots, masses, tilts = (
        np.array([-1, 0.5, 1, 4]),
        np.array([0.1, 0.2, 0.3, 0.4, 0]),
        np.array([4, 0, -2.5]),
    )
    scale = Scale.read(Scale(*map(np.float32, (knots, masses, [1, 1], [0, 1, 0.1], tilts))).arrays)
    share, packed = (np.arange(20_000) + 0.5) / 20_000, alone(scale)
    weights = (1 + np.expm1(-tilts / 4)[:, None] * share) ** -4
    weights *= masses[1:-1, None] / weights.sum(axis=1, keepdims=True)
    log_slope = np.log(weights * len(share) / np.diff(knots)[:, None]).ravel()
    x, weights = (knots[:-1, None] + np.diff(knots)[:, None] * share).ravel(), weights.ravel()
    u = masses[0] + np.cumsum(weights) - weights / 2
    for found in (
        run(PackedScale.forward, packed, np.float32(x))[-2:],
        (scale.forward(x), scale.log_slope(x)),
    ):
        np.testing.assert_allclose(found, [u, log_slope], atol=3e-6)
    for found in (run(PackedScale.inverse, packed, np.float32(u)), scale.inverse(u)):
        np.testing.assert_allclose(found, x, atol=2e-5)
    cuts = [1000, 9000, 19_000, 45_000, 59_000]
    means = [np.average(x[a:b], weights=weights[a:b]) for a, b in pairwise(cuts)]
    found = run(PackedScale.averages, packed, np.float32(u[cuts])[:, None])[:, 0]
    np.testing.assert_allclose(found + packed.middle, means, atol=2e-4)


@ON_BOTH
def test_the_inverse(column, packed, run):
    u = np.float32(np.random.default_rng(0).random(2000))
    x = run(PackedScale.inverse, packed, u)
    np.testing.assert_allclose(x, column.scale.inverse(u.astype(float)), rtol=1e-3, atol=1e-4)


@ON_BOTH
def test_averages_across_gaps(column, packed, run):
    edges = np.float32([0, 0.1, 0.3, 0.31, 0.85, 0.95, 1])
    found = run(PackedScale.averages, packed, edges[:, None])[:, 0]
    expected = [column.scale.inverse(np.linspace(a, b, 100_001)[1::2]).mean() for a, b in pairwise(edges)]
    np.testing.assert_allclose(found + packed.middle, expected, rtol=1e-3, atol=1e-3)
