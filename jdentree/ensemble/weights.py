"""The weights that mix an ensemble's members, from their scores on held-out rows."""

import numpy as np
from scipy.special import logsumexp

_LEAST_GAIN = 0.001  # nats per row; a recipe that adds less is not worth its scoring time


def mixture_weights(scores: np.ndarray, prior: float = 0.5, steps: int = 100) -> np.ndarray:
    """EM for the weights of fixed components, from their log-densities [components, rows]."""
    density, weights = np.exp(scores - scores.max(axis=0)), np.full(len(scores), 1 / len(scores))
    for _ in range(steps):
        counts = weights * (density / (weights[:, None] * density).sum(axis=0)).sum(axis=1)
        weights = (counts + prior) / (scores.shape[1] + prior * len(scores))
    return weights


def worth_keeping(scores: np.ndarray) -> list[int]:
    """Drops the recipe that adds least until each adds enough. The last row of `scores` is the bag's."""

    def merit(kept: list[int]) -> float:
        own = scores[[*kept, -1]]
        return logsumexp(own, axis=0, b=mixture_weights(own)[:, None]).sum() / max(scores.shape[1], 1)

    kept = list(range(len(scores) - 1))
    while len(kept) > 1:
        fewer = max((kept[:i] + kept[i + 1 :] for i in range(len(kept))), key=merit)
        if merit(kept) - merit(fewer) >= _LEAST_GAIN:
            break
        kept = fewer
    return kept
