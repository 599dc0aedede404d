"""The paper's kinds of tree as settings of the one grower.

| kind       | splits on                | ends in                 | likelihood  |
| joint      | every axis               | a leaf                  | joint       |
| cart       | parents                  | a leaf                  | conditional |
| stratified | parents, then the target | a subtree on the target | conditional |
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from jdentree.conditionals.learner import Learner
from jdentree.trees.boxes import Boxes, Members
from jdentree.trees.fitted import Fitted, settle
from jdentree.trees.grow import Grower, Judge
from jdentree.trees.likelihood import Likelihood
from jdentree.trees.space import Space


def _grower(
    learner: Learner, likelihood: Likelihood, axes: Sequence[int], stump: Judge, leaf: Judge
) -> Grower:
    holdouts = learner.stump_holdout, learner.prune_holdout
    return Grower(likelihood, axes, stump, leaf, learner.min_rows, *holdouts, learner.prune_margin)


def _on_target(learner: Learner, likelihood: Likelihood) -> Grower:
    target = likelihood.space.layout.target
    return _grower(learner, likelihood, [target], likelihood.of_leaves, likelihood.of_leaves)


def _of_subtrees(grower: Grower, boxes: Boxes, train: Members, held: Members) -> np.ndarray:
    """Judges each box by a whole subtree on the target, grown, pruned and refitted on its training rows."""
    subtrees = Fitted.of(grower.likelihood, grower.grow(boxes, train), train)
    forest = subtrees.forest
    held = settle(grower.likelihood.space, forest, held)
    root = forest.sum_down(np.arange(len(forest)) * (np.arange(len(forest)) < len(boxes)))
    return np.bincount(root[forest.leaves][held.owner], np.add(*subtrees.terms(held)), len(boxes))


def grow_trees(learner: Learner, space: Space, members: Members) -> Fitted:
    """One tree for each root of `space`, pruned, then refitted on all its members."""
    layout = space.layout
    likelihood = Likelihood(
        space, learner._family, learner._joint, learner.em_steps, learner.em_rows,
        learner.leaf_prior, learner.branch_prior,
    )  # fmt: skip
    ranking = replace(likelihood, family=learner._stump_family)
    if learner.kind == "stratified" and not layout.discrete_target:  # else a subtree is just a multinomial
        subtrees = _on_target(learner, likelihood)
        judges = partial(_of_subtrees, _on_target(learner, ranking)), partial(_of_subtrees, subtrees)
        trunk = _grower(learner, likelihood, layout.parents, *judges).grow(space.roots, members)
        forest, _ = trunk.graft(subtrees.grow(trunk.boxes[trunk.leaves], settle(space, trunk, members)))
    else:
        axes = range(layout.axes) if learner._joint else layout.parents
        grower = _grower(learner, likelihood, axes, ranking.of_leaves, likelihood.of_leaves)
        forest = grower.grow(space.roots, members)
    return Fitted.of(likelihood if learner.cap_refit else replace(likelihood, em_rows=None), forest, members)
