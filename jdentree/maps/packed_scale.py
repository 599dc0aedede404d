"""A column's scale as flat tables, which stack: from centred values to places in [0, 1], and back."""

from typing import Annotated, NamedTuple

import numpy as np

from jdentree.maps.box import LAST, TAIL_POWER, UnitMap
from jdentree.maps.scale import NARROWEST, Scale
from jdentree.maps.views import Scaled, Views
from jdentree.runtime.arrays import Numbers, clip, fixed, library, starts_of, take
from jdentree.runtime.forms import Count, last_passed
from jdentree.runtime.pytree import pytree
from jdentree.runtime.stacks import Table

_BUCKETS_PER_ENTRY = 16
_MOST_BUCKETS = 2**19


def _log_distance(x: Numbers, centre: Numbers, width: Numbers) -> Numbers:
    """It rises with `x`, and is the same on every device: the bits of a float are nearly its logarithm."""
    xp = library(x)
    bits = (xp.abs(x - centre) + width).view(np.int32) - width.view(np.int32)
    return xp.where(x < centre, -bits, bits)


@pytree
class Sorted:
    """Searches a rising table that ends in infinity. A value's bucket leaves few entries to choose from."""

    buckets: Table  # the last entry before each
    middle: Annotated[Numbers, "2"]  # for `_log_distance`
    whole: Annotated[Numbers, "4"]  # the shift that gives a bucket, the outer buckets, and the last entry
    halvings: Count

    @staticmethod
    def of(entries: np.ndarray) -> "Sorted":
        finite, centre = entries[:-1], entries[(len(entries) - 1) // 2]
        middle = np.array([centre, max(np.median(np.abs(finite - centre)), 1e-30)], np.float32)
        bits = _log_distance(finite, *middle).astype(np.int64)
        shift = int(np.ptp(bits) // min(_BUCKETS_PER_ENTRY * len(finite), _MOST_BUCKETS)).bit_length()
        counts = np.bincount((bits >> shift) - (bits[0] >> shift))
        whole = np.array([shift, bits[0] >> shift, bits[-1] >> shift, len(finite)], np.int32)
        before = np.maximum(starts_of(counts) - 1, 0).astype(np.int32)
        return Sorted(Table(before), middle, whole, Count.of(int(counts.max()).bit_length(), 4))

    def find(self, entries: Table, x: Numbers) -> Numbers:
        """The last entry that is at most `x`, or the first, counted from the start of the whole stack."""
        (shift, first, last, end), (x, entries) = self.whole, fixed((x, entries))
        bucket = clip(_log_distance(x, *fixed(self.middle)) >> shift, first, last) - first
        start, stop = entries.start + self.buckets[bucket], entries.start + end
        return last_passed(lambda entry: take(entries.entries, entry) <= x, start, stop, self.halvings)


class _Piece(NamedTuple):
    knot: Numbers  # where it starts
    height: Numbers
    slope: Numbers
    log_slope: Numbers


class _Ends(NamedTuple):
    low: Numbers
    high: Numbers
    below: Numbers  # the tails' masses
    above: Numbers
    down: Numbers  # their reach
    up: Numbers
    log_down: Numbers  # the log of their slopes at a distance of one from their poles
    log_up: Numbers
    last: Numbers  # the float before `high`
    middle: Numbers


@pytree
class PackedScale:
    """Tables have an entry for each piece. The outer two stand for the tails, as wide as their reach."""

    by_knot: Sorted
    by_height: Sorted
    knots: Table
    heights: Table
    pieces: Table  # each entry is a `_Piece`
    moments: Table  # the integral of the value less `middle`, from the middle place to its start
    numbers: Annotated[Numbers, "fields"]  # those of `_Ends`, and then of `Views`

    @staticmethod
    def of(scale: Scale | UnitMap) -> "PackedScale":
        """A linear box is a scale of one piece."""
        if isinstance(scale, UnitMap):
            shares = np.array([scale.below, 1 - scale.below - scale.above, scale.above])
            reach = scale.tail_scale(np.where(shares > 0, shares, 1))[::2]
            scale = Scale(*(np.array(a, np.float32) for a in (scale[:2], shares, reach, [0, 1, 0.1])))
        inner, masses = scale.knots.astype(np.float64), scale.masses.astype(np.float64)
        knots = np.concatenate([inner[:1] - scale.reach[0], inner, inner[-1:] + scale.reach[1]])
        heights = np.concatenate([[0], scale.heights, [1]]).astype(np.float32).astype(np.float64)
        widths = np.concatenate([scale.reach[:1], scale.widths, scale.reach[1:]])
        middle = np.searchsorted(heights, 0.5)
        areas = np.diff(heights) * (knots[:-1] + widths / 2 - np.float32(knots[middle]))
        moments = np.concatenate([-np.cumsum(areas[:middle][::-1])[::-1], [0], np.cumsum(areas[middle:])])
        pieces = (
            knots[:-1],
            heights[:-1],
            np.diff(heights) / widths,
            np.log(np.maximum(masses, 1e-300) / widths),
        )
        # XLA takes the float before zero for zero.
        tails, last = (
            masses[[0, -1]],
            np.nextafter(scale.knots[-1] or -NARROWEST / 2, -np.inf, dtype=np.float32),
        )
        logs = np.where(
            tails > 0, np.log(TAIL_POWER * tails + 1e-300) + TAIL_POWER * np.log(scale.reach), -np.inf
        )
        numbers = [*inner[[0, -1]], *tails, *scale.reach, *logs, last, knots[middle], *scale.views]
        searched = [np.append(array[:-1], np.inf).astype(np.float32) for array in (knots, heights)]
        tables = *searched, np.vstack([np.transpose(pieces), [knots[-1], 1, 0, 0]]), moments
        parts: list[Numbers] = [*map(Sorted.of, searched), *(Table(t.astype(np.float32)) for t in tables)]
        return PackedScale(*parts, numbers=np.array(numbers, np.float32))  # type: ignore[misc]

    def _piece(self, number: Numbers) -> _Piece:
        return _Piece(*Table(self.pieces.entries, None)[number])

    @property
    def ends(self) -> _Ends:
        return _Ends(*fixed(self.numbers)[: len(_Ends._fields)])

    @property
    def support(self) -> tuple[Numbers, Numbers]:
        return UnitMap(*self.ends[:4]).support

    def forward(self, x: Numbers) -> Scaled:
        """The log-slope is -inf past a bound. Gradients stay finite where a cell is missing or infinite."""
        self, xp, ends = fixed(self), library(x), self.ends
        under, over, missing, infinite = x < ends.low, x > ends.high, xp.isnan(x), xp.isinf(x)
        finite = xp.where(missing | infinite, ends.low, x)
        inside = clip(finite, ends.low, ends.high)
        piece = self._piece(self.by_knot.find(self.knots, xp.where(inside < ends.last, inside, ends.last)))
        # XLA's fused multiply-add rounds once. NumPy must too, for a recorded value may lie on a later knot.
        along = (inside - piece.knot).astype(np.float64 if xp is np else np.float32)
        place = (piece.height + along * piece.slope).astype(np.float32)

        mass, reach = xp.where(under, ends.below, ends.above), xp.where(under, ends.down, ends.up)
        distance = xp.abs(finite - inside)
        near = xp.where(infinite, 0, reach / (reach + clip(distance, 0.0, 1e6 * reach)))
        left = mass * near * near * near
        place = xp.where(under, left, xp.where(over, 1 - left, place))
        tail = xp.where(under, ends.log_down, ends.log_up) - (TAIL_POWER + 1) * xp.log(reach + distance)
        log_slope = xp.where(infinite, -np.inf, xp.where(under | over, tail, piece.log_slope))

        views = Views(*self.numbers[len(ends) :])
        seen = views.soft(xp.where(missing, 0, x)), views.normal(place), place
        soft, normal, place = (xp.where(missing, np.nan, view) for view in seen)
        return Scaled(x, soft, normal, place, xp.where(missing, 0, log_slope))

    def _linear(self, u: Numbers) -> tuple[Numbers, Numbers]:
        """The piece that holds each place, and the value there if the tails were linear."""
        self, xp = fixed(self), library(u)
        piece = self.by_height.find(self.heights, xp.minimum(u, LAST))
        (knot, height, slope, _), end = self._piece(piece), self._piece(piece + 1).knot
        x = knot + (u - height) / xp.where(slope > 0, slope, 1)
        # On the very border, a value would round to its neighbour's.
        return piece, x + fixed(clip(x, xp.nextafter(knot, end), xp.nextafter(end, knot)) - x)

    def inverse(self, u: Numbers) -> Numbers:
        """The value at each place; always finite, and within the bounds."""
        xp, ends, u = library(u), self.ends, clip(u, (1 - LAST) / 2, LAST)
        under, over = u < ends.below, 1 - u < ends.above
        ratio = xp.where(under, ends.below / u, xp.where(over, ends.above / (1 - u), 1))
        stretch = xp.expm1(xp.log(ratio) / TAIL_POWER)
        inside = clip(self._linear(u)[1], ends.low, ends.high)
        return xp.where(
            under, ends.low - ends.down * stretch, xp.where(over, ends.high + ends.up * stretch, inside)
        )

    def averages(self, edges: Annotated[Numbers, "edges ..."]) -> Annotated[Numbers, "edges-1 ..."]:
        """The mean value, less `ends.middle`, between each pair of rising places."""
        self, xp, middle, edges = fixed(self), library(edges), self.ends.middle, clip(edges, 0.0, 1.0)
        piece, x = self._linear(edges)
        (first, last), (low, high), (start, stop) = ((a[:-1], a[1:]) for a in (piece, x - middle, edges))
        after, moments = xp.minimum(first + 1, last), self.moments.entries
        second, final = self._piece(after), self._piece(last)
        integral = (
            (second.height - start) * (low + (second.knot - middle)) / 2
            + (take(moments, last) - take(moments, after))
            + (stop - final.height) * (high + (final.knot - middle)) / 2
        )
        return xp.where(
            first == last, (low + high) / 2, clip(integral / xp.maximum(stop - start, 1e-30), low, high)
        )
