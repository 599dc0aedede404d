"""Leaves of constant density."""

from dataclasses import dataclass

import numpy as np
from jax import Array

from jdentree.runtime.arrays import Numbers, library


@dataclass(frozen=True)
class Uniform:
    name = "uniform"
    models_parents = True

    def budget(self, axes: int, em_steps: int, em_rows: int | None) -> tuple[int, int | None]:
        return 0, 0

    def start(self, axes: int) -> np.ndarray:
        return np.zeros(0, np.float32)

    def statistics(self, params: Array, x: Array) -> Array:
        return params

    def update(self, params: Array, totals: Array, rows: Array, prior: Array) -> Array:
        return params

    def valid(self, params: np.ndarray, axes: int) -> bool:
        return True

    def condition(self, params: Numbers, parents: Numbers) -> tuple[Numbers, Numbers]:
        return np.float32(0), params

    def log_density(self, conditional: Numbers, t: Numbers) -> Numbers:
        return library(t).zeros_like(t)

    def cdf(self, conditional: Numbers, t: Numbers) -> Numbers:
        return t

    def quantile(self, conditional: Numbers, q: Numbers, flat: Numbers) -> Numbers:
        return q
