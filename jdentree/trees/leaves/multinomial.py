"""Smoothed frequencies: a leaf's distribution over a discrete axis, and a node's over its branches."""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np


class Prior(NamedTuple):
    """Imaginary rows."""

    each: Any  # for one value
    most: Any  # for all values together

    def per_value(self, levels: Any, xp: ModuleType = np) -> Any:
        return xp.minimum(self.each, self.most / xp.maximum(levels, 1))

    def smoothed(self, count: Any, total: Any, levels: Any, xp: ModuleType = np) -> Any:
        """The probability of a value seen `count` times in `total`."""
        rows = self.per_value(levels, xp)
        return (count + rows) / (total + rows * levels)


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
