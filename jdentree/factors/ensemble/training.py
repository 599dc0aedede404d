"""Fits one expert: its warp, then its perceptron, then its boosted trees."""

import math

import numpy as np

from jdentree.factors.ensemble.boosting import boost, no_trees
from jdentree.factors.ensemble.expert import Expert, Perceptron
from jdentree.factors.ensemble.factor import block_room, unpack_expert
from jdentree.factors.ensemble.gaussians import BOOSTED
from jdentree.factors.ensemble.gradient_steps import train_perceptron
from jdentree.factors.ensemble.likelihood import Validation, log_likelihood
from jdentree.factors.ensemble.plan import Plan
from jdentree.factors.ensemble.rows import Examples
from jdentree.factors.ensemble.start import Recipe, choose_warp, start
from jdentree.runtime.arrays import Arrays
from jdentree.tables.column import Continuous

_FULL_LEVELS = 64  # a leaf holds every label, so a target with more gets fewer trees


def fit_expert(
    examples: Examples, recipe: Recipe, plan: Plan, uniform: float, rng: np.random.Generator
) -> Arrays:
    """An expert's arrays, and as "scores" its log-likelihood of each held-out row."""
    target, inputs, levels = examples.target, examples.inputs, examples.levels
    if isinstance(target, Continuous):
        v, warp = target.to_axis(examples.y), choose_warp(recipe, examples.training, target)
        goal = np.interp(v, *warp).astype(np.float32)
    else:
        v, warp = examples.y, None
        goal = v.astype(np.int32)
    data = examples.on_device(goal)
    validation = Validation(examples, data, warp, v[examples.held], uniform)
    blocks = math.ceil(plan.blocks * _FULL_LEVELS / max(levels, _FULL_LEVELS))

    first = start(recipe, examples.training, goal[: examples.known], rng)
    boosted = no_trees(block_room(blocks), len(first.perceptron.bias) if levels else BOOSTED)

    def merit(perceptron: Perceptron) -> float:
        return validation.merit(Expert(perceptron, boosted))

    perceptron = train_perceptron(first, examples, data, log_likelihood, merit, plan.steps, rng)
    # A cut on a parent's asinh is a cut on its first feature, and a label has several features.
    of_labels = np.full(len(inputs.real) - len(examples.features.numbers), 0.5)
    odds = inputs.real * np.concatenate([1 - inputs.by_place, inputs.by_place, of_labels])
    expert = boost(Expert(perceptron, boosted), validation, odds, blocks, rng)
    return unpack_expert(expert, warp, inputs, levels) | {"scores": validation.scores(expert)}
