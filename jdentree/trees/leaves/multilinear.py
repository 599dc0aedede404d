"""Leaves that interpolate between densities at the corners of their box."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jdentree.runtime.arrays import library
from jdentree.runtime.shapes import PerRow
from jdentree.trees.leaves.linear import Linear
from jdentree.trees.leaves.protocol import AllParams, LeafParams, Local, RowParams, RowParents, Scalar, Totals
from jdentree.trees.leaves.simplex import to_logits, to_shares

MAX_AXES = 8


@dataclass(frozen=True)
class Multilinear(Linear):
    """The parameters are the corners' weights; the first axis is the highest bit of a corner's index.

    Given the other axes the last one is linear, so its density and cdf are those of `Linear`.
    """

    name = "multilinear"

    def budget(self, axes: int, em_steps: int, em_rows: int | None) -> tuple[int, int | None]:
        return em_steps, em_rows and em_rows * 2**axes

    def start(self, axes: int) -> Float[np.ndarray, " params"]:
        if axes > MAX_AXES:
            raise ValueError(
                f"a multilinear leaf has at most {MAX_AXES} continuous axes, not {axes}; "
                "use fewer parents or leaf='linear'"
            )
        return np.full(2**axes, 0.5**axes, np.float32)

    def statistics(self, params: LeafParams, x: Local) -> Totals:
        share = params
        for axis, corners in enumerate(np.indices((2,) * len(x), bool)):
            share = share * jnp.where(corners.ravel(), x[axis], 1 - x[axis])
        falling, rising = _interpolate(params, x[:-1])
        return share * (1 / (falling * (1 - x[-1]) + rising * x[-1]))

    def update(self, params: LeafParams, totals: Totals, rows: Scalar, prior: Scalar) -> LeafParams:
        return (totals + prior / len(params)) / (rows + prior)

    def valid(self, params: AllParams, axes: int) -> bool:
        return bool((params >= 0).all()) and np.allclose(params.sum(axis=1), 1, atol=1e-3)

    def unconstrain(self, params: AllParams) -> AllParams:
        return to_logits(params)

    def constrain(self, free: AllParams) -> AllParams:
        return to_shares(free, least=-15)  # float32 keeps both ramps

    def condition(self, params: RowParams, parents: RowParents) -> tuple[PerRow, PerRow]:
        falling, rising = _interpolate(params, parents)
        return library(params).log((falling + rising) * 2 ** len(parents)), rising / (falling + rising)


def _interpolate(params: RowParams, leading: RowParents) -> list[PerRow]:
    """Interpolates the corners over their leading axes. Unrolled, since XLA is slow at short sums."""
    corners = [params[i] for i in range(len(params))]
    for axis in range(len(leading)):
        t, half = leading[axis], len(corners) // 2
        rest = 1 - t
        corners = [low * rest + high * t for low, high in zip(corners[:half], corners[half:], strict=True)]
    return corners
