"""Samples and probabilities given evidence: many completions of one row, which holds that evidence."""

from dataclasses import replace
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jdentree.inference.completions import Completions
from jdentree.inference.engine import Effort, Sampler, adapt
from jdentree.inference.evidence import Conditions
from jdentree.inference.groups import Groups, relevant_cells
from jdentree.inference.linear_gaussian import LinearGaussian
from jdentree.inference.particles import Particles
from jdentree.inference.sweep import KERNELS, Sweep
from jdentree.runtime.arrays import Numbers, Values, is_traced
from jdentree.runtime.draws import uniforms
from jdentree.runtime.loops import scan
from jdentree.runtime.messages import warn

_ROUND_DRAWS = 4096
_ROUNDS = 4
_CELLS_AT_ONCE = 2**18
_DRAWS_A_SAMPLE, _LEAST_DRAWS = 4, 2**16  # unless the caller says how many
_FEW, _FEW_A_SAMPLE = 100, 0.1  # effective draws; fewer are warned of
_REPEATS = 16  # independent estimates, whose spread gives their error
_GLANCE_ROWS, _GLANCE_DRAWS = 32, 1024

IMPOSSIBLE = "the model gives the evidence no probability, or less than float32 resolves"
FIXED_KEY = np.zeros(2, np.uint32)


def _complete(
    sweep: Sweep, given: Conditions, xp: ModuleType, key: Values, count: int, draws: int, repeats: int = 1
) -> tuple[Completions, Float[Numbers, "1 2 columns count"]]:
    """About `draws` completions of the evidence, and uniforms for `count` samples.

    All that it has worked out has a further first axis of at least `repeats` independent parts.
    """
    width = len(sweep.columns)
    sweep = replace(given.applied_to(sweep), cells=(draws + count) * width // KERNELS)
    row = given.row(width)
    slots = max(int(relevant_cells(sweep, np.isnan(row)).sum()), 1)
    effort = Effort.of(min(draws // repeats, _CELLS_AT_ONCE // slots), min(draws, _ROUND_DRAWS), _ROUNDS)
    groups = jax.tree.map(xp.asarray, Groups.of(sweep, np.isnan(row), slots, effort.draws, False))

    parts = max(-(-draws // effort.draws), repeats)
    noise = xp.asarray(uniforms(key, (2 * count + effort.all_rounds + parts, 1, width)))
    u, of_rounds, of_parts = xp.split(noise, [2 * count, 2 * count + effort.all_rounds])

    particles, guess = Particles.of(sweep, xp.asarray(row)), LinearGaussian.of(sweep, xp)
    adapted = adapt(particles, groups, guess, of_rounds, effort.round_draws)
    sampler = Sampler(particles, groups, guess.edges)
    _, weighted = scan(
        lambda _, shift: (None, sampler.complete(*adapted, shift, effort.draws)[2:]), None, of_parts
    )
    return Completions(particles, groups, *weighted), u.reshape(1, 2, width, count)


def _draw(
    sweep: Sweep, given: Conditions, xp: ModuleType, key: Values, count: int, draws: int
) -> tuple[Float[Numbers, "count columns"], Float[Numbers, ""]]:
    """Samples, and how many equal draws they rest on, which is zero if the evidence is impossible."""
    (particles, groups, settled, *parts), u = _complete(sweep, given, xp, key, count, draws)
    joined = (xp.moveaxis(own, 0, 2).reshape(*groups.used.shape, -1) for own in parts)
    found = Completions(particles, groups, settled[0], *joined)
    drawn = xp.where(particles.missing, found.resampled(u).cells[0].T, particles.rows)
    return drawn, xp.where(xp.isfinite(found.log_marginal), found.effective_draws, 0)[0]


def sample_given(
    sweep: Sweep, given: Conditions, key: Array, count: int, draws: int | None
) -> Float[Values, "count columns"]:
    """Centred rows that meet the conditions, resampled from `draws` weighted ones.

    Impossible evidence is an error, or in a trace gives NaN.
    """
    draws = draws or (max(_DRAWS_A_SAMPLE * count, _LEAST_DRAWS) if given.seen else 1)
    if is_traced((sweep.scorer, key)):
        with jax.default_matmul_precision("highest"):
            drawn, effective = _draw(sweep, given, jnp, key, count, draws)
        return jnp.where(effective > 0, drawn, jnp.nan)
    drawn, effective = _draw(sweep, given, np, key, count, draws)
    if not effective:
        raise ValueError(IMPOSSIBLE)
    if effective < max(_FEW, _FEW_A_SAMPLE * count):
        warn(
            f"the evidence is so unlikely that about {float(effective):.0f} of {draws:,} draws carry the "
            "weight, and samples will repeat them; raise `draws`"
        )
    return drawn


def few_rows_given(sweep: Sweep, given: Conditions) -> Float[np.ndarray, "rows columns"] | None:
    """A quick and rough sample; None if the evidence seems impossible."""
    drawn, effective = _draw(sweep, given, np, FIXED_KEY, _GLANCE_ROWS, _GLANCE_DRAWS)
    return drawn if effective else None


def log_estimates(sweep: Sweep, given: Conditions, key: Values, draws: int) -> Float[np.ndarray, " repeats"]:
    """Logs of independent, unbiased estimates of the probability of what is known."""
    (particles, groups, *parts), _ = _complete(sweep, given, np, key, 0, max(draws, _REPEATS), _REPEATS)
    logs = np.array(
        [Completions(particles, groups, *part).log_marginal[0] for part in zip(*parts, strict=True)], float
    )
    return np.array(
        [np.logaddexp.reduce(some) - np.log(len(some)) for some in np.array_split(logs, _REPEATS)]
    )
