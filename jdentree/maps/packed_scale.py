"""The index by which the scorer finds a scale's pieces: flat tables, which stack for all columns."""

from collections.abc import Collection
from typing import Annotated

import numpy as np

from jdentree.maps.box import LAST, UnitMap
from jdentree.maps.buckets import Buckets
from jdentree.maps.scale import NARROWEST, Rise, Scale, Segment, Tails
from jdentree.maps.views import NORMAL, SOFT, Cell, NormalScore, SoftLog, Views
from jdentree.runtime.arrays import Numbers, clip, fixed, library, next_float
from jdentree.runtime.forms import stored
from jdentree.runtime.pytree import pytree
from jdentree.runtime.stacks import Maybe, Table

_LARGEST = 3e38  # value; its distance from any knot is still a float32


def _table(pieces: Rise | Segment) -> Table:
    """With one more entry, which an infinite value may find."""
    return Table(np.pad(np.array(pieces, np.float32).T, ((0, 1), (0, 0))))


def _moments(segments: Segment) -> tuple[np.float32, np.ndarray]:
    """A knot near the median, and from its place to each knot's the integral of the value less that."""
    heights = np.append(segments.height, 1)
    number = np.searchsorted(heights, 0.5)
    middle = np.float32(np.append(segments.knot, segments.end[-1])[number])
    areas = np.diff(heights) * segments.mean(segments.knot - middle, segments.end - middle, middle)
    under, over = -np.cumsum(areas[:number][::-1])[::-1], np.cumsum(areas[number:])
    return middle, np.concatenate([under, [0], over]).astype(np.float32)


def _view(view: SoftLog | NormalScore, x: Numbers) -> Numbers:
    """A missing value stays missing, and spoils no gradient."""
    xp, missing = library(x), library(x).isnan(x)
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
    unit: Numbers  # of the rises
    middle: Numbers  # a knot near the median
    soft: Maybe[SoftLog]  # a column has these two views only if something reads them
    normal: Maybe[NormalScore]

    @staticmethod
    def of(scale: Scale | UnitMap, views: Collection[int] = (SOFT, NORMAL)) -> "PackedScale":
        """With these of its `views`. A linear box is a scale of one piece."""
        if isinstance(scale, UnitMap):
            shares = np.array([scale.below, 1 - scale.below - scale.above, scale.above])
            reach = scale.tail_scale(np.where(shares > 0, shares, 1))[::2]
            scale = Scale(*(np.array(a, np.float32) for a in (scale[:2], shares, reach, [0, 1, 0.1])))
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

    def _segment(self, number: Numbers) -> Segment:
        return Segment(*self.segments.fields(number))

    @property
    def support(self) -> tuple[Numbers, Numbers]:
        return UnitMap(*self.tails[:4]).support

    def forward(self, x: Numbers) -> tuple[Numbers, Numbers]:
        """The place of each value, NaN if it is missing; and the log of the slope, -inf past a bound.

        An infinite value counts as the farthest finite one. Gradients stay finite for all of them.
        """
        self, xp = fixed(self), library(x)
        x = stored(xp.where(xp.isnan(x), np.nan, clip(x, -_LARGEST, _LARGEST)))
        place, log_slope = Rise(*self.rises.fields(self.by_knot.find(self.knots, x))).forward(x, self.unit)
        return stored(place), stored(log_slope)

    def cell(self, x: Numbers) -> Cell:
        """Values in all their views. One that nothing reads is not worked out."""
        place, log_slope = self.forward(x)
        soft, normal = self.soft.then(_view, lambda: x, x), self.normal.then(_view, lambda: place, place)
        return Cell(x, stored(soft), stored(normal), place, log_slope)

    def _linear(self, u: Numbers) -> tuple[Numbers, Numbers]:
        """The piece that holds each place, and the value there if the tails were linear."""
        self, xp = fixed(self), library(u)
        piece = self.by_height.find(self.heights, xp.minimum(u, LAST))
        segment = self._segment(piece)
        x = segment.inverse(u)
        # On the very border, a value would round to its neighbour's.
        return piece, x + fixed(clip(x, next_float(segment.knot, 1), next_float(segment.end, -1)) - x)

    def inverse(self, u: Numbers) -> Numbers:
        """The value at each place; always finite, and within the bounds."""
        return self.tails.inverse(u, lambda u: self._linear(u)[1])

    def averages(self, edges: Annotated[Numbers, "edges ..."]) -> Annotated[Numbers, "edges-1 ..."]:
        """The mean value, less `middle`, between each pair of rising places."""
        self, xp, middle, edges = fixed(self), library(edges), self.middle, clip(edges, 0.0, 1.0)
        piece, x = self._linear(edges)
        (first, last), (low, high), (start, stop) = ((a[:-1], a[1:]) for a in (piece, x - middle, edges))
        after = xp.minimum(first + 1, last)
        own, second, final = self._segment(first), self._segment(after), self._segment(last)
        head = own.mean(low, xp.where(first == last, high, second.knot - middle), middle)
        integral = (
            (second.height - start) * head
            + (self.moments[last] - self.moments[after])
            + (stop - final.height) * final.mean(final.knot - middle, high, middle)
        )
        return xp.where(first == last, head, clip(integral / xp.maximum(stop - start, 1e-30), low, high))
