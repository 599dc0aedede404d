"""The maps that take a trend out of a continuous target, and leave a residual in [0, 1] for the tree.

The target goes through one of its views, and is standardised. Less the predicted location and over the
predicted spread, it then goes through a sigmoid. That is cut off at the ends of the view, so the target's
range is kept.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jdentree.maps.box import LAST, Squeeze, UnitMap
from jdentree.maps.chain import Chain, Standardise
from jdentree.maps.sigmoid import Sigmoid
from jdentree.maps.views import NORMAL, SOFT, Views
from jdentree.runtime.arrays import FARTHEST, Numbers, clip, library
from jdentree.runtime.forms import stored, stored_everywhere
from jdentree.runtime.pytree import Static, pytree

LINK_NUMBERS = 12

_LOG_SPREADS = -16.0, 6.0
_LEAST_MASS = 1e-6  # that a prediction is taken to have within the view


class Limits(NamedTuple):
    """What a trend's predictions keep to, in the standardised view."""

    least: Numbers  # the ends of the view
    greatest: Numbers
    lowest: Numbers  # the range of the location
    highest: Numbers
    narrowest: Numbers  # the range of the log of the spread
    widest: Numbers
    weight: Numbers  # of the sigmoid


class Link(NamedTuple):
    """The numbers of these maps, as they are fitted and saved."""

    box: UnitMap  # the range of the target's values, with short tails; unused for the normal view
    views: Views
    shift: float
    gain: float
    weight: float
    narrowest: float
    widest: float

    @staticmethod
    def of(numbers: Sequence[float]) -> "Link":
        return Link(UnitMap(*numbers[:4]), Views(*numbers[4:7]), *numbers[7:])

    @property
    def numbers(self) -> list[float]:
        return [*self.box, *self.views, *self[2:]]

    def chain(self, view: int) -> Chain:
        """To the standardised view: from places for the normal one, and from values for the others."""
        if view == NORMAL:
            return Chain((self.views.normal, Standardise.of(self.shift, self.gain)))
        softened = (self.views.soft,) if view == SOFT else ()
        return Chain((Squeeze.of(self.box), *softened, Standardise.of(self.shift, self.gain)))

    def ends(self, view: int, precision: type = np.float64) -> np.ndarray:
        """The least and the greatest that the standardised view can be, with places of this `precision`."""
        ends = np.array([0, 1], precision) if view == NORMAL else np.array([-FARTHEST, FARTHEST])
        return self.chain(view).forward(ends)[0]

    def limits(self, view: int, reach: Sequence[float] | np.ndarray, precision: type = np.float64) -> Limits:
        """The location keeps within `reach`, since deep in a tail a small step of the view is a long way."""
        least, greatest = self.ends(view, precision)
        lowest, highest = np.clip(reach, least, greatest)
        narrowest, widest = np.clip([self.narrowest, self.widest], *_LOG_SPREADS)
        return Limits(least, greatest, lowest, highest, narrowest, widest, self.weight)


def coordinate(location: Numbers) -> Numbers:
    """A predicted location on the unit interval, where a tree can split on it."""
    return 0.5 + 0.5 * location / library(location).sqrt(1 + location * location)


@pytree
class Residual:
    """The cdf of a trend's own distribution for some rows: a bijection from the view to the unit interval."""

    sigmoid: Static[Sigmoid]
    limits: Limits
    location: Numbers
    sharpness: Numbers  # one over the spread
    below: Numbers  # the mass under the view's lower end
    stretch: Numbers  # one over the mass within the view

    @staticmethod
    def of(sigmoid: Sigmoid, limits: Limits, location: Numbers, log_spread: Numbers) -> "Residual":
        location = stored_everywhere(clip(location, limits.lowest, limits.highest))
        sharpness = stored(library(location).exp(-clip(log_spread, limits.narrowest, limits.widest)))
        below, up_to_top = (
            sigmoid.forward((end - location) * sharpness, limits.weight)[0] for end in limits[:2]
        )
        below = stored(below)
        stretch = stored(1 / clip(up_to_top - below, _LEAST_MASS, 1.0))
        return Residual(sigmoid, limits, location, sharpness, below, stretch)

    def forward(self, h: Numbers) -> tuple[Numbers, Numbers]:
        error = (h - self.location) * self.sharpness
        share, log_slope = self.sigmoid.forward(error, self.limits.weight, self.sharpness * self.stretch)
        return clip((share - self.below) * self.stretch, 0.0, 1.0), log_slope

    def inverse(self, u: Numbers) -> Numbers:
        error = self.sigmoid.inverse(clip(self.below + u / self.stretch, 1 - LAST, LAST), self.limits.weight)
        return clip(self.location + error / self.sharpness, self.limits.least, self.limits.greatest)
