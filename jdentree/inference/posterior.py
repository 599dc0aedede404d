"""Sampling given evidence, by adaptive importance sampling.

A row is a function of one uniform draw per column. Unlikely evidence confines those draws to a small part
of the cube, so a few rounds first learn a histogram for each to draw from.
"""

from dataclasses import replace
from functools import partial
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdentree.columns.unit import LAST
from jdentree.inference.particles import Sweep
from jdentree.runtime.arrays import Values, is_traced
from jdentree.runtime.draws import uniforms
from jdentree.runtime.graphs import ancestors
from jdentree.runtime.messages import warn

_LOWER_EDGES = np.concatenate([[0], 2.0 ** np.arange(-20, -5, 1.5), np.arange(1, 16) / 32])
_EDGES = np.concatenate([_LOWER_EDGES, [0.5], 1 - _LOWER_EDGES[::-1]]).astype(np.float32)
_WIDTHS = np.diff(_EDGES)
_ROUNDS = 4
_ROUND_DRAWS = 16_384
_PRIOR_DRAWS = 30  # how many effective draws it takes to move a histogram halfway
_FEW = 100

Histograms = Annotated[Array, "columns bins"]


@partial(jax.jit, static_argnums=2)
def _propose(key: Array, histograms: Histograms, draws: int) -> tuple[Array, Array, Array]:
    """Uniforms [draws, columns], their bins, and the log of the uniform density over the proposal's."""

    def column(key: Array, masses: Array) -> tuple[Array, Array, Array]:
        pick, within = uniforms(key, (2, draws))
        index = jnp.searchsorted(jnp.cumsum(masses)[:-1], pick)
        low, width = jnp.asarray(_EDGES)[index], jnp.asarray(_WIDTHS)[index]
        return jnp.minimum(low + within * width, LAST), index, jnp.log(width / masses[index])

    u, index, log_ratio = jax.vmap(column, out_axes=1)(jax.random.split(key, len(histograms)), histograms)
    return u, index, log_ratio.sum(axis=1)


def _normalise(log_weight: Array) -> tuple[Array, Array]:
    """Weights that sum to one, and the number of equal draws that they are worth; zeros if all are."""
    weight = jnp.nan_to_num(jax.nn.softmax(log_weight))
    return weight, jnp.where(weight.any(), 1 / jnp.square(weight).sum(), 0)


@jax.jit
def _adapt(broad: Histograms, free: Array, index: Array, log_weight: Array) -> tuple[Histograms, Array]:
    weight, worth = _normalise(log_weight)
    seen = jax.vmap(lambda bins: jnp.zeros(len(_WIDTHS), jnp.float32).at[bins].add(weight), 1)(index)
    trust = worth / (worth + _PRIOR_DRAWS) * (1 - 0.1 / jnp.maximum(free.sum(), 1))
    return jnp.where(free[:, None], trust * seen + (1 - trust) * broad, broad), worth


@partial(jax.jit, static_argnums=4)
def _resample(key: Array, u: Array, free: Array, log_weight: Array, count: int) -> tuple[Array, Array]:
    """Columns that the evidence says nothing about are drawn afresh, so that repeated draws differ."""
    weight, worth = _normalise(log_weight)
    keys = jax.random.split(key)
    chosen = u[jax.random.choice(keys[0], len(u), (count,), p=weight)]
    return jnp.where(free[None], chosen, uniforms(keys[1], chosen.shape)), worth


def sample_given(sweep: Sweep, key: Array, count: int, draws: int) -> Annotated[Values, "count columns"]:
    """`sweep` has the evidence, and the mode "draw" at every other column."""
    modes = np.array(sweep.modes)
    relevant = ancestors(sweep.graph)[modes != "draw"].any(axis=0)
    weigh = replace(sweep, modes=tuple(np.where(relevant, modes, "skip").tolist()))
    free = relevant & (modes != "equal")
    tails = free[:, None] * min(0.3, 1 / max(free.sum(), 1))  # the first round looks into the tails too
    broad = ((1 - tails) * _WIDTHS + tails / len(_WIDTHS)).astype(np.float32)
    *rounds, last, choice = jax.random.split(key, _ROUNDS + 2)
    histograms: Any = broad
    best, most = np.tile(_WIDTHS, (len(modes), 1)), 0.0
    for round_key in rounds:
        u, index, log_ratio = _propose(round_key, histograms, _ROUND_DRAWS)
        adapted, worth = _adapt(broad, free, index, log_ratio + weigh.run(u)[1])
        best, most, histograms = jnp.where(worth > most, histograms, best), jnp.maximum(worth, most), adapted  # type: ignore[assignment]
    u, _, log_ratio = _propose(last, best, draws)
    u, worth = _resample(choice, u, free, log_ratio + weigh.run(u)[1], count)
    if is_traced(worth):
        return jnp.where(worth > 0, sweep.run(u)[0], jnp.nan)
    if not worth:
        raise ValueError("the model gives the evidence no probability, or less than float32 resolves")
    if worth < max(_FEW, count / 10):
        warn(
            f"the evidence is so unlikely that about {float(worth):.0f} of {draws:,} draws carry the weight, "
            "and samples will repeat them; raise `draws`"
        )
    return sweep.run(u)[0]
