"""Directed graphs as a tuple of parents for each column, by position."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np

from jdentree.columns.schema import Schema

Graph = tuple[tuple[int, ...], ...]


def topological_order(graph: Sequence[Sequence[int]]) -> list[int]:
    """Parents before children; raises `CycleError` if there is no such order."""
    return list(TopologicalSorter(dict(enumerate(graph))).static_order())


def ancestors(graph: Sequence[Sequence[int]]) -> np.ndarray:
    """[child, column] is true where `column` is `child` or has a path to it."""
    found = np.eye(len(graph), dtype=bool)
    for child in topological_order(graph):
        found[child] |= found[list(graph[child])].any(axis=0)
    return found


def check_acyclic(graph: Sequence[Sequence[int]], names: Sequence[Hashable], what: str) -> None:
    try:
        topological_order(graph)
    except CycleError as error:
        cycle = " -> ".join(repr(names[j]) for j in error.args[1])
        raise ValueError(f"{what} has the cycle {cycle}; remove one of its arcs") from None


def as_names(names: Any, setting: str) -> list[Hashable]:
    """A collection of column names; one string counts as one name."""
    if isinstance(names, str | int | np.integer):
        return [names]
    if not isinstance(names, Iterable):
        raise TypeError(f"{setting} must be a list of column names, not {names!r}")
    found = sorted(names, key=repr) if isinstance(names, set | frozenset) else list(names)
    for name in found:
        if found.count(name) > 1:
            raise ValueError(f"{setting} name column {name!r} twice")
    return found


def read_graph(graph: Mapping[Hashable, Any], schema: Schema) -> Graph:
    if not isinstance(graph, Mapping):
        raise TypeError(
            f"`graph` must be a dict from columns to lists of parents, not {type(graph).__name__}"
        )
    parents: list[tuple[int, ...]] = [()] * len(schema)
    for child, names in graph.items():
        named = as_names(names, f"the parents of {child!r}")
        parents[schema._index(child, "column in `graph`:")] = tuple(
            schema._index(name, "parent in `graph`:") for name in named
        )
    check_acyclic(parents, schema.names, "`graph`")
    return tuple(parents)
