"""A conditional's queries. Where its inputs are not all known, they mix its answers over what they might be.

An input is open if it is an unseen label, or is missing where training taught nothing about its blanks.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap
from jaxtyping import Bool, Float
from scipy.special import ndtri

from jdentree.factors.scorer import Scorer
from jdentree.inference.copula import Copula
from jdentree.inference.numerics import by_row, cholesky, even, log_sum
from jdentree.maps.views import probit
from jdentree.runtime.arrays import Numbers, Values, clip, fixed, library, matmul, special, take
from jdentree.runtime.blocks import Block, over_rows
from jdentree.runtime.draws import scrambled
from jdentree.runtime.implicit import bisect_floats, implicit
from jdentree.runtime.pytree import pytree
from jdentree.runtime.stacks import member
from jdentree.tables.column import Column, Discrete

Method = Literal["log_prob", "cdf", "quantile", "draw", "mean", "probs"]

Vector = Float[Numbers, " rows"]

_GUESSES = 32
_REACH, _GUESS_REACH = 1e-5, 1e-6  # how near to an end a known place, and a guessed one, may lie
_COSTS = {"mean": 16, "quantile": 2}  # in scores


@dataclass(frozen=True)
class Query:
    """A function of a block that has the parents, and then the target's values, or probabilities."""

    method: Method

    def __call__(self, scorer: Scorer, x: Block) -> Block:
        if self.method == "log_prob":
            return scorer.log_prob_by_column(x)
        sheet, group = scorer.sheet(x), member(scorer.groups[0], 0)
        ask = getattr(scorer.distribution(group, sheet), self.method)
        if self.method in ("mean", "probs"):
            return ask().reshape(-1, x.shape[1])
        return ask(group.cells(sheet) if self.method == "cdf" else x[-1])[None]


def _even_normals(count: int) -> Float[np.ndarray, "count guesses"]:
    """A Latin hypercube of standard normals, in the order of a Kronecker sequence."""
    u = even(np.zeros(count, np.float32), np.arange(count), _GUESSES, count)
    order = u.argsort(axis=1).argsort(axis=1)
    z = ndtri((order + 0.5) / _GUESSES)
    return (z / z.std()).astype(np.float32)


@pytree
class Guesser:
    """Guesses a conditional's open inputs from the others."""

    scorer: Scorer
    copula: Copula
    routed: Bool[Numbers, " parents"]  # whether the conditional has learned what its blank means
    unseen: Float[Numbers, " parents"]  # the code of such a label; NaN for numbers

    @staticmethod
    def of(scorer: Scorer, copula: Copula, parents: Sequence[Column]) -> "Guesser":
        unseen = [len(column.levels) if isinstance(column, Discrete) else np.nan for column in parents]
        routed = [column.missing_route for column in parents]
        return Guesser(scorer, copula, np.array(routed, bool), np.array(unseen, np.float32))

    def row_bytes(self, together: bool) -> int:
        return _GUESSES * self.scorer.row_bytes(together) + 16 * len(self.routed) ** 2

    @property
    def on_numpy(self) -> bool:
        return self.scorer.on_numpy

    def is_open(self, parents: Float[Numbers, "*rows parents"]) -> Bool[Numbers, "*rows parents"]:
        """Which inputs must be guessed."""
        return (library(parents).isnan(parents) & ~self.routed) | (parents >= self.unseen)

    def _place(self, j: int, x: Vector) -> Vector:
        """A label takes the middle of its share. Numbers come first, in the order of their scales."""
        if (edges := self.copula.edges[j]) is None:
            return self.scorer.scale(j).forward(x)[0]
        return take(edges[:-1] + edges[1:], x.astype(np.int32)) / 2

    def _value(self, j: int, u: Float[Numbers, "rows guesses"]) -> Float[Numbers, "rows guesses"]:
        """The inverse of `_place`."""
        if (edges := self.copula.edges[j]) is None:
            return self.scorer.scale(j).inverse(u)
        return (edges[1:-1, None, None] <= u).sum(axis=0).astype(np.float32)

    def guesses(
        self, parents: Float[Numbers, "parents rows"], noise: Float[Numbers, "rows parents guesses"]
    ) -> Float[Numbers, "parents guessed_rows"]:
        """Draws the open inputs from the copula, given the known ones.

        `noise` is standard normal. The first of a row's unknown cells takes the first of it, and so on.
        """
        xp, x, count = library(parents), parents.T, len(parents)
        mean, covariance, _ = fixed(self.copula)
        opened = self.is_open(x)
        unknown = opened | xp.isnan(x)
        places = xp.stack(list(map(self._place, range(count), xp.where(unknown, 0, x).T)), axis=1)
        z = xp.where(unknown, 0, probit(clip(places, _REACH, 1 - _REACH)) - mean)

        # Given the known scores, the others have their own block of the precision.
        precision = xp.linalg.inv(covariance)
        block = xp.where(unknown[:, :, None] & unknown[:, None], precision, np.eye(count, dtype=np.float32))
        _, root = cholesky(block)
        pull = matmul(root, xp.where(unknown, matmul(z, precision), 0)[..., None])
        noise = by_row(noise, unknown.cumsum(axis=1) - unknown)
        drawn = mean[:, None] + matmul(root.swapaxes(1, 2), noise - pull)

        u = clip(special(z).ndtr(drawn), _GUESS_REACH, 1 - _GUESS_REACH)
        guessed = xp.stack([self._value(j, u[:, j]) for j in range(count)])
        return xp.where(opened.T[..., None], guessed, parents[..., None]).reshape(count, -1)


Mixture = tuple[Scorer, Block]  # a conditional, and guesses of its parents


def _each(method: Method, mixture: Mixture, y: Vector) -> Float[Numbers, "outputs rows guesses"]:
    """The answer under each guess."""
    xp, (scorer, guesses) = library(y), mixture
    found = Query(method)(scorer, xp.concatenate([guesses, xp.repeat(y, _GUESSES)[None]]))
    return found.reshape(len(found), -1, _GUESSES)


def _cdf(mixture: Mixture, y: Vector) -> Vector:
    return _each("cdf", mixture, y)[0].mean(axis=1)


@implicit(_cdf)
def _quantile(mixture: Mixture, q: Vector) -> Vector:
    return bisect_floats(lambda y: _cdf(mixture, y) < q, q)


@dataclass(frozen=True)
class MixedQuery:
    """A `Query` for rows with open inputs."""

    method: Method

    def __call__(self, guesser: Guesser, x: Block) -> Block:
        xp, parents, y = library(x), x[:-1], x[-1]
        noise = _even_normals(len(parents))
        if self.method == "draw":  # one guess for each row, picked by a hash of its uniform
            noise = take(noise.T, (scrambled(y, 2) * _GUESSES).astype(np.int32))[..., None]
            return Query("draw")(guesser.scorer, xp.concatenate([guesser.guesses(parents, noise), x[-1:]]))
        mixture = guesser.scorer, guesser.guesses(parents, xp.broadcast_to(noise, (*y.shape, *noise.shape)))
        if self.method == "quantile":
            inside = (y > 0) & (y < 1)
            ends = Query("quantile")(guesser.scorer, x)
            return xp.where(inside, _quantile(mixture, xp.where(inside, y, 0.5)), ends)
        found = _each(self.method, mixture, y)
        if self.method != "log_prob":
            return found.mean(axis=2)
        is_finite = xp.isfinite(found[..., :1])  # which depends on `y` alone
        log_mean = log_sum(xp.where(is_finite, found, 0)) - float(np.log(_GUESSES))
        return xp.where(is_finite[..., 0], log_mean, found[..., 0])


@custom_vmap
def _any(mask: Bool[Array, "..."]) -> Bool[Array, ""]:
    """Under `vmap`, one answer for the whole batch, so that a condition on it does not run both sides."""
    return mask.any()


@_any.def_vmap
def _any_in_batch(size: int, batched: Sequence[bool], mask: Array) -> tuple[Array, bool]:
    return _any(mask), False


def answer(
    method: Method,
    scorer: Scorer,
    guesser: Guesser | None,
    rows: Float[Values, "*rows vectors"],
    known: Float[np.ndarray, "... parents"] | None,
) -> Float[Values, "*rows outputs"]:
    """A conditional's answer for each row, which is mixed over guesses wherever an input is open.

    Args:
        method: What to ask.
        scorer: That of the conditional alone.
        guesser: Without one, no input counts as open.
        rows: The centred parents, and then the target's value or a probability.
        known: The parents, if they are on the host. If none of them is open, no mixture is compiled.
    """
    cells = _COSTS.get(method, 1) * rows.size // rows.shape[-1] if isinstance(rows, np.ndarray) else 0
    found = over_rows(Query(method), scorer, rows, cells)
    if guesser is None or (known is not None and not guesser.is_open(known).any()):
        return found
    opened = guesser.is_open(rows[..., :-1]).any(axis=-1)
    if isinstance(found, np.ndarray):
        mixed_cells = int(cells * _GUESSES * opened.mean())
        found[opened] = over_rows(MixedQuery(method), guesser, rows[opened], mixed_cells)
        return found

    def mixed(found: Array) -> Array:
        mix = jax.checkpoint(partial(over_rows, MixedQuery(method)))
        return jnp.where(opened[..., None], mix(guesser, jnp.asarray(rows, np.float32)), found)

    return jax.lax.cond(_any(jnp.asarray(opened)), mixed, lambda found: found, found)
