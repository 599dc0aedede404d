"""Fits leaves on the host, a pass at a time. Linear leaves run on NumPy, so they compile nothing."""

from itertools import pairwise
from typing import Annotated

import numpy as np

from jdentree.runtime.arrays import starts_of
from jdentree.trees.leaves.em import local, start_params
from jdentree.trees.leaves.linear import Linear
from jdentree.trees.space import Space

CELLS_AT_ONCE = 2**15  # so that a pass stays in cache


def fit(
    family: Linear, space: Space, row: np.ndarray, sizes: np.ndarray, frames: np.ndarray,
    weights: np.ndarray | None, rows: np.ndarray, passes: int, prior: float,
) -> Annotated[np.ndarray, "leaves params"]:  # fmt: skip
    """Each leaf takes its size of `row` in turn. `rows` is what they count for together."""
    axes, codes = space.layout.continuous, space.points.codes.ravel()
    params, used = np.tile(start_params(family, axes), (len(sizes), 1)), np.flatnonzero(sizes)
    first = starts_of(sizes[used])
    edges = np.flatnonzero(np.diff(first * axes // CELLS_AT_ONCE, prepend=-1, append=-1))
    for begin, end in pairwise(edges):
        leaves, starts = used[begin:end], first[begin:end] - first[begin]
        size, count, fitted = sizes[leaves], rows[leaves].astype(np.float32), params[leaves].T
        part = slice(first[begin], first[begin] + size.sum())
        track, centre = frames[leaves].T.repeat(size, axis=1).reshape(2, axes, -1)
        x = local(codes.take(track + row[part]), centre)
        for _ in range(passes):
            each = family.statistics(fitted.repeat(size, axis=1), x)
            if weights is not None:
                each *= weights[part]
            fitted = family.update(fitted, np.add.reduceat(each, starts, axis=1), count, np.float32(prior))
        params[leaves] = fitted.T
    return params
