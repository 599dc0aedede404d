"""Leaves whose axes are independent, each a mixture of a rising and a falling ramp."""

import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jdentree.runtime.arrays import Numbers, clip, library
from jdentree.runtime.shapes import PerRow
from jdentree.trees.leaves.protocol import AllParams, RowParams, RowParents
from jdentree.trees.leaves.simplex import to_logits

ByAxis = Float[Numbers, "axes *#rows"]  # of one point or leaf in JAX, or of many in NumPy


def ramp(rising: PerRow, t: PerRow) -> PerRow:
    """The density at `t` of the mixture that gives the rising ramp this weight."""
    return 2 * (rising * t + (1 - rising) * (1 - t))


@dataclass(frozen=True)
class Linear:
    """The parameters are the weight of each axis's rising ramp."""

    name = "linear"
    models_parents = True

    def budget(self, axes: int, em_steps: int, em_rows: int | None) -> tuple[int, int | None]:
        return em_steps, em_rows and em_rows * 2 * axes

    def start(self, axes: int) -> Float[np.ndarray, " params"]:
        return np.full(axes, 0.5, np.float32)

    def statistics(self, params: ByAxis, x: ByAxis) -> ByAxis:
        """Entry by entry, as is `update`, so both take whole arrays of NumPy."""
        rising = params * x
        return rising / (rising + (1 - params) * (1 - x))

    def update(self, params: ByAxis, totals: ByAxis, rows: PerRow, prior: PerRow) -> ByAxis:
        return (totals + prior / 2) / (rows + prior)

    def valid(self, params: AllParams, axes: int) -> bool:
        return bool(((params >= 0) & (params <= 1)).all())

    def unconstrain(self, params: AllParams) -> AllParams:
        return to_logits(params) - to_logits(1 - params)

    def constrain(self, free: AllParams) -> AllParams:
        return 1 / (1 + library(free).exp(-clip(free, -15.0, 15.0)))  # float32 keeps both ramps

    def condition(self, params: RowParams, parents: RowParents) -> tuple[PerRow, PerRow]:
        ramps = (ramp(params[axis], parents[axis]) for axis in range(len(parents)))
        return library(params).log(math.prod(ramps, start=np.float32(1))), params[-1]

    def log_density(self, conditional: PerRow, t: PerRow) -> PerRow:
        return library(t).log(ramp(conditional, t))

    def plain_density(self, conditional: PerRow, t: PerRow) -> PerRow:
        """Saves scoring a logarithm and its undoing."""
        return ramp(conditional, t)

    def cdf(self, conditional: PerRow, t: PerRow) -> PerRow:
        return t * (conditional * t + (1 - conditional) * (2 - t))

    def quantile(self, conditional: PerRow, q: PerRow, flat: PerRow) -> PerRow:
        falling = (1 - flat) * (1 - conditional) + flat / 2  # a uniform density is half of each ramp
        return q / (falling + clip(falling**2 + (1 - 2 * falling) * q, 0.0, 1.0) ** 0.5)


@dataclass(frozen=True)
class LinearByMoments(Linear):
    """Stands in for `Linear` while trees grow. One pass matches the rows' mean, where EM takes ten."""

    def budget(self, axes: int, em_steps: int, em_rows: int | None) -> tuple[int, int | None]:
        return 1, None

    def statistics(self, params: ByAxis, x: ByAxis) -> ByAxis:
        return x - 0.5

    def update(self, params: ByAxis, totals: ByAxis, rows: PerRow, prior: PerRow) -> ByAxis:
        """Newton's step from the uniform density, which goes no farther than EM could."""
        farthest = rows / (rows + prior) / 2
        return 0.5 + clip(totals / (rows / 3 + prior), -farthest, farthest)
