"""Lets columns depend on a time only in ways that hold for later rows too.

A tree that split a time itself would cut it into past days, and tomorrow would fall into the last leaf. So a
fit adds the time's readings as given columns, and only rules and a trend's line read the time. Afterwards
each arc from a reading becomes one from its time.
"""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Bool, Float

from jdentree.factors.factor import Factor
from jdentree.fitting.search.climb import Arcs, arcs_of
from jdentree.inference.copula import Copula
from jdentree.maps.box import BITS
from jdentree.model import Parts
from jdentree.runtime.graphs import Graph, Scope
from jdentree.tables.calendar import YEAR, run_around
from jdentree.tables.clock import (
    CYCLES,
    UNIX_TIMES,
    Clock,
    Part,
    Reading,
    Source,
    current_times,
    in_digits,
    in_seconds,
    is_clock,
    reading_of,
    time_of,
    year_of,
)
from jdentree.tables.column import ERAS, Column, Continuous
from jdentree.tables.columns import Columns
from jdentree.trees.axes import parent_axes
from jdentree.trees.cube import shuffle
from jdentree.trees.dataset import Dataset

LEAST_ERAS = 4  # with fewer, no forecast can be tried
STEEP = 0.5  # deviations of a column for each of a time, at which it soon leaves its range
_NAMED_TIME = re.compile(r"year|(?<![a-z])(yr|time|date|unix|epoch)|_at$|^ts$", re.IGNORECASE)
_YEARS = 1700, 2200  # of a column that is named so
_LEAST_CYCLES = 2, 2, 1.9  # days, weeks and years that must have been seen
_STRAYS = 0.005  # of the rows: the most at each end of a time that may be mistakes
_STRAY_GAP = 3.0  # times the widest gap among the other rows, which sets those apart
_MOST_BLANK = 0.1  # of the rows; a time that lacks more is of something that may not happen
_WIDER = 2.0  # than the narrowest time; few later rows pass a wider one, such as the day of joining
_LABELS = 8  # the commonest, whose shares are compared
_NARROWEST = 0.02  # of a feature's variance, which a forecast keeps
_STEADY = 0.95  # the straightness of eras that a learner without trends should still follow
_CLEAR = 4.0  # how far what two halves agree on must exceed what they differ by, in squares
_CHANCE = 2.5  # times what they would differ by if all rows were independent


def for_trees(columns: Sequence[Column], parents: Iterable[int]) -> tuple[int, ...]:
    return tuple(int(j) for j in parents if not is_clock(columns[j]))


def without_readings(columns: Sequence[Column], arcs: Arcs) -> Arcs:
    return arcs & np.array([not isinstance(column.name, Reading) for column in columns])[:, None]


def _range_as_time(column: Continuous) -> tuple[float, float]:
    """Where its plain values must lie, if a column of numbers is a time."""
    return UNIX_TIMES if in_seconds(column) else (_YEARS[0] * year_of(column), _YEARS[1] * year_of(column))


def may_be_time(column: Column) -> bool:
    """Whether it has times, dates as digits, or years or Unix times under a name that says so."""
    if not isinstance(column, Continuous) or column.scale is None:
        return False
    first, last = _range_as_time(column)
    named = _NAMED_TIME.search(str(column.name)) and first < column.typical + column.origin < last
    return bool(column.span or column.calendar or (named and column.quantity == "number"))


def _without_strays(times: Float[np.ndarray, " rows"]) -> tuple[float, float]:
    """The first and the last, but for a few that lie far from all others, as a mistyped year does."""
    times = np.sort(times)
    outer, gaps = int(np.ceil(_STRAYS * len(times))), np.diff(times)
    widest = gaps[outer:-outer].max(initial=0) or np.inf
    kept = times[run_around(len(times) // 2, gaps > _STRAY_GAP * widest)]
    return float(kept[0]), float(kept[-1])


def _with_span(column: Column, cells: Float[np.ndarray, " rows"]) -> Column:
    """A time with the span of its rows. Codes and mistakes lie outside it, lest they pass for the present."""
    if not isinstance(column, Continuous) or not may_be_time(column):
        return column
    plain, (first, last) = cells[~np.isnan(cells)] + column.offset, column.span or _range_as_time(column)
    usual = plain[(plain >= first) & (plain <= last)]
    is_fine = column.calendar or column.step <= 10 * year_of(column)
    is_time = column.span or (len(usual) > 0.99 * len(plain) and is_fine)
    return replace(column, span=_without_strays(usual)) if is_time and len(usual) else column


def _eras(column: Continuous, cells: np.ndarray) -> tuple[float, ...]:
    """Borders between recorded times, which cut the rows into about equal parts."""
    plain = cells + column.offset
    distinct, counts = np.unique(
        plain[(plain >= column.span[0]) & (plain <= column.span[1])], return_counts=True
    )
    middles = (np.cumsum(counts) - counts / 2) * ERAS // max(counts.sum(), 1)
    last = np.flatnonzero(np.diff(middles))
    return tuple(((distinct[last] + distinct[last + 1]) / 2).tolist())


def _clocks(columns: Sequence[Column], cells: np.ndarray) -> dict[int, Continuous]:
    """The times that later rows will pass, with their eras. The best to read comes first."""
    times = {j: replace(c, eras=_eras(c, cells[:, j])) for j, c in current_times(columns).items()}
    times = {j: column for j, column in times.items() if len(column.eras) + 1 >= LEAST_ERAS}
    years = {j: np.ptp(column.span) / year_of(column) for j, column in times.items()}
    whole = [j for j in times if np.isnan(cells[:, j]).mean() <= _MOST_BLANK]
    narrow = [j for j in times if whole and years[j] <= _WIDER * min(years[i] for i in whole)]

    def merit(j: int) -> tuple[bool, float, float]:
        column = times[j]
        return j not in whole, max(column.step / year_of(column), 60 / YEAR), column.typical + column.origin

    return {j: times[j] for j in sorted(narrow, key=merit)}


def _parts(time: Continuous) -> list[Part]:
    """Those that its times resolve, and that have come round often enough."""
    second = YEAR / year_of(time)
    step = 86_400 if time.calendar else time.step * second
    known = in_seconds(time) or in_digits(time)
    seen = (np.ptp(time.span) * second >= CYCLES * _LEAST_CYCLES) & (step < CYCLES) & known
    seen[Part.WEEKDAY] &= not (time.calendar and time.calendar.days)
    return [*map(Part, np.flatnonzero(seen).tolist()), Part.ERA, *[Part.DAYS] * in_digits(time)]


class Timed(NamedTuple):
    """A table's columns, and the readings that a fit puts among them."""

    columns: Columns
    readings: list[tuple[int, Part]]
    at: int  # where they go: after the columns, or before a conditional's target

    @staticmethod
    def of(sample: Dataset, at: int, given: Collection[int], with_parents: Collection[int]) -> "Timed | None":
        """All `given` times are read, or else the best that need not have parents. None if there is none."""
        columns = list(map(_with_span, sample.columns, sample.encoded.T))
        clocks = _clocks(columns[:at], sample.encoded)
        read = [j for j in clocks if j in given] or [j for j in clocks if j not in with_parents][:1]
        readings = [(j, part) for j in read for part in _parts(clocks[j])]
        return Timed(Columns(clocks.get(j, c) for j, c in enumerate(columns)), readings, at) if read else None

    @property
    def added(self) -> tuple[int, ...]:
        return tuple(range(self.at, self.at + len(self.readings)))

    def extended(self, dataset: Dataset) -> Dataset:
        columns, cells = [], []
        for j, part in self.readings:
            time = cast(Continuous, self.columns[j])
            columns.append(reading_of(time, part))
            cells.append(Clock.of(time)(time.centred(dataset.encoded[:, j]).astype(np.float32))[part])
        at, times, guessed = [self.at] * len(cells), [j for j, _ in self.readings], dataset.guessed
        return replace(
            dataset,
            columns=Columns([*self.columns[: self.at], *columns, *self.columns[self.at :]]),
            encoded=np.asfortranarray(np.insert(dataset.encoded, at, np.transpose(cells), axis=1)),
            guessed=None if guessed is None else np.insert(guessed, at, guessed[:, times], axis=1),
        )

    def _origin(self, j: int) -> Source:
        """The table's column that one of the extended ones comes from."""
        if j in self.added:
            return self.readings[j - self.at]
        return j if j < self.at else j - len(self.readings), None

    def _folded(
        self, columns: Columns, real: Columns, scope: Scope, factor: Factor, stated: Sequence[int]
    ) -> tuple[Scope, Factor]:
        """The parents that it reads itself come first, so that its rules find them where they did."""
        sources = [self._origin(j) for j in parent_axes(columns, scope.parents)]
        own = [self._origin(j)[0] for j in sorted(scope.parents, key=self.added.__contains__)]
        is_stated = set(own) <= set(stated) and not factor.rules
        parents = tuple(stated if is_stated else dict.fromkeys([*own, *stated]))
        axes = parent_axes(real, parents)
        reads = tuple((axes.index(j), part) for j, part in sources)
        is_plain = reads == tuple((i, None) for i in range(len(axes)))
        return Scope(self._origin(scope.child)[0], parents), factor.reading(None if is_plain else reads)

    def folded(self, parts: Parts, sample: Dataset, stated: Graph) -> Parts:
        """A model of the table's own columns, which has all the `stated` arcs."""
        blanks = replace(
            parts.blanks, telling=tuple((j, self._origin(child)[0]) for j, child in parts.blanks.telling)
        )
        columns, real = blanks.extend(parts.columns), blanks.extend(self.columns)
        every = zip(parts.scopes + blanks.scopes, parts.factors + blanks.factors, strict=True)
        arcs = dict(enumerate(stated))
        found = (self._folded(columns, real, s, f, arcs.get(self._origin(s.child)[0], ())) for s, f in every)
        (scopes, factors), own, count = zip(*found, strict=True), len(parts.scopes), len(self.columns)
        covered = range(count) if self.at == count else parent_axes(real, scopes[0].parents)
        steps = (s._replace(parent=time_of(s.parent), dropped=time_of(s.dropped)) for s in parts.steps)
        return Parts.of(
            self.columns, scopes[:own], factors[:own],
            blanks=replace(blanks, scopes=scopes[own:], factors=factors[own:]),
            steps=tuple(steps),
            copula=parts.copula and Copula.fit(sample.cube, covered),
            clusters=parts.clusters,
        )  # fmt: skip


def _features(dataset: Dataset, j: int) -> Float[np.ndarray, "features rows"]:
    """A number's place and its distance from the middle, or a label's indicators."""
    codes = dataset.cube.points.codes[j]
    if dataset.cube.levels[j]:
        return (codes == np.argsort(-np.bincount(codes))[:_LABELS, None]) * 1.0
    return np.array([codes / 2**BITS, np.abs(codes / 2**BITS - 0.5)])


def means_by(group: np.ndarray, features: np.ndarray, size: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The rows of each group, and the means [features, groups] of its features."""
    counts = np.bincount(group, minlength=size)
    return counts, np.array([np.bincount(group, x, size) for x in features]) / np.maximum(counts, 1)


def forecasts_better(losses: np.ndarray, of_mean: np.ndarray) -> bool:
    """Whether losses, one for each era that was forecast from, are lower in all and of late."""
    return bool(losses.sum() < of_mean.sum() and losses[-2:].sum() < of_mean[-2:].sum())


def straightness(times: np.ndarray, levels: np.ndarray) -> float:
    """The share of the levels' variance that a line explains."""
    return float(np.corrcoef(times, levels)[0, 1] ** 2) if np.ptp(times) and np.ptp(levels) else 0.0


def _lasts(era: np.ndarray, features: np.ndarray) -> bool:
    """Whether an era forecasts the next two better than all up to it do, or they rise or fall steadily.

    A forecast is a Gaussian for each feature.
    """
    era = np.unique(era, return_inverse=True)[1]
    if (count := era.max() + 1) < LEAST_ERAS:
        return False
    means, squares = (means_by(era, x)[1] for x in (features, features**2))
    least = _NARROWEST * features.var(axis=1)[:, None] + 1e-12

    def loss(past: slice, later: slice) -> float:
        mean, square = (moments[:, past].mean(axis=1, keepdims=True) for moments in (means, squares))
        variance, errors = square - mean**2 + least, squares[:, later] - 2 * mean * means[:, later] + mean**2
        return (errors / variance + np.log(variance)).sum()

    losses = [[loss(slice(first, k), slice(k, k + 2)) for first in (k - 1, 0)] for k in range(2, count)]
    return forecasts_better(*np.transpose(losses)) or straightness(np.arange(count), means[0]) > _STEADY


def _recurs(phase: np.ndarray, cycle: np.ndarray, features: np.ndarray) -> bool:
    """False if rows differ by their phase, but not alike in odd and even cycles, as with the weather."""
    cycle = np.unique(cycle, return_inverse=True)[1]
    features, size = features - means_by(cycle, features)[1][:, cycle], phase.max() + 1
    counts, means = means_by(phase + cycle % 2 * size, features, 2 * size)
    (odd, even), (first, second) = np.split(counts, 2), np.split(means, 2, axis=1)
    weight = odd * even / np.maximum(odd + even, 1)
    agree, differ = ((((first + sign * second) ** 2) @ weight).sum() for sign in (1, -1))
    return bool(agree > _CLEAR * differ or differ < _CHANCE * features.var(axis=1).sum() * (weight > 0).sum())


def _helps_later(dataset: Dataset, time: int, reading: int, children: np.ndarray) -> list[bool]:
    """For each of the `children`, whether what a reading says of it may hold in later rows too."""
    column, part = cast(Continuous, dataset.columns[time]), cast(Reading, dataset.columns[reading].name).part
    cells = dataset.encoded[shuffle(len(dataset.encoded), dataset.seed)[:, None], [time, reading]].T
    seconds, found = cells[0] * YEAR / year_of(column), []
    for child in children:
        rows = dataset.cube.present[child] & dataset.cube.present[time]
        phase, features = cells[1, rows].astype(int), _features(dataset, child)[:, rows]
        if part == Part.ERA or not rows.any():
            found.append(rows.any() and _lasts(phase, features))
        else:
            found.append(_recurs(phase, seconds[rows] // CYCLES[part], features))
    return found


def moving_on(dataset: Dataset) -> Bool[np.ndarray, " columns"]:
    """The readings, and the numbers that rise or fall with a time, so that later rows leave their range."""
    cube, found = dataset.cube, np.array([isinstance(name, Reading) for name in dataset.columns.names])
    for time in np.flatnonzero(list(map(is_clock, dataset.columns))):
        for j in np.flatnonzero(cube.levels[: len(found)] == 0):
            rows = cube.present[time] & cube.present[j]
            found[j] |= rows.any() and straightness(*cube.points.codes[[time, j]][:, rows]) > STEEP**2
    return found


def with_readings(dataset: Dataset, allowed: Arcs) -> Arcs:
    """A reading may be a parent where its time may, if it helps on later rows."""
    found = allowed.copy()
    for j, name in enumerate(dataset.columns.names):
        if isinstance(name, Reading):
            found[j] = allowed[time := dataset.columns.place(name.time)]
            if name.part != Part.DAYS:  # a line on those is judged with its trend
                found[j, found[j]] = _helps_later(dataset, time, j, np.flatnonzero(found[j]))
    return found


def graph_with_readings(dataset: Dataset, graph: Graph) -> Graph:
    """A stated graph of the table's columns, in which a time's children also have its readings."""
    graph += ((),) * (len(dataset.columns) - len(graph))
    arcs = arcs_of(graph)
    added = with_readings(dataset, arcs) & ~arcs
    return tuple((*own, *np.flatnonzero(added[:, j]).tolist()) for j, own in enumerate(graph))


def time_first(
    columns: Columns, allowed: Arcs, rank: np.ndarray, given: np.ndarray
) -> tuple[Arcs, np.ndarray]:
    """A time that is read comes right after the `given` columns, and any other last in its rank."""
    read = np.isin(
        range(len(columns)), [columns.place(n.time) for n in columns.names if isinstance(n, Reading)]
    )
    follows = np.array(list(map(is_clock, columns))) & ~read & ~given
    rank = np.where(read & ~given, -0.75, rank + follows / 4)
    return allowed & (given[:, None] | ~read), rank
