"""What a line gains if each label, or pair of labels, has slopes and a spread of its own.

A tree on the line follows those, so they count in the order of the columns.
"""

import math
from itertools import combinations

import numpy as np
from jaxtyping import Bool, Float

from jdentree.fitting.trends.design import Design
from jdentree.fitting.trends.stepwise import Choice, covariance
from jdentree.tables.column import Discrete

_MOST_LEVELS = 8  # of one way to divide the rows
_MOST_STRATA = 32  # of all ways
_MOST_CELLS = 2**22  # of their covariances
_TERM = 4.0  # nats for each number that a stratum adds
_ROWS_PER_TERM = 5
_NARROWEST = 1e-4  # of the line's own variance, which bounds what a tree can follow


class Strata:
    def __init__(self, design: Design, targets: Float[np.ndarray, "targets rows"]) -> None:
        sizes = {j: len(c.levels) for j, c in enumerate(design.columns) if isinstance(c, Discrete)}
        few = sorted((j for j in sizes if 1 < sizes[j] <= _MOST_LEVELS), key=sizes.__getitem__)[:_MOST_STRATA]
        pairs = sorted(combinations(few, 2), key=lambda pair: sizes[pair[0]] * sizes[pair[1]])
        room = min(_MOST_STRATA, _MOST_CELLS // (len(design.owner) + len(targets) + 1) ** 2)
        self._ways: list[tuple[list[int], np.ndarray, np.ndarray]] = []  # labels, rows and covariances
        features = np.vstack([design.matrix, targets]) if few else targets
        for labels in [*zip(few), *pairs]:
            shape = [sizes[j] for j in labels]
            if (count := math.prod(shape)) > min(room, _MOST_LEVELS):
                break
            room -= count
            codes = np.array([design.values[j][: design.rows] for j in labels])
            known = np.flatnonzero(~np.isnan(codes).any(axis=0))
            stratum = np.ravel_multi_index(tuple(codes[:, known].astype(int)), shape)
            if len(parts := [known[stratum == k] for k in np.unique(stratum)]) > 1:
                weights = [design.weights[rows] for rows in parts]
                grams = [
                    covariance(features[:, rows], w.uneven) for rows, w in zip(parts, weights, strict=True)
                ]
                self._ways.append((list(labels), np.array([w.size for w in weights]), np.array(grams)))

    def gains(
        self, target: np.ndarray, choice: Choice, free: Bool[np.ndarray, "queries columns"]
    ) -> Float[np.ndarray, " queries"]:
        """In nats, by the best way among the `free` labels."""
        best = np.zeros(len(target))
        for labels, rows, grams in self._ways:
            if len(some := np.flatnonzero(free[:, labels].all(axis=1))):
                terms, goal = choice.terms[some], target[some]
                real = terms >= 0
                among = grams[:, terms[:, :, None], terms[:, None]] * (real[:, :, None] & real[:, None])
                cross = grams[:, goal[:, None], terms] * real
                slopes = np.linalg.solve(among + 1e-9 * np.eye(terms.shape[1]), cross[..., None])[..., 0]
                left = (grams[:, goal, goal] - (slopes * cross).sum(axis=2)) / choice.residual[some]
                numbers = real.sum(axis=1) + 2
                each = -rows[:, None] / 2 * np.log(np.maximum(left, _NARROWEST)) - _TERM * numbers
                gain = (each * (rows[:, None] > _ROWS_PER_TERM * numbers)).sum(axis=0) + _TERM * numbers
                best[some] = np.maximum(best[some], gain - _TERM)
        return best
