"""Proposes the values that keep an equation, which draws from a cell's parents would hardly ever hit.

Most of the cell's unit interval is mapped onto those values and the rest onto all others, so the estimate
stays unbiased.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jdentree.inference.equations import Equation
from jdentree.inference.numerics import NEVER
from jdentree.inference.shapes import Draws
from jdentree.runtime.arrays import Numbers, library

_SHARES = 0.5, 0.9  # the least and the most of the points that are spent where an equation holds
_MARGIN = 0.01  # of a span, on each side, so that rounding cannot move a value out of it
_LEAST_POINT = 1e-6


class Span(NamedTuple):
    """An interval of a cell's values, and the share of its points that go there, which may be zero."""

    start: Draws
    stop: Draws
    share: Draws
    mirror: Draws  # unless it is NaN, half of them go to this less the interval: the other root of a square

    @staticmethod
    def of(
        equation: Equation,
        j: int,
        cells: Mapping[int, Draws],
        chosen: Bool[Numbers, " rows"],
        other: "Span | None",
    ) -> "Span":
        """Where column `j` keeps the equation, in the `chosen` rows that have its other `cells`.

        Elsewhere it is the `other` span, or else none.
        """
        start, stop = equation.span(j, cells)
        share, mirror = np.array([np.clip(equation.share, *_SHARES), equation.mirror(j)], np.float32)
        applies = (stop > start) & chosen[:, None]
        pairs = zip((start, stop, share, mirror), other or np.zeros(4, np.float32), strict=True)
        return Span(*(library(applies).where(applies, new, old) for new, old in pairs))

    def rest(self, points: Draws) -> Draws:
        """The points above the share, stretched over the unit interval, to be proposed in the usual way."""
        stretched = (points - self.share).clip(_LEAST_POINT) / (1 - self.share)
        return library(stretched).where(self.share > 0, stretched, points)

    def apply(
        self, points: Draws, usual: Draws, log_weight: Draws
    ) -> tuple[Draws, Draws, Bool[Numbers, "rows draws"]]:
        """Puts the points under the share in the span.

        Args:
            points: Uniform numbers.
            usual: The values that were proposed from their `rest`.
            log_weight: Of those values.

        Returns:
            The values, their log weights, and which of them lie in the span and so need their density.
        """
        xp, (start, stop, share, mirror) = library(points), self
        inside = (share > 0) & (points < share)
        per_root = xp.where(inside, xp.where(xp.isnan(mirror), share, share / 2), 1)
        root, along = xp.divmod(points / per_root, 1)
        x = start + (stop - start) * (_MARGIN + (1 - 2 * _MARGIN) * along)
        x = xp.where((root > 0) & (per_root < share), mirror - x, x)
        log_inside = xp.log(xp.where(inside, stop - start, 1) / per_root)

        # A usual value that falls in the span would count it twice.
        positive_root = xp.fmax(usual, mirror - usual)
        twice = (share > 0) & (positive_root >= start) & (positive_root <= stop)
        log_outside = xp.where(twice, NEVER, log_weight - xp.log1p(-share))
        return xp.where(inside, x, usual), xp.where(inside, log_inside, log_outside), inside
