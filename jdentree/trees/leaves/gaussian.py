"""Gaussian leaves: diagonal, full, and a linear regression of the target on its parents.

A leaf is a chain of one-dimensional conditionals, each truncated to the box and renormalised, so it
integrates to one with no multivariate integral. Fits match the moments of the rows. Each pass measures
them in the frame that the pass before made white, which keeps narrow leaves accurate in float32.
"""

import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from jdentree.runtime.arrays import Numbers, clip, library, special
from jdentree.runtime.shapes import PerRow
from jdentree.trees.leaves.protocol import AllParams, LeafParams, Local, RowParams, RowParents, Scalar, Totals

Normal = tuple[PerRow, PerRow]  # a mean, and one over the standard deviation

_UNIFORM = math.sqrt(12)  # one over the standard deviation of the uniform density
_JITTER = 1e-5
_MARGIN = 2.0  # a predicted mean stays within this many deviations of the box, or its mass would underflow


def _imaginary_rows(rows: Scalar, prior: Scalar) -> Scalar:
    """Uniform rows are so wide that a fixed number of them would blur every narrow leaf."""
    return prior / (rows + 1)


def _erf(normal: Normal, t: PerRow) -> PerRow:
    return special(normal[0]).erf((t - normal[0]) * normal[1] / math.sqrt(2))


def _product(
    a: Float[Array, "axes inner"], b: Float[Array, " inner *columns"]
) -> Float[Array, " axes *columns"]:
    """A small matrix product in full float32 on every backend."""
    return sum((jnp.multiply.outer(a[:, k], b[k]) for k in range(len(b))), jnp.float32(0))


@dataclass(frozen=True)
class Gaussian:
    """Independent axes. The parameters are the means, then the inverse standard deviations."""

    name = "gaussian"
    models_parents = True

    def budget(self, axes: int, em_steps: int, em_rows: int | None) -> tuple[int, int | None]:
        return 3, None

    def start(self, axes: int) -> Float[np.ndarray, " params"]:
        return np.repeat(np.array([0.5, _UNIFORM], np.float32), axes)

    def statistics(self, params: LeafParams, x: Local) -> Totals:
        mean, sharpness = params.reshape(2, -1)
        z = (x - mean) * sharpness
        return jnp.concatenate([z, z * z])

    def update(self, params: LeafParams, totals: Totals, rows: Scalar, prior: Scalar) -> LeafParams:
        mean, sharpness = params.reshape(2, -1)
        extra, middle = _imaginary_rows(rows, prior), (0.5 - mean) * sharpness
        uniform = jnp.concatenate([middle, middle**2 + sharpness**2 / 12])
        first, second = ((totals + extra * uniform) / (rows + extra)).reshape(2, -1)
        variance = second * (1 + _JITTER) - first**2
        return jnp.concatenate([mean + first / sharpness, sharpness / jnp.sqrt(variance)])

    def valid(self, params: AllParams, axes: int) -> bool:
        return bool((params[:, axes:] > 0).all())

    def _normal(self, params: RowParams, axes: int, before: RowParents) -> Normal:
        """The distribution of the axis that follows those in `before`."""
        return params[len(before)], params[axes + len(before)]

    def condition(self, params: RowParams, parents: RowParents) -> tuple[PerRow, Normal]:
        axes, marginal = len(parents) + 1, np.float32(0)
        for axis in range(axes - 1 if self.models_parents else 0):
            marginal = marginal + self.log_density(self._normal(params, axes, parents[:axis]), parents[axis])
        return marginal, self._normal(params, axes, parents)

    def log_density(self, conditional: Normal, t: PerRow) -> PerRow:
        mean, sharpness = conditional
        inside = (_erf(conditional, 1.0) - _erf(conditional, 0.0)) * math.sqrt(math.pi / 2)
        return library(t).log(sharpness / inside) - ((t - mean) * sharpness) ** 2 / 2

    def cdf(self, conditional: Normal, t: PerRow) -> PerRow:
        start = _erf(conditional, 0.0)
        return (_erf(conditional, t) - start) / (_erf(conditional, 1.0) - start)


def _unpack(params: RowParams) -> tuple[Float[Numbers, "axes *#rows"], Float[Numbers, "axes axes *#rows"]]:
    """The mean, and the matrix that whitens."""
    axes = math.isqrt(len(params))
    return params[:axes], params[axes:].reshape(axes, axes, *params.shape[1:])


@dataclass(frozen=True)
class FullGaussian(Gaussian):
    """The parameters are the mean, then the rows of the lower-triangular matrix that whitens the leaf."""

    name = "gaussian_full"

    def start(self, axes: int) -> Float[np.ndarray, " params"]:
        whiten = _UNIFORM * np.eye(axes, dtype=np.float32)
        return np.concatenate([np.full(axes, 0.5, np.float32), whiten.ravel()])

    def statistics(self, params: LeafParams, x: Local) -> Totals:
        mean, whiten = _unpack(params)
        z = _product(whiten, x - mean)
        return jnp.concatenate([x - mean, jnp.outer(z, z).ravel()])

    def update(self, params: LeafParams, totals: Totals, rows: Scalar, prior: Scalar) -> LeafParams:
        mean, whiten = _unpack(params)
        extra, middle = _imaginary_rows(rows, prior), _product(whiten, 0.5 - mean)
        spread = jnp.outer(middle, middle) + _product(whiten, whiten.T) / 12
        shift, second = _unpack((totals + extra * jnp.append(0.5 - mean, spread)) / (rows + extra))
        first = _product(whiten, shift)
        covariance = second + _JITTER * jnp.diag(jnp.diag(second)) - jnp.outer(first, first)
        return jnp.append(mean + shift, solve_triangular(jnp.linalg.cholesky(covariance), whiten, lower=True))

    def valid(self, params: AllParams, axes: int) -> bool:
        return bool((params[:, axes :: axes + 1] > 0).all())

    def _normal(self, params: RowParams, axes: int, before: RowParents) -> Normal:
        (mean, whiten), axis = _unpack(params), len(before)
        sharpness = whiten[axis, axis]
        predicted = mean[axis] - sum(whiten[axis, k] * (before[k] - mean[k]) for k in range(axis)) / sharpness
        return clip(predicted, -_MARGIN / sharpness, 1 + _MARGIN / sharpness), sharpness


@dataclass(frozen=True)
class Regression(FullGaussian):
    """Least squares of the target on the continuous parents: a full Gaussian's last conditional alone."""

    name = "regression"
    models_parents = False
