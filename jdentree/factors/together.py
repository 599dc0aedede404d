"""The scorers of several networks of like columns, with the same shapes and on a first axis.

They are packed as one network of all their columns, which pads them alike, and then taken apart again.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain

import numpy as np
from jaxtyping import Float

from jdentree.factors.factor import Factor
from jdentree.factors.packing import pack_tightly
from jdentree.factors.schedule import Position, schedule_of
from jdentree.factors.scorer import FIELDS, Group, Scorer
from jdentree.runtime.arrays import padded, starts_of
from jdentree.runtime.graphs import Graph, Scope
from jdentree.runtime.stacks import Table, apart, stack
from jdentree.tables.clock import READINGS, Clock
from jdentree.tables.column import Column, Continuous


def pack_together(
    networks: Sequence[tuple[Sequence[Column], Graph, Sequence[Factor]]],
    shifts: Float[np.ndarray, "networks columns"],
) -> Scorer:
    """Each network's scorer adds its `shifts` to the rows that it gets."""
    (columns, graphs, factors), (count, width) = zip(*networks, strict=True), shifts.shape
    scopes = [
        Scope(k * width + child, tuple(k * width + j for j in parents))
        for k, graph in enumerate(graphs)
        for child, parents in enumerate(graph)
    ]
    whole, positions = pack_tightly([*chain(*columns)], scopes, [*chain(*factors)])
    group, member = np.array(positions, np.int32).T.reshape(2, count, width)
    inside = group[..., None] == np.arange(len(whole.groups))  # [networks, columns, groups]
    sizes, rank = inside.sum(axis=1).max(axis=0), ((inside.cumsum(axis=1) - 1) * inside).sum(axis=2)

    numbers, viewed = sum(isinstance(own, Continuous) for own in columns[0]), len(whole.viewed) // count
    clocks = {int(clock.column): clock for clock in whole.clocks}
    times = {j % width: clock for j, clock in clocks.items()}  # a network that reads none borrows a clock
    readings = width + np.arange(READINGS * len(times)).reshape(-1, READINGS)
    fields = np.arange((FIELDS - 1) * viewed).reshape(FIELDS - 1, 1, viewed)
    views = width + readings.size + fields.repeat(count, axis=1)
    read = readings[[list(times).index(j % width) for j in clocks]]
    # For each vector of the whole sheet, that of a network's own.
    vector = np.concatenate([np.tile(np.arange(width), count), read, views], axis=None).astype(np.int32)

    def clocks_of(j: int) -> Clock:
        return stack([replace(clocks.get(k * width + j, times[j]), column=np.int32(j)) for k in range(count)])

    def group_of(number: int) -> Group:
        """A network that has too few members is padded with copies of the first, whose results are unused."""
        chosen = np.stack(
            [padded(own[mine], sizes[number]) for own, mine in zip(member, group == number, strict=True)]
        )
        found = apart(whole.groups[number], chosen)
        return replace(
            found,
            parents=Table(vector[found.parents.entries], found.parents.start),
            scale_number=None if found.scale_number is None else found.scale_number % numbers,
            vectors=vector[found.vectors],
        )

    def steps_of(k: int) -> list[np.ndarray]:
        """Plus one, so that padding is zero."""
        own = dict(enumerate(map(Position, group[k].tolist(), rank[k].tolist())))
        steps = [members + 1 for members in schedule_of(dict(enumerate(graphs[k])), own)]
        return steps + [np.zeros((len(steps[0]), 0, 1), np.int32)] * (len(sizes) - len(steps))

    return Scorer(
        scales=apart(whole.scales, np.arange(count * numbers).reshape(count, numbers)),
        viewed=np.tile(whole.viewed[:viewed], (count, 1)),
        groups=tuple(map(group_of, range(len(sizes)))),
        order=(starts_of(sizes)[group] + rank).astype(np.int32),
        schedule=tuple(members - 1 for members in stack(list(map(steps_of, range(count))))),
        on_numpy=whole.on_numpy,
        clocks=tuple(map(clocks_of, times)),
        shift=shifts.astype(np.float32)[..., None],
    )
