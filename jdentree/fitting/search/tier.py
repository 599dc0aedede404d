"""Moves on a graph, and what held-out rows say of them."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jdentree.factors.learner import Learner
from jdentree.factors.registry import TREE_KINDS
from jdentree.runtime.graphs import Scope
from jdentree.tables.row_weights import RowWeights
from jdentree.trees.dataset import Dataset

Informs = Callable[[int, int], bool]  # whether a parent's blanks say something about a child

TREE_NOISE = 0.001  # nats per row
_PARTS = 4  # a quarter of the rows validates each tree

LEAST_ROWS = 20  # a column with fewer gets no learned parents


class Move(NamedTuple):
    kind: str
    parent: int
    child: int
    dropped: int | None
    scopes: tuple[Scope, ...]  # as they would be after the move


class Tier:
    """Held-out scores of scopes under one quality of tree. No scope is grown twice.

    Rows that lack a parent count only if `informs(parent, child)`. A network reads no other blanks, and
    should not gain an arc from what they reveal.
    """

    def __init__(self, dataset: Dataset, learner: Learner, rows: int, informs: Informs) -> None:
        self._dataset, self._learner, self._rows, self._informs = dataset, learner, rows, informs
        self._folds = int(np.clip(rows // dataset.cube.present.shape[1], 1, _PARTS))
        self._scores: dict[Scope, np.ndarray] = {}

    def scores(self, scopes: Sequence[Scope]) -> list[np.ndarray]:
        """For the first of the rows that have each one's child; NaN for those that do not count."""
        new = [scope for scope in dict.fromkeys(scopes) if scope not in self._scores]
        kind = TREE_KINDS[self._learner.kind]
        found = kind.validate(self._dataset, self._learner, new, self._rows, self._folds, _PARTS)
        for scope, scores in zip(new, found, strict=True):
            scores[~self.counted(scope)[: len(scores)]] = np.nan
            self._scores[scope] = scores
        return [self._scores[scope] for scope in scopes]

    def counted(self, scope: Scope) -> np.ndarray:
        needed = [j for j in scope.parents if not self._informs(j, scope.child)]
        return np.all(self._dataset.cube.present[needed], axis=0)[self._dataset.rows(scope.child)]

    def known(self, child: int, scores: np.ndarray) -> tuple[np.ndarray, RowWeights]:
        """Those of the child's scores, or of their differences, that are not NaN; and their rows' weights."""
        real, weights = ~np.isnan(scores), self._dataset.cube.weights
        if weights.uneven is None:
            return scores[real], RowWeights(int(real.sum()))
        return scores[real], weights[self._dataset.rows(child)[: len(scores)][real]]

    def learn(self, moves: Iterable[Move], graph: Sequence[tuple[int, ...]]) -> None:
        """Scores what is needed to weigh these moves."""
        after = [scope for move in moves for scope in move.scopes]
        self.scores([*after, *(Scope(child, graph[child]) for child, _ in after)])

    def gain(self, move: Move, graph: Sequence[tuple[int, ...]]) -> tuple[float, float]:
        """The mean gain per row, and its standard error."""
        gains = [self._scores[f] - self._scores[Scope(f.child, graph[f.child])] for f in move.scopes]
        if len(gains) == 2 and np.array_equal(*(self._dataset.cube.present[f.child] for f in move.scopes)):
            gains = [gains[0] + gains[1]]  # the same rows, whose errors mostly cancel
        known = [self.known(scope.child, gain) for scope, gain in zip(move.scopes, gains, strict=False)]
        if min(weights.size for _, weights in known) < LEAST_ROWS // _PARTS:
            return -np.inf, 0.0
        # Folds that train on each other's rows see a chance dependence twice.
        repeats = 1 + (self._folds - 1) / (_PARTS - 1)
        variance = sum(weights.variance_of_mean(gain) for gain, weights in known) * repeats
        # Two trees differ by chance too, but in the paper's box a useless parent costs far more than that.
        noise = 0.0 if self._learner.paper else TREE_NOISE + 1 / known[0][1].size
        return float(sum(weights.mean(gain) for gain, weights in known)), float(np.sqrt(variance)) + noise
