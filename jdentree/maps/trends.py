"""A continuous column's trend: the location and the spread that it predicts, in one view of the column."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jdentree.maps.link import Limits, Link, Residual, View, coordinate
from jdentree.maps.packed_scale import PackedScale
from jdentree.maps.parents import TARGET, Parents, source_of
from jdentree.maps.sigmoid import Sigmoid
from jdentree.maps.terms import Terms
from jdentree.maps.views import NORMAL, VALUE, Cell
from jdentree.runtime.arrays import Numbers, Tensors, fixed, folder, is_code, library, padded, starts_of
from jdentree.runtime.forms import stored
from jdentree.runtime.pytree import Static, pytree
from jdentree.runtime.shapes import PerRow
from jdentree.runtime.stacks import Maybe, Table

TREND = -1  # among a tree's parents, the trend's prediction


class Effects(NamedTuple):
    """What each label of some parents adds to the location. A missing or an unseen label adds nothing."""

    parents: Int[Numbers, "parents 3 *members"]  # the source of each, its first effect, and its levels
    table: Table

    @staticmethod
    def of(
        parents: Int[np.ndarray, " parents"],
        levels: Int[np.ndarray, " parents"],
        effects: Float[Numbers, " labels"],
    ) -> "Effects":
        listed = np.array([source_of(parents, VALUE), starts_of(levels), levels], np.int32).T
        return Effects(listed, Table(padded(effects, len(effects) + 1)))

    def added_to(self, location: PerRow, parents: Parents) -> PerRow:
        xp = library(location)
        for source, first, levels in self.parents:
            code = parents.read(source)
            seen = is_code(code, levels)
            effect = self.table[stored(first + xp.where(seen, code, 0).astype(np.int32))]
            location = location + xp.where(seen, effect, 0)
        return location


class Prediction(NamedTuple):
    """What a trend makes of some rows' parents: the maps from the target's cells to their residuals."""

    view: View
    residual: Residual

    def forward(self, cell: Cell) -> tuple[PerRow, PerRow]:
        """The residual of each cell, and the log of the slope from its value to that."""
        view, log_slope = self.view.of_cell(cell)
        u, more = self.residual.forward(view)
        return u, log_slope + more

    def inverse(self, u: PerRow, scale: PackedScale) -> PerRow:
        """The value that has the residual `u`, in a column of this scale."""
        return self.view.inverse(self.residual.inverse(u), scale)

    def coordinate(self) -> PerRow:
        """The predicted location on the unit interval, where the tree can split on it."""
        return coordinate(self.residual.location)


@pytree
class Trend:
    """The fitted regression, which `predict` applies to some rows' parents."""

    sigmoid: Static[Sigmoid]
    location: Terms
    log_spread: Terms
    effects: Maybe[Effects]
    view: View
    limits: Limits

    @staticmethod
    def of(arrays: Tensors, sigmoid: Sigmoid, levels: Sequence[int]) -> "Trend":
        """From the arrays of a file. `levels` are those of the parents that have an effect for each label."""
        link, view = Link.of(arrays["link"].tolist()), int(arrays["view"][0])
        location = Terms.of(folder(arrays, "location"))
        log_spread = Terms.of(folder(arrays, "spread"), least=4)
        effects = None
        if levels:
            effects = Effects.of(arrays["lookup_parents"], np.array(levels), arrays["lookups"])
        maps = jax.tree.map(np.float32, (link.chain(view), link.limits(view, arrays["reach"], np.float32)))
        return Trend(sigmoid, location, log_spread, Maybe(effects), *maps)

    @property
    def sources(self) -> list[int]:
        """The views of its parents and its target that it reads, as `source_of` numbers them."""
        of_target = [source_of(np.int32(TARGET), NORMAL)] if self.view.by_value.part is None else []
        return [*of_target, *self.location.source, *self.log_spread.source]

    def predict(self, parents: Parents) -> Prediction:
        (location,) = self.location(parents)
        (log_spread,) = self.log_spread(parents)
        location = self.effects.then(Effects.added_to, lambda: location, location, parents)
        view, limits = fixed((self.view, self.limits))
        return Prediction(view, Residual.of(self.sigmoid, limits, location, log_spread))
