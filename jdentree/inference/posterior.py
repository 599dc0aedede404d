"""Sampling given evidence: many completions of one row, whose known cells are the evidence."""

from collections.abc import Mapping
from dataclasses import replace
from types import ModuleType
from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdentree.inference.engine import Completions, Effort, Engine, fill_in, log_evidence
from jdentree.inference.groups import Groups, mattering
from jdentree.inference.numerics import normalised
from jdentree.inference.outline import Outline
from jdentree.inference.particles import Particles
from jdentree.inference.sweep import KERNELS, Sweep
from jdentree.runtime.arrays import Numbers, Values, is_traced
from jdentree.runtime.draws import uniforms
from jdentree.runtime.forms import scan
from jdentree.runtime.messages import warn

_ROUND_DRAWS = 4096
_ROUNDS = 4
_CELLS_AT_ONCE = 2**18
_FEW = 100


def _draw(
    sweep: Sweep, known: np.ndarray, xp: ModuleType, key: Array, count: int, draws: int
) -> tuple[Numbers, Numbers]:
    """Also gives how many equal draws they rest on, which is zero if the evidence is impossible."""
    row, width = xp.asarray(known), known.shape[1]
    particles, missing = Particles(sweep, row), np.isnan(known)
    slots = max(int(mattering(sweep, missing).sum()), 1)
    groups = jax.tree.map(xp.asarray, Groups.of(sweep, missing, slots, draws, False))
    outline = Outline.of(sweep, xp)
    effort = Effort.of(min(draws, _CELLS_AT_ONCE // slots), min(draws, _ROUND_DRAWS), _ROUNDS)
    noise = xp.asarray(uniforms(key, (2 * count + effort.shifts - 1 + -(-draws // effort.draws), 1, width)))
    u, shifts = noise[: 2 * count].reshape(2, 1, width, count), noise[2 * count :]
    rough = Engine(particles.rough, groups, outline)
    early, late = xp.split(shifts, [effort.shifts - 1])
    proposal = rough.search(early, effort.round_draws)
    engine = Engine(particles, groups, outline)
    _, parts = scan(lambda _, shift: (None, engine.complete(*proposal, shift, effort.draws)[1:]), None, late)
    found = Completions(groups, *(xp.moveaxis(part, 0, 2).reshape(1, slots, -1) for part in parts))

    _, slot, values = fill_in(particles, found, normalised(found.log_weight), u)
    drawn = xp.where(missing.T, values[0][slot[0]], row.T).T
    return drawn, xp.where(xp.isfinite(log_evidence(particles, found)), found.effective_draws, 0)[0]


def sample_given(
    sweep: Sweep, evidence: Mapping[int, np.ndarray], key: Array, count: int, draws: int
) -> Annotated[Values, "count columns"]:
    """The evidence on a column is one value, or else what its `Node` is allowed."""
    row = np.full((1, len(sweep.columns)), np.nan, np.float32)
    for j, known in evidence.items():
        row[0, j] = np.nan if known.ndim else known
    allowed = {j: known for j, known in evidence.items() if known.ndim}
    sweep = replace(sweep, allowed=allowed, cells=(draws + count) * row.size // KERNELS)
    if is_traced((sweep.scorer, key)):
        with jax.default_matmul_precision("highest"):
            drawn, effective = _draw(sweep, row, jnp, key, count, draws)
        return jnp.where(effective > 0, drawn, jnp.nan)
    drawn, effective = _draw(sweep, row, np, key, count, draws)
    if not effective:
        raise ValueError("the model gives the evidence no probability, or less than float32 resolves")
    if effective < max(_FEW, count / 10):
        warn(
            f"the evidence is so unlikely that about {float(effective):.0f} of {draws:,} draws carry the "
            "weight, and samples will repeat them; raise `draws`"
        )
    return drawn
