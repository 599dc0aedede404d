"""Columns of many labels, such as shops or patients. A child reads one through what its other rows have."""

import numpy as np
from jaxtyping import Float

from jdentree.fitting.trends.design import FEW_LEVELS
from jdentree.trees.cube import Cube

# A column with more labels has no trend and few rows a label, so it makes a poor child and comes first.
FIRST_LEVELS = 32

_MOST_KEYS = 3  # that lines read, since each adds a feature for every column
_TELLING = 0.03  # of some column's variance, which a key must explain to be read


def keys_of(cube: Cube) -> list[int]:
    """The columns whose labels are too many for a term each."""
    return np.flatnonzero(cube.levels[: len(cube.present)] > FEW_LEVELS).tolist()


def _means_of_others(x: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """For each row, the mean of the centred `x` over the other rows with its label, or else zero."""
    codes, known = np.nan_to_num(labels + 1).astype(int), ~np.isnan(x)
    sums, counts = (np.bincount(codes, own)[codes] - own for own in (np.nan_to_num(x), known))
    return sums / np.maximum(counts, 1)


def lookup_features(
    x: Float[np.ndarray, "features rows"], keys: dict[int, np.ndarray]
) -> dict[int, Float[np.ndarray, "features rows"]]:
    """For the most telling keys, each standardised feature's mean over the other rows with a row's label."""
    found = {j: np.array([_means_of_others(own, labels) for own in x]) for j, labels in keys.items()}
    told = {j: np.nanmean(means * x, axis=1).max() for j, means in found.items()}
    best = sorted(told, key=told.__getitem__)[-_MOST_KEYS:]
    return {j: found[j] for j in best if told[j] > _TELLING}
