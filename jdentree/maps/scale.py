"""A column's learned scale: a rising map onto [0, 1] that is close to the column's cdf.

Beyond the last knot on an open side, a tail has `mass * r**3` left at the distance `d`, where
`r = reach / (reach + d)`. Within a piece the slope is a fourth power of that form too, which is nearly an
exponential, so pieces and tails share their arithmetic. A fit finds a value's piece by bisection, in float64,
and the scorer finds it through the index in `packed_scale.py`.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jdentree.maps.box import LAST, TAIL_POWER, UnitMap
from jdentree.runtime.arrays import FARTHEST, Arrays, Numbers, clip, in_cache, library, or_one
from jdentree.runtime.forms import stored
from jdentree.runtime.logarithm import log_of_positive, power_of_positive
from jdentree.runtime.shapes import PerColumn, PerRow
from jdentree.runtime.validity import check_shapes, check_sums, require

MAX_KNOTS = 2**18
NARROWEST = 1e-33
STEEPEST = 4.0  # tilt

_ANY_VIEWS = 0, 1, 0.1  # for a scale whose views nothing reads


def resolution(x: PerRow) -> PerRow:
    """The narrowest interval around each value that float32 holds well."""
    return np.maximum(np.abs(x) * 2.0**-21, NARROWEST)


def mean_slope(r: PerRow) -> PerRow:
    """A piece's mean slope up to where it is `r**4` times its first, as a multiple of the first."""
    return r * (1 + r * (1 + r)) * (1 / 3)


class Rise(NamedTuple):
    """Each row's piece or tail, from values to places.

    Its slope falls as `pole**-4`, where `pole = unit + bend * (x - knot)`. The integral of that gives the
    place: `height + slope * (x - knot) / pole * mean_slope(r) / r`, where `r = unit / pole`.
    """

    knot: PerRow  # where it starts; for the lower tail, where it ends
    height: PerRow
    slope: PerRow  # there, times `unit`
    log_slope: PerRow  # there, plus `4 * log(unit)`
    bend: PerRow

    def pole(self, x: PerRow, unit: PerColumn) -> PerRow:
        return unit + self.bend * (x - self.knot)

    def place_at(self, x: PerRow, pole: PerRow) -> PerRow:
        along = (x - self.knot) / pole
        r = 1 - self.bend * along
        # XLA's fused multiply-add rounds once. NumPy must too, for a recorded value may lie on a later knot.
        along = (along * ((1 + r * (1 + r)) * (1 / 3))).astype(np.float64 if library(x) is np else np.float32)
        return clip((self.height + along * self.slope).astype(x.dtype), 0.0, 1.0)

    def log_slope_at(self, pole: PerRow) -> PerRow:
        return self.log_slope - (TAIL_POWER + 1) * log_of_positive(pole)


class Segment(NamedTuple):
    """Each row's piece, from places to values. As one of these, a tail is flat over its reach."""

    knot: PerRow  # where it starts
    height: PerRow
    slope: PerRow  # there
    bend: PerRow  # over its width
    end: PerRow

    def inverse(self, u: PerRow) -> PerRow:
        """The value at the place `u`."""
        along = (u - self.height) / or_one(self.slope)
        r = power_of_positive(clip(1 - 3 * self.bend * along, 0.01, 100.0), 1 / 3)
        return stored(self.knot + along / mean_slope(r))

    def mean(self, start: PerRow, stop: PerRow, base: PerColumn) -> PerRow:
        """The mean value between two of its values. All three are counted from `base`."""
        first, last = (1 + self.bend * (x - (self.knot - base)) for x in (start, stop))
        r = first / last
        return start + (stop - start) * r * (1 + 2 * r) / (2 + 2 * r * (1 + r))


class Tails(NamedTuple):
    """What lies beyond the outer knots."""

    low: PerColumn  # those knots
    high: PerColumn
    below: PerColumn  # the masses
    above: PerColumn
    down: PerColumn  # the reaches
    up: PerColumn

    def inverse(self, u: PerRow, between: Callable[[PerRow], PerRow]) -> PerRow:
        """The value at each place: always finite, and within the bounds. The pieces give it `between`."""
        xp = library(u)
        u = stored(clip(u, (1 - LAST) / 2, LAST))
        under, over = u < self.below, 1 - u < self.above
        ratio = xp.where(under, self.below / u, xp.where(over, self.above / (1 - u), 1))
        stretch = power_of_positive(ratio, 1 / TAIL_POWER) - 1
        beyond = xp.where(under, self.low - self.down * stretch, self.high + self.up * stretch)
        return xp.where(under | over, beyond, clip(between(u), self.low, self.high))


@dataclass(frozen=True, eq=False)
class Scale:
    """A scale as it is fitted and saved. All arrays are float32, and knots are centred values."""

    knots: Float[np.ndarray, " knots"]
    masses: Float[np.ndarray, " knots+1"]  # first and last the tails', which are zero at a bound
    reach: Float[np.ndarray, " 2"]
    views: Float[np.ndarray, " 3"]  # the fields of its `Views`
    # The rise of the log-slope over each piece; none if all are flat.
    tilts: Float[np.ndarray, " tilted"] = field(default_factory=lambda: np.zeros(0, np.float32))

    def __post_init__(self) -> None:
        """Equal scales must print alike, since an exported program knows its model by that text."""
        if not self.tilts.any():
            object.__setattr__(self, "tilts", self.tilts[:0])

    @property
    def arrays(self) -> Arrays:
        return {part.name: array for part in fields(self) if (array := getattr(self, part.name)).size}

    @staticmethod
    def of_box(box: UnitMap) -> "Scale":
        """A linear box as a scale of one piece."""
        masses = np.array([box.below, 1 - box.below - box.above, box.above])
        reach = box.tail_scale(or_one(masses))[::2]
        return Scale(*(np.array(part, np.float32) for part in (box[:2], masses, reach, _ANY_VIEWS)))

    @staticmethod
    def read(arrays: Arrays) -> "Scale":
        """From the arrays of a file. Raises a ValueError unless all that the scorer trusts is true."""
        count = len(arrays["knots"])
        shapes = {"knots": (count,), "masses": (count + 1,), "reach": (2,), "views": (3,)}
        check_shapes(arrays, shapes | ({"tilts": (count - 1,)} if "tilts" in arrays else {}))
        scale = Scale(**arrays)
        require((np.abs(scale.tilts) <= STEEPEST).all(), "a piece of a scale is too steep")
        check_sums(scale.masses, scale.masses.sum(dtype=np.float64), "masses")
        sizes = np.concatenate([scale.widths, scale.reach, scale.views[1:]])
        sound = 2 <= count <= MAX_KNOTS and ((sizes > 1e-37) & (sizes < 1e37)).all()
        require(sound and scale.views[2] < 0.5 and (scale.masses[1:-1] > 0).all(), "a scale does not rise")
        return scale

    @cached_property
    def _content(self) -> bytes:
        return b"".join(array.tobytes() for array in self.arrays.values())

    def __hash__(self) -> int:
        return hash(self._content)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Scale) and self._content == other._content

    @cached_property
    def widths(self) -> Float[np.ndarray, " pieces"]:
        return np.diff(self.knots.astype(np.float64))

    @cached_property
    def heights(self) -> Float[np.ndarray, " knots"]:
        """The place of each knot."""
        running = np.cumsum(self.masses, dtype=np.float64)
        return running[:-1] / running[-1]

    @cached_property
    def tails(self) -> Tails:
        ends = [0, -1]
        return Tails(*np.concatenate([self.knots[ends], self.masses[ends], self.reach], dtype=np.float64))

    @cached_property
    def unit(self) -> float:
        """A power of two under the tails' reach, by which no finite distance overflows."""
        return 2.0 ** np.floor(np.log2(min(*self.tails[4:], 1)))

    def pieces(self, precision: type = np.float64) -> tuple[Rise, Segment]:
        """Each piece and tail in both its forms. They meet at heights of this `precision`."""
        low, high, below, above, down, up = self.tails
        masses = self.masses.astype(np.float64)
        knots = np.concatenate([[low - down], self.knots, [high + up]])
        widths = np.concatenate([[down], self.widths, [up]])
        heights = np.concatenate([[0], self.heights, [1]]).astype(precision).astype(np.float64)
        # At the share `s` of a piece's width, its `r` is `1 / (1 + bend * s)`.
        bends = np.zeros(len(widths))
        bends[1 : 1 + self.tilts.size] = np.expm1(-self.tilts.astype(np.float64) / 4)
        leads = 1 / mean_slope(1 / (1 + bends))  # the slope at each start, over the mean slope
        slopes = np.diff(heights) * leads / widths
        segments = Segment(knots[:-1], heights[:-1], slopes.copy(), bends / widths, knots[1:])

        # As rises, the tails fall away from the outer knots.
        leads[[0, -1]] = TAIL_POWER
        bends[[0, -1]] = -1, 1
        slopes[[0, -1]] = TAIL_POWER * below / down, TAIL_POWER * above / up
        logs = np.log(np.maximum(masses, 1e-300) * leads / widths) + (TAIL_POWER + 1) * np.log(self.unit)
        logs[masses == 0] = -np.inf
        starts = np.maximum(np.arange(len(masses)), 1)
        rises = Rise(knots[starts], heights[starts], slopes * self.unit, logs, bends * self.unit / widths)
        return rises, segments

    _pieces = cached_property(pieces)

    def _rise_at(self, x: PerRow) -> Rise:
        """The piece or tail that holds each value."""
        rises, segments = self._pieces
        number = np.searchsorted(segments.end[:-2], x, "right") + (x > self.tails.high)
        return Rise(*(table[number] for table in rises))

    def forward(self, x: Float[Numbers, "*rows"]) -> Float[Numbers, "*rows"]:
        """The place of each centred value, or NaN if it is missing."""

        def places(x: np.ndarray) -> np.ndarray:
            x = np.clip(np.asarray(x, np.float64), -FARTHEST, FARTHEST)
            rise = self._rise_at(x)
            return rise.place_at(x, rise.pole(x, self.unit))

        return in_cache(places, x)

    def log_slope(self, x: Float[Numbers, "*rows"]) -> Float[Numbers, "*rows"]:
        """At each centred value. Beyond the knots it is as at the nearest, and for NaN as at the last."""
        x = np.fmax(np.fmin(x, self.tails.high, dtype=np.float64), self.tails.low)
        rise = self._rise_at(x)
        return rise.log_slope_at(rise.pole(x, self.unit))

    def inverse(self, u: Float[Numbers, "*rows"]) -> Float[Numbers, "*rows"]:
        """The centred value at each place, which is always finite."""

        def between(u: np.ndarray) -> np.ndarray:
            number = 1 + np.searchsorted(self.heights[1:-1], u, "right")
            segment = Segment(*(table[number] for table in self._pieces[1]))
            return np.minimum(segment.inverse(u), segment.end)

        return self.tails.inverse(np.asarray(u, np.float64), between)
