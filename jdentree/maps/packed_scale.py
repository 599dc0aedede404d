"""The index by which the scorer finds a scale's pieces: flat tables, which stack for all columns."""

from collections.abc import Collection

import numpy as np
from jaxtyping import Float

from jdentree.maps.box import LAST, UnitMap
from jdentree.maps.buckets import Buckets
from jdentree.maps.scale import NARROWEST, Rise, Scale, Segment, Tails
from jdentree.maps.views import NORMAL, SOFT, Cell, NormalScore, SoftLog, Views
from jdentree.runtime.arrays import Numbers, clip, fixed, library, next_float
from jdentree.runtime.forms import stored
from jdentree.runtime.pytree import pytree
from jdentree.runtime.shapes import IntPerRow, PerColumn, PerRow
from jdentree.runtime.stacks import Maybe, Table

_LARGEST = 3e38  # value; its distance from any knot is still a float32


def _table(pieces: Rise | Segment) -> Table:
    """An entry for each piece, and one more, which an infinite value may find."""
    return Table(np.pad(np.array(pieces, np.float32).T, ((0, 1), (0, 0))))


def _moments(segments: Segment) -> tuple[np.float32, Float[np.ndarray, " knots"]]:
    """A knot near the median, and from its place to each knot's the integral of the value less that."""
    heights = np.append(segments.height, 1)
    number = np.searchsorted(heights, 0.5)
    middle = np.float32(np.append(segments.knot, segments.end[-1])[number])
    areas = np.diff(heights) * segments.mean(segments.knot - middle, segments.end - middle, middle)
    under, over = -np.cumsum(areas[:number][::-1])[::-1], np.cumsum(areas[number:])
    return middle, np.concatenate([under, [0], over]).astype(np.float32)


def _view(view: SoftLog | NormalScore, x: PerRow) -> PerRow:
    """`x` in this view. A missing value stays missing, and spoils no gradient."""
    xp = library(x)
    missing = xp.isnan(x)
    return xp.where(missing, np.nan, fixed(view).forward(xp.where(missing, 0.5, x))[0])


@pytree
class PackedScale:
    """From centred values to places in [0, 1], and back. Tables have an entry for each piece and tail."""

    by_knot: Buckets
    by_height: Buckets
    knots: Table
    heights: Table
    rises: Table  # each entry is a `Rise`
    segments: Table  # or a `Segment`
    moments: Table  # the integral of the value less `middle`, from the middle place to its start
    tails: Tails
    unit: PerColumn  # of the rises
    middle: PerColumn  # a knot near the median
    soft: Maybe[SoftLog]  # a column has these two views only if something reads them
    normal: Maybe[NormalScore]

    @staticmethod
    def of(scale: Scale, views: Collection[int] = (SOFT, NORMAL)) -> "PackedScale":
        """The index of a scale, whose cells will have just these `views` besides the value and the place."""
        rises, segments = scale.pieces(np.float32)
        middle, moments = _moments(segments)
        knots, heights = (np.append(starts, np.inf).astype(np.float32) for starts in segments[:2])
        # The last knot itself is no part of the tail. XLA takes the float after zero for zero.
        knots[-2] = np.nextafter(scale.knots[-1] or NARROWEST, np.inf, dtype=np.float32)
        return PackedScale(
            by_knot=Buckets.of(knots),
            by_height=Buckets.of(heights),
            knots=Table(knots),
            heights=Table(heights),
            rises=_table(rises),
            segments=_table(segments),
            moments=Table(moments),
            tails=Tails(*np.array(scale.tails, np.float32)),
            unit=np.float32(scale.unit),
            middle=middle,
            soft=Maybe(Views(*scale.views).soft if SOFT in views else None),
            normal=Maybe(Views(*scale.views).normal if NORMAL in views else None),
        )

    def _segment(self, number: IntPerRow) -> Segment:
        return Segment(*self.segments.fields(number))

    @property
    def support(self) -> tuple[PerColumn, PerColumn]:
        """The bounds, which are infinite on a side that has a tail."""
        return UnitMap(*self.tails[:4]).support

    def forward(self, x: PerRow) -> tuple[PerRow, PerRow]:
        """The place of each value, NaN if it is missing; and the log of the slope, -inf past a bound.

        An infinite value counts as the farthest finite one. Gradients stay finite for all of them.
        """
        self, xp = fixed(self), library(x)
        x = stored(xp.where(xp.isnan(x), np.nan, clip(x, -_LARGEST, _LARGEST)))
        rise = Rise(*self.rises.fields(self.by_knot.find(self.knots, x)))
        pole = rise.pole(x, self.unit)
        return stored(rise.place_at(x, pole)), stored(rise.log_slope_at(pole))

    def cell(self, x: PerRow) -> Cell:
        """Values in all their views. One that nothing reads is not worked out."""
        place, log_slope = self.forward(x)
        soft = self.soft.then(_view, lambda: x, x)
        normal = self.normal.then(_view, lambda: place, place)
        return Cell(x, stored(soft), stored(normal), place, log_slope)

    def _linear(self, u: PerRow) -> tuple[IntPerRow, PerRow]:
        """The piece that holds each place, and the value there if the tails were linear."""
        self, xp = fixed(self), library(u)
        piece = self.by_height.find(self.heights, xp.minimum(u, LAST))
        segment = self._segment(piece)
        x = segment.inverse(u)
        # On the very border, a value would round to its neighbour's.
        inside = clip(x, next_float(segment.knot, 1), next_float(segment.end, -1))
        return piece, x + fixed(inside - x)

    def inverse(self, u: PerRow) -> PerRow:
        """The value at each place; always finite, and within the bounds."""
        return self.tails.inverse(u, lambda u: self._linear(u)[1])

    def averages(self, edges: Float[Numbers, " edges *rows"]) -> Float[Numbers, " edges-1 *rows"]:
        """The mean value, less `middle`, over each slice between two rising places."""
        self, xp, middle = fixed(self), library(edges), self.middle
        edges = clip(edges, 0.0, 1.0)
        piece, x = self._linear(edges)
        # The pieces, the values and the places at the two ends of each slice:
        (first, last), (low, high), (start, stop) = ((a[:-1], a[1:]) for a in (piece, x - middle, edges))
        after = xp.minimum(first + 1, last)
        opening, second, final = self._segment(first), self._segment(after), self._segment(last)
        in_first = opening.mean(low, xp.where(first == last, high, second.knot - middle), middle)
        in_last = final.mean(final.knot - middle, high, middle)
        between = self.moments[last] - self.moments[after]
        integral = (second.height - start) * in_first + between + (stop - final.height) * in_last
        return xp.where(first == last, in_first, clip(integral / xp.maximum(stop - start, 1e-30), low, high))
