"""Assembles a good acyclic graph from scored scopes, by searching over the order of the columns."""

from collections.abc import Callable, Sequence
from itertools import accumulate, compress

import numpy as np

from jdentree.runtime.graphs import Graph

Options = dict[tuple[int, ...], float]  # a column's possible sets of parents, with their scores

_SWEEPS = 10
_RESTARTS = 20
_RESTART_WORK = 20_000  # restarts times columns squared
NO_OPTION = -1e9


Query = tuple[int, int]  # a column, and a bit mask of those before it
Scores = Callable[[list[Query]], list[float]]


class Ranked:
    """Each column takes its best option among the columns before it."""

    def __init__(self, options: Sequence[Options]) -> None:
        self._ranked = [
            sorted(((score, sum(1 << j for j in parents), parents) for parents, score in sets.items()))[::-1]
            for sets in options
        ]

    def best(self, column: int, before: int) -> tuple[float, tuple[int, ...]]:
        for score, needs, parents in self._ranked[column]:
            if needs & before == needs:
                return score, parents
        return NO_OPTION, ()

    def __call__(self, queries: list[Query]) -> list[float]:
        return [self.best(*query)[0] for query in queries]

    def graph(self, order: list[int]) -> Graph:
        return tuple(self.best(*query)[1] for query in sorted(_queries(order)))


def _queries(order: list[int]) -> list[Query]:
    return list(zip(order, accumulate((1 << j for j in order), initial=0), strict=False))


def _slide(scores: Scores, columns: Sequence[int], orders: Sequence[list[int]]) -> np.ndarray:
    """In each order, slides a column past the others and leaves it where the total is highest.

    Says whether each has moved.
    """
    places, queries = [order.index(j) for j, order in zip(columns, orders, strict=True)], list[Query]()
    for column, order in zip(columns, orders, strict=True):
        order.remove(column)
        without = _queries([*order, column])
        queries += without[:-1] + [(j, mask | 1 << column) for j, mask in without[:-1]]
        queries += [(column, mask) for _, mask in without]
    found = np.reshape(scores(queries), (len(orders), -1))
    passed, waiting, placed = np.split(found, [len(orders[0]), 2 * len(orders[0])], axis=1)
    placed[:, 1:] += np.cumsum(passed - waiting, axis=1)
    moved = placed.max(axis=1) > placed[np.arange(len(orders)), places] + 1e-6
    for column, order, place in zip(
        columns, orders, np.where(moved, placed.argmax(axis=1), places), strict=True
    ):
        order.insert(place, column)
    return moved


def best_order(scores: Scores, order: list[int], restarts: int, sweeps: int = _SWEEPS) -> list[int]:
    """Climbs from `order`, in which every column must have an option, and from some random orders at once."""
    rng = np.random.default_rng(0)
    active = starts = [list(order), *(rng.permutation(order).tolist() for _ in range(restarts))]
    for _ in range(sweeps):
        turns = list(zip(*active, strict=True))
        moved = np.any([_slide(scores, columns, active) for columns in turns], axis=0)
        if not (active := list(compress(active, moved))):
            break
    return max(starts, key=lambda start: sum(scores(_queries(start))))


def assemble(options: Sequence[Options], order: list[int]) -> Graph:
    ranked = Ranked(options)
    return ranked.graph(best_order(ranked, order, min(_RESTARTS, _RESTART_WORK // len(order) ** 2)))
