"""Carries a trend's line in time on past the last row, with a spread that widens."""

from itertools import pairwise
from typing import cast

import numpy as np
from scipy.special import stdtr

from jdentree.fitting.times import LEAST_ERAS, STEEP, forecasts_better, means_by, straightness
from jdentree.fitting.trends.design import Design, Feature
from jdentree.fitting.trends.numbers import numbers_trend
from jdentree.fitting.trends.stepwise import Prices
from jdentree.fitting.trends.targets import target_in
from jdentree.fitting.trends.trend import Trend
from jdentree.maps.link import Link
from jdentree.maps.terms import Term
from jdentree.maps.views import NORMAL, SOFT, VALUE
from jdentree.tables.column import Continuous

# In spans of the training rows: where the widening changes its pace. At the last, the line levels off too.
_AHEAD = np.array([0, 1 / 8, 1 / 2, 2])
_BY_FAR = 3.0  # times the squared error
_CHANCE = 0.01  # that eras of independent levels are given a line
_MARGIN = 6  # spreads that the target's range keeps beyond the farthest forecast


def _lines(design: Design, trend: Trend) -> list[int]:
    """Those of its terms that are lines in a time."""
    return [
        i
        for i, feature in enumerate(trend.features)
        if design.clocks[feature.column] and feature.term.low < feature.term.high
    ]


def is_steep(design: Design, trend: Trend) -> bool:
    """Whether time soon carries the target out of the range that any other model keeps to.

    That range is the one given its other parents, such as each shop's own.
    """
    if not (slope := np.abs(trend.weights[_lines(design, trend), 0]).sum()):
        return False
    unexplained = max(1 - trend.predict(design)[:, 0].var(), 0)  # of a standardised target
    return bool(slope > STEEP * min(np.sqrt(unexplained + slope**2), 1))


def _wander(times: np.ndarray, levels: np.ndarray) -> float | None:
    """How fast the eras' levels leave a line through the earlier ones.

    None if their slope may be chance, if the mean of the earlier ones forecasts better, or if the last of
    them does by far, as after a single step.
    """
    fit, freedom = straightness(times, levels), len(times) - 2
    if 2 * stdtr(freedom, -np.sqrt(freedom * fit / max(1 - fit, 1e-12))) > _CHANCE:
        return None
    errors, rates = [], []
    for k in range(len(times) // 2, len(times)):
        later, line = slice(k, k + 2), np.polynomial.Polynomial.fit(times[:k], levels[:k], 1)
        forecasts = line(times[later]), levels[:k].mean(), levels[k - 1]
        errors.append([((levels[later] - forecast) ** 2).sum() for forecast in forecasts])
        rates += list((levels[later] - forecasts[0]) / (times[later] - times[k - 1]))
    of_line, of_mean, of_last = np.transpose(errors)
    helps = forecasts_better(of_line, of_mean) and of_line[-2:].sum() < _BY_FAR * of_last[-2:].sum()
    return float(np.sqrt(np.mean(np.square(rates)))) if helps else None


def _with_room(link: Link, view: int, column: Continuous, change: float) -> Link:
    """With the bulk of the target longer by this `change` of the standardised view, up to any bound."""
    box, ends = link.box, np.array(link.box[:2])
    if view == SOFT:
        moved = link.views.soft.inverse(link.views.soft.forward(ends)[0] + change / link.gain)
    else:
        moved = ends + change / link.gain
    moved = moved.clip(column.smallest - column.origin, 1e30)
    low, high = (
        min(moved[0], box.low) if box.below else box.low,
        max(moved[1], box.high) if box.above else box.high,
    )
    shorter = (box.high - box.low) / (high - low)  # so that the tails keep their lengths
    return link._replace(
        box=box._replace(low=low, high=high, below=box.below * shorter, above=box.above * shorter)
    )


def carried_on(design: Design, child: int, trend: Trend) -> Trend | None:
    """The trend as it goes on in time. None if its line would not have helped to forecast the later eras."""
    if len(lines := _lines(design, trend)) != 1:
        return None if lines else trend
    (i,), column, link = lines, cast(Continuous, design.columns[child]), cast(Link, trend.link)
    j, term, slope = trend.features[i].column, trend.features[i].term, trend.weights[i, 0]
    time, x = cast(Continuous, design.columns[j]), design.values[j]
    x = np.where(
        np.abs(x + time.origin - np.mean(time.span)) <= np.ptp(time.span) / 2 + time.noise, x, np.nan
    )
    h = link.chain(trend.view).forward(target_in(trend.view, column, design.values[child]).y)[0]
    location, log_spread = trend.predict(design).T
    rows, spread = ~np.isnan(h + x), np.exp(np.median(log_spread).clip(link.narrowest, link.widest))
    error = (h - location)[rows]
    level = error.clip(*np.quantile(error, [0.01, 0.99])) + slope * term(x[rows])
    counts, means = means_by(np.searchsorted(time.eras, x[rows] + time.origin), np.array([x[rows], level]))
    if np.count_nonzero(counts) < LEAST_ERAS or (wander := _wander(*means[:, counts > 0])) is None:
        return None

    ahead = np.ptp(time.span) * _AHEAD
    corners, wider = (
        time.span[1] + time.step / 2 - time.origin + ahead,
        np.log(np.hypot(1, wander * ahead / spread)),
    )
    features = [*trend.features]
    features[i] = features[i]._replace(term=term._replace(high=corners[-1]))
    features += [Feature(j, VALUE, Term(a, b, a, 1 / (b - a))) for a, b in pairwise(corners)]
    weights = np.vstack([trend.weights, np.column_stack([0 * ahead[1:], np.diff(wider)])])
    link, (low, high) = link._replace(widest=link.widest + wider[-1]), trend.reach
    if trend.view != NORMAL:  # which cannot leave the column's scale
        change = slope * term.scale * ahead[-1]
        link = _with_room(link, trend.view, column, change + np.sign(change) * _MARGIN * spread)
        low, high = low + min(change, 0), high + max(change, 0)
    link = Link.of(np.array(link.numbers, np.float32).tolist())
    return trend._replace(features=features, weights=weights, link=link, reach=(low, high))


def _with_line(design: Design, child: int, free: np.ndarray, prices: Prices, loose: bool) -> Trend | None:
    """A trend that may read the first `free` time in place of any era; None if it should not."""
    offered = free & ~design.clocks & ~design.eras
    offered[time := np.argmax(free & design.lines_in_time)] = True
    if not (found := numbers_trend(design, child, offered, prices)):
        return None
    if time not in found.parents:  # then only an era could make another
        return found if loose and not (free & design.eras).any() else None
    if not is_steep(design, found):
        return carried_on(design, child, found) if loose else None
    if found.view == NORMAL:
        found = numbers_trend(design, child, offered, prices, leaves_range=True) or found
    return carried_on(design, child, found)


def trend_in_time(design: Design, child: int, free: np.ndarray, prices: Prices, loose: bool) -> Trend | None:
    """The best trend of a number, with a line in time if that forecasts.

    A learner that takes no `loose` trends gets only one with a steep line, which it could not carry on.
    """
    if (free & design.lines_in_time).any() and (found := _with_line(design, child, free, prices, loose)):
        return found
    return numbers_trend(design, child, free & ~design.clocks, prices) if loose else None
