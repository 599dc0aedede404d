"""Chooses the trend of a continuous column: its view, its terms and its labels' effects."""

import numpy as np

from jdentree.fitting.trends.design import FEW_LEVELS, Design, Viewed
from jdentree.fitting.trends.pool import Pool
from jdentree.fitting.trends.regression import LocationAndSpread, as_trend
from jdentree.fitting.trends.stepwise import Prices, covariance
from jdentree.fitting.trends.targets import FINEST, Target, has_gaps, target_in, views_for
from jdentree.fitting.trends.trend import Trend
from jdentree.maps.link import Residual, coordinate
from jdentree.maps.sigmoid import ALGEBRAIC
from jdentree.maps.views import NORMAL
from jdentree.tables.column import Column, Continuous, Discrete

_ROWS = 6000  # that terms are chosen on
# Scoring pays for every term, so any beyond these must gain more than the tree could win back.
_LOCATION_TERMS, _SPREAD_TERMS = 8, 4
_SHORTLIST = 14  # columns
_AXIS_NOISE = 1 / 256
_TIGHT = 0.1  # of a column's deviation: a trend that leaves less may ignore its gaps


def _levels(column: Column) -> int:
    return len(column.levels) if isinstance(column, Discrete) else 0


def _lookups(
    design: Design, fit: LocationAndSpread, rows: np.ndarray, labels: list[int], prices: Prices, room: int
) -> list[tuple[int, np.ndarray]]:
    """Gives labels of many levels an effect each, shrunk as far as leaving rows out favours."""
    found: list[tuple[int, np.ndarray]] = []
    for j in labels:
        levels, weight = _levels(design.columns[j]), fit.weights
        code = np.nan_to_num(design.values[j][rows], nan=levels).astype(int)
        sums, sizes = (np.bincount(code, part, levels + 1) for part in (weight * fit.error, weight))
        sums[levels] = 0
        priors = weight.mean() * 3.0 ** np.arange(-4, 6)
        others = (sums[code] - weight * fit.error * (sums[code] != 0)) / (
            sizes[code] - weight + priors[:, None]
        )
        loss = (fit.error - others) ** 2 @ weight + 1e-300
        gain = fit.rows.size * np.log((fit.error**2 @ weight + 1e-300) / loss.min())
        if len(found) < room and gain > prices.parent(fit.rows.size, len(labels), 0):
            found.append((j, (sums / (sizes + priors[loss.argmin()]))[:levels]))
            fit.effects = fit.effects + others[loss.argmin()]
            fit.update_location(2)
    return found


def _shortlist(pool: Pool, h: np.ndarray, free: np.ndarray, prices: Prices) -> np.ndarray:
    """The features of the columns that a lenient choice takes, and of those that look best alone."""
    offered = free[pool.owner]
    if free.sum() > _SHORTLIST and offered.any():
        lenient = prices._replace(strictness=0.4, least_gain=0.0, most_parents=_SHORTLIST - 2)
        alone = np.argsort(-np.abs(cross := pool.covariances(h)) * offered)[: offered.sum()]
        ranked = pool.owner[np.append(pool.choose(h, lenient, allowed=offered, cross=cross), alone)]
        offered = offered & np.isin(pool.owner, list(dict.fromkeys(ranked))[:_SHORTLIST])
    return np.flatnonzero(offered)


class _Trial:
    """A first pass over one view of the target, which tells whether it is worth finishing."""

    def __init__(
        self, design: Design, target: Target, rows: np.ndarray, pool: Pool, free: np.ndarray, prices: Prices
    ) -> None:
        self._design, self.target, self._rows = design, target, rows
        self._prices = prices._replace(cheap_terms=_LOCATION_TERMS)
        h, log_slope = target.link.chain(target.view).forward(target.y[rows])
        self._offered = _shortlist(pool, h, free, prices)
        self._pool = pool.select(self._offered)
        self.fit = fit = LocationAndSpread(
            self._pool.x, h, FINEST * np.abs(target.link.ends(target.view)).max(), pool.rows
        )
        fit.terms = self._pool.choose(h, self._prices)
        fit.update_location(3)
        labels = [j for j in np.flatnonzero(free).tolist() if _levels(design.columns[j]) > FEW_LEVELS]
        room = prices.most_parents - len(set(self._pool.owner[fit.terms]))
        self._lookups = _lookups(design, fit, rows, labels, prices, room)
        self._choose_spread()
        self.score = fit.score + pool.rows.mean((log_slope + target.log_slope[rows]).clip(-20))

    @property
    def parents(self) -> list[int]:
        """Those of the location."""
        return [*(j for j, _ in self._lookups), *np.unique(self._pool.owner[self.fit.terms]).tolist()]

    def _choose_spread(self) -> None:
        prices = self._prices._replace(cheap_terms=_SPREAD_TERMS)
        timeless = ~self._design.clocks[self._pool.owner]  # a line in time might narrow it without end
        self.fit.spread_terms = self._pool.choose(self.fit.spread_target, prices, self.parents, timeless)
        self.fit.update_spread(3)

    def finish(self) -> Trend | None:
        """Chooses again, now that outliers and rows of a wide spread count for less."""
        fit, paid = self.fit, [j for j, _ in self._lookups]
        fit.terms = self._pool.choose(
            (fit.h - fit.effects)[:_ROWS], self._prices, paid, precision=fit.precision[:_ROWS]
        )
        if not self.parents:
            return None
        fit.update_location(2)
        self._choose_spread()
        fit.update_location(1)
        fit.update_spread(1)
        features = [self._design.features[i] for i in self._offered]
        return as_trend(self._design, fit, self._rows, features, self.target, self._lookups).resolved()


def remainder(
    viewed: Viewed, child: int, trend: Trend, seen: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each training row: what the tree sees of the target, the log Jacobian from its place, the trend."""
    column, predicted = viewed.columns[child], trend.predict(viewed)
    assert isinstance(column, Continuous) and trend.link
    target = target_in(trend.view, column, viewed.values[child])
    limits = trend.link.limits(trend.view, trend.reach)
    residual = Residual.of(ALGEBRAIC, limits, *trend.left_out(predicted, seen).T)
    view, to_view = trend.link.chain(trend.view).forward(target.y)
    rest, to_rest = residual.forward(view)
    # A prediction that left its row out would give the row away, and one of few values would draw splits.
    axis = coordinate(predicted[:, 0].clip(limits.lowest, limits.highest))
    axis += np.random.default_rng(0).uniform(-_AXIS_NOISE, _AXIS_NOISE, len(axis))
    return rest, to_view + to_rest + target.log_slope - trend.optimism, axis.clip(0, 1)


def numbers_trend(
    design: Design, child: int, free: np.ndarray, prices: Prices, leaves_range: bool = False
) -> Trend | None:
    """The best trend from the `free` columns.

    Only the normal view keeps gaps empty, but it cannot follow a column that `leaves_range`.
    """
    column, rows = design.columns[child], design.present(child)
    assert isinstance(column, Continuous) and column.scale
    x = design.matrix if len(rows) == design.rows else design.matrix[:, rows]
    weights = design.weights[rows]
    gram = design.gram if len(rows) == design.rows else covariance(x, weights.uneven)
    pool = Pool(x, gram, design.owner, design.plain, int(free.sum()), weights)
    gaps = has_gaps(column.scale, weights.size) and not leaves_range
    views = (view for view in views_for(column, column.scale) if view != NORMAL or not leaves_range)
    targets = (target_in(view, column, design.values[child]) for view in views)
    trials = (_Trial(design, target, rows, pool, free, prices) for target in targets)
    sound = (
        trial
        for trial in trials
        if trial.target.view == NORMAL or not gaps or weights.median(trial.fit.log_spread) < np.log(_TIGHT)
    )
    best = max(sound, key=lambda trial: trial.score, default=None)
    return best.finish() if best else None
