"""The distribution that its rules give a continuous column in some rows.

It is a mixture of outcomes. Each equation has one, the recorded value that it names. The rest is a
conditional of its own, perhaps of the distance from a parent. Orders cut all of these off, and what breaks
the rules is a stray value, which follows the column's scale.
"""

from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from jdentree.factors.protocol import OverNumbers
from jdentree.maps.box import LAST
from jdentree.maps.formulas import ROUNDING
from jdentree.maps.packed_scale import PackedScale
from jdentree.maps.target import OnScale, cdf_with_ends, quantile_with_ends
from jdentree.maps.views import Cell
from jdentree.runtime.arrays import clip, fixed, leading, library, or_one
from jdentree.runtime.forms import stored
from jdentree.runtime.implicit import bisect_floats, implicit
from jdentree.runtime.logarithm import log_of_positive
from jdentree.runtime.loops import each, either, total
from jdentree.runtime.pytree import pytree
from jdentree.runtime.shapes import PerRow

Ends = tuple[PerRow, PerRow]  # the least and the greatest value

_NEVER = -1e30  # a log that keeps gradients finite
_LEAST_MASS = 1e-6  # between two bounds; float32 cannot tell less from none
_NODES, _WEIGHTS = (a.astype(np.float32) for a in np.polynomial.legendre.leggauss(48))


class Span(NamedTuple):
    """An outcome that is uniform over an interval, or several on a first axis."""

    start: PerRow
    stop: PerRow
    width: PerRow  # by which its density is reckoned, since float32 may blur the two ends
    share: PerRow  # its probability


@pytree
class Rest:
    """A conditional of the target less `shift`, cut off at `ends` if there are any."""

    inner: OverNumbers
    scale: PackedScale
    shift: PerRow
    ends: Ends | None
    below: PerRow = 0.0  # its mass under them
    mass: PerRow = 1.0  # and between them

    @staticmethod
    def of(inner: OverNumbers, scale: PackedScale, shift: PerRow, ends: Ends | None) -> "Rest":
        rest, xp = Rest(inner, scale, shift, ends), library(shift)
        if ends is None:
            return rest

        def mass_under(end: PerRow) -> PerRow:
            """Most rules bound one side alone."""
            at_infinity = (end > 0).astype(np.float32)
            return either(xp.isfinite(end).any(), lambda: inner.cdf(rest._cell(end)), lambda: at_infinity)

        below, under_top = each(mass_under, stored(xp.stack([stored(end) for end in ends])))
        mass = under_top - below
        return replace(rest, below=below, mass=xp.where(mass > _LEAST_MASS, mass, 0))

    def _cell(self, x: PerRow) -> Cell:
        """What the inner conditional sees of the target's values."""
        return self.scale.cell(stored(x - self.shift))

    def log_prob(self, x: PerRow) -> PerRow:
        uncut = self.inner.log_prob(self._cell(x))
        if self.ends is None:
            return uncut
        inside = (x >= self.ends[0]) & (x <= self.ends[1])
        return library(x).where(inside, stored(uncut) - log_of_positive(or_one(self.mass)), _NEVER)

    def cdf(self, x: PerRow) -> PerRow:
        uncut = self.inner.cdf(self._cell(x))
        return uncut if self.ends is None else clip((uncut - self.below) / or_one(self.mass), 0.0, 1.0)

    def draw(self, u: PerRow) -> PerRow:
        if self.ends is None:
            return self.inner.draw(u) + self.shift
        x = self.inner.quantile(clip(self.below + u * self.mass, 1 - LAST, LAST)) + self.shift
        return _inside(x, *self.ends)

    def mean(self) -> PerRow:
        """Between bounds, the integral of the quantile function by Gauss-Legendre quadrature."""
        if self.ends is None:
            return self.inner.mean() + self.shift
        u = leading((_NODES + 1) / 2, self.shift) + library(self.shift).zeros_like(self.shift)[None]
        return total(each(self.draw, u) * leading(_WEIGHTS / 2, self.shift))


def _inside(x: PerRow, start: PerRow, stop: PerRow) -> PerRow:
    """`x`, kept a little within an interval. On the very border, it might be recorded as its neighbour."""
    xp = library(x)
    margin = fixed(clip(ROUNDING * xp.abs(x), 0.0, xp.abs(stop - start) / 2))
    return clip(x, start + margin, stop - margin)


def _log(x: PerRow) -> PerRow:
    """The log of a probability that may be zero."""
    return library(x).where(x > 0, log_of_positive(or_one(x)), _NEVER)


@pytree
class RuledNumbers:
    scale: PackedScale
    stray: PerRow  # the probability of such a value
    spans: Span  # with the outcomes on a first axis
    rest: Rest | None
    share: PerRow  # of the rest

    def log_prob(self, cell: Cell) -> PerRow:
        xp, spans = library(cell.value), self.spans
        possible = xp.isfinite(cell.value) & (cell.log_slope > -np.inf)
        x = xp.where(possible, cell.value, 0)
        inside = (x[None] >= spans.start) & (x[None] <= spans.stop)
        of_spans = total(stored(xp.where(inside, spans.share / spans.width, 0)))
        logs = [_log(of_spans), _log(self.stray) + xp.where(possible, cell.log_slope, 0)]
        if self.rest:
            logs.append(_log(self.share) + clip(self.rest.log_prob(x), _NEVER, np.inf))
        logs = list(map(stored, logs))
        top = fixed(reduce(xp.maximum, logs))
        found = top + log_of_positive(stored(sum(xp.exp(log - top) for log in logs)))
        return xp.where(possible, found, xp.where(xp.isnan(cell.value), np.nan, -np.inf))

    def cdf(self, cell: Cell) -> PerRow:
        xp, (start, stop, _, shares) = library(cell.value), self.spans
        x = xp.where(xp.isnan(cell.value), 0, cell.value)
        passed = (clip(x[None], start, stop) - start) / (stop - start)
        found = self.stray * cell.place + total(shares * passed)
        if self.rest:
            found = found + self.share * self.rest.cdf(x)
        return cdf_with_ends(found, cell.value, self.scale.support)

    def quantile(self, q: PerRow) -> PerRow:
        return quantile_with_ends(lambda q: _quantile(self, q + 0 * self.stray), q, self.scale.support)

    def draw(self, u: PerRow) -> PerRow:
        """The outcomes lie end to end on the unit interval, and each stretches its part back."""
        xp = library(u)

        def within(before: PerRow, share: PerRow) -> PerRow:
            return clip(fixed((u - before) / or_one(share)), 1 - LAST, LAST)

        x = self.scale.inverse(within(0.0, self.stray))
        before = self.stray
        for start, stop, share in zip(self.spans.start, self.spans.stop, self.spans.share, strict=True):
            drawn = _inside(start + (stop - start) * within(before, share), start, stop)
            x = xp.where((u >= before) & (share > 0), drawn, x)
            before = before + share
        if self.rest:
            x = xp.where((u >= before) & (self.share > 0), self.rest.draw(within(before, self.share)), x)
        return x

    def mean(self) -> PerRow:
        target, zero = OnScale(self.scale), 0 * self.stray
        start, stop, _, shares = self.spans
        found = self.stray * (target.base + target.mean(zero, zero + 1)) + total(shares * (start + stop) / 2)
        return found + self.share * self.rest.mean() if self.rest else found


def _cdf(numbers: RuledNumbers, x: PerRow) -> PerRow:
    return numbers.cdf(numbers.scale.cell(x))


@implicit(_cdf)
def _quantile(numbers: RuledNumbers, q: PerRow) -> PerRow:
    return bisect_floats(lambda x: _cdf(numbers, x) < q, q)
