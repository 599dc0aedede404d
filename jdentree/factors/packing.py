"""Packs a model's factors into a scorer: lays out its sheet, and stacks the conditionals that are alike."""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
from jaxtyping import Int

from jdentree.factors.factor import Factor
from jdentree.factors.protocol import Packed
from jdentree.factors.schedule import Position, schedule_of
from jdentree.factors.scorer import FIELDS, Group, Scorer
from jdentree.maps.packed_scale import PackedScale
from jdentree.maps.parents import VIEWS
from jdentree.maps.scale import Scale
from jdentree.maps.views import VALUE
from jdentree.runtime.graphs import Scope
from jdentree.runtime.stacks import Table, side_by_side, with_room
from jdentree.tables.clock import READINGS, Clock, Source, views_of
from jdentree.tables.column import Column, Continuous
from jdentree.trees.leaves import FAMILIES

Hidden = Mapping[tuple[int, int], int]  # for an arc (parent, child), a column that can blank its parent


def _views_read(families: Sequence[list[Source]], packed: Sequence[Packed]) -> defaultdict[int, set[int]]:
    """For each column, the views of it that some conditional reads, other than its value.

    A family has a conditional's sources, and then its target.
    """
    views = defaultdict(set)
    for family, conditional in zip(families, packed, strict=True):
        for source in conditional.sources:
            parent, view = divmod(int(source), VIEWS)
            j, part = family[parent]
            if part is None and view != VALUE:
                views[j].add(view)
    return views


def _sheet_layout(
    columns: int, times: int, viewed: Int[np.ndarray, " viewed"]
) -> tuple[Int[np.ndarray, "columns fields"], Int[np.ndarray, "times readings"]]:
    """The vector of `Scorer.sheet` for each field of each column's cells, and for each reading of each time.

    A column that is not `viewed` has its values for every field.
    """
    readings = columns + np.arange(READINGS * times, dtype=np.int32).reshape(-1, READINGS)
    views = columns + readings.size + np.arange((FIELDS - 1) * len(viewed)).reshape(FIELDS - 1, -1)
    cells = np.arange(columns, dtype=np.int32)[:, None].repeat(FIELDS, axis=1)
    cells[viewed, 1:] = views.T
    return cells, readings


def pack(
    columns: Sequence[Column],
    scopes: Sequence[Scope],
    factors: Sequence[Factor],
    hidden: Hidden | None = None,
) -> tuple[Scorer, tuple[Position, ...]]:
    """The scorer of these factors, and where each of them went in it."""
    scorer, positions = pack_tightly(columns, scopes, factors, hidden)
    return with_room(scorer), positions


def pack_tightly(
    columns: Sequence[Column],
    scopes: Sequence[Scope],
    factors: Sequence[Factor],
    hidden: Hidden | None = None,
) -> tuple[Scorer, tuple[Position, ...]]:
    """As `pack`, with no padding after the last member of a table."""
    pairs = list(zip(scopes, factors, strict=True))
    packed = [factor.pack(*factor.columns(columns, scope)) for scope, factor in pairs]
    families = [[*factor.sources(columns, scope.parents), (scope.child, None)] for scope, factor in pairs]

    views = _views_read(families, packed)
    continuous = {j: column for j, column in enumerate(columns) if isinstance(column, Continuous)}
    scales = [
        PackedScale.of(column.scale or Scale.of_box(column.unit), views[j])
        for j, column in continuous.items()
    ]
    scale_number = {j: np.int32(number) for number, j in enumerate(continuous)}
    viewed = np.array(list(continuous) if any(views[j] for j in continuous) else [], np.int32)
    clocks = {j: Clock.of(column, j) for j, column in continuous.items() if column.eras}
    cells, readings = _sheet_layout(len(columns), len(clocks), viewed)

    def vectors_of(source: Source) -> np.ndarray:
        j, part = source
        return cells[j, :VIEWS] if part is None else readings[list(clocks).index(j), views_of(part)]

    alike: dict[Hashable, list[Group]] = defaultdict(list)
    positions, graph = {}, {}
    for (child, parents), family, conditional in zip(scopes, families, packed, strict=True):
        sources = family[:-1] or family  # padding reads the first source, so a root is given one
        vectors = Table(np.concatenate([vectors_of(source) for source in sources]))
        indicators = np.array([(hidden or {}).get((j, child), -1) for j, _ in sources], np.int32)
        hidden_by = Table(indicators.repeat(VIEWS)) if hidden else None
        members = alike[conditional.key]
        positions[child] = Position(list(alike).index(conditional.key), len(members))
        members.append(Group(conditional, vectors, hidden_by, scale_number.get(child), cells[child]))
        graph[child] = [*parents, *indicators[indicators >= 0]]

    by_position = sorted(range(len(scopes)), key=lambda i: positions[scopes[i].child])
    scorer = Scorer(
        scales=side_by_side(scales) if scales else None,
        viewed=viewed,
        groups=tuple(map(side_by_side, alike.values())),
        order=np.argsort(by_position).astype(np.int32),
        schedule=schedule_of(graph, positions),
        on_numpy=all(factor.structure.family.name in FAMILIES for factor in factors),
        clocks=tuple(clocks.values()),
    )
    return scorer, tuple(positions.values())
