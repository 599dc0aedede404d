"""Stratified trees: section 2.2 of the paper.

They split on the parents and then on the target, by the conditional likelihood. A split on a parent is
judged by whole subtrees on the target.
"""

from functools import partial

import numpy as np
from jaxtyping import Float

from jdentree.factors.settings import Settings
from jdentree.factors.single_leaf import SingleLeafKind
from jdentree.factors.tree import grower
from jdentree.trees.fitted import Fitted
from jdentree.trees.forest import Forest
from jdentree.trees.grow import Grower
from jdentree.trees.likelihood import Likelihood
from jdentree.trees.rows import INNER_DRAW, BoxedRows


def _on_target(learner: Settings, likelihood: Likelihood) -> Grower:
    target = likelihood.space.layout.target
    return grower(learner, likelihood, [target], likelihood.of_leaves, likelihood.of_leaves, None)


def _of_subtrees(on_target: Grower, train: BoxedRows, held: BoxedRows) -> Float[np.ndarray, " boxes"]:
    """Judges each box by a whole subtree on the target, grown, pruned and refitted on its training rows."""
    subtrees = Fitted.of(on_target.likelihood, on_target.grow(train, INNER_DRAW), train)
    forest, boxes = subtrees.forest, train.boxes
    held = held.settle(forest)
    root = forest.sum_down(np.arange(len(forest)) * (np.arange(len(forest)) < len(boxes)))
    weight = subtrees.log_weight - subtrees.log_widths[:, train.space.layout.target]
    leaves = on_target.likelihood.of_leaves(subtrees.rows, held) + weight * held.tally.mass
    return np.bincount(root[forest.leaves], leaves, len(boxes))


class Stratified(SingleLeafKind):
    name = "stratified"
    joint = False

    def forest(
        self, learner: Settings, likelihood: Likelihood, ranking: Likelihood, placed: BoxedRows
    ) -> Forest:
        space = likelihood.space
        if space.layout.discrete_target:  # a subtree is then just a multinomial
            return super().forest(learner, likelihood, ranking, placed)
        subtrees = _on_target(learner, likelihood)
        judges = partial(_of_subtrees, _on_target(learner, ranking)), partial(_of_subtrees, subtrees)
        trunk = grower(learner, likelihood, space.layout.parents, *judges, None).grow(placed)
        return trunk.graft(subtrees.grow(placed.settle(trunk)))[0]
