"""A column's learned scale: a rising map onto [0, 1] that is close to the column's cdf.

Beyond the last knot on an open side, a tail has `mass * r**3` left at the distance `d`, where
`r = reach / (reach + d)`. Within a piece the slope is a fourth power of that form too, which is nearly an
exponential, so pieces and tails share their arithmetic. This is the host's form of it, and `packed_scale.py`
has the scored one.
"""

from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Annotated

import numpy as np

from jdentree.maps.box import LAST, TAIL_POWER
from jdentree.runtime.arrays import Arrays, Numbers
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
    def bends(self) -> Annotated[np.ndarray, "knots-1"]:
        """At the share `s` of a piece's width, its `r` is `1 / (1 + bend * s)`."""
        return (
            np.expm1(-self.tilts.astype(np.float64) / 4) if self.tilts.size else np.zeros(len(self.knots) - 1)
        )

    @cached_property
    def leads(self) -> Annotated[np.ndarray, "knots-1"]:
        """The slope at each piece's start, over its mean slope."""
        return 1 / mean_slope(1 / (1 + self.bends))

    def _within(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The piece that holds each value, or the nearest one; the share of it that is below; and `r`."""
        piece = np.searchsorted(self.knots[1:-1].astype(np.float64), x, "right")
        share = np.clip(x - self.knots[piece], 0, widths := self.widths[piece]) / widths
        return piece, share, 1 / (1 + self.bends[piece] * share)

    def forward(self, x: np.ndarray) -> np.ndarray:
        piece, share, r = self._within(x := np.asarray(x, np.float64))
        rises, (low, high) = np.diff(self.heights) * self.leads, self.knots[[0, -1]].astype(np.float64)
        u = np.asarray(
            np.minimum(self.heights[piece] + rises[piece] * share * mean_slope(r), self.heights[-1])
        )
        (below, above), (down, up), under, over = self.masses[[0, -1]], self.reach, x < low, x > high
        u[under] = below * (down / (down + (low - x[under]))) ** TAIL_POWER
        u[over] = 1 - above * (up / (up + (x[over] - high))) ** TAIL_POWER
        return u

    def log_slope(self, x: np.ndarray) -> np.ndarray:
        """Beyond the knots, as at the nearest."""
        piece, _, r = self._within(np.asarray(x, np.float64))
        return np.log(self.masses[1:-1] * self.leads / self.widths)[piece] + 4 * np.log(
            np.nan_to_num(r, nan=1)
        )

    def inverse(self, u: np.ndarray) -> np.ndarray:
        """Always finite."""
        below, above = (
            reach * (np.maximum(mass / np.maximum(left, (1 - LAST) / 2), 1) ** (1 / TAIL_POWER) - 1)
            for mass, reach, left in zip(self.masses[[0, -1]], self.reach, (u, 1 - u), strict=True)
        )
        piece = np.searchsorted(self.heights[1:-1], u, "right")
        rise = np.maximum(np.diff(self.heights), 1e-300)[piece]
        share = np.clip(u - self.heights[piece], 0, rise) / rise / self.leads[piece]
        share = share / mean_slope(np.cbrt(1 - 3 * self.bends[piece] * share))
        return self.knots[piece] + np.minimum(share, 1) * self.widths[piece] - below + above
