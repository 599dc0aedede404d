"""Rows with missing cells: the probability of the rest, and what the cells might have been."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdentree.factors.packed_rules import PackedRules
from jdentree.factors.scorer import Scorer
from jdentree.inference.best_guess import best_guess
from jdentree.inference.engine import Completions, Effort, complete, even_draws, fill_in, log_evidence
from jdentree.inference.groups import Groups, mattering
from jdentree.inference.numerics import normalised
from jdentree.inference.outline import Outline
from jdentree.inference.particles import Cells, Particles
from jdentree.inference.proposal import COMPONENTS
from jdentree.inference.sweep import KERNELS, Sweep
from jdentree.runtime.arrays import Numbers, eager_rows, is_traced, library, on_host
from jdentree.runtime.blocks import as_block, in_blocks, over_rows
from jdentree.runtime.draws import uniforms
from jdentree.runtime.messages import warn
from jdentree.runtime.workers import in_threads
from jdentree.tables.column import Discrete

Answer = Callable[[Particles, Completions, Numbers], Numbers]  # the last has two uniforms for each cell
_CELLS_AT_ONCE = 2**22
_SHARED = 1 / 8  # of those; with fewer, a second thread only repeats the calls and waits for the interpreter
_ROUNDS, _RETRY_ROUNDS = 3, 7
_GUESS_ROUNDS = 2  # a median needs only the middle of a posterior
_DOUBTFUL = 1 / 24  # a row whose draws are worth less than this share of their number is tried harder
_POOR = 4  # equal draws; a row that is then worth fewer is warned of


def _uniforms(key: Array | None, rows: Numbers, count: int) -> Annotated[Numbers, "rows count columns"]:
    """Without a key all rows share theirs, so a row's result does not depend on its place."""
    xp, shape = library(rows), (len(rows), count, rows.shape[1])
    if key is None:
        return xp.broadcast_to(np.random.default_rng(0).random(shape[1:], np.float32)[None], shape)
    return xp.asarray(uniforms(key, shape))


def _traced(
    sweep: Sweep, rows: Array, key: Array | None, effort: Effort, limit: int, answer: Answer
) -> Array:
    width = rows.shape[1]

    def work(outline: Outline, block: Array) -> Array:
        rows, noise = block[:, :width], block[:, width:].reshape(len(block), -1, width).swapaxes(0, 1)
        particles = Particles(sweep, rows)
        groups = Groups.of(sweep, particles.missing, width, limit, answer is _log_probability)
        return answer(particles, complete(particles, groups, outline, noise[2:], effort), noise[:2])

    noise = _uniforms(key, rows, effort.shifts + 2).reshape(len(rows), (effort.shifts + 2) * width)
    most = max(_CELLS_AT_ONCE // (COMPONENTS * effort.draws * width), 1)
    return in_blocks(partial(work, Outline.of(sweep, jnp)), jnp.concatenate([rows, noise], axis=1), most)


def _on_table(
    sweep: Sweep, rows: np.ndarray, key: Array | None, effort: Effort, limit: int, answer: Answer,
    shape: tuple[int, ...],
) -> np.ndarray:  # fmt: skip
    """Like rows go together, so that each part has just the slots and the rounds that it needs."""
    harder = Effort.of(2 * effort.draws, 2 * effort.round_draws, _RETRY_ROUNDS)
    noise, counts = _uniforms(key, rows, harder.shifts + 2), mattering(sweep, np.isnan(rows)).sum(axis=1)
    size = max(_CELLS_AT_ONCE // (effort.draws * rows.shape[1]), 1)
    sweep = replace(sweep, cells=rows.size * effort.draws // KERNELS)

    def groups_of(part: np.ndarray) -> Groups:
        slots = max(int(counts[part].max()), 1)
        return Groups.of(sweep, np.isnan(rows[part]), slots, limit, answer is _log_probability)

    def parts_of(chosen: np.ndarray, size: int) -> list[np.ndarray]:
        count = min(len(chosen), max(-(-len(chosen) // size), 1 + (len(chosen) > _SHARED * size)))
        # Their bits break ties, since a matrix product rounds a row by its place.
        order = np.lexsort((rows[chosen].view(np.uint32).sum(axis=1), -counts[chosen]))
        return np.array_split(chosen[order], count) if count else []

    sampled = np.zeros(len(rows), bool)
    for part in parts_of(np.flatnonzero(counts), size):
        sampled[part] = groups_of(part).sampled.any(axis=1)
    outline = Outline.of(sweep, np) if sampled.any() else None

    def work(effort: Effort, part: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        particles, shifts = Particles(sweep, rows[part]), noise[part, : effort.shifts + 2].swapaxes(0, 1)
        found = complete(
            particles, groups_of(part), outline if sampled[part[0]] else None, shifts[2:], effort
        )
        return answer(particles, found, shifts[:2]), found.effective_draws

    result, effective = np.empty((len(rows), *shape), np.float32), np.zeros(len(rows))

    def run(effort: Effort, parts: list[np.ndarray]) -> None:
        for part, (found, draws) in zip(parts, in_threads(partial(work, effort), parts), strict=True):
            result[part], effective[part] = found, draws

    listed, easy = np.flatnonzero(~sampled & (counts > 0)), np.flatnonzero(counts == 0)
    run(effort, [part for some in (np.flatnonzero(sampled), listed, easy) for part in parts_of(some, size)])
    doubtful = effective < max(_DOUBTFUL * min(effort.draws, 512), _POOR)
    run(harder, parts_of(np.flatnonzero(doubtful), max(size // 2, 1)))
    if poor := int((effective < _POOR).sum()):
        warn(
            f"the estimates for {poor} of {len(rows)} rows rest on fewer than {_POOR} draws, since few "
            "values of their missing cells fit the rest; raise `draws`"
        )
    return result


def _answer(
    sweep: Sweep, rows: Numbers, key: Array | None, effort: Effort, limit: int, answer: Answer,
    shape: tuple[int, ...] = (),
) -> Numbers:  # fmt: skip
    """`answer` gives `shape` for each row. A group of labels with at most `limit` combinations is listed."""
    host = on_host(rows)
    rows = rows if host is None else as_block(host.T, 0, len(host)).T
    if host is not None and not is_traced((sweep.scorer, key)):
        return _on_table(sweep, rows, key, effort, limit, answer, shape)
    with jax.default_matmul_precision("highest"):
        return _traced(sweep, jnp.asarray(rows, jnp.float32), key, effort, limit, answer)


def _log_probability(particles: Particles, found: Completions, noise: Numbers) -> Numbers:
    return log_evidence(particles, found)


def _labels_to_list(sweep: Sweep, rows: Numbers) -> int:
    """The most labels of a column that fixes a number, and that one of the rows may lack.

    Only one of them gives the number, and draws would miss it, so all must be tried.
    """
    host, found = on_host(rows), 0
    for (group, _), parents in zip(sweep.positions, sweep.parents, strict=True):
        if isinstance(packed := sweep.scorer.groups[group].packed, PackedRules) and packed.lookup:
            lacking = (sweep.columns[j] for j in parents if host is None or np.isnan(host[:, j]).any())
            found = max([found, *(len(column.levels) for column in lacking if isinstance(column, Discrete))])
    return found


def log_marginal(sweep: Sweep, rows: Numbers, key: Array | None, draws: int) -> Annotated[Numbers, "rows"]:
    """Complete rows of a table are simply scored."""
    effort = Effort.of(most := max(draws, _labels_to_list(sweep, rows)), draws // 8, _ROUNDS)
    if (host := eager_rows(rows, (sweep.scorer, key))) is None:
        return _answer(sweep, rows, key, effort, most, _log_probability).astype(np.float32)
    scores, gappy = np.empty(len(host), np.float32), np.isnan(host).any(axis=1)
    scores[~gappy] = over_rows(Scorer.log_prob, sweep.scorer, host[~gappy])[:, 0]
    scores[gappy] = _answer(sweep, host[gappy], key, effort, most, _log_probability)
    return scores


def _filled(particles: Particles, found: Completions, cells: Cells) -> Cells:
    """Missing cells of a row that the model cannot give, such as one past a bound, stay missing."""
    xp = library(cells)
    possible = xp.isfinite(log_evidence(particles, found))
    return xp.where(particles.missing & possible[:, None], cells, particles.rows)


def _one_draw(particles: Particles, found: Completions, noise: Numbers) -> Cells:
    _, slot, values = fill_in(particles, found, normalised(found.log_weight), noise[..., None])
    return _filled(particles, found, library(slot).take_along_axis(values[..., 0], slot, axis=1))


def _best(particles: Particles, found: Completions, noise: Numbers) -> Cells:
    return _filled(particles, found, best_guess(particles, found, noise))


def impute(sweep: Sweep, rows: Numbers, key: Array | None, draws: int) -> Numbers:
    """A median or one draw needs fewer completions than a probability does."""
    rounds, answer = (_GUESS_ROUNDS, _best) if key is None else (_ROUNDS, _one_draw)
    effort = Effort.of(max(draws // 4, _labels_to_list(sweep, rows)), draws // 16, rounds)
    if (host := eager_rows(rows, (sweep.scorer, key))) is None:
        return _answer(sweep, rows, key, effort, effort.draws, answer, rows.shape[1:])
    result, gappy = host.copy(), np.isnan(host).any(axis=1)
    filled = _answer(sweep, host[gappy], key, effort, effort.draws, answer, host.shape[1:])
    result[gappy] = np.where(np.isnan(host[gappy]), filled, host[gappy])
    return result


def several_draws(
    sweep: Sweep, rows: np.ndarray, key: Array, draws: int, count: int
) -> Annotated[np.ndarray, "rows count columns"]:
    """`count` evenly spread posterior draws of each row, for about the cost of `impute`'s one."""

    def answer(particles: Particles, found: Completions, noise: Numbers) -> Numbers:
        _, slot, values = even_draws(particles, found, noise.swapaxes(0, 1), count)
        cells = np.take_along_axis(values, slot[..., None], axis=1)
        return _filled(particles, found, np.moveaxis(cells, 2, 0)).swapaxes(0, 1)

    effort = Effort.of(max(draws // 4, _labels_to_list(sweep, rows)), draws // 16, _ROUNDS)
    return _answer(sweep, rows, key, effort, effort.draws, answer, (count, rows.shape[1]))
