"""The order in which a sample draws its columns, laid out as loops of fixed length.

A round gives each group of columns a few steps in turn, and a step draws some members whose parents have been
drawn. An accelerator works through padding like any other member, so the layout with the least is chosen.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jdentree.runtime.arrays import Numbers, starts_of
from jdentree.runtime.graphs import topological_order

Graph = Mapping[int, Sequence[int]]  # the parents of each column that is drawn
Schedule = tuple[Int[Numbers, "rounds _steps _members"], ...]  # for each group, with -1 as padding
Round = tuple[Int[Numbers, "_steps _members"], ...]


class Position(NamedTuple):
    """Where a column's conditional is among the scorer's groups."""

    group: int
    member: int


def _levels(graph: Graph) -> dict[int, int]:
    """The length of the longest path to each column, in rising order."""
    level: dict[int, int] = {}
    for j in topological_order([graph.get(j, ()) for j in range(max(graph) + 1)]):
        if j in graph:
            level[j] = 1 + max((level.get(i, 0) for i in graph[j]), default=0)
    return dict(sorted(level.items(), key=lambda item: item[1]))


def _laid_out(
    graph: Graph,
    positions: Mapping[int, Position],
    steps: Int[np.ndarray, " groups"],
    widths: Int[np.ndarray, " groups"],
) -> Schedule:
    """Puts each column of `graph`, parents first, in the earliest step that has room for it.

    In each round a group has `steps` steps, each of which takes up to `widths` members.
    """
    owner = np.repeat(np.arange(len(steps)), steps).tolist()  # the group of each step of a round
    first = starts_of(steps)
    time: dict[int, int] = {}  # of each column's step, counted through all rounds
    taken: dict[int, list[int]] = defaultdict(list)
    for j, parents in graph.items():
        group, member = positions[j]
        time[j] = 1 + max((time.get(i, -1) for i in parents), default=-1)
        while owner[time[j] % len(owner)] != group or len(taken[time[j]]) == widths[group]:
            time[j] += 1
        taken[time[j]].append(member)
    rounds = max(taken) // len(owner) + 1
    schedule = tuple(np.full((rounds, *shape), -1, np.int32) for shape in zip(steps, widths, strict=True))
    for when, members in taken.items():
        turn, step = divmod(when, len(owner))
        schedule[owner[step]][turn, step - first[owner[step]], : len(members)] = members
    return schedule


def schedule_of(graph: Graph, positions: Mapping[int, Position]) -> Schedule:
    """The schedule with the least padding. A step takes as many of a group as a level has on average."""
    level = _levels(graph)
    ordered, depth = {j: graph[j] for j in level}, max(level.values())
    sizes = np.bincount([group for group, _ in positions.values()])
    widths = np.maximum(sizes // depth, 1)
    # The steps that a round needs if there are 1, 2, 4, ... rounds.
    choices = (-(-sizes // (widths << power)) for power in range(depth.bit_length() + 1))
    layouts = (_laid_out(ordered, positions, steps, widths) for steps in choices)
    return min(layouts, key=lambda schedule: sum(members.size for members in schedule))
