"""A column's learned scale: a piecewise linear map onto [0, 1] that is close to the column's cdf.

Beyond the last knot on an open side, a tail has `mass * r**3` left at the distance `d`, where
`r = reach / (reach + d)`. This is the host's form of it, and `packed_scale.py` has the scored one.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

import numpy as np

from jdentree.maps.box import LAST, TAIL_POWER
from jdentree.runtime.arrays import Arrays
from jdentree.runtime.validity import check_shapes, check_sums, require

MAX_KNOTS = 2**18
NARROWEST = 1e-33


def resolution(x: np.ndarray) -> np.ndarray:
    """The narrowest interval around each value that float32 holds well."""
    return np.maximum(np.abs(x) * 2.0**-21, NARROWEST)


@dataclass(frozen=True, eq=False)
class Scale:
    """All arrays are float32, and knots are centred values."""

    knots: Annotated[np.ndarray, "knots"]
    masses: Annotated[np.ndarray, "knots+1"]  # first and last the tails', which are zero at a bound
    reach: Annotated[np.ndarray, "2"]
    views: Annotated[np.ndarray, "3"]  # the fields of its `Views`

    @property
    def arrays(self) -> Arrays:
        return {"knots": self.knots, "masses": self.masses, "reach": self.reach, "views": self.views}

    @staticmethod
    def read(arrays: Arrays) -> "Scale":
        """Checks all that kernels trust."""
        count = len(arrays["knots"])
        check_shapes(arrays, {"knots": (count,), "masses": (count + 1,), "reach": (2,), "views": (3,)})
        scale = Scale(**arrays)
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

    @property
    def widths(self) -> Annotated[np.ndarray, "knots-1"]:
        return np.diff(self.knots.astype(np.float64))

    @cached_property
    def heights(self) -> Annotated[np.ndarray, "knots"]:
        """The place of each knot."""
        running = np.cumsum(self.masses, dtype=np.float64)
        return running[:-1] / running[-1]

    def forward(self, x: np.ndarray) -> np.ndarray:
        low, high = self.knots[[0, -1]].astype(np.float64)
        below, above = (
            mass * (reach / (reach + np.maximum(distance, 0))) ** TAIL_POWER
            for mass, reach, distance in zip(
                self.masses[[0, -1]], self.reach, (low - x, x - high), strict=True
            )
        )
        return np.where(x < low, below, np.where(x > high, 1 - above, np.interp(x, self.knots, self.heights)))

    def log_slope(self, x: np.ndarray) -> np.ndarray:
        """Of the piece that holds each value, or of the nearest one."""
        piece = np.searchsorted(self.knots[1:-1].astype(np.float64), x, "right")
        return np.log(self.masses[1:-1] / self.widths)[piece]

    def inverse(self, u: np.ndarray) -> np.ndarray:
        """Always finite."""
        below, above = (
            reach * (np.maximum(mass / np.maximum(left, (1 - LAST) / 2), 1) ** (1 / TAIL_POWER) - 1)
            for mass, reach, left in zip(self.masses[[0, -1]], self.reach, (u, 1 - u), strict=True)
        )
        return np.interp(u, self.heights, self.knots) - below + above
