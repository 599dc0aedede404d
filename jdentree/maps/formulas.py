"""What a rule works out from a column's parents: a sum and a product of their values as they are recorded.

A result is snapped to recorded values, where its last bit can decide between two. So NumPy and XLA must round
alike, and the arithmetic here leaves a compiler no choice.
"""

from functools import reduce
from operator import mul
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Num

from jdentree.runtime.arrays import Numbers, clip, fixed, library
from jdentree.runtime.loops import total
from jdentree.runtime.shapes import BoolPerRow, PerColumn, PerRow

ROUNDING = 2.0**-22  # of a sum's largest terms: what float32 may lose on the way
_DUST = 1e-4  # of a step
_LARGEST = 3e38


def _times(a: PerRow, b: PerRow) -> PerRow:
    """A product that is rounded before anything is added to it. XLA would fuse the two, and round once."""
    return clip(a * b, -_LARGEST, _LARGEST)


class Grid(NamedTuple):
    """The centred values that a column can record: `anchor` plus multiples of `step`, or any if that is 0."""

    step: PerColumn
    anchor: PerColumn
    origin: PerColumn
    least: PerColumn  # anything less is recorded as this
    low: PerColumn = -np.inf  # beyond these a value is a code, or too far out to compute with
    high: PerColumn = np.inf

    def _count(self, x: PerRow) -> PerRow:
        """The steps from the anchor to `x`. XLA would replace a constant divisor by its reciprocal."""
        divisor = library(x, self.step).where((self.step > 0) & (x != self.anchor), self.step, 1)
        return (x - self.anchor) / divisor

    def _at(self, count: PerRow) -> PerRow:
        return self.anchor + _times(count, self.step)

    def nearest(self, x: PerRow) -> PerRow:
        """The value that `x` is recorded as. A gradient passes straight through the rounding."""
        xp, still = library(x, self.step), fixed(x)
        return xp.where(self.step > 0, self._at(xp.rint(self._count(still))) + (x - still), x)

    def start(self, least: PerRow) -> PerRow:
        """Where the values begin that are recorded as `least` or more."""
        xp = library(least, self.step)
        return xp.where(self.step > 0, self._at(xp.ceil(self._count(least) - _DUST) - 0.5), least)

    def stop(self, most: PerRow) -> PerRow:
        """Where the values end that are recorded as `most` or less."""
        xp = library(most, self.step)
        return xp.where(self.step > 0, self._at(xp.floor(self._count(most) + _DUST) + 0.5), most)

    def read(self, x: PerRow) -> tuple[PerRow, BoolPerRow]:
        """Values as they are recorded, and which can be computed with."""
        known = (x >= self.low) & (x <= self.high)
        return self.nearest(clip(library(x).where(known, x, 0), self.least, np.inf)), known


class Formula(NamedTuple):
    """`constant + sum(slopes * x) + gain * prod((x + origin) ** powers)`. No column is in both."""

    slopes: Float[Numbers, " columns *clauses"]
    powers: Num[Numbers, " columns *clauses"] | None  # from -2 to 2; None if there is no product
    gain: Float[Numbers, "*clauses"]
    constant: Float[Numbers, "*clauses"]

    def parts(
        self,
        x: Float[Numbers, "columns *#rows"],
        known: Bool[Numbers, "columns *#rows"],
        origin: Float[Numbers, "columns *#rows"],
    ) -> tuple[PerRow, PerRow, PerRow, BoolPerRow]:
        """The sum, the product, how far float32 may be off, and whether there is an answer.

        `x` has the centred values of the columns, of which only the `known` can be computed with.
        """
        xp = library(x, self.slopes)
        terms = _times(self.slopes, x)
        lacking = (self.slopes != 0) & ~known
        product = xp.zeros_like(self.gain)
        if self.powers is not None:
            base, used = x + origin, self.powers != 0
            usable = known & ((base != 0) | (self.powers > 0))
            lacking = lacking | (used & ~usable)
            base = xp.where(used & usable, base, 1)
            base = xp.where(xp.abs(self.powers) > 1, base * base, base)
            factors = xp.where(self.powers < 0, 1 / xp.where(self.powers < 0, base, 1), base)
            product = _times(self.gain, reduce(mul, factors, 1))
        error = ROUNDING * fixed(xp.abs(self.constant) + total(xp.abs(terms)) + xp.abs(product))
        return self.constant + total(terms), product, error, total(lacking.astype(np.float32)) == 0
