"""Assembles a good acyclic graph from scored scopes, by searching over the order of the columns."""

from collections.abc import Callable, Iterable, Sequence
from itertools import accumulate

import numpy as np
from jaxtyping import Bool

from jdentree.runtime.graphs import Graph

Options = dict[tuple[int, ...], float]  # a column's possible sets of parents, with their scores

_SWEEPS = 10
_LEAST_GAIN = 1e-6  # nats per row; a column does not move for less
NO_OPTION = -1e9


Query = tuple[int, int]  # a column, and a bit mask of those before it
Scores = Callable[[list[Query]], list[float]]


def as_mask(columns: Iterable[int]) -> int:
    """A set of columns as the bits of one number."""
    return sum(1 << int(j) for j in columns)


def from_masks(masks: Sequence[int], columns: int) -> Bool[np.ndarray, "masks columns"]:
    """Which of so many columns each mask has."""
    content = b"".join(mask.to_bytes(columns // 8 + 1, "little") for mask in masks)
    return np.unpackbits(np.frombuffer(content, np.uint8).reshape(len(masks), -1), 1, columns, "little") > 0


class Ranked:
    """Each column takes its best option among the columns before it."""

    def __init__(self, options: Sequence[Options]) -> None:
        self._ranked = [
            sorted(((score, as_mask(parents), parents) for parents, score in sets.items()))[::-1]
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


def _slide(scores: Scores, column: int, order: list[int]) -> list[int]:
    """The order with this column moved to where the total score is highest."""
    others = [j for j in order if j != column]
    places = _queries([*others, column])
    before_it = places[:-1]
    after_it = [(j, mask | 1 << column) for j, mask in before_it]
    itself = [(column, mask) for _, mask in places]
    before, after, totals = np.split(scores(before_it + after_it + itself), [len(others), 2 * len(others)])
    totals[1:] += np.cumsum(before - after)
    if totals.max() <= totals[order.index(column)] + _LEAST_GAIN:
        return order
    others.insert(totals.argmax(), column)
    return others


def best_order(scores: Scores, order: list[int], sweeps: int = _SWEEPS) -> list[int]:
    """Climbs from `order`, in which every column must have an option. A sweep slides each column once."""
    for _ in range(sweeps):
        start = order
        for column in start:
            order = _slide(scores, column, order)
        if order == start:
            break
    return order


def assemble(options: Sequence[Options], order: list[int]) -> Graph:
    """The best graph that is found from this order, in which each column has one of its options."""
    ranked = Ranked(options)
    return ranked.graph(best_order(ranked, order))
