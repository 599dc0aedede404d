"""The two kernels that every leaf family shares: fitting many leaves, and evaluating many points.

Rows come in chunks of `CHUNK`, each belonging to one leaf. A leaf takes as many chunks as it needs, so a
single compiled shape serves leaves of every size with little padding.
"""

from functools import cache, partial
from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdentree.runtime.arrays import Numbers, take
from jdentree.trees.leaves.protocol import ArrayFamily, LeafFamily

CHUNK = 8


@cache
def start_params(family: LeafFamily, axes: int) -> np.ndarray:
    if not axes:
        return np.zeros(0, np.float32)
    with jax.ensure_compile_time_eval():  # a user's family is written in JAX
        return np.asarray(family.start(axes), np.float32)


def local(code: Numbers, centre: Numbers) -> Numbers:
    """A coordinate within its box, clamped. The lowest set bit of a box's centre is half its width."""
    offset, half = (code - centre).astype(np.float32), (centre & -centre).astype(np.float32)
    return (0.5 + (offset + 0.5) / (2 * half)).clip(0.0, 1.0)


def log_terms(family: ArrayFamily, params: Numbers, x: Numbers) -> tuple[Numbers, Numbers]:
    """The log marginal density of all axes but the last, and the log-density of the last given those."""
    marginal, conditional = family.condition(params, x[:-1])
    return marginal, family.log_density(conditional, x[-1])


@partial(jax.jit, static_argnums=0)
def fit_chunks(
    family: LeafFamily,
    codes: Annotated[Array, "cells"],
    chunks: Annotated[Array, "chunks CHUNK+2+2*axes"],
    rows: Annotated[Array, "chunks"],
    passes: Array,
    prior: Array,
    weights: Annotated[Array, "chunks CHUNK"] | None = None,
) -> Annotated[Array, "chunks params"]:
    """The parameters of leaves 0, 1, ..., which have `rows` rows each, or `weights` that add up to that.

    A chunk holds its row numbers, how many of them are real, its leaf, where each axis starts in `codes`,
    and the centre of the leaf's box. Chunks lie on the last axis of the arithmetic, where it vectorises.
    """
    row, (count, leaf), box = chunks.T[:CHUNK], chunks.T[CHUNK : CHUNK + 2], chunks.T[CHUNK + 2 :]
    track, centre = box.reshape(2, 1, -1, len(chunks))
    x = local(take(codes, track + row[:, None]), centre)
    statistics = jax.vmap(jax.vmap(family.statistics, -1, -1), (None, 0))

    def one_pass(_: Array, params: Array) -> Array:
        each = statistics(take(params, leaf).T, x)
        if weights is not None:
            each *= weights.T[:, None]
        by_chunk = sum((jnp.where((i < count)[None], each[i], 0) for i in range(CHUNK)), jnp.float32(0))
        totals = jax.ops.segment_sum(by_chunk.T, leaf, len(chunks), mode="promise_in_bounds")
        updated = jax.vmap(family.update, (0, 0, 0, None))(params, totals, rows, prior).astype(jnp.float32)
        return jnp.where(rows[:, None] > 0, updated, params)

    start = jnp.asarray(family.start(x.shape[1]), jnp.float32)
    return jax.lax.fori_loop(0, passes, one_pass, jnp.broadcast_to(start, (len(chunks), len(start))))


@partial(jax.jit, static_argnums=0)
def evaluate_points(
    family: LeafFamily,
    codes: Annotated[Array, "cells"],
    row: Annotated[Array, "points"],
    box: Annotated[Array, "points 2*axes"],
    params: Annotated[Array, "points params"],
) -> tuple[Array, Array]:
    """The `log_terms` of each point in its leaf."""

    def one(row: Array, box: Array, params: Array) -> tuple[Array, Array]:
        track, centre = box.reshape(2, -1)
        return log_terms(family, params, local(take(codes, track + row), centre))

    return jax.vmap(one)(row, box, params)
