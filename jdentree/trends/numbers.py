"""Fits the trend of a continuous column: its location and its spread, by a likelihood with heavy tails."""

from collections.abc import Sequence

import numpy as np

from jdentree.columns.column import Column, Continuous, Discrete
from jdentree.columns.views import NORMAL, VALUE
from jdentree.scoring.link import Guess, logistic
from jdentree.trends.design import FEW_LEVELS, Design, Feature
from jdentree.trends.stepwise import Pool, Prices, covariance, stepwise
from jdentree.trends.targets import FINEST, Target, finest_step, has_gaps, target_in, views_for
from jdentree.trends.trend import Trend

_FREEDOM = 5.0  # of the Student's t by which rows are weighed
_ROWS = 6000  # that terms are chosen on
_SHORTLIST = 14  # columns
_TAILS = np.array([0.1, 0.2, 0.35, 0.6, 1.0])
_AXIS_NOISE = 1 / 256
_TIGHT = 0.1  # of a column's deviation: a trend that leaves less may ignore its gaps
_EXACT = 0.05  # likewise for a trend of recorded values, which must also leave few steps
_EXACT_STEPS = 3.0


class _Fit:
    """One target on some features [features, rows]."""

    def __init__(self, x: np.ndarray, h: np.ndarray, least: float) -> None:
        self.x, self.h, self.least = x, h, least
        self.terms, self.spread_terms = np.zeros((2, 0), int)
        self.log_spread, self.error, self.effects = np.zeros(len(h)), np.zeros(len(h)), np.zeros(len(h))

    def _design(self, terms: np.ndarray) -> np.ndarray:
        return np.vstack([np.ones(len(self.h)), self.x[terms]])

    @property
    def _trust(self) -> np.ndarray:
        return (_FREEDOM + 1) / (_FREEDOM + (self.error * np.exp(-self.log_spread)) ** 2)

    @property
    def weights(self) -> np.ndarray:
        return self._trust * np.exp(-2 * (self.log_spread - self.log_spread.mean()).clip(-3, 3))

    @property
    def spread_target(self) -> np.ndarray:
        """Where one step of Fisher scoring would take each row's log spread."""
        score = (
            self._trust * np.maximum(np.abs(self.error), self.least) ** 2 * np.exp(-2 * self.log_spread) - 1
        )
        return self.log_spread + score * (_FREEDOM + 3) / (2 * _FREEDOM)

    @property
    def merit(self) -> float:
        """The mean log-likelihood, but for a constant, less what its terms may flatter it."""
        each = (_FREEDOM + 1) / 2 * np.log(self._trust) - self.log_spread
        return float(each.mean()) - 2 * (len(self.terms) + len(self.spread_terms)) / len(each)

    def locate(self, rounds: int) -> None:
        """Errors are those of leaving each row out."""
        x, goal = self._design(self.terms), self.h - self.effects
        for _ in range(rounds):
            weighted = x * self.weights
            solved = np.linalg.pinv(weighted @ x.T, 1e-13, True) @ weighted
            self.slopes = solved @ goal
            self.error = (goal - self.slopes @ x) / np.maximum(1 - (solved * x).sum(axis=0), 0.1)
            size = np.maximum(np.abs(self.error), self.least) * np.exp(-self.log_spread)
            self.log_spread = self.log_spread + np.log(1.4 * np.median(size))

    def spread(self, rounds: int) -> None:
        x = self._design(self.spread_terms)
        solved = np.linalg.pinv(x @ x.T, 1e-10, True) @ x
        for _ in range(rounds):
            self.spread_slopes = solved @ self.spread_target
            found = self.spread_slopes @ x
            self.log_spread = found.clip(*np.quantile(found, [0.002, 0.998]))

    def tails(self) -> tuple[float, float]:
        """The weight of the link's tails, and what it adds to the log spread."""
        z = (self.error * np.exp(-self.log_spread))[:2000].astype(np.float32)
        shifts = np.linspace(-1.8, 0, 13, dtype=np.float32)
        each = logistic(z * np.exp(-shifts)[:, None], _TAILS.astype(np.float32)[:, None, None], np)[1]
        tail, shift = np.unravel_index((each.mean(axis=2) - shifts).argmax(), each.shape[:2])
        return float(_TAILS[tail]), float(shifts[shift])


def _levels(column: Column) -> int:
    return len(column.levels) if isinstance(column, Discrete) else 0


def _lookups(
    design: Design, fit: _Fit, rows: np.ndarray, labels: list[int], prices: Prices, room: int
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
        left = (fit.error - others) ** 2 @ weight + 1e-300
        gain = len(rows) * np.log((fit.error**2 @ weight + 1e-300) / left.min())
        if len(found) < room and gain > prices.parent(len(rows), len(labels), 0):
            found.append((j, (sums / (sizes + priors[left.argmin()]))[:levels]))
            fit.effects = fit.effects + others[left.argmin()]
            fit.locate(2)
    return found


def _finish(
    design: Design, fit: _Fit, rows: np.ndarray, features: Sequence[Feature], target: Target,
    lookups: Sequence[tuple[int, np.ndarray]] = (),
) -> Trend:  # fmt: skip
    used, (tail, shift) = np.union1d(fit.terms, fit.spread_terms), fit.tails()
    weights = np.zeros((len(used), 2))
    weights[np.searchsorted(used, fit.terms), 0] = fit.slopes[1:]
    weights[np.searchsorted(used, fit.spread_terms), 1] = fit.spread_slopes[1:]
    bias, own = np.array([fit.slopes[0], fit.spread_slopes[0] + shift]), [features[i] for i in used]
    held_out = design.evaluate(own).T @ weights + bias
    for j, effects in lookups:
        held_out[:, 0] += np.append(effects, 0)[np.nan_to_num(design.values[j], nan=-1).astype(int)]
    location = held_out[:, 0].copy()
    held_out[rows, 0] = fit.h - fit.error
    link = target.link._replace(
        weight=tail, narrowest=fit.log_spread.min() + shift, widest=fit.log_spread.max() + shift
    )
    optimism = (len(fit.terms) + 2 * len(fit.spread_terms) + 2) / len(rows)
    return Trend(own, weights, bias, held_out, optimism, target.view, link, tuple(lookups), location)


def _shortlist(pool: Pool, h: np.ndarray, free: np.ndarray, prices: Prices) -> np.ndarray:
    """The features of the columns that a lenient choice takes, and of those that look best alone."""
    offered = free[pool.owner]
    if free.sum() > _SHORTLIST and offered.any():
        lenient = prices._replace(strictness=0.4, least_gain=0.0, most_parents=_SHORTLIST - 2)
        alone = np.argsort(-np.abs(pool.x @ (h - h.mean())) * offered)
        ranked = pool.owner[np.append(pool.choose(h, lenient, allowed=offered), alone[: offered.sum()])]
        offered = offered & np.isin(pool.owner, list(dict.fromkeys(ranked))[:_SHORTLIST])
    return np.flatnonzero(offered)


class _InView:
    """A first pass over one view of the target, which tells whether it is worth finishing."""

    def __init__(
        self, design: Design, target: Target, rows: np.ndarray, pool: Pool, free: np.ndarray, prices: Prices
    ) -> None:
        self._design, self.target, self._rows, self._prices = design, target, rows, prices
        h, log_slope = target.link.view(target.view, target.y[rows], np)
        self._offered = _shortlist(pool, h, free, prices)
        self._pool = pool.select(self._offered)
        self.fit = fit = _Fit(self._pool.x, h, FINEST * np.abs(target.link.ends(target.view)).max())
        fit.terms = self._pool.choose(h, prices)
        fit.locate(3)
        labels = [j for j in np.flatnonzero(free).tolist() if _levels(design.columns[j]) > FEW_LEVELS]
        room = prices.most_parents - len(set(self._pool.owner[fit.terms]))
        self._lookups = _lookups(design, fit, rows, labels, prices, room)
        self._spread()
        self.merit = fit.merit + (log_slope + target.log_slope[rows]).clip(-20).mean()

    @property
    def parents(self) -> list[int]:
        """Those of the location."""
        return [*(j for j, _ in self._lookups), *np.unique(self._pool.owner[self.fit.terms]).tolist()]

    def _spread(self) -> None:
        self.fit.spread_terms = self._pool.choose(self.fit.spread_target, self._prices, self.parents)
        self.fit.spread(3)

    def finish(self) -> Trend | None:
        """Chooses again, now that outliers and rows of a wide spread count for less."""
        fit, paid = self.fit, [j for j, _ in self._lookups]
        fit.terms = self._pool.choose(
            (fit.h - fit.effects)[:_ROWS], self._prices, paid, weights=fit.weights[:_ROWS]
        )
        if not self.parents:
            return None
        fit.locate(2)
        self._spread()
        fit.locate(1)
        fit.spread(1)
        features = [self._design.features[i] for i in self._offered]
        return _finish(self._design, fit, self._rows, features, self.target, self._lookups)


def exact_trend(design: Design, child: int, free: np.ndarray, prices: Prices) -> Trend | None:
    """A line that the recorded values keep to, such as a total, if there is one."""
    column, rows, (features, x, gram) = design.columns[child], design.present(child), design.lines
    owner = np.array([feature.column for feature in features])
    if not isinstance(column, Continuous) or child not in owner or not free[owner].any():
        return None
    own, plain = int(np.flatnonzero(owner == child)[0]), np.ones(len(owner), bool)
    term, strict = features[own].term, prices._replace(least_gain=0.01)
    terms = stepwise(
        gram, len(rows), np.array([own]), free[owner][None], owner, plain, strict, free.sum()[None]
    ).terms[0]
    if not term.scale or not len(terms := terms[terms >= 0]):
        return None
    target = target_in(VALUE, column, design.values[child])
    recorded = target.link.view(VALUE, x[own, rows] / term.scale + term.centre, np)[0]
    step, finest = column.step * target.link.gain, finest_step(column) * target.link.gain
    fit = _Fit(x[terms][:, rows], recorded, max(step, finest) / 100)
    for _ in range(2):  # a few wrong rows can bring in a needless term
        fit.terms = np.arange(len(fit.x))
        fit.locate(8)
        size = np.quantile(np.abs(fit.error), 0.8)
        if size > min(_EXACT, max(_EXACT_STEPS * step, finest)):
            return None
        needed = np.abs(fit.slopes[1:]) > max(step, finest) / 50
        if needed.all() or not needed.any():
            break
        terms, fit.x = terms[needed], fit.x[needed]
    h = target.link.view(VALUE, target.y[rows], np)[0]
    fit.error, fit.h, fit.least = fit.error + h - recorded, h, max(step, finest) / 4
    fit.log_spread = np.full(len(rows), np.log(1.4 * np.median(np.maximum(np.abs(fit.error), fit.least))))
    fit.spread(2)
    trend = _finish(design, fit, rows, [features[i] for i in terms], target)._replace(exact=True)
    if size < max(step, finest) / 20 and trend.link:  # then one step is the middle half of the tree's axis
        log_spread = np.log(max(step, finest) / 2 * _TAILS[0] / np.sinh(_TAILS[0] * np.log(3)))
        link = trend.link._replace(weight=_TAILS[0], narrowest=log_spread, widest=log_spread)
        return trend._replace(link=link)
    return trend


def remainder(design: Design, child: int, trend: Trend) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each training row: what the tree sees of the target, the log Jacobian from its place, and the trend."""
    column = design.columns[child]
    assert isinstance(column, Continuous) and trend.link
    target = target_in(trend.view, column, design.values[child])
    guess = Guess.of(
        trend.view, trend.link.settled(trend.view), trend.held_out[:, 0], trend.held_out[:, 1], np
    )
    rest, log_slope = guess.forward(target.y, np)
    # A prediction that left its row out would give the row away, and one of few values would draw splits.
    axis = Guess.of(trend.view, trend.link.settled(trend.view), trend.location, 0.0, np).axis(np)
    axis += np.random.default_rng(0).uniform(-_AXIS_NOISE, _AXIS_NOISE, len(axis))
    return rest, log_slope + target.log_slope - trend.optimism, axis.clip(0, 1)


def numbers_trend(design: Design, child: int, free: np.ndarray, prices: Prices) -> Trend | None:
    """The best trend from the `free` columns. Only the normal view keeps gaps empty."""
    column, rows = design.columns[child], design.present(child)
    assert isinstance(column, Continuous) and column.scale
    if exact := exact_trend(design, child, free, prices):
        return exact
    x = design.matrix if len(rows) == design.rows else design.matrix[:, rows]
    gram = design.gram if len(rows) == design.rows else covariance(x)
    pool, gaps = Pool(x, gram, design.owner, design.plain, int(free.sum())), has_gaps(column.scale, len(rows))
    targets = (target_in(view, column, design.values[child]) for view in views_for(column, column.scale))
    passes = (_InView(design, target, rows, pool, free, prices) for target in targets)
    sound = (
        own
        for own in passes
        if own.target.view == NORMAL or not gaps or np.median(own.fit.log_spread) < np.log(_TIGHT)
    )
    return max(sound, key=lambda own: own.merit).finish()
