"""The parts of the anomaly score, against plain formulas."""

import numpy as np
import pytest

from jdentree.inference.anomalies.clusters import NUMBER, Clusters, Features
from jdentree.inference.anomalies.surprise import Surprise
from tests.helpers import ON_BOTH


def plain_surprise(drawn, asked):
    return -np.log(np.nanmean(np.minimum(1, np.exp(asked[:, None] - drawn)), axis=1))


@ON_BOTH
def test_surprise_is_the_plain_mean(run):
    """It is exact for the likeliest and the least likely draw and past them, and interpolated between."""
    rng = np.random.default_rng(0)
    drawn = np.column_stack([-rng.exponential(size=2000), np.log(rng.choice([0.7, 0.3], 2000))])
    drawn[:500, 0] = np.nan
    exact = np.array([[5, 0], [np.nanmin(drawn[:, 0]), np.log(0.3)], [-30, -2], [-300, -20]])
    between = np.column_stack([np.linspace(-6, 0, 25), np.linspace(-1.2, -0.4, 25)])
    asked = np.vstack([exact, between, [np.nan, np.nan]])
    found = run(lambda drawn, asked: Surprise.of(drawn.T)(asked.T).T, drawn, asked)
    np.testing.assert_allclose(found[:4], plain_surprise(drawn, exact), rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(found[4:-1], plain_surprise(drawn, between), atol=0.06)
    np.testing.assert_array_equal(found[-1], 0)


def two_clusters(whitening):
    """Of a number in the first column, and the label 2 in the second."""
    features = Features(np.int32([0, 1]), np.int32([[NUMBER], [2]]), *np.float32([[[5], [0]], [[1e25], [1]]]))
    means, variances, penalties = [[0, 1], [2, -1]], [[1, 2], [0.5, 1]], [[0], [0.7]]
    return Clusters(features, *map(np.float32, (whitening, means, variances, penalties)))


@ON_BOTH
def test_a_distance_is_the_least_mahalanobis_distance_with_its_penalty(run):
    clusters, rng = two_clusters([[2, -1], [-1, 3]]), np.random.default_rng(0)
    rows = np.column_stack([rng.normal(5, 2e25, 30), rng.integers(4, size=30)])
    points = np.arcsinh(np.column_stack([rows[:, 0] / 1e25, rows[:, 1] == 2])) @ clusters.whitening
    squares = ((points[:, None] - clusters.means) ** 2 / clusters.variances).sum(axis=2)
    found = run(lambda rows: clusters.distance(rows.T), rows)
    np.testing.assert_allclose(found, (squares + clusters.penalties.T).min(axis=1), rtol=1e-4, atol=1e-4)


@ON_BOTH
def test_a_blank_counts_as_a_usual_cell(run):
    clusters = two_clusters([[1000, 0], [0, 1]])
    found = run(lambda rows: clusters.distance(rows.T), np.array([[np.nan, 0]]))
    np.testing.assert_allclose(found, 1 + (0 - 1) ** 2 / 2, atol=1e-4)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        ({"column": np.int32([0, 2])}, "not of its columns"),
        ({"variances": np.zeros((2, 2), np.float32)}, "no width"),
        ({"whitening": np.eye(3, dtype=np.float32)}, "wrong shape"),
    ],
)
def test_damaged_clusters_are_refused(damage, message):
    arrays = two_clusters(np.eye(2)).arrays
    np.testing.assert_equal(Clusters.read(arrays, 2).arrays, arrays)
    with pytest.raises(ValueError, match=message):
        Clusters.read(arrays | damage, 2)
