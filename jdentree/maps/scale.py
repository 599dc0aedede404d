"""A column's learned scale: a rising map onto [0, 1] that is close to the column's cdf.

Beyond the last knot on an open side, a tail has `mass * r**3` left at the distance `d`, where
`r = reach / (reach + d)`. Within a piece the slope is a fourth power of that form too, which is nearly an
exponential, so pieces and tails share their arithmetic. A fit finds a value's piece by bisection, in float64,
and the scorer finds it through the index in `packed_scale.py`.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Annotated, NamedTuple

import numpy as np

from jdentree.maps.box import LAST, TAIL_POWER
from jdentree.runtime.arrays import FARTHEST, Arrays, Numbers, clip, in_cache, library
from jdentree.runtime.forms import stored
from jdentree.runtime.logarithm import log_of_positive, power_of_positive
from jdentree.runtime.validity import check_shapes, check_sums, require

MAX_KNOTS = 2**18
NARROWEST = 1e-33
STEEPEST = 4.0  # tilt


def resolution(x: np.ndarray) -> np.ndarray:
    """The narrowest interval around each value that float32 holds well."""
    return np.maximum(np.abs(x) * 2.0**-21, NARROWEST)


def mean_slope(r: Numbers) -> Numbers:
    """From a piece's start to where its slope is `r**4` times that at its start, as a multiple of that."""
    return r * (1 + r * (1 + r)) * (1 / 3)


class Rise(NamedTuple):
    """A piece or a tail, from values to places.

    Its slope falls as `pole**-4`, where `pole = unit + bend * (x - knot)`. The integral of that gives the
    place: `height + slope * (x - knot) / pole * mean_slope(r) / r`, where `r = unit / pole`.
    """

    knot: Numbers  # where it starts; for the lower tail, where it ends
    height: Numbers
    slope: Numbers  # there, times `unit`
    log_slope: Numbers  # there, plus `4 * log(unit)`
    bend: Numbers

    def forward(self, x: Numbers, unit: Numbers) -> tuple[Numbers, Numbers]:
        """The place of `x`, and the log of the slope there."""
        pole = unit + self.bend * (x - self.knot)
        along = (x - self.knot) / pole
        r = 1 - self.bend * along
        # XLA's fused multiply-add rounds once. NumPy must too, for a recorded value may lie on a later knot.
        along = (along * ((1 + r * (1 + r)) * (1 / 3))).astype(np.float64 if library(x) is np else np.float32)
        place = clip((self.height + along * self.slope).astype(x.dtype), 0.0, 1.0)
        return place, self.log_slope - (TAIL_POWER + 1) * log_of_positive(pole)


class Segment(NamedTuple):
    """A piece, from places to values. As one of these, a tail is flat over its reach."""

    knot: Numbers  # where it starts
    height: Numbers
    slope: Numbers  # there
    bend: Numbers  # over its width
    end: Numbers

    def inverse(self, u: Numbers) -> Numbers:
        """The value at the place `u`."""
        along = (u - self.height) / library(u).where(self.slope > 0, self.slope, 1)
        r = power_of_positive(clip(1 - 3 * self.bend * along, 0.01, 100.0), 1 / 3)
        return stored(self.knot + along / mean_slope(r))

    def mean(self, start: Numbers, stop: Numbers, base: Numbers) -> Numbers:
        """Between two of its values. All three are counted from `base`."""
        first, last = (1 + self.bend * (x - (self.knot - base)) for x in (start, stop))
        r = first / last
        return start + (stop - start) * r * (1 + 2 * r) / (2 + 2 * r * (1 + r))


class Tails(NamedTuple):
    """What lies beyond the outer knots."""

    low: Numbers  # those knots
    high: Numbers
    below: Numbers  # the masses
    above: Numbers
    down: Numbers  # the reaches
    up: Numbers

    def inverse(self, u: Numbers, between: Callable[[Numbers], Numbers]) -> Numbers:
        """The value at each place: always finite, and within the bounds. The pieces give it `between`."""
        xp, u = library(u), stored(clip(u, (1 - LAST) / 2, LAST))
        under, over = u < self.below, 1 - u < self.above
        ratio = xp.where(under, self.below / u, xp.where(over, self.above / (1 - u), 1))
        stretch = power_of_positive(ratio, 1 / TAIL_POWER) - 1
        beyond = xp.where(under, self.low - self.down * stretch, self.high + self.up * stretch)
        return xp.where(under | over, beyond, clip(between(u), self.low, self.high))


@dataclass(frozen=True, eq=False)
class Scale:
    """All arrays are float32, and knots are centred values."""

    knots: Annotated[np.ndarray, "knots"]
    masses: Annotated[np.ndarray, "knots+1"]  # first and last the tails', which are zero at a bound
    reach: Annotated[np.ndarray, "2"]
    views: Annotated[np.ndarray, "3"]  # the fields of its `Views`
    # The rise of the log-slope over each piece; none if all are flat.
    tilts: Annotated[np.ndarray, "knots-1"] = field(default_factory=lambda: np.zeros(0, np.float32))

    def __post_init__(self) -> None:
        """Equal scales must print alike, since an exported program knows its model by that text."""
        if not self.tilts.any():
            object.__setattr__(self, "tilts", self.tilts[:0])

    @property
    def arrays(self) -> Arrays:
        return {own.name: array for own in fields(self) if (array := getattr(self, own.name)).size}

    @staticmethod
    def read(arrays: Arrays) -> "Scale":
        """Checks all that kernels trust."""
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
    def widths(self) -> Annotated[np.ndarray, "knots-1"]:
        return np.diff(self.knots.astype(np.float64))

    @cached_property
    def heights(self) -> Annotated[np.ndarray, "knots"]:
        """The place of each knot."""
        running = np.cumsum(self.masses, dtype=np.float64)
        return running[:-1] / running[-1]

    @cached_property
    def tails(self) -> Tails:
        return Tails(
            *np.concatenate([self.knots[[0, -1]], self.masses[[0, -1]], self.reach], dtype=np.float64)
        )

    @cached_property
    def unit(self) -> float:
        """A power of two under the tails' reach, by which no finite distance overflows."""
        return 2.0 ** np.floor(np.log2(min(*self.tails[4:], 1)))

    def pieces(self, precision: type = np.float64) -> tuple[Rise, Segment]:
        """Each piece and tail in both its forms. They meet at heights of this `precision`."""
        (low, high, below, above, down, up), masses = self.tails, self.masses.astype(np.float64)
        knots = np.concatenate([[low - down], self.knots, [high + up]])
        widths = np.concatenate([[down], self.widths, [up]])
        heights = np.concatenate([[0], self.heights, [1]]).astype(precision).astype(np.float64)
        # At the share `s` of a piece's width, its `r` is `1 / (1 + bend * s)`.
        bends = np.zeros(len(widths))
        bends[1 : 1 + self.tilts.size] = np.expm1(-self.tilts.astype(np.float64) / 4)
        leads = 1 / mean_slope(1 / (1 + bends))  # the slope at each start, over the mean slope
        slopes = np.diff(heights) * leads / widths
        segments = Segment(knots[:-1], heights[:-1], slopes.copy(), bends / widths, knots[1:])

        leads[[0, -1]], bends[[0, -1]] = TAIL_POWER, (-1, 1)
        slopes[[0, -1]] = TAIL_POWER * below / down, TAIL_POWER * above / up
        logs = np.log(np.maximum(masses, 1e-300) * leads / widths) + (TAIL_POWER + 1) * np.log(self.unit)
        logs[masses == 0] = -np.inf
        starts = np.maximum(np.arange(len(masses)), 1)
        return Rise(
            knots[starts], heights[starts], slopes * self.unit, logs, bends * self.unit / widths
        ), segments

    _pieces = cached_property(pieces)

    def _forward(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x = np.clip(np.asarray(x, np.float64), -FARTHEST, FARTHEST)
        number = np.searchsorted(self._pieces[1].end[:-2], x, "right") + (x > self.tails.high)
        return Rise(*(table[number] for table in self._pieces[0])).forward(x, self.unit)

    def forward(self, x: np.ndarray) -> np.ndarray:
        """The place of each centred value, or NaN if it is missing."""
        return in_cache(self._forward, x)[0]

    def log_slope(self, x: np.ndarray) -> np.ndarray:
        """Beyond the knots, and for a missing value, as at the nearest knot or the last."""
        return in_cache(self._forward, np.fmax(np.fmin(x, self.tails.high), self.tails.low))[1]

    def inverse(self, u: np.ndarray) -> np.ndarray:
        """The centred value at each place, which is always finite."""

        def between(u: np.ndarray) -> np.ndarray:
            number = 1 + np.searchsorted(self.heights[1:-1], u, "right")
            segment = Segment(*(table[number] for table in self._pieces[1]))
            return np.minimum(segment.inverse(u), segment.end)

        return self.tails.inverse(np.asarray(u, np.float64), between)
