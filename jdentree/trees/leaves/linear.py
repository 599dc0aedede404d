"""Leaves whose axes are independent, each a mixture of a rising and a falling ramp."""

import math
from dataclasses import dataclass

import numpy as np

from jdentree.runtime.arrays import Numbers, clip, library
from jdentree.trees.leaves.simplex import to_logits


def ramp(rising: Numbers, t: Numbers) -> Numbers:
    """The density at `t` of the mixture that gives the rising ramp this weight."""
    return 2 * (rising * t + (1 - rising) * (1 - t))


@dataclass(frozen=True)
class Linear:
    """The parameters are the weight of each axis's rising ramp."""

    name = "linear"
    models_parents = True

    def budget(self, axes: int, em_steps: int, em_rows: int | None) -> tuple[int, int | None]:
        return em_steps, em_rows and em_rows * 2 * axes

    def start(self, axes: int) -> np.ndarray:
        return np.full(axes, 0.5, np.float32)

    def statistics(self, params: Numbers, x: Numbers) -> Numbers:
        """Entry by entry, as is `update`, so both take whole arrays of NumPy."""
        rising = params * x
        return rising / (rising + (1 - params) * (1 - x))

    def update(self, params: Numbers, totals: Numbers, rows: Numbers, prior: Numbers) -> Numbers:
        return (totals + prior / 2) / (rows + prior)

    def valid(self, params: np.ndarray, axes: int) -> bool:
        return bool(((params >= 0) & (params <= 1)).all())

    def unconstrain(self, params: Numbers) -> Numbers:
        return to_logits(params) - to_logits(1 - params)

    def constrain(self, free: Numbers) -> Numbers:
        return 1 / (1 + library(free).exp(-clip(free, -15.0, 15.0)))  # float32 keeps both ramps

    def condition(self, params: Numbers, parents: Numbers) -> tuple[Numbers, Numbers]:
        ramps = (ramp(params[axis], parents[axis]) for axis in range(len(parents)))
        return library(params).log(math.prod(ramps, start=np.float32(1))), params[-1]

    def log_density(self, conditional: Numbers, t: Numbers) -> Numbers:
        return library(t).log(ramp(conditional, t))

    def plain_density(self, conditional: Numbers, t: Numbers) -> Numbers:
        """Saves scoring a logarithm and its undoing."""
        return ramp(conditional, t)

    def cdf(self, conditional: Numbers, t: Numbers) -> Numbers:
        return t * (conditional * t + (1 - conditional) * (2 - t))

    def quantile(self, conditional: Numbers, q: Numbers, flat: Numbers) -> Numbers:
        falling = (1 - flat) * (1 - conditional) + flat / 2  # a uniform density is half of each ramp
        return q / (falling + clip(falling**2 + (1 - 2 * falling) * q, 0.0, 1.0) ** 0.5)


@dataclass(frozen=True)
class LinearByMoments(Linear):
    """Stands in for `Linear` while trees grow. One pass matches the rows' mean, where EM takes ten."""

    def budget(self, axes: int, em_steps: int, em_rows: int | None) -> tuple[int, int | None]:
        return 1, None

    def statistics(self, params: Numbers, x: Numbers) -> Numbers:
        return x - 0.5

    def update(self, params: Numbers, totals: Numbers, rows: Numbers, prior: Numbers) -> Numbers:
        """Newton's step from the uniform density, which goes no farther than EM could."""
        farthest = rows / (rows + prior) / 2
        return 0.5 + clip(totals / (rows / 3 + prior), -farthest, farthest)
