"""Sampling given evidence: many completions of one row, whose known cells are the evidence."""

from collections.abc import Mapping
from types import ModuleType
from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdentree.inference.engine import Completions, Effort, Engine, fill_in, log_rest
from jdentree.inference.groups import Groups, mattering
from jdentree.inference.numerics import NEVER, Matrix, normalised, scan
from jdentree.inference.outline import Outline
from jdentree.inference.particles import Particles
from jdentree.inference.sweep import Sweep
from jdentree.runtime.arrays import Values, in_trace
from jdentree.runtime.draws import uniforms
from jdentree.runtime.forms import by_platform
from jdentree.runtime.messages import warn

_ROUND_DRAWS = 4096
_ROUNDS = 4
_CELLS_AT_ONCE = 2**18
_FEW = 100


def _draw(
    sweep: Sweep, known: np.ndarray, xp: ModuleType, keys: Array, count: int, draws: int
) -> tuple[Matrix, Matrix]:
    """Also gives how many equal draws they rest on, which is zero if the evidence is impossible."""
    row, width = xp.asarray(known), known.shape[1]
    particles, missing = Particles(sweep, row), np.isnan(known)
    slots = max(int(mattering(sweep, missing).sum()), 1)
    groups = jax.tree.map(xp.asarray, Groups.of(sweep, missing, slots, draws, False))
    outline = Outline.of(sweep, xp)
    effort = Effort.of(min(draws, _CELLS_AT_ONCE // slots), min(draws, _ROUND_DRAWS), _ROUNDS)
    shifts = xp.asarray(uniforms(keys[0], (effort.shifts - 1 + -(-draws // effort.draws), 1, width)))
    rough = Engine(particles.rough, groups, outline)
    proposal, engine = (
        rough.search(shifts[: effort.shifts - 1], effort.round_draws),
        Engine(particles, groups, outline),
    )
    _, parts = scan(
        lambda _, shift: (None, engine.complete(*proposal, shift, effort.draws)[1:]),
        None,
        shifts[effort.shifts - 1 :],
    )
    found = Completions(groups, *(xp.moveaxis(part, 0, 2).reshape(1, slots, -1) for part in parts))

    u = xp.asarray(uniforms(keys[1], (2, 1, width, count)))
    _, slot, values = fill_in(particles, found, normalised(found.log_weight), u)
    drawn = xp.where(missing.T, values[0][slot[0]], row.T).T
    return drawn, xp.where(found.log_probability + log_rest(particles, groups) > NEVER / 2, found.worth, 0)[0]


def sample_given(
    sweep: Sweep, evidence: Mapping[int, np.ndarray], key: Array, count: int, draws: int
) -> Annotated[Values, "count columns"]:
    """The evidence on a column is one value, or else what its `Turn` is allowed."""
    row = np.full((1, len(sweep.columns)), np.nan, np.float32)
    for j, own in evidence.items():
        row[0, j] = np.nan if own.ndim else own
    sweep = sweep.allowing({j: own for j, own in evidence.items() if own.ndim})
    keys = jax.random.split(key)
    if in_trace((sweep, key)):
        with jax.default_matmul_precision("highest"):
            drawn, worth = by_platform(lambda: _draw(sweep, row, jnp, keys, count, draws))
        return jnp.where(worth > 0, drawn, jnp.nan)
    drawn, worth = _draw(sweep, row, np, keys, count, draws)
    if not worth:
        raise ValueError("the model gives the evidence no probability, or less than float32 resolves")
    if worth < max(_FEW, count / 10):
        warn(
            f"the evidence is so unlikely that about {float(worth):.0f} of {draws:,} draws carry the weight, "
            "and samples will repeat them; raise `draws`"
        )
    return drawn
