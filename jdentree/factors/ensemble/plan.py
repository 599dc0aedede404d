"""How much work a column gets, and on which rows."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jdentree.factors.ensemble.start import RECIPES, Recipe

EXPERT_ROWS = 2**19  # the most that an expert reads

_FOLD_ROWS = 3000  # a table with fewer gets several sets of members, each validated on other rows
_MOST_FOLDS = 5
_HELD_ROWS = 4096
_PARENT_ROWS = 500  # with more for each parent, the sparse recipe adds nothing
_STEPS = 12  # of training, for each unit of the root of the number of rows


class Plan(NamedTuple):
    folds: list[tuple[np.ndarray, np.ndarray]]  # rows to train on, and to validate on
    recipes: tuple[Recipe, ...]
    steps: int  # of each perceptron's training
    blocks: int  # of boosted trees in each expert, at most
    trees: int  # in the bag

    @staticmethod
    def of(rows: Int[np.ndarray, " rows"], size: float, parents: int, effort: float) -> "Plan":
        """`size` is the effective number of the rows.

        Effort beyond two goes in equal parts to more experts and to longer training.
        """
        repeats = max(effort / 2, 1) ** 0.5
        count = int(np.clip(round(max(effort * _FOLD_ROWS / size, repeats)), 1, _MOST_FOLDS))
        held = min(len(rows) // (10 if size > _FOLD_ROWS else _MOST_FOLDS), _HELD_ROWS)
        parts = [slice(fold * held, (fold + 1) * held) for fold in range(count if held else 1)]
        steps = math.ceil(_STEPS * effort / repeats * math.sqrt(min(size, EXPERT_ROWS)))
        plenty = size > effort * max(_FOLD_ROWS, _PARENT_ROWS * parents)
        recipes = tuple(recipe for recipe in RECIPES if recipe.whiten or not plenty)
        folds = [(np.delete(rows, part), rows[part]) for part in parts]
        blocks = math.ceil(8 * effort / repeats)
        trees = max(math.ceil(3 * effort**0.5), count)
        return Plan(folds, recipes, steps, blocks, trees)
