"""The weights that mix an ensemble's members, from their scores on held-out rows."""

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp

from jdentree.tables.row_weights import RowWeights

_EM_STEPS = 1000  # among members that score alike, EM moves slowly
_ROUGH_STEPS = 100  # enough for the likelihood, if not for the weights
_LEAST_GAIN = 0.001  # nats per row; a recipe that adds less is not worth its scoring time
_RECIPE_PRIOR = 2.0  # imaginary rows
_BAG_PRIOR = 1.0  # it must keep some weight for the odd rows that all experts miss
_HEAD_START = 12.0  # over all held-out rows
_MOST_START = 0.05  # nats per row


def mixture_weights(
    scores: Float[np.ndarray, "components rows"],
    rows: RowWeights,
    prior: np.ndarray | float = 0.5,
    steps: int = _EM_STEPS,
) -> Float[np.ndarray, " components"]:
    """EM for the weights of fixed components, from their log-densities."""
    density, weights = np.exp(scores - scores.max(axis=0)), np.full(len(scores), 1 / len(scores))
    for _ in range(steps):
        counts = weights * (density @ (rows.each / (weights @ density)))
        weights = (counts + prior) / (counts + prior).sum()
    return weights


def head_start(rows: RowWeights) -> float:
    """The nats per row that experts are credited with, so that they win a tie with the bag.

    Its coarse trees weaken every smooth dependence, which a few held-out rows hardly show. Nor can those
    rows show what experts gain from being averaged over folds.
    """
    return min(_HEAD_START / max(rows.size, 1), _MOST_START)


def recipe_weights(
    scores: Float[np.ndarray, "components rows"], rows: RowWeights, steps: int = _EM_STEPS
) -> Float[np.ndarray, " components"]:
    """The last row of `scores`, and the last weight, is the bag's."""
    prior = np.append(np.full(len(scores) - 1, _RECIPE_PRIOR), _BAG_PRIOR)
    return mixture_weights(scores, rows, prior, steps)


def kept_recipes(scores: Float[np.ndarray, "components rows"], rows: RowWeights) -> list[int]:
    """Drops the recipe that adds least until each adds enough. The last row of `scores` is the bag's."""

    def merit(kept: list[int]) -> float:
        mixed = scores[[*kept, -1]]
        weights = recipe_weights(mixed, rows, _ROUGH_STEPS)
        return rows.sum(logsumexp(mixed, axis=0, b=weights[:, None])) / max(rows.size, 1)

    kept = list(range(len(scores) - 1))
    while len(kept) > 1:
        fewer = max((kept[:i] + kept[i + 1 :] for i in range(len(kept))), key=merit)
        if merit(kept) - merit(fewer) >= _LEAST_GAIN:
            break
        kept = fewer
    return kept
