"""Smoothed frequencies: a leaf's distribution over a discrete axis, and a node's over its branches."""

import numpy as np


def smoothed(count: np.ndarray, total: np.ndarray, levels: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """The probability of a value seen `count` times in `total`, with `prior` imaginary rows per value."""
    return (count + prior) / (total + prior * levels)


def count_matches(seen: np.ndarray, asked: np.ndarray, size: int) -> np.ndarray:
    """How often each of `asked` occurs in `seen`; both hold integers under `size`."""
    if size <= 16 * (len(seen) + len(asked)):
        return np.bincount(seen, minlength=size)[asked]
    seen = np.sort(seen)
    return np.searchsorted(seen, asked, "right") - np.searchsorted(seen, asked, "left")
