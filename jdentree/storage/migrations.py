"""What only files of earlier formats have, and how it becomes part of today's models."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jdentree.factors.ensemble.warp import pad
from jdentree.maps.views import asinh
from jdentree.runtime.arrays import Arrays, Numbers, library, special


@dataclass(frozen=True)
class Logistic:
    """The `Sigmoid` of trends in formats 2 and 3, whose log odds are `asinh(weight * t) / weight`."""

    name = "logistic"

    def forward(
        self, t: Float[Numbers, "*rows"], weight: Numbers, factor: Numbers = 1.0
    ) -> tuple[Float[Numbers, "*rows"], Float[Numbers, "*rows"]]:
        xp, scaled = library(t), weight * t
        odds = asinh(scaled) * (1 / weight)
        share = special(t).expit(odds)
        near = xp.where(t < 0, 1 - share, share)
        return share, xp.log(near * near * factor / xp.sqrt(1 + scaled * scaled)) - xp.abs(odds)

    def inverse(self, share: Float[Numbers, "*rows"], weight: Numbers) -> Float[Numbers, "*rows"]:
        xp = library(share)
        return xp.sinh(weight * xp.log(share / (1 - share))) / weight


def current_arrays(arrays: Arrays, version: int) -> Arrays:
    """Today's arrays of a conditional, from those in a file of this version."""
    if version == 1 and "bag_parents" in arrays:
        return _first_ensemble(arrays)
    if version == 2 and "trend/link" in arrays:  # its location went as far as the view does
        return arrays | {"trend/reach": np.array([-3e38, 3e38], np.float32)}
    return arrays


def _first_ensemble(arrays: Arrays) -> Arrays:
    """Its warps had fewer knots, no feature came from a place, and a grid was called "tails"."""
    found = {name.replace("/tails", "/grids"): array for name, array in arrays.items()}
    for name in [name.removesuffix("knots") for name in arrays if name.endswith("/knots")]:
        warp = pad(arrays[f"{name}knots"], arrays[f"{name}heights"])
        found |= {name + field: np.asarray(array) for field, array in warp._asdict().items()}
    return found | {"shapes": np.pad(arrays["shapes"], ((0, 0), (0, 1)))}


def current_trend(trend: object) -> object:
    """A header's word for a tree's trend. Before format 4 it only said whether there was one."""
    return Logistic.name if trend is True else trend or None
