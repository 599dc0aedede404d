"""Directed graphs as a tuple of parents for each column, by position."""

from collections.abc import Hashable, Iterable, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

Graph = tuple[tuple[int, ...], ...]


class Scope(NamedTuple):
    """A column and its parents, by position."""

    child: int
    parents: tuple[int, ...]


def topological_order(graph: Sequence[Sequence[int]]) -> list[int]:
    """Parents before children; raises `CycleError` if there is no such order."""
    return list(TopologicalSorter(dict(enumerate(graph))).static_order())


def ancestors(graph: Sequence[Sequence[int]]) -> Bool[np.ndarray, "columns columns"]:
    """[child, column] is true where `column` is `child` or has a path to it."""
    found = np.eye(len(graph), dtype=bool)
    for child in topological_order(graph):
        found[child] |= found[list(graph[child])].any(axis=0)
    return found


def with_arcs(graph: Sequence[Sequence[int]], arcs: Iterable[Sequence[int]]) -> list[list[int]]:
    """With each of these (parent, child) in turn, unless it would close a cycle."""
    found, above = [list(parents) for parents in graph], ancestors(graph)
    for parent, child in arcs:
        if not above[parent, child]:
            found[child].append(parent)
            above[above[:, child]] |= above[parent]
    return found


def check_acyclic(graph: Sequence[Sequence[int]], names: Sequence[Hashable], what: str) -> None:
    try:
        topological_order(graph)
    except CycleError as error:
        cycle = " -> ".join(repr(names[j]) for j in error.args[1])
        raise ValueError(f"{what} has the cycle {cycle}; remove one of its arcs") from None
