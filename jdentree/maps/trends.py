"""A continuous column's trend: the location and the spread that it predicts, in one view of the column."""

from collections.abc import Mapping, Sequence
from typing import Annotated, NamedTuple

import jax
import numpy as np

from jdentree.maps.box import Squeeze
from jdentree.maps.chain import Standardise
from jdentree.maps.link import Limits, Link, Residual, coordinate
from jdentree.maps.packed_scale import PackedScale
from jdentree.maps.parents import TARGET, Parents, source_of
from jdentree.maps.sigmoid import Sigmoid
from jdentree.maps.terms import Terms
from jdentree.maps.views import NORMAL, SOFT, VALUE, Cell, NormalScore, SoftLog
from jdentree.runtime.arrays import Numbers, fixed, folder, is_code, library, padded, starts_of
from jdentree.runtime.forms import stored
from jdentree.runtime.pytree import Static, pytree
from jdentree.runtime.stacks import Maybe, Table

TREND = -1  # among a tree's parents, the trend's own prediction


class ByValue(NamedTuple):
    """The two views that take the values themselves, and leave the column's scale aside."""

    squeeze: Squeeze
    soft: Maybe[SoftLog]

    def forward(self, x: Numbers) -> tuple[Numbers, Numbers]:
        x, log_slope = self.squeeze.forward(x)
        y, more = self.soft.then(SoftLog.forward, lambda: (x, library(x).zeros_like(x)), x)
        return y, log_slope + more

    def inverse(self, y: Numbers) -> Numbers:
        return self.squeeze.inverse(self.soft.then(SoftLog.inverse, lambda: y, y))


class View(NamedTuple):
    """From a cell to its standardised view, as `Link.chain` has it, for columns of any view side by side."""

    by_value: Maybe[ByValue]
    normal: NormalScore  # where `by_value` is absent; it equals the scale's, so a cell already has the score
    standardise: Standardise

    @staticmethod
    def of(link: Link, view: int) -> "View":
        by_value = ByValue(Squeeze.of(link.box), Maybe(link.views.soft if view == SOFT else None))
        standardise = Standardise.of(link.shift, link.gain)
        return View(Maybe(None if view == NORMAL else by_value), link.views.normal, standardise)

    def forward(self, cell: Cell) -> tuple[Numbers, Numbers]:
        """The view and the log of its slope. Both are finite, but of no meaning, if the value is not."""
        xp, finite = library(cell.value), library(cell.value).isfinite(cell.value)

        def normal() -> tuple[Numbers, Numbers]:
            score = xp.where(finite, cell.normal, 0)
            return score, cell.log_slope + self.normal.log_slope_at(score)

        h, log_slope = self.by_value.then(ByValue.forward, normal, xp.where(finite, cell.value, 0))
        h, log_gain = self.standardise.forward(h)
        return h, log_slope + log_gain

    def inverse(self, h: Numbers, scale: PackedScale) -> Numbers:
        """The value that has this view."""
        h = self.standardise.inverse(h)
        return self.by_value.then(ByValue.inverse, lambda: scale.inverse(self.normal.inverse(h)), h)


class Effects(NamedTuple):
    """What each label of some parents adds to the location. A missing or an unseen label adds nothing."""

    parents: Annotated[Numbers, "parents 3"]  # the source of each, its first effect, and its levels
    table: Table

    @staticmethod
    def of(parents: np.ndarray, levels: np.ndarray, effects: Numbers) -> "Effects":
        listed = np.array([source_of(parents, VALUE), starts_of(levels), levels], np.int32).T
        return Effects(listed, Table(padded(effects, len(effects) + 1)))

    def added_to(self, location: Numbers, parents: Parents) -> Numbers:
        xp = library(location)
        for source, first, levels in self.parents:
            code = parents[source]
            seen = is_code(code, levels)
            effect = self.table[stored(first + xp.where(seen, code, 0).astype(np.int32))]
            location = location + xp.where(seen, effect, 0)
        return location


class Prediction(NamedTuple):
    """What a trend makes of some rows' parents: the maps from the target's cells to their residuals."""

    view: View
    residual: Residual

    def forward(self, cell: Cell) -> tuple[Numbers, Numbers]:
        h, log_slope = self.view.forward(cell)
        u, more = self.residual.forward(h)
        return u, log_slope + more

    def inverse(self, u: Numbers, scale: PackedScale) -> Numbers:
        return self.view.inverse(self.residual.inverse(u), scale)

    def coordinate(self) -> Numbers:
        return coordinate(self.residual.location)


@pytree
class Trend:
    sigmoid: Static[Sigmoid]
    location: Terms
    log_spread: Terms
    effects: Maybe[Effects]
    view: View
    limits: Limits

    @staticmethod
    def of(arrays: Mapping[str, Numbers], sigmoid: Sigmoid, levels: Sequence[int]) -> "Trend":
        """From the arrays of a file. `levels` are those of the parents that have an effect for each label."""
        link, view = Link.of(arrays["link"].tolist()), int(arrays["view"][0])
        location = Terms.of(folder(arrays, "location"))
        log_spread = Terms.of(folder(arrays, "spread"), least=4)
        effects = (
            Effects.of(arrays["lookup_parents"], np.array(levels), arrays["lookups"]) if levels else None
        )
        maps = jax.tree.map(np.float32, (View.of(link, view), link.limits(view, arrays["reach"], np.float32)))
        return Trend(sigmoid, location, log_spread, Maybe(effects), *maps)

    @property
    def sources(self) -> list[int]:
        """The views that it reads."""
        own = [source_of(np.array(TARGET), NORMAL)] if self.view.by_value.part is None else []
        return [*own, *self.location.source, *self.log_spread.source]

    def predict(self, parents: Parents) -> Prediction:
        (location,), (log_spread,) = self.location(parents), self.log_spread(parents)
        location = self.effects.then(Effects.added_to, lambda: location, location, parents)
        view, limits = fixed((self.view, self.limits))
        return Prediction(view, Residual.of(self.sigmoid, limits, location, log_spread))
