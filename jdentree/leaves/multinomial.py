"""Smoothed frequencies: a leaf's distribution over a discrete axis, and a node's over its branches."""

import numpy as np


def smoothed(count: np.ndarray, total: np.ndarray, levels: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """The probability of a value seen `count` times in `total`, with `prior` imaginary rows per value."""
    return (count + prior) / (total + prior * levels)


def count_matches(
    seen: np.ndarray, asked: np.ndarray, size: int, weights: np.ndarray | None = None
) -> np.ndarray:
    """How often each of `asked` occurs in `seen`, by their `weights`; both hold integers under `size`."""
    if size <= 16 * (len(seen) + len(asked)):
        return np.bincount(seen, weights, size)[asked]
    if weights is not None:
        place = np.unique(np.concatenate([seen, asked]), return_inverse=True)[1]
        return np.bincount(place[: len(seen)], weights, len(place))[place[len(seen) :]]
    seen = np.sort(seen)
    return np.searchsorted(seen, asked, "right") - np.searchsorted(seen, asked, "left")
