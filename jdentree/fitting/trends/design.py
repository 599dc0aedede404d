"""Every term that a trend may choose from, on the training rows."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr

from jdentree.fitting.trends.stepwise import covariance
from jdentree.maps.terms import Term
from jdentree.maps.views import NORMAL, VALUE, Views
from jdentree.tables.clock import Part, Reading, in_digits, is_clock
from jdentree.tables.column import Column, Continuous, Discrete
from jdentree.tables.row_weights import RowWeights
from jdentree.trees.cube import dequantised
from jdentree.trees.dataset import Dataset

FEW_LEVELS = 16  # a label with more has a lookup table instead of terms

_CELLS = 2**25
_ROWS = 20_000
_COARSE = 40  # steps; a column with fewer is read as it is recorded
_HINGES = -1.5, -0.6, 0.0, 0.6, 1.5  # normal scores
_CYCLE_HINGES = np.arange(1, 12) / 12  # quantiles of an hour or a season, which may turn anywhere
_REACH = 0.25  # of its range, beyond which a line levels off
_FARTHEST = 1e37  # a farther value would overflow a term
_RARE = 3  # rows; a term that marks fewer is not offered


class Feature(NamedTuple):
    column: int
    view: int
    term: Term
    plain: bool = False  # the first to try, since it is a column's simplest


def views_of(column: Column, x: np.ndarray) -> list[np.ndarray]:
    if isinstance(column, Discrete) or column.scale is None:
        return [x]
    views = Views(*column.scale.views.astype(np.float64))
    return [x, views.soft.forward(x)[0], views.normal.forward(column.place(x))[0]]


def line(x: np.ndarray, **grid: float) -> Term:
    low, high = np.nanmin(x), np.nanmax(x)
    return Term(low - _REACH * (high - low), high + _REACH * (high - low), np.nanmean(x), **grid)


def grid_of_steps(column: Continuous) -> dict[str, float]:
    return {"step": column.step, "anchor": column.anchor - column.origin}


def _marks(values: np.ndarray, apart: float, **fields: float) -> list[Term]:
    """One for each value that is common enough; of two values, for the first alone."""
    distinct, counts = np.unique(values, return_counts=True)
    return [
        Term(k - apart, k + apart, k, fold=1.0, **fields)
        for k in distinct[counts >= _RARE][: 1 if len(distinct) == 2 else None]
    ]


def _offers(j: int, column: Column, views: list[np.ndarray]) -> Iterator[Feature]:
    x = views[VALUE][~np.isnan(views[VALUE])]
    if not len(x):
        return
    if isinstance(column, Discrete):
        if len(column.levels) <= FEW_LEVELS:
            yield from (Feature(j, VALUE, term, True) for term in _marks(x, 1.0, top=len(column.levels) - 1))
    elif column.eras:  # only a line goes on past the last row; for digits it is one in their days
        x = x.clip(*np.subtract(column.span, column.origin) + np.array([-0.5, 0.5]) * column.noise)
        grid = grid_of_steps(column) if np.ptp(x) < _COARSE * column.step else {}
        if not in_digits(column):
            yield Feature(j, VALUE, line(x, **grid), True)
    elif (is_reading := isinstance(column.name, Reading)) or np.ptp(x) < _COARSE * column.step:
        grid = grid_of_steps(column)
        whole = line(x, **grid)
        x = whole(x) + whole.centre
        yield Feature(j, VALUE, whole, True)
        if 2 < len(np.unique(x)) <= len(_HINGES) + 3:
            yield from (Feature(j, VALUE, term) for term in _marks(x, column.step, **grid))
        elif len(np.unique(x)) > 2:
            cuts = np.unique(np.quantile(x, _CYCLE_HINGES if is_reading else ndtr(_HINGES), method="nearest"))
            yield from (
                Feature(j, VALUE, whole._replace(low=cut, centre=cut)) for cut in cuts[cuts > x.min()]
            )
    else:
        yield from (Feature(j, view, line(views[view]), True) for view in sorted(column.views))
        for cut in _HINGES:
            yield Feature(j, NORMAL, Term(-9.0, cut, cut) if cut < 0 else Term(cut, 9.0, cut))
    if column.missing_route:
        yield Feature(j, VALUE, Term(0.0, 0.0, 0.0, fill=1.0))


def standardised(
    feature: Feature, column: Column, x: np.ndarray, weights: RowWeights
) -> tuple[Feature, np.ndarray]:
    """The feature with a deviation of one, and its values.

    A missing cell gives it its mean, or in a column without a route for them its typical value, as in a tree.
    """
    term = feature.term
    if term.low < term.high:
        typical = views_of(column, np.array([column.typical], float))[feature.view]
        known = ~np.isnan(x)
        fill = weights[known].mean(term(x[known])) if column.missing_route else term(typical).mean()
        term = term._replace(fill=fill)
    deviation = term(x).std()
    scale = 1 / deviation if deviation > 1e-9 * (term.high - term.low) and deviation > 1e-30 else 0.0
    term = Term(*np.array(term._replace(scale=scale, fill=term.fill * scale), np.float32).tolist())
    return feature._replace(term=term), term(x)


class Viewed:
    """A dataset's rows as trends read them, in the order of its cube."""

    def __init__(self, dataset: Dataset) -> None:
        self.columns = dataset.columns
        self.values = [
            x.clip(-_FARTHEST, _FARTHEST) for x in dequantised(self.columns, dataset.encoded, dataset.seed)
        ]
        self._views: dict[int, list[np.ndarray]] = {}

    def views(self, column: int) -> list[np.ndarray]:
        if column not in self._views:
            self._views[column] = views_of(self.columns[column], self.values[column])
        return self._views[column]


class Design(Viewed):
    """Trends are chosen and fitted on the first `rows` of the cube, which are in random order."""

    def __init__(self, dataset: Dataset) -> None:
        super().__init__(dataset)
        self.rows = min(len(dataset.encoded), _ROWS, max(_CELLS // (4 * len(self.columns)), 2000))
        self.weights = dataset.cube.weights[: self.rows]
        self.features, found = list[Feature](), [np.zeros((0, self.rows))]
        for j, column in enumerate(self.columns):
            views = [view[: self.rows] for view in self.views(j)]
            for feature in _offers(j, column, views):
                feature, x = standardised(feature, column, views[feature.view], self.weights)
                if feature.term.scale:
                    self.features.append(feature)
                    found.append(x[None])
        self.matrix: Float[np.ndarray, "features rows"] = np.concatenate(found)
        self.clocks = np.array(list(map(is_clock, self.columns)))
        self.eras = np.array([isinstance(c.name, Reading) and c.name.part == Part.ERA for c in self.columns])
        self.owner = np.array([feature.column for feature in self.features], np.int64)
        self.plain = np.array([feature.plain for feature in self.features], bool)
        lines = [feature.column for feature in self.features if feature.plain]
        self.lines_in_time = self.clocks & np.isin(range(len(self.columns)), lines)

    @cached_property
    def gram(self) -> Float[np.ndarray, "features features"]:
        return covariance(self.matrix, self.weights.uneven)

    @cached_property
    def centred(self) -> Float[np.ndarray, "features rows"]:
        """In float32, which is then enough for a logistic regression."""
        return (self.matrix - self.means[:, None]).astype(np.float32)

    @cached_property
    def means(self) -> Float[np.ndarray, " features"]:
        return self.weights.mean(self.matrix)

    @cached_property
    def rises(self) -> Float[np.ndarray, " features"]:
        """How far each usually moves: from zero to one if it marks a value, and else by one deviation."""
        return np.array(
            [(term.high - term.centre) * term.scale if term.fold else 1 for _, _, term, _ in self.features]
        )

    def present(self, column: int) -> np.ndarray:
        return np.flatnonzero(~np.isnan(self.values[column][: self.rows]))

    def weights_of(self, column: int) -> RowWeights:
        """Those of the rows in which it is `present`."""
        return self.weights[self.present(column)]
