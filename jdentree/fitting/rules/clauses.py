"""A sample of a table's numbers as they were recorded, and what a rule may say of one of them."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jdentree.factors.ruled import Role
from jdentree.fitting.trends.targets import FINEST
from jdentree.tables.column import Continuous
from jdentree.tables.rounding import to_step
from jdentree.trees.dataset import Dataset

LEAST_REPEATS = 8  # of a value that is taken for a code
PROBE = 512  # rows that weed out most candidates

_ROWS = 4000
_FAR = 3  # times the range of the other values, from which a code lies
_REACH = 1e3  # ranges from the values, beyond which no rule computes with one


class Clause(NamedTuple):
    """About one column. Its formula is that of `Formula`, on plain values, and by column."""

    role: Role
    slopes: Mapping[int, float]
    constant: float = 0.0
    powers: Mapping[int, int] = {}
    gain: float = 0.0
    tolerance: float = 0.0
    lookup: Mapping[int, np.ndarray] = {}  # at most one column of labels, and what each label adds

    @property
    def parents(self) -> list[int]:
        return [*self.slopes, *self.powers, *self.lookup]

    @property
    def is_plain_sum(self) -> bool:
        """Whether it only adds and subtracts columns."""
        return {*map(abs, self.slopes.values())} == {1} and not self.powers

    def __call__(self, x: Float[np.ndarray, "columns rows"]) -> np.ndarray:
        with np.errstate(all="ignore"):
            product = np.prod([x[j] ** float(power) for j, power in self.powers.items()], axis=0)
            found = (
                self.constant + self.gain * product + sum(x[j] * slope for j, slope in self.slopes.items())
            )
        return np.broadcast_to(np.where(np.isfinite(found), found, np.nan), x.shape[1])


class Equation(NamedTuple):
    child: int
    clauses: list[Clause]  # of one formula: that it holds, that it is a bound, or both
    share: float  # of the rows in which it holds; zero if it is only a bound
    merit: float

    @property
    def parents(self) -> list[int]:
        return self.clauses[0].parents


def _far_code(distinct: np.ndarray, counts: np.ndarray) -> int | None:
    """Which end has a value that repeats far from all others, as 9999 does among ages."""
    if len(distinct) < LEAST_REPEATS:
        return None
    ends = (-1, distinct[-1] - distinct[-2], distinct[:-1]), (0, distinct[1] - distinct[0], distinct[1:])
    return next(
        (i for i, gap, rest in ends if counts[i] >= LEAST_REPEATS and gap > _FAR * np.ptp(rest)), None
    )


class Recorded:
    """Rows in a random order. `x` is NaN for labels, blanks and far codes."""

    def __init__(self, dataset: Dataset) -> None:
        rows = np.random.default_rng(0).permutation(len(dataset.encoded))[:_ROWS]
        self.columns = {j: c for j, c in enumerate(dataset.columns) if isinstance(c, Continuous)}
        self.labels = {j: x[rows] for j, x in enumerate(dataset.encoded.T) if j not in self.columns}
        self._routed = [column.missing_route for column in dataset.columns]
        self.cells = np.full((len(dataset.columns), len(rows)), np.nan)  # with the codes
        self.x, self.tolerance = self.cells.copy(), np.zeros(len(self.cells))
        self.distinct, self.far = np.zeros(len(self.cells), int), dict[int, float]()
        self.ranges: dict[int, tuple[float, float]] = {}  # as for a `Grid`
        self.common: dict[int, tuple[float, int, float]] = {}  # the commonest value, its rows, a usual one's
        for j, column in self.columns.items():
            reach = _REACH * (column.unit.high - column.unit.low)
            low, high = column.unit.low - reach, column.unit.high + reach
            centred = column.centred(dataset.encoded[rows, j])
            centred = np.where((centred >= low) & (centred <= high), centred, np.nan)
            self.cells[j] = centred + column.origin
            distinct, counts = np.unique(centred[~np.isnan(centred)], return_counts=True)
            if (end := _far_code(distinct, counts)) is not None:
                self.far[j] = distinct[end] + column.origin
                low, high = (low, distinct[-2:].mean()) if end else (distinct[:2].mean(), high)
            self.ranges[j], self.distinct[j] = (low, high), len(distinct)
            if len(distinct) > 1:
                values = to_step(self.cells[j], column.anchor, column.step) if column.step else self.cells[j]
                self.x[j] = np.where((centred >= low) & (centred <= high), values, np.nan)
                self.tolerance[j] = column.step / 2 or FINEST * np.quantile(np.abs(distinct), 0.99)
                self.common[j] = distinct[counts.argmax()] + column.origin, counts.max(), np.median(counts)

    @property
    def varied(self) -> list[int]:
        return np.flatnonzero(self.distinct > 1).tolist()

    def edges(self, j: int) -> tuple[float, float]:
        """A little beyond its range, so that most new values lie within."""
        column, x = self.columns[j], self.x[j]
        assert column.scale
        ends = (
            np.array([np.nanmin(x), np.nanmax(x)])
            if j in self.far
            else column.scale.knots[[0, -1]] + column.origin
        )
        ends = ends + column.scale.reach * [-1, 1] / 2
        low, high = to_step(ends, column.anchor, column.step) if column.step else ends
        return max(min(low, np.nanmin(x)), column.smallest), min(max(high, np.nanmax(x)), column.largest)

    def is_whole(self, j: int) -> bool:
        """Whether a formula can count on it: it has no blanks to speak of, and no far code."""
        return not self._routed[j] and j not in self.far

    def is_time(self, j: int) -> bool:
        return self.columns[j].quantity not in ("number", "duration")
