"""Fits one expert: its warp, then its perceptron, then its boosted trees."""

import math
from collections.abc import Sequence

import numpy as np

from jdentree.factors.ensemble.boosting import boost, no_trees
from jdentree.factors.ensemble.expert import Expert
from jdentree.factors.ensemble.factor import block_room, embedding_room, unpack_expert
from jdentree.factors.ensemble.gaussians import BOOSTED
from jdentree.factors.ensemble.gradient_steps import train_perceptron
from jdentree.factors.ensemble.inputs import Features, Inputs
from jdentree.factors.ensemble.plan import Plan
from jdentree.factors.ensemble.rows import ExpertRows, Validation, features_of, log_likelihood
from jdentree.factors.ensemble.start import Recipe, choose_warp, start
from jdentree.runtime.arrays import Arrays
from jdentree.tables.column import Column, Continuous
from jdentree.tables.row_weights import RowWeights

_FULL_LEVELS = 64  # a leaf holds every label, so a target with more gets fewer trees


def fit_expert(
    target: Column, parents: Sequence[Column], inputs: Inputs, values: np.ndarray, weights: RowWeights,
    known: int, recipe: Recipe, plan: Plan, uniform: float, rng: np.random.Generator,
) -> Arrays:  # fmt: skip
    """Trains on the first `known` rows of `values`, which hold the target and then the parents.

    The other rows stop it, and "scores" holds their log-likelihoods.
    """
    train, held = np.split(np.arange(len(values)), [known])
    features, real = features_of(inputs, parents, values[:, 1:]), inputs.real
    seen = Features._make(side[:, :known] for side in features)
    rows = weights[train]
    v, warp, levels = values[:, 0], None, 0
    if isinstance(target, Continuous):
        y, v = v, target.to_axis(v)
        warp = choose_warp(recipe, seen, y[train], rows, target)
        goal = np.interp(v, *warp).astype(np.float32)
    else:
        goal, levels = v.astype(np.int32), len(target.levels)
    data = ExpertRows.of(features, goal)
    validation = Validation(data, warp, held, weights[held], v[held], uniform, levels)
    blocks = math.ceil(plan.blocks * _FULL_LEVELS / max(levels, _FULL_LEVELS))

    first, conditioner = start(recipe, seen, goal[train], rows, levels, real, embedding_room(inputs), rng)
    boosted = no_trees(block_room(blocks), len(first.bias) if levels else BOOSTED)
    steps = math.ceil(plan.steps * (recipe.length if parents else 0.25))
    perceptron = train_perceptron(
        first, conditioner, log_likelihood, data, rows, lambda own: validation.merit(Expert(own, boosted)),
        recipe, steps, rng,
    )  # fmt: skip
    # A cut on a parent's asinh is a cut on its first feature, and a label has several features.
    labels = np.full(len(real) - len(seen.numbers), 0.5)
    odds = real * np.concatenate([1 - inputs.by_place, inputs.by_place, labels])
    expert = boost(perceptron, boosted, data, rows, validation, odds, blocks, rng)
    arrays = unpack_expert(expert, warp, real, inputs.codes)
    if levels:
        arrays |= {
            "last": arrays["last"][:levels],
            "bias": arrays["bias"][:levels],
            "leaves": arrays["leaves"][..., :levels],
        }
    return arrays | {"scores": validation.scores(expert)}
