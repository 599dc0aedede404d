"""The weights that mix an ensemble's members, from their scores on held-out rows."""

import numpy as np
from scipy.special import logsumexp

from jdentree.columns.row_weights import RowWeights

_LEAST_GAIN = 0.001  # nats per row; a recipe that adds less is not worth its scoring time


def mixture_weights(scores: np.ndarray, rows: RowWeights, prior: float = 0.5, steps: int = 100) -> np.ndarray:
    """EM for the weights of fixed components, from their log-densities [components, rows]."""
    density, weights = np.exp(scores - scores.max(axis=0)), np.full(len(scores), 1 / len(scores))
    for _ in range(steps):
        counts = weights * rows.sum(density / (weights[:, None] * density).sum(axis=0))
        weights = (counts + prior) / (rows.size + prior * len(scores))
    return weights


def worth_keeping(scores: np.ndarray, rows: RowWeights) -> list[int]:
    """Drops the recipe that adds least until each adds enough. The last row of `scores` is the bag's."""

    def merit(kept: list[int]) -> float:
        own = scores[[*kept, -1]]
        return rows.sum(logsumexp(own, axis=0, b=mixture_weights(own, rows)[:, None])) / max(rows.size, 1)

    kept = list(range(len(scores) - 1))
    while len(kept) > 1:
        fewer = max((kept[:i] + kept[i + 1 :] for i in range(len(kept))), key=merit)
        if merit(kept) - merit(fewer) >= _LEAST_GAIN:
            break
        kept = fewer
    return kept
