"""Leaves of constant density."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jdentree.runtime.arrays import library
from jdentree.runtime.shapes import PerRow
from jdentree.trees.leaves.protocol import AllParams, LeafParams, Local, RowParams, RowParents, Scalar, Totals


@dataclass(frozen=True)
class Uniform:
    name = "uniform"
    models_parents = True

    def budget(self, axes: int, em_steps: int, em_rows: int | None) -> tuple[int, int | None]:
        return 0, 0

    def start(self, axes: int) -> Float[np.ndarray, " params"]:
        return np.zeros(0, np.float32)

    def statistics(self, params: LeafParams, x: Local) -> Totals:
        return params

    def update(self, params: LeafParams, totals: Totals, rows: Scalar, prior: Scalar) -> LeafParams:
        return params

    def valid(self, params: AllParams, axes: int) -> bool:
        return True

    def condition(self, params: RowParams, parents: RowParents) -> tuple[PerRow, RowParams]:
        return np.float32(0), params

    def log_density(self, conditional: RowParams, t: PerRow) -> PerRow:
        return library(t).zeros_like(t)

    def cdf(self, conditional: RowParams, t: PerRow) -> PerRow:
        return t

    def quantile(self, conditional: RowParams, q: PerRow, flat: PerRow) -> PerRow:
        return q
