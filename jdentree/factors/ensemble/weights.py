"""The weights that mix an ensemble's members, from their scores on held-out rows."""

import numpy as np
from scipy.special import logsumexp

from jdentree.tables.row_weights import RowWeights

_EM_STEPS = 100
_LEAST_GAIN = 0.001  # nats per row; a recipe that adds less is not worth its scoring time
_RECIPE_PRIOR = 2.0  # imaginary rows
_BAG_PRIOR = 1.0  # it must keep some weight for the odd rows that all experts miss
_AVERAGING_NATS = 12.0  # over all held-out rows
_MOST_AVERAGING = 0.05  # nats per row


def mixture_weights(scores: np.ndarray, rows: RowWeights, prior: np.ndarray | float = 0.5) -> np.ndarray:
    """EM for the weights of fixed components, from their log-densities [components, rows]."""
    density, weights = np.exp(scores - scores.max(axis=0)), np.full(len(scores), 1 / len(scores))
    for _ in range(_EM_STEPS):
        counts = weights * rows.sum(density / (weights[:, None] * density).sum(axis=0))
        weights = (counts + prior) / (counts + prior).sum()
    return weights


def averaging_gain(rows: RowWeights) -> float:
    """The nats per row by which experts gain more than trees from being averaged over folds.

    A held-out row is scored by one fold's members alone, and cannot show this. Without it the bag would get
    too much weight, and weaken every smooth dependence.
    """
    return min(_AVERAGING_NATS / max(rows.size, 1), _MOST_AVERAGING)


def recipe_weights(scores: np.ndarray, rows: RowWeights) -> np.ndarray:
    """The last row of `scores`, and the last weight, is the bag's."""
    return mixture_weights(scores, rows, np.append(np.full(len(scores) - 1, _RECIPE_PRIOR), _BAG_PRIOR))


def kept_recipes(scores: np.ndarray, rows: RowWeights) -> list[int]:
    """Drops the recipe that adds least until each adds enough. The last row of `scores` is the bag's."""

    def merit(kept: list[int]) -> float:
        mixed = scores[[*kept, -1]]
        return rows.sum(logsumexp(mixed, axis=0, b=recipe_weights(mixed, rows)[:, None])) / max(rows.size, 1)

    kept = list(range(len(scores) - 1))
    while len(kept) > 1:
        fewer = max((kept[:i] + kept[i + 1 :] for i in range(len(kept))), key=merit)
        if merit(kept) - merit(fewer) >= _LEAST_GAIN:
            break
        kept = fewer
    return kept
