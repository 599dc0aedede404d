"""A regression of location and spread, by a likelihood with heavy tails, and the trend that it gives."""

from collections.abc import Sequence

import numpy as np

from jdentree.fitting.trends.design import Design, Feature
from jdentree.fitting.trends.targets import Target
from jdentree.fitting.trends.trend import Trend
from jdentree.maps.sigmoid import ALGEBRAIC
from jdentree.maps.views import NORMAL
from jdentree.tables.row_weights import RowWeights

_FREEDOM = 5.0  # of the Student's t by which rows are weighed

_BEYOND = 0.4  # how far into a tail of the view a location may go
_GAPPY = 0.95  # of the rows; a column that fewer have may be blank by design
_TAILS = np.array([0.012, 0.04, 0.1, 0.2, 0.35])  # the sigmoid's weights to choose from, heaviest first
_TAIL_ROWS = 2000  # that choose among them
# The changes of the log spread that are tried with each, and those that are then tried around the best
_SHIFTS, _FINER_SHIFTS = np.linspace(-1.2, 0.9, 15), np.linspace(-0.06, 0.06, 5)


class LocationAndSpread:
    """One target on some features [features, rows]."""

    def __init__(self, x: np.ndarray, h: np.ndarray, least: float, rows: RowWeights) -> None:
        self.x, self.h, self.least, self.rows = x, h, least, rows
        self.terms, self.spread_terms = np.zeros((2, 0), int)
        self.log_spread, self.error, self.effects = np.zeros(len(h)), np.zeros(len(h)), np.zeros(len(h))

    def _design(self, terms: np.ndarray) -> np.ndarray:
        return np.vstack([np.ones(len(self.h)), self.x[terms]])

    @property
    def _t_weights(self) -> np.ndarray:
        return (_FREEDOM + 1) / (_FREEDOM + (self.error * np.exp(-self.log_spread)) ** 2)

    @property
    def precision(self) -> np.ndarray:
        """Outliers and rows of a wide spread count for less."""
        return self._t_weights * np.exp(-2 * self.rows.centred(self.log_spread).clip(-3, 3))

    @property
    def weights(self) -> np.ndarray:
        return self.rows.times(self.precision)

    @property
    def spread_target(self) -> np.ndarray:
        """Where one step of Fisher scoring would take each row's log spread."""
        squares = np.maximum(np.abs(self.error), self.least) ** 2
        gradient = self._t_weights * squares * np.exp(-2 * self.log_spread) - 1
        return self.log_spread + gradient * (_FREEDOM + 3) / (2 * _FREEDOM)

    @property
    def score(self) -> float:
        """The mean log-likelihood, but for a constant, less what its terms may flatter it."""
        each = (_FREEDOM + 1) / 2 * np.log(self._t_weights) - self.log_spread
        return float(self.rows.mean(each)) - 2 * (len(self.terms) + len(self.spread_terms)) / self.rows.size

    def update_location(self, rounds: int) -> None:
        """Errors are those of leaving each row out."""
        x, goal = self._design(self.terms), self.h - self.effects
        for _ in range(rounds):
            weighted = x * self.weights
            solved = np.linalg.pinv(weighted @ x.T, 1e-13, True) @ weighted
            self.slopes = solved @ goal
            self.error = (goal - self.slopes @ x) / np.maximum(1 - np.einsum("tr,tr->r", solved, x), 0.1)
            size = np.maximum(np.abs(self.error), self.least) * np.exp(-self.log_spread)
            self.log_spread = self.log_spread + np.log(1.4 * self.rows.median(size))

    def update_spread(self, rounds: int) -> None:
        x = self._design(self.spread_terms)
        weighted = self.rows.times(x)
        solved = np.linalg.pinv(weighted @ x.T, 1e-10, True) @ weighted
        for _ in range(rounds):
            self.spread_slopes = solved @ self.spread_target
            found = self.spread_slopes @ x
            self.log_spread = found.clip(*np.quantile(found, [0.002, 0.998]))

    def tails(self) -> tuple[float, float]:
        """The weight of the link's tails, and what it adds to the log spread."""
        z = (self.error * np.exp(-self.log_spread))[:_TAIL_ROWS].astype(np.float32)

        def merits(shifts: np.ndarray) -> np.ndarray:
            """The mean log-density under each weight, with each of its shifts."""
            shifts, weights = shifts.astype(np.float32), _TAILS.astype(np.float32)[:, None, None]
            return (
                self.rows[:_TAIL_ROWS].mean(ALGEBRAIC.forward(z * np.exp(-shifts)[..., None], weights)[1])
                - shifts
            )

        shifts = _SHIFTS[merits(_SHIFTS[None]).argmax(axis=1)][:, None] + _FINER_SHIFTS
        tail, shift = np.unravel_index(merits(shifts).argmax(), shifts.shape)
        return float(_TAILS[tail]), float(shifts[tail, shift])


def as_trend(
    design: Design, fit: LocationAndSpread, rows: np.ndarray, features: Sequence[Feature], target: Target,
    lookups: Sequence[tuple[int, np.ndarray]] = (),
) -> Trend:  # fmt: skip
    used, (tail, shift) = np.union1d(fit.terms, fit.spread_terms), fit.tails()
    weights = np.zeros((len(used), 2))
    weights[np.searchsorted(used, fit.terms), 0] = fit.slopes[1:]
    weights[np.searchsorted(used, fit.spread_terms), 1] = fit.spread_slopes[1:]
    bias, chosen = np.array([fit.slopes[0], fit.spread_slopes[0] + shift]), [features[i] for i in used]
    leaving_out = np.zeros((design.rows, 2))
    leaving_out[rows, 0] = fit.h - fit.error - weights[:, 0] @ fit.x[used] - bias[0]
    for j, effects in lookups:
        leaving_out[rows, 0] -= np.append(effects, 0)[
            np.nan_to_num(design.values[j][rows], nan=-1).astype(int)
        ]
    link = target.link._replace(
        weight=tail, narrowest=fit.log_spread.min() + shift, widest=fit.log_spread.max() + shift
    )
    optimism = (len(fit.terms) + 2 * len(fit.spread_terms) + 2) / fit.rows.size
    seen = np.array([fit.h.min(), fit.h.max()])
    low, high = seen + _BEYOND * (link.ends(target.view) - seen)
    in_time = any(design.clocks[feature.column] for feature in chosen)
    if (target.view == NORMAL or in_time) and len(rows) < _GAPPY * design.rows:
        # Where the column is blank by design, the trend would go on into a tail that no row has shown.
        low, high = np.quantile(fit.h - fit.error, [0, 1]).clip(low, high)
    return Trend(
        chosen, weights, bias, leaving_out, optimism, target.view, link, tuple(lookups), reach=(low, high)
    )
