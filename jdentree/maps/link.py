"""The map that takes a trend out of a continuous target, and leaves a residual in [0, 1] for the tree.

A view of the target, less the predicted location and over the predicted spread, goes through a logistic
cdf with heavy tails. That is cut off at the ends of the target's range, so the range is kept.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jdentree.maps.box import LAST, UnitMap
from jdentree.maps.views import NORMAL, SOFT, Views, asinh
from jdentree.runtime.arrays import Numbers, clip, library, special
from jdentree.runtime.forms import either

LINK_NUMBERS = 12

_LOG_SPREADS = -16.0, 6.0


class Link(NamedTuple):
    """The view is standardised, and so are a trend's predictions."""

    box: UnitMap  # the range of the target's values, with short tails; unused for the normal view
    views: Views
    shift: Numbers
    gain: Numbers
    weight: Numbers  # of the tails: near zero they are logistic, and at one as heavy as Cauchy's
    narrowest: Numbers  # the range of the log of the spread
    widest: Numbers
    # The rest are worked out by `settled`.
    least: Numbers = 0.0  # the ends of the view
    greatest: Numbers = 0.0
    power: Numbers = 1.0  # one over the weight
    log_gain: Numbers = 0.0  # the part of the log of the view's slope that is constant
    lowest: Numbers = 0.0  # the range of the location
    highest: Numbers = 0.0

    @staticmethod
    def of(numbers: Sequence[Numbers] | Numbers) -> "Link":
        numbers = list(numbers)
        return Link(UnitMap(*numbers[:4]), Views(*numbers[4:7]), *numbers[7:])

    @property
    def numbers(self) -> list[float]:
        return [*self.box, *self.views, *self[2:7]]

    def view(self, view: Numbers, y: Numbers, normal: Numbers = None) -> tuple[Numbers, Numbers]:
        """A view and its log-slope. The normal one takes places, whose `normal` scores may be known.

        The slope is right only once the link is `settled`.
        """
        xp = library(y)

        def of_places() -> tuple[Numbers, Numbers]:
            h = self.views.normal(y) if normal is None else normal
            return h, h * h / 2

        def of_values() -> tuple[Numbers, Numbers]:
            v, log_slope = self.box.forward(y)
            x = self._unboxed(v)
            return either(view == SOFT, lambda: softened(x, log_slope), lambda: (x, log_slope))

        def softened(x: Numbers, log_slope: Numbers) -> tuple[Numbers, Numbers]:
            t = clip((x - self.views.centre) / self.views.width, -1e15, 1e15)
            return self.views.soft(x), log_slope - xp.log(1 + t * t) / 2

        h, log_slope = either(view == NORMAL, of_places, of_values)
        return (h - self.shift) * self.gain, log_slope + self.log_gain

    def _unboxed(self, v: Numbers) -> Numbers:
        return self.box.low + (v - self.box.below) / self.box.slope

    def ends(self, view: int) -> np.ndarray:
        v = np.array([0.0, 1.0])
        ends = [self._unboxed(v), self.views.soft(self._unboxed(v)), self.views.normal(v)][view]
        return (ends - self.shift) * self.gain

    def settled(self, view: int, reach: Sequence[float] | np.ndarray = (-np.inf, np.inf)) -> "Link":
        """The location keeps within `reach`. Deep in a tail, a small step of the view is a long way."""
        (least, greatest), normal = self.ends(view), math.sqrt(2 * math.pi) * (1 - 2 * self.views.margin)
        slope = [1 / self.box.slope, 1 / self.box.slope / self.views.width, normal][view]
        lowest, highest = np.clip(reach, least, greatest)
        return self._replace(
            lowest=lowest,
            highest=highest,
            least=least,
            greatest=greatest,
            power=1 / self.weight,
            log_gain=math.log(self.gain * slope),
        )

    def unview(self, view: Numbers, h: Numbers) -> Numbers:
        xp, h = library(h), h / self.gain + self.shift

        def places() -> Numbers:
            share = 0.5 + 0.5 * special(h).erf(h * math.sqrt(0.5))
            return clip((share - self.views.margin) / (1 - 2 * self.views.margin), 0.0, 1.0)

        def values() -> Numbers:
            soft = self.views.centre + self.views.width * xp.sinh(xp.where(view == SOFT, h, 0))
            x = xp.where(view == SOFT, soft, h)
            return self.box.inverse(clip(self.box.below + (x - self.box.low) * self.box.slope, 0.0, 1.0))

        return either(view == NORMAL, places, values)


def log_odds(z: Numbers, weight: Numbers, power: Numbers) -> Numbers:
    return asinh(weight * z) * power


def logistic(z: Numbers, weight: Numbers, power: Numbers, factor: Numbers = 1.0) -> tuple[Numbers, Numbers]:
    """The cdf with these `log_odds`, and the log of its density times `factor`."""
    xp, odds, t = library(z), log_odds(z, weight, power), weight * z
    share = special(z).expit(odds)
    near = xp.where(z < 0, 1 - share, share)
    return share, xp.log(near * near * factor / xp.sqrt(1 + t * t)) - xp.where(z < 0, -odds, odds)


class Prediction(NamedTuple):
    """A trend's own distribution for some rows. Its cdf maps the target to the residual."""

    view: Numbers
    link: Link
    location: Numbers
    sharpness: Numbers  # one over the spread
    below: Numbers  # the mass under the target's range
    stretch: Numbers  # one over the mass within it

    @staticmethod
    def of(view: Numbers, link: Link, location: Numbers, log_spread: Numbers) -> "Prediction":
        xp, location = library(location), clip(location, link.lowest, link.highest)
        narrowest, widest = (clip(end, *_LOG_SPREADS) for end in (link.narrowest, link.widest))
        sharpness = xp.exp(-clip(log_spread, narrowest, widest))
        below, above = (
            special(z).expit(log_odds(z * sharpness, link.weight, link.power))
            for z in (link.least - location, location - link.greatest)
        )
        return Prediction(view, link, location, sharpness, below, 1 / xp.maximum(1 - above - below, 1e-6))

    @property
    def coordinate(self) -> Numbers:
        """The location, as a parent of the tree."""
        return 0.5 + 0.5 * self.location / library(self.location).sqrt(1 + self.location**2)

    def forward(self, y: Numbers, normal: Numbers = None) -> tuple[Numbers, Numbers]:
        """The residual of what the link's `view` takes, and the log of the slope."""
        h, log_slope = self.link.view(self.view, y, normal)
        z = (h - self.location) * self.sharpness
        share, log_density = logistic(z, self.link.weight, self.link.power, self.sharpness * self.stretch)
        return clip((share - self.below) * self.stretch, 0.0, 1.0), log_slope + log_density

    def inverse(self, residual: Numbers) -> Numbers:
        xp, link = library(residual), self.link
        share = clip(self.below + residual / self.stretch, 1 - LAST, LAST)
        z = xp.sinh(link.weight * xp.log(share / (1 - share))) * link.power
        return link.unview(self.view, clip(self.location + z / self.sharpness, link.least, link.greatest))
