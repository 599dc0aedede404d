"""The cdf that takes a trend's standardised error onto the unit interval."""

from dataclasses import dataclass
from typing import Protocol

from jdentree.runtime.arrays import clip, library
from jdentree.runtime.forms import stored
from jdentree.runtime.logarithm import log_of_positive, power_of_positive
from jdentree.runtime.shapes import PerColumn, PerRow

_CUBIC = 16.0  # the error up to which the cube thins the tails; beyond it they are heavy again
_LARGEST_ERROR = 1e9  # so that the density's cube stays within float32


class Sigmoid(Protocol):
    """A family of symmetric distributions, in which one `weight` sets the tails. Files give its name."""

    @property
    def name(self) -> str: ...

    def forward(self, t: PerRow, weight: PerColumn, factor: PerRow = 1.0) -> tuple[PerRow, PerRow]:
        """The cdf at `t`, and the log of the density times `factor`."""

    def inverse(self, share: PerRow, weight: PerColumn) -> PerRow:
        """The quantile of a share strictly between zero and one."""


@dataclass(frozen=True)
class Algebraic:
    """`(1 + v / sqrt(1 + v**2)) / 2` of `v = t + weight * t**3`, which needs no logarithm or exponential.

    Near a weight of zero it is Student's t with two degrees of freedom, and at a sixth nearly logistic.
    """

    name = "algebraic"

    def forward(self, t: PerRow, weight: PerColumn, factor: PerRow = 1.0) -> tuple[PerRow, PerRow]:
        xp, t = library(t), clip(t, -_LARGEST_ERROR, _LARGEST_ERROR)
        near = t * t < _CUBIC**2
        bend = weight * xp.where(near, t * t, _CUBIC**2)
        v, slope = t * (1 + bend), xp.where(near, 1 + 3 * bend, 1 + bend)
        cosine = 1 / xp.sqrt(1 + v * v)
        return 0.5 + 0.5 * v * cosine, log_of_positive(0.5 * factor * slope * cosine * cosine * cosine)

    def inverse(self, share: PerRow, weight: PerColumn) -> PerRow:
        """By Cardano's formula, in a form that loses no digits near zero."""
        xp = library(share)
        v = stored((share - 0.5) / xp.sqrt(share * (1 - share)))
        y = 1.5 * xp.sqrt(3 * weight) * xp.abs(v)
        square = power_of_positive(y + xp.sqrt(1 + y * y), 2 / 3)
        return v / clip((square + 1 + 1 / square) / 3, 1.0, 1 + weight * _CUBIC**2)


ALGEBRAIC = Algebraic()
