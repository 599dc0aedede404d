"""The sums that a trend is made of: a few terms, each a simple function of one view of a parent."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jdentree.maps.parents import Parents, source_of
from jdentree.runtime.arrays import Numbers, Tensors, clip, fixed, library, or_one, padded
from jdentree.runtime.loops import either, weighted_sums
from jdentree.runtime.shapes import PerColumn, PerRow

LARGEST = 1e6  # of a weight; no sum of such terms overflows
TERM_ARRAYS = "sources", "terms", "weights", "bias"

_ROOM = 4  # terms are padded to a multiple of this


class Term(NamedTuple):
    """`(clip(x, low, high) - centre) * scale`, which is a line or a hinge. Folded, it marks one value."""

    low: PerColumn
    high: PerColumn
    centre: PerColumn
    scale: PerColumn = 1.0
    fill: PerColumn = 0.0  # the term itself where the cell is missing
    fold: PerColumn = 0.0  # one to take the absolute value
    top: PerColumn = 1e38  # any greater code is an unseen label, and counts as missing
    step: PerColumn = 0.0  # unless zero, x is first rounded to `anchor` plus a multiple of this
    anchor: PerColumn = 0.0

    def __call__(self, x: PerRow) -> PerRow:
        xp = library(x)

        def rounded() -> PerRow:
            steps = xp.rint((x - self.anchor) / or_one(self.step))
            return self.anchor + steps * self.step

        known = x <= xp.where(self.top < 1e37, self.top, np.inf)  # false for NaN
        recorded = either(self.step > 0, rounded, lambda: x)
        hinge = clip(xp.where(known, recorded, 0), self.low, self.high) - self.centre
        folded = either(self.fold > 0, lambda: xp.abs(hinge), lambda: hinge)
        return xp.where(known, folded * self.scale, self.fill)


class Terms(NamedTuple):
    """A weighted sum for each output. It is padded with terms of no weight."""

    source: Int[Numbers, " terms *members"]
    fields: Float[Numbers, "fields terms *members"]  # those of a `Term`
    weights: Float[Numbers, "outputs terms *members"]
    bias: Float[Numbers, " outputs *members"]

    @staticmethod
    def of(arrays: Tensors, least: int = 8) -> "Terms":
        """From the `TERM_ARRAYS` of a file, with room for at `least` so many terms."""
        sources, table, weights, bias = (arrays[name] for name in TERM_ARRAYS)
        room = max(-(-len(table) // _ROOM) * _ROOM, least)
        fields = padded(table, room).T
        if not Term(*fields).step.any():  # then rounding is not even compiled
            fields = fields[: Term._fields.index("step")]
        return Terms(padded(source_of(*sources.T), room), fields, padded(weights, room).T, bias)

    def __call__(self, parents: Parents) -> Float[Numbers, " outputs *rows"]:
        values = Term(*fixed(self.fields))(parents.read(self.source))
        return weighted_sums(self.weights, values) + self.bias
