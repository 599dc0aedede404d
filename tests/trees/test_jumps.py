"""The packed descent, against a plain walk."""

import jax
import numpy as np
import pytest

from jdentree.trees import jumps
from tests.helpers import leaf_boxes, random_tree


@pytest.mark.parametrize("levels", [[0], [0, 0, 3], [0, 0, 0, 0, 0, 2, 300], [5, 2]])
def test_jumps_find_the_leaf_that_holds_a_point(levels):
    tree, rng = random_tree(levels, seed=1), np.random.default_rng(0)
    codes = np.column_stack([rng.integers(n or 2**24, size=500) for n in levels]).astype(np.int32)
    packed = jumps.pack(tree, tree.leaf_number)
    packed = jax.device_put(packed.padded(len(packed.words)))
    found = jax.vmap(lambda *point: packed.descend(point, levels.count(0)))(*codes.T)
    low, high = leaf_boxes(tree.axis, levels)
    points = codes / np.where(levels, 1, 2**24)
    assert len(low) > 4
    assert ((low[found] <= points) & (points < high[found])).all()
