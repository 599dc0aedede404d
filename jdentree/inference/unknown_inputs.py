"""A conditional whose inputs are not all known: the mixture of its answers over what they might be.

An input is open if it is an unseen label, or is missing where training taught nothing about its blanks.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap
from jax.scipy.linalg import cho_solve, solve_triangular
from jax.scipy.special import ndtr
from jax.tree_util import Partial
from scipy.special import ndtri

from jdentree.inference.copula import Copula
from jdentree.inference.numerics import Matrix, along, choose, even, library, log_sum
from jdentree.maps.views import probit
from jdentree.runtime.arrays import FARTHEST, Values, in_trace
from jdentree.runtime.blocks import Vectors, over_rows
from jdentree.runtime.draws import scrambled
from jdentree.runtime.pytree import Static, pytree
from jdentree.scoring.implicit import implicit
from jdentree.scoring.units import InUnits, at_place, measure, query
from jdentree.tables.column import Column, Discrete

_GUESSES = 32
_BLOCK_ROWS = 256


def open_cells(columns: Sequence[Column], parents: Annotated[Matrix, "... parents"]) -> Matrix:
    xp, axes = library(parents), parents.ndim - 1
    routed = along(np.array([column.missing_route for column in columns], bool), axes)
    unseen = along(
        np.array([len(c.levels) if isinstance(c, Discrete) else np.nan for c in columns], np.float32), axes
    )
    return (xp.isnan(parents) & ~routed) | (parents >= unseen)


def _even_normals(count: int) -> Annotated[np.ndarray, "count guesses"]:
    """A Latin hypercube."""
    order = (
        even(np.zeros(count, np.float32), np.arange(count), _GUESSES, count).argsort(axis=1).argsort(axis=1)
    )
    z = ndtri((order + 0.5) / _GUESSES)
    return (z / z.std()).astype(np.float32)


@pytree
class Spread:
    """It has the queries of `InUnits`."""

    columns: Static[tuple[Column, ...]]  # the parents
    inner: InUnits
    copula: Copula

    @property
    def row_bytes(self) -> int:
        return _GUESSES * (self.inner.scorer.row_bytes + 32 * len(self.columns)) + 16 * len(self.columns) ** 2

    def _place(self, j: int, x: Array) -> Array:
        column, edges = self.columns[j], self.copula.edges[j]
        if isinstance(column, Discrete):
            return jnp.asarray(edges[:-1] + edges[1:])[x.astype(jnp.int32)] / 2
        if self.inner.parents[j] is None:
            return column.unit.forward(x.clip(-1e30, 1e30))[0]
        return measure(self.inner.parents[j], x)[0].place

    def _value(self, j: int, u: Array) -> Array:
        column, ruler = self.columns[j], self.inner.parents[j]
        if isinstance(column, Discrete):
            return (self.copula.edges[j][1:-1, None] <= u[None]).sum(axis=0).astype(jnp.float32)
        return column.unit.inverse(u) if ruler is None else at_place(ruler, u).value

    def _guesses(self, parents: Vectors, noise: Annotated[Array, "rows parents guesses"]) -> Vectors:
        """Each parent's values [rows * guesses]. The first of a row's unknown cells takes the first noise."""
        x, (mean, covariance, _) = jnp.stack(parents, axis=1), jax.lax.stop_gradient(self.copula)
        opened = open_cells(self.columns, x)
        unknown, unit = opened | jnp.isnan(x), jnp.eye(len(parents), dtype=jnp.float32)
        places = jnp.stack(
            [self._place(j, jnp.where(unknown[:, j], 0, own)) for j, own in enumerate(parents)], axis=1
        )
        z = jnp.where(unknown, 0, probit(places.clip(1e-5, 1 - 1e-5)) - mean[None])
        precision = cho_solve((jnp.linalg.cholesky(covariance), True), unit)
        root = jnp.linalg.cholesky(
            jnp.where(unknown[:, :, None] & unknown[:, None], precision[None], unit[None])
        )
        pull = solve_triangular(
            root, jnp.where(unknown, jnp.matmul(z, precision, precision="highest"), 0)[..., None], lower=True
        )
        noise = jnp.take_along_axis(noise, (unknown.cumsum(axis=1) - unknown)[..., None], axis=1)
        u = ndtr(mean[None, :, None] + solve_triangular(root, noise - pull, trans=1, lower=True)).clip(
            1e-6, 1 - 1e-6
        )
        guesses = (self._value(j, u[:, j].ravel()).reshape(u[:, j].shape) for j in range(len(parents)))
        return tuple(
            jnp.where(opened[:, j, None], own, x[:, j, None]).ravel() for j, own in enumerate(guesses)
        )

    def _even(self, parents: Vectors) -> Vectors:
        noise = _even_normals(len(parents))
        return self._guesses(parents, jnp.broadcast_to(noise, (*parents[0].shape, *noise.shape)))

    def log_prob(self, y: Array, parents: Vectors) -> Array:
        return _log_prob((self.inner, self._even(parents)), y)

    def cdf(self, y: Array, parents: Vectors) -> Array:
        return _cdf((self.inner, self._even(parents)), y)

    def quantile(self, q: Array, parents: Vectors) -> Array:
        y = _quantile((self.inner, self._even(parents)), jnp.where((q > 0) & (q < 1), q, 0.5))
        return jnp.where((q > 0) & (q < 1), y, self.inner.quantile(q, parents))

    def draw(self, u: Array, parents: Vectors) -> Array:
        noise = jnp.asarray(_even_normals(len(parents)).T)[(scrambled(u, 2) * _GUESSES).astype(jnp.int32)]
        return self.inner.draw(u, self._guesses(parents, noise[..., None]))

    def mean(self, like: Array, parents: Vectors, width: int) -> Array:
        return _each(lambda like, own: self.inner.mean(like, own, width), like, self._even(parents)).mean(
            axis=1
        )

    def probs(self, like: Array, parents: Vectors) -> Array:
        return _each(self.inner.probs, like, self._even(parents)).mean(axis=1)


def _each(
    query: Callable[[Array, Vectors], Array], y: Array, guesses: Vectors
) -> Annotated[Array, "rows guesses ..."]:
    found = query(jnp.repeat(y, _GUESSES), guesses)
    return found.reshape(*y.shape, _GUESSES, *found.shape[1:])


def _log_prob(mixture: tuple[InUnits, Vectors], y: Array) -> Array:
    logs = _each(mixture[0].log_prob, y, mixture[1])
    sound = jnp.isfinite(logs[:, :1])  # which depends on `y` alone
    return jnp.where(sound[:, 0], log_sum(jnp.where(sound, logs, 0)) - float(np.log(_GUESSES)), logs[:, 0])


def _cdf(mixture: tuple[InUnits, Vectors], y: Array) -> Array:
    return _each(mixture[0].cdf, y, mixture[1]).mean(axis=1)


@implicit(_cdf, lambda mixture, y: jnp.exp(_log_prob(mixture, y)))
def _quantile(mixture: tuple[InUnits, Vectors], q: Array) -> Array:
    """Bisects the floats themselves, in the order of their bits, which suits any range of values."""

    def as_float(rank: Array) -> Array:
        bits = jnp.where(rank >> 31 > 0, rank ^ np.uint32(2**31), ~rank)
        return jnp.nan_to_num(jax.lax.bitcast_convert_type(bits, jnp.float32)).clip(-FARTHEST, FARTHEST)

    def halve(rank: Array, bit: Array) -> tuple[Array, None]:
        return jnp.where(_cdf(mixture, as_float(rank | bit)) < q, rank | bit, rank), None

    bits: Any = 2 ** np.arange(32, dtype=np.uint32)[::-1]
    return as_float(jax.lax.scan(halve, jnp.zeros_like(q, jnp.uint32), bits)[0] + 1)


@custom_vmap
def _any(mask: Array) -> Array:
    """Under `vmap`, one answer for the whole batch, so that a condition on it does not run both sides."""
    return mask.any()


@_any.def_vmap
def _any_in_batch(size: int, batched: Any, mask: Array) -> tuple[Array, bool]:
    return _any(mask), False


@cache
def _compiled(method: str, *constants: int) -> Callable[[Spread, Any], list[Array]]:
    return jax.jit(query(method, *constants))


def answer(spread: Spread, method: str, constants: tuple[int, ...], rows: Values, opened: Values) -> Values:
    """A query on rows [..., 1 + parents], of which those that are `opened` are spread."""
    plain, wide = (
        Partial(query(method, *constants), spread.inner),
        Partial(_compiled(method, *constants), spread),
    )
    if isinstance(rows, np.ndarray) and not in_trace(spread):
        found = np.array(over_rows(plain, rows))
        found[opened] = over_rows(wide, rows[opened], _BLOCK_ROWS)
        return found

    def mixed(found: Array) -> Array:
        return choose(
            jnp.asarray(opened), jax.checkpoint(over_rows)(wide, jnp.asarray(rows, jnp.float32)), found
        )

    return jax.lax.cond(_any(jnp.asarray(opened)), mixed, lambda found: found, over_rows(plain, rows))
