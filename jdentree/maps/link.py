"""The maps that take a trend out of a continuous target, and leave a residual in [0, 1] for the tree.

The target goes through one of its views, and is standardised. Less the predicted location and over the
predicted spread, it then goes through a sigmoid. That is cut off at the ends of the view, so the target's
range is kept.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jdentree.maps.box import LAST, Squeeze, UnitMap
from jdentree.maps.packed_scale import PackedScale
from jdentree.maps.sigmoid import Sigmoid
from jdentree.maps.views import NORMAL, SOFT, Cell, NormalScore, SoftLog, Views
from jdentree.runtime.arrays import FARTHEST, clip, library
from jdentree.runtime.forms import stored, stored_everywhere
from jdentree.runtime.pytree import Static, pytree
from jdentree.runtime.shapes import PerColumn, PerRow
from jdentree.runtime.stacks import Maybe

LINK_NUMBERS = 12

_LOG_SPREADS = -16.0, 6.0
_LEAST_MASS = 1e-6  # that a prediction is taken to have within the view


class Limits(NamedTuple):
    """What a trend's predictions keep to, in the standardised view."""

    least: PerColumn  # the ends of the view
    greatest: PerColumn
    lowest: PerColumn  # the range of the location
    highest: PerColumn
    narrowest: PerColumn  # the range of the log of the spread
    widest: PerColumn
    weight: PerColumn  # of the sigmoid


class Standardise(NamedTuple):
    """`(x - shift) * gain`."""

    shift: PerColumn
    gain: PerColumn
    log_gain: PerColumn

    @staticmethod
    def of(shift: float, gain: float) -> "Standardise":
        return Standardise(shift, gain, math.log(gain))

    def forward(self, x: PerRow) -> tuple[PerRow, PerColumn]:
        return (x - self.shift) * self.gain, self.log_gain

    def inverse(self, y: PerRow) -> PerRow:
        return y / self.gain + self.shift


class ByValue(NamedTuple):
    """The two views that take the values themselves, and leave the column's scale aside."""

    squeeze: Squeeze
    soft: Maybe[SoftLog]

    def forward(self, x: PerRow) -> tuple[PerRow, PerRow]:
        x, log_slope = self.squeeze.forward(x)
        y, more = self.soft.then(SoftLog.forward, lambda: (x, library(x).zeros_like(x)), x)
        return y, log_slope + more

    def inverse(self, y: PerRow) -> PerRow:
        return self.squeeze.inverse(self.soft.then(SoftLog.inverse, lambda: y, y))


class View(NamedTuple):
    """The chain from a target to its standardised view. Columns of any view can be stacked."""

    by_value: Maybe[ByValue]
    normal: NormalScore  # where `by_value` is absent; it equals the scale's, so a cell already has the score
    standardise: Standardise

    def _standardised(
        self, value: PerRow, normal: Callable[[], tuple[PerRow, PerRow]]
    ) -> tuple[PerRow, PerRow]:
        """`normal` gives the score and the log of its slope, for the columns that have that view."""
        view, log_slope = self.by_value.then(ByValue.forward, normal, value)
        view, log_gain = self.standardise.forward(view)
        return view, log_slope + log_gain

    def forward(self, x: PerRow) -> tuple[PerRow, PerRow]:
        """The view and the log of its slope: of places for the normal view, and of values for the others."""
        return self._standardised(x, lambda: self.normal.forward(x))

    def of_cell(self, cell: Cell) -> tuple[PerRow, PerRow]:
        """The view and the log of its slope in the value. Both are finite even if the value is not."""
        xp = library(cell.value)
        finite = xp.isfinite(cell.value)

        def normal() -> tuple[PerRow, PerRow]:
            score = xp.where(finite, cell.normal, 0)
            return score, cell.log_slope + self.normal.log_slope_at(score)

        return self._standardised(xp.where(finite, cell.value, 0), normal)

    def inverse(self, view: PerRow, scale: PackedScale) -> PerRow:
        """The value that has this view, in a column of this scale."""
        view = self.standardise.inverse(view)
        return self.by_value.then(ByValue.inverse, lambda: scale.inverse(self.normal.inverse(view)), view)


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

    def chain(self, view: int) -> View:
        """The maps to this view, standardised."""
        by_value = ByValue(Squeeze.of(self.box), Maybe(self.views.soft if view == SOFT else None))
        standardise = Standardise.of(self.shift, self.gain)
        return View(Maybe(None if view == NORMAL else by_value), self.views.normal, standardise)

    def ends(self, view: int, precision: type = np.float64) -> Float[np.ndarray, " 2"]:
        """The least and the greatest that the standardised view can be, with places of this `precision`."""
        ends = np.array([0, 1], precision) if view == NORMAL else np.array([-FARTHEST, FARTHEST])
        return self.chain(view).forward(ends)[0]

    def limits(self, view: int, reach: Sequence[float] | np.ndarray, precision: type = np.float64) -> Limits:
        """Those of this view. The location keeps within `reach`, since a step deep in a tail goes far."""
        least, greatest = self.ends(view, precision)
        lowest, highest = np.clip(reach, least, greatest)
        narrowest, widest = np.clip([self.narrowest, self.widest], *_LOG_SPREADS)
        return Limits(least, greatest, lowest, highest, narrowest, widest, self.weight)


def coordinate(location: PerRow) -> PerRow:
    """A predicted location on the unit interval, where a tree can split on it."""
    return 0.5 + 0.5 * location / library(location).sqrt(1 + location * location)


@pytree
class Residual:
    """The cdf that a trend predicts for some rows: a bijection from the view to the unit interval."""

    sigmoid: Static[Sigmoid]
    limits: Limits
    location: PerRow
    sharpness: PerRow  # one over the spread
    below: PerRow  # the mass under the view's lower end
    stretch: PerRow  # one over the mass within the view

    @staticmethod
    def of(sigmoid: Sigmoid, limits: Limits, location: PerRow, log_spread: PerRow) -> "Residual":
        """For a predicted location and log of the spread, which are first kept to their `limits`."""
        location = stored_everywhere(clip(location, limits.lowest, limits.highest))
        sharpness = stored(library(location).exp(-clip(log_spread, limits.narrowest, limits.widest)))
        below, up_to_top = (
            sigmoid.forward((end - location) * sharpness, limits.weight)[0] for end in limits[:2]
        )
        below = stored(below)
        stretch = stored(1 / clip(up_to_top - below, _LEAST_MASS, 1.0))
        return Residual(sigmoid, limits, location, sharpness, below, stretch)

    def forward(self, view: PerRow) -> tuple[PerRow, PerRow]:
        error = (view - self.location) * self.sharpness
        share, log_slope = self.sigmoid.forward(error, self.limits.weight, self.sharpness * self.stretch)
        return clip((share - self.below) * self.stretch, 0.0, 1.0), log_slope

    def inverse(self, u: PerRow) -> PerRow:
        share = clip(self.below + u / self.stretch, 1 - LAST, LAST)
        error = self.sigmoid.inverse(share, self.limits.weight)
        return clip(self.location + error / self.sharpness, self.limits.least, self.limits.greatest)
