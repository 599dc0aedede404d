"""The kernels of the anomaly score, against plain formulas."""

import numpy as np

from jdentree.inference.anomalies.neighbours import Cloud
from jdentree.inference.anomalies.surprise import Costs
from tests.helpers import ON_BOTH


@ON_BOTH
def test_surprise_is_the_plain_mean(run):
    rng = np.random.default_rng(0)
    drawn = np.column_stack([-rng.exponential(size=200), np.log(rng.choice([0.7, 0.3], 200))])
    drawn[:50, 0] = np.nan
    asked = np.array([[5, 0], [-0.5, np.log(0.3)], [-3, -1], [-300, -20], [np.nan, np.nan]])
    found = run(lambda drawn, asked: Costs.of(drawn.T).surprise(asked.T).T, drawn, asked)
    expected = -np.log(np.nanmean(np.minimum(1, np.exp(asked[:-1, None] - drawn)), axis=1))
    np.testing.assert_allclose(found, [*expected, [0, 0]], rtol=1e-5, atol=1e-5)


@ON_BOTH
def test_distances_are_over_the_cells_that_a_row_has(run):
    rng = np.random.default_rng(0)
    draws = np.column_stack([rng.normal(5, 1e25, 64), rng.integers(3, size=64), rng.random(64)])
    rows = np.array([[1e25, 0, 0.5], [np.nan, 3, 2], [0, np.nan, 0.1]])
    found = run(lambda draws, rows: Cloud.of(draws, (0, 2), np.zeros(2)).distances(rows, 8), draws, rows)
    squares = ((rows[:, None] - draws) / draws.std(axis=0)) ** 2
    squares[..., 1] = 2 * (squares[..., 1] > 0)
    np.testing.assert_allclose(found, np.nansum(squares, axis=2).reshape(3, 8, 8), rtol=1e-4, atol=1e-4)
