"""Assembles a good acyclic graph from scored scopes, by searching over the order of the columns."""

from collections.abc import Sequence

import numpy as np

from jdentree.runtime.graphs import Graph

Options = dict[tuple[int, ...], float]  # a column's possible sets of parents, with their scores

_SWEEPS = 10
_RESTARTS = 20
_RESTART_WORK = 20_000  # restarts times columns squared
_NO_OPTION = -1e9


class _Orders:
    """Each column takes its best parents among the columns before it, which are a bit mask."""

    def __init__(self, options: Sequence[Options]) -> None:
        self._ranked = [
            sorted(((score, sum(1 << j for j in parents), parents) for parents, score in own.items()))[::-1]
            for own in options
        ]

    def _best(self, column: int, before: int) -> tuple[float, tuple[int, ...]]:
        for score, needs, parents in self._ranked[column]:
            if needs & before == needs:
                return score, parents
        return _NO_OPTION, ()

    def _move(self, column: int, order: list[int]) -> bool:
        """Slides a column past each of the others and leaves it where the total is highest."""
        place = order.index(column)
        order.remove(column)
        totals, before, others = [self._best(column, 0)[0]], 0, 0.0
        for other in order:
            others += self._best(other, before)[0] - self._best(other, before | 1 << column)[0]
            before |= 1 << other
            totals.append(others + self._best(column, before)[0])
        moved = max(totals) > totals[place] + 1e-6
        order.insert(totals.index(max(totals)) if moved else place, column)
        return moved

    def climb(self, order: list[int]) -> tuple[float, Graph]:
        for _ in range(_SWEEPS):
            if not sum(self._move(column, order) for column in list(order)):
                break
        chosen, before = {}, 0
        for column in order:
            chosen[column] = self._best(column, before)
            before |= 1 << column
        scores, graph = zip(*(chosen[column] for column in range(len(order))), strict=True)
        return sum(scores), graph


def assemble(options: Sequence[Options], order: list[int]) -> Graph:
    """Climbs from `order`, in which every column must have an option, and from some random orders."""
    rng, restarts = np.random.default_rng(0), min(_RESTARTS, _RESTART_WORK // len(order) ** 2)
    starts = [order, *(rng.permutation(order).tolist() for _ in range(restarts))]
    return max(map(_Orders(options).climb, starts))[1]
