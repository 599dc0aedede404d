"""Pruning and holdouts, against plain versions."""

import numpy as np
import pytest

from jdentree.runtime.forms import form
from jdentree.trees.boxes import Layout
from jdentree.trees.grow import _cuts
from jdentree.trees.rows import INNER_DRAW, PRUNING_DRAW
from tests.helpers import random_tree
from tests.trees.test_families import in_boxes


def test_pruning_is_the_best_subtree():
    tree, rng = random_tree([0, 0, 3], seed=1), np.random.default_rng(0)
    as_leaf, of_branch = rng.normal(size=(2, len(tree)))
    as_leaf[:3] -= 5
    of_branch -= 0.2

    def best(node):
        """The score and the number of leaves."""
        below = [best(tree.child[node] + i) for i in range(tree.arity[node])]
        score = of_branch[node] + sum(score for score, _ in below)
        return (score, sum(n for _, n in below)) if below and score > as_leaf[node] else (as_leaf[node], 1)

    assert 1 < len(tree.without(_cuts(tree, as_leaf, of_branch)).leaves) == best(0)[1] < len(tree.leaves)


@pytest.mark.parametrize("cpu", [True, False])
@pytest.mark.parametrize("share", [0.25, 1 / 3])
def test_holdouts_take_their_share_of_every_box(share, cpu):
    sizes = np.array([12, 1, 600, 0, 90_000])
    with form(cpu):
        rows = in_boxes(Layout(1, 0, False), [0], np.zeros((sizes.sum(), 1)), [1], sizes)
        train, held = rows.hold_out(share, draw=PRUNING_DRAW)
        np.testing.assert_allclose(held.tally.rows, share * sizes, rtol=0.001, atol=3)
        both = np.append(train.rows.fetched()[0], held.rows.fetched()[0])
        np.testing.assert_array_equal(np.sort(both), np.arange(sizes.sum()))
        for draw in (*range(1, 30), INNER_DRAW, INNER_DRAW + 3):  # which are unrelated to the first
            expected = held.tally.rows / 2
            assert (np.abs(held.share(0, 0.5, draw).tally.rows - expected) <= 4 * np.sqrt(expected / 2)).all()
