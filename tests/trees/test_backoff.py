"""Smoothing towards the parent node."""

import numpy as np

from jdentree.trees.backoff import backed_off
from jdentree.trees.forest import Forest

STUMP = Forest.from_axes(np.array([30]), np.array([0] + [-1] * 30))


def test_leaves_that_agree_share_their_rows_and_pure_ones_do_not():
    rng, truth = np.random.default_rng(0), np.array([0.7, 0.2, 0.05, 0.05])
    assert np.abs(backed_off(STUMP, rng.multinomial(10, truth, 30)) - truth).max() < 0.06
    pure = 5 * np.eye(4)[rng.integers(4, size=30)]
    np.testing.assert_allclose(backed_off(STUMP, pure), pure / 5, atol=0.005)


def test_an_empty_leaf_takes_its_parents_distribution():
    counts = np.zeros((30, 2))
    counts[:2] = [[89.5, 0], [0, 9.5]]
    np.testing.assert_allclose(backed_off(STUMP, counts)[2], [0.9, 0.1])
