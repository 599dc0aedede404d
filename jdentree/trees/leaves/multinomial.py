"""Smoothed frequencies: a leaf's distribution over a discrete axis, and a node's over its branches."""

from typing import NamedTuple

import numpy as np


class Prior(NamedTuple):
    """Imaginary rows."""

    each: float  # for one value
    most: float  # for all values together

    def smoothed(self, count: np.ndarray, total: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """The probability of a value seen `count` times in `total`."""
        rows = np.minimum(self.each, self.most / np.maximum(levels, 1))
        return (count + rows) / (total + rows * levels)
