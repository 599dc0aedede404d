"""A column's scale as flat tables, which stack: from centred values to places in [0, 1], and back."""

from collections.abc import Collection
from typing import Annotated, NamedTuple

import numpy as np

from jdentree.maps.box import LAST, TAIL_POWER, UnitMap
from jdentree.maps.buckets import Buckets
from jdentree.maps.scale import NARROWEST, Scale, mean_slope
from jdentree.maps.views import NORMAL, SOFT, Cell, NormalScore, SoftLog, Views
from jdentree.runtime.arrays import Numbers, clip, fixed, library, next_float
from jdentree.runtime.forms import stored
from jdentree.runtime.logarithm import log_of_positive, power_of_positive
from jdentree.runtime.pytree import pytree
from jdentree.runtime.stacks import Maybe, Table

_LARGEST = 3e38  # value; its distance from any knot is still a float32


class _Rise(NamedTuple):
    """A piece or a tail as `forward` takes it.

    Its slope falls as `pole**-4`, where `pole = unit + bend * (x - knot)`. The integral of that gives the
    place: `height + slope * (x - knot) / pole * (1 + r + r**2) / 3`, where `r = unit / pole`.
    """

    knot: Numbers  # where it starts; for the lower tail, where it ends
    height: Numbers
    slope: Numbers  # there, times `unit`
    log_slope: Numbers  # there, plus `4 * log(unit)`
    bend: Numbers


class _Segment(NamedTuple):
    knot: Numbers  # where it starts
    height: Numbers
    slope: Numbers  # there
    bend: Numbers  # over its width
    end: Numbers


def _mean(start: Numbers, stop: Numbers, piece: _Segment, base: Numbers) -> Numbers:
    """Between two values of one piece. All three are counted from `base`."""
    first, last = (1 + piece.bend * (x - (piece.knot - base)) for x in (start, stop))
    r = first / last
    return start + (stop - start) * r * (1 + 2 * r) / (2 + 2 * r * (1 + r))


class _Ends(NamedTuple):
    low: Numbers
    high: Numbers
    below: Numbers  # the tails' masses
    above: Numbers
    down: Numbers  # their reach
    up: Numbers
    unit: Numbers  # a power of two under their reach, so that no finite distance overflows
    middle: Numbers


def _view(view: SoftLog | NormalScore, x: Numbers) -> Numbers:
    """A missing value stays missing, and spoils no gradient."""
    xp, missing = library(x), library(x).isnan(x)
    return xp.where(missing, np.nan, fixed(view).forward(xp.where(missing, 0.5, x))[0])


@pytree
class PackedScale:
    """Tables have an entry for each piece and tail. As a `_Segment`, a tail is flat over its reach."""

    by_knot: Buckets
    by_height: Buckets
    knots: Table
    heights: Table
    rises: Table  # each entry is a `_Rise`
    pieces: Table  # or a `_Segment`
    moments: Table  # the integral of the value less `middle`, from the middle place to its start
    ends: _Ends
    soft: Maybe[SoftLog]  # a column has these two views only if something reads them
    normal: Maybe[NormalScore]

    @staticmethod
    def of(scale: Scale | UnitMap, views: Collection[int] = (SOFT, NORMAL)) -> "PackedScale":
        """With these of its `views`. A linear box is a scale of one piece."""
        if isinstance(scale, UnitMap):
            shares = np.array([scale.below, 1 - scale.below - scale.above, scale.above])
            reach = scale.tail_scale(np.where(shares > 0, shares, 1))[::2]
            scale = Scale(*(np.array(a, np.float32) for a in (scale[:2], shares, reach, [0, 1, 0.1])))
        inner, masses = scale.knots.astype(np.float64), scale.masses.astype(np.float64)
        knots = np.concatenate([inner[:1] - scale.reach[0], inner, inner[-1:] + scale.reach[1]])
        heights = np.concatenate([[0], scale.heights, [1]]).astype(np.float32).astype(np.float64)
        widths = np.concatenate([scale.reach[:1], scale.widths, scale.reach[1:]])
        middle = np.searchsorted(heights, 0.5)
        bends, leads = np.pad(scale.bends, 1), np.pad(scale.leads, 1, constant_values=1)
        pieces = _Segment(
            knots[:-1], heights[:-1], np.diff(heights) * leads / widths, bends / widths, knots[1:]
        )
        base = np.float64(np.float32(knots[middle]))
        areas = np.diff(heights) * _mean(knots[:-1] - base, knots[:-1] + widths - base, pieces, base)
        moments = np.concatenate([-np.cumsum(areas[:middle][::-1])[::-1], [0], np.cumsum(areas[middle:])])

        unit, tails = 2.0 ** np.floor(np.log2(min(*scale.reach, 1))), masses[[0, -1]]
        slopes, leads[[0, -1]], bends[[0, -1]] = pieces.slope.copy(), TAIL_POWER, (-1, 1)
        slopes[[0, -1]] = TAIL_POWER * tails / scale.reach
        logs = np.log(np.maximum(masses, 1e-300) * leads / widths) + (TAIL_POWER + 1) * np.log(unit)
        starts = np.maximum(np.arange(len(masses)), 1)
        rises = _Rise(
            knots[starts],
            heights[starts],
            slopes * unit,
            np.where(masses > 0, logs, -np.inf),
            bends * unit / widths,
        )

        ends = _Ends(*np.array([*inner[[0, -1]], *tails, *scale.reach, unit, knots[middle]], np.float32))
        searched = [np.append(array[:-1], np.inf).astype(np.float32) for array in (knots, heights)]
        # The last knot itself is no part of the tail. XLA takes the float after zero for zero.
        searched[0][-2] = np.nextafter(scale.knots[-1] or NARROWEST, np.inf, dtype=np.float32)
        tables = *searched, *(np.pad(np.transpose(t), ((0, 1), (0, 0))) for t in (rises, pieces)), moments
        parts: list[Numbers] = [*map(Buckets.of, searched), *(Table(t.astype(np.float32)) for t in tables)]
        soft = Maybe(Views(*scale.views).soft if SOFT in views else None)
        normal = Maybe(Views(*scale.views).normal if NORMAL in views else None)
        return PackedScale(*parts, ends=ends, soft=soft, normal=normal)  # type: ignore[misc]

    def _segment(self, number: Numbers) -> _Segment:
        return _Segment(*self.pieces.fields(number))

    @property
    def support(self) -> tuple[Numbers, Numbers]:
        return UnitMap(*self.ends[:4]).support

    def forward(self, x: Numbers) -> tuple[Numbers, Numbers]:
        """The place of each value, NaN if it is missing; and the log of the slope, -inf past a bound.

        An infinite value counts as the farthest finite one. Gradients stay finite for all of them.
        """
        self, xp = fixed(self), library(x)
        x = stored(xp.where(xp.isnan(x), np.nan, clip(x, -_LARGEST, _LARGEST)))
        rise = _Rise(*self.rises.fields(self.by_knot.find(self.knots, x)))
        pole = self.ends.unit + rise.bend * (x - rise.knot)
        along = (x - rise.knot) / pole
        r = 1 - rise.bend * along
        # XLA's fused multiply-add rounds once. NumPy must too, for a recorded value may lie on a later knot.
        along = (along * ((1 + r * (1 + r)) * (1 / 3))).astype(np.float64 if xp is np else np.float32)
        place = clip((rise.height + along * rise.slope).astype(np.float32), 0.0, 1.0)
        return stored(place), stored(rise.log_slope - (TAIL_POWER + 1) * log_of_positive(pole))

    def cell(self, x: Numbers) -> Cell:
        """Values in all their views. One that nothing reads is not worked out."""
        place, log_slope = self.forward(x)
        soft, normal = self.soft.then(_view, lambda: x, x), self.normal.then(_view, lambda: place, place)
        return Cell(x, stored(soft), stored(normal), place, log_slope)

    def _linear(self, u: Numbers) -> tuple[Numbers, Numbers]:
        """The piece that holds each place, and the value there if the tails were linear."""
        self, xp = fixed(self), library(u)
        piece = self.by_height.find(self.heights, xp.minimum(u, LAST))
        knot, height, slope, bend, end = self._segment(piece)
        along = (u - height) / xp.where(slope > 0, slope, 1)
        r = power_of_positive(clip(1 - 3 * bend * along, 0.01, 100.0), 1 / 3)
        x = stored(knot + along / mean_slope(r))
        # On the very border, a value would round to its neighbour's.
        return piece, x + fixed(clip(x, next_float(knot, 1), next_float(end, -1)) - x)

    def inverse(self, u: Numbers) -> Numbers:
        """The value at each place; always finite, and within the bounds."""
        xp, ends, u = library(u), self.ends, stored(clip(u, (1 - LAST) / 2, LAST))
        under, over = u < ends.below, 1 - u < ends.above
        ratio = xp.where(under, ends.below / u, xp.where(over, ends.above / (1 - u), 1))
        stretch = power_of_positive(ratio, 1 / TAIL_POWER) - 1
        inside = clip(self._linear(u)[1], ends.low, ends.high)
        return xp.where(
            under, ends.low - ends.down * stretch, xp.where(over, ends.high + ends.up * stretch, inside)
        )

    def averages(self, edges: Annotated[Numbers, "edges ..."]) -> Annotated[Numbers, "edges-1 ..."]:
        """The mean value, less `ends.middle`, between each pair of rising places."""
        self, xp, middle, edges = fixed(self), library(edges), self.ends.middle, clip(edges, 0.0, 1.0)
        piece, x = self._linear(edges)
        (first, last), (low, high), (start, stop) = ((a[:-1], a[1:]) for a in (piece, x - middle, edges))
        after = xp.minimum(first + 1, last)
        own, second, final = self._segment(first), self._segment(after), self._segment(last)
        head = _mean(low, xp.where(first == last, high, second.knot - middle), own, middle)
        integral = (
            (second.height - start) * head
            + (self.moments[last] - self.moments[after])
            + (stop - final.height) * _mean(final.knot - middle, high, final, middle)
        )
        return xp.where(first == last, head, clip(integral / xp.maximum(stop - start, 1e-30), low, high))
