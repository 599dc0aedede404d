"""Rows with missing cells: the probability of the rest, and what the cells might have been."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jdentree.factors.packed_rules import PackedRules
from jdentree.factors.scorer import Scorer
from jdentree.inference.best_guess import best_guess
from jdentree.inference.completions import Completions, Noise
from jdentree.inference.engine import Effort, complete
from jdentree.inference.groups import Groups, relevant_cells
from jdentree.inference.linear_gaussian import LinearGaussian
from jdentree.inference.particles import Particles
from jdentree.inference.proposal import COMPONENTS
from jdentree.inference.shapes import CellMask, Cells
from jdentree.inference.sweep import KERNELS, Sweep
from jdentree.runtime.arrays import Numbers, eager_rows, library, on_host
from jdentree.runtime.blocks import as_block, in_blocks, over_rows
from jdentree.runtime.draws import uniforms
from jdentree.runtime.forms import form
from jdentree.runtime.messages import warn
from jdentree.runtime.workers import in_threads

Answers = Float[Numbers, "rows *shape"]
Part = Int[np.ndarray, " part"]  # the numbers of some rows

_CELLS_AT_ONCE = 2**22
_SHARED = 1 / 8  # of those; with fewer, a second thread only repeats the calls and waits for the interpreter
_ROUNDS, _RETRY_ROUNDS = 3, 7
_GUESS_ROUNDS = 2  # a median needs only the middle of a posterior
_ROUND_SHARE = 8  # a round takes one in so many of the `draws` of `log_marginal`
_FILL_SHARE, _FILL_ROUND_SHARE = 4, 16  # a median or one draw needs fewer than a probability does
_DOUBTFUL = 1 / 24  # a row whose draws are worth less than this share of their number is tried harder
_AMPLE = 512  # draws; more do not raise that bar
_POOR = 4  # equal draws; a row that is then worth fewer is warned of


class _Question(NamedTuple):
    """What is asked of each row's completions."""

    answer: Callable[[Completions, Noise], Answers]
    effort: Effort
    shape: tuple[int, ...] = ()  # of one row's answer
    unseen: bool = False  # whether unseen labels are enumerated too

    def groups(self, sweep: Sweep, missing: CellMask, slots: int) -> Groups:
        return Groups.of(sweep, missing, slots, self.effort.draws, self.unseen)


def _uniforms(key: Array | None, rows: Cells, effort: Effort) -> Float[Numbers, "rows uniforms columns"]:
    """The `Noise`, and then the shifts for `complete`.

    Without a key all rows share theirs, so a row's result does not depend on its place.
    """
    xp, shape = library(rows), (len(rows), effort.all_rounds + 3, rows.shape[1])
    if key is None:
        return xp.broadcast_to(np.random.default_rng(0).random(shape[1:], np.float32)[None], shape)
    return xp.asarray(uniforms(key, shape))


def _traced(sweep: Sweep, rows: Cells, key: Array | None, question: _Question) -> Answers:
    """Every row takes a slot for each column, and all rounds."""
    width, effort = rows.shape[1], question.effort
    with form(cpu=False):  # for so small a job, an accelerator's form runs as fast and compiles sooner
        guess = LinearGaussian.of(sweep, jnp)

    def work(block: Float[Array, "rows vectors"]) -> Answers:
        particles = Particles.of(sweep, block[:, :width])
        noise = block[:, width:].reshape(len(block), -1, width)
        groups = question.groups(sweep, particles.missing, width)
        found = complete(particles, groups, guess, noise[:, 2:].swapaxes(0, 1), effort)
        return question.answer(found, noise[:, :2])

    noise = jax.lax.collapse(_uniforms(key, rows, effort), 1)
    most = max(_CELLS_AT_ONCE // (COMPONENTS * effort.draws * width), 1)
    return in_blocks(work, jnp.concatenate([rows, noise], axis=1), most)


def _on_table(sweep: Sweep, rows: Cells, key: Array | None, question: _Question) -> Answers:
    """Like rows go together, so that each part has just the slots and the rounds that it needs."""
    effort, missing = question.effort, np.isnan(rows)
    harder = Effort(2 * effort.draws, 2 * effort.round_draws, _RETRY_ROUNDS)
    noise, slots = _uniforms(key, rows, harder), relevant_cells(sweep, missing).sum(axis=1)
    sweep = replace(sweep, cells=rows.size * effort.draws // KERNELS)

    def groups_of(part: Part) -> Groups:
        return question.groups(sweep, missing[part], max(int(slots[part].max()), 1))

    def parts_of(mask: np.ndarray, effort: Effort) -> list[Part]:
        chosen, size = np.flatnonzero(mask), max(_CELLS_AT_ONCE // (effort.draws * rows.shape[1]), 1)
        count = min(len(chosen), max(-(-len(chosen) // size), 1 + (len(chosen) > _SHARED * size)))
        # Their bits break ties, since a matrix product rounds a row by its place.
        order = np.lexsort((rows[chosen].view(np.uint32).sum(axis=1), -slots[chosen]))
        return np.array_split(chosen[order], count) if count else []

    sampled = np.zeros(len(rows), bool)
    for part in parts_of(slots, effort):
        sampled[part] = groups_of(part).sampled.any(axis=1)
    guess = LinearGaussian.of(sweep, np) if sampled.any() else None
    result, effective = np.empty((len(rows), *question.shape), np.float32), np.zeros(len(rows))

    def work(effort: Effort, part: Part) -> None:
        shifts = noise[part, 2 : effort.all_rounds + 3].swapaxes(0, 1)
        particles = Particles.of(sweep, rows[part])
        found = complete(particles, groups_of(part), guess if sampled[part[0]] else None, shifts, effort)
        result[part], effective[part] = question.answer(found, noise[part, :2]), found.effective_draws

    def run(effort: Effort, *kinds_of_row: np.ndarray) -> None:
        list(
            in_threads(
                partial(work, effort), [part for own in kinds_of_row for part in parts_of(own, effort)]
            )
        )

    run(effort, sampled, ~sampled & (slots > 0), slots == 0)
    run(harder, effective < max(_DOUBTFUL * min(effort.draws, _AMPLE), _POOR))
    if poor := int((effective < _POOR).sum()):
        warn(
            f"the estimates for {poor} of {len(rows)} rows rest on fewer than {_POOR} draws, since few "
            "values of their missing cells fit the rest; raise `draws`"
        )
    return result


def _ask(
    sweep: Sweep, rows: Cells, key: Array | None, question: _Question, if_complete: Callable[[Cells], Answers]
) -> Answers:
    """The answer for each row. On the host, the rows without gaps take the shortcut `if_complete`."""
    if (host := eager_rows(rows, (sweep.scorer, key))) is None:
        with jax.default_matmul_precision("highest"):
            rows = rows if on_host(rows) is None else _as_float32(np.asarray(rows))
            return _traced(sweep, jnp.asarray(rows, jnp.float32), key, question)
    gappy = np.isnan(host).any(axis=1)
    result = np.empty((len(host), *question.shape), np.float32)
    result[~gappy] = if_complete(host[~gappy])
    result[gappy] = _on_table(sweep, _as_float32(host[gappy]), key, question)
    return result


def _as_float32(rows: Cells) -> Cells:
    """A finite value stays finite."""
    return as_block(rows.T, 0, len(rows)).T


def _labels_to_enumerate(sweep: Sweep, rows: Cells) -> int:
    """The most labels of a column that fixes a number, and that one of the rows may lack.

    Only one of them gives the number, and draws would miss it, so all must be tried.
    """
    host, found = on_host(rows), 0
    for (group, _), parents in zip(sweep.positions, sweep.parents, strict=True):
        if isinstance(packed := sweep.scorer.groups[group].packed, PackedRules) and packed.lookup:
            lacking = [j for j in parents if host is None or np.isnan(host[:, j]).any()]
            found = int(sweep.levels[lacking].max(initial=found))
    return found


def log_marginal(sweep: Sweep, rows: Cells, key: Array | None, draws: int) -> Float[Numbers, " rows"]:
    """The log-probability of the known cells of centred rows, from about `draws` completions of each."""

    def score(complete_rows: Cells) -> Answers:
        return over_rows(Scorer.log_prob, sweep.scorer, complete_rows)[:, 0]

    effort = Effort.of(max(draws, _labels_to_enumerate(sweep, rows)), draws // _ROUND_SHARE, _ROUNDS)
    question = _Question(lambda found, _: found.log_marginal, effort, unseen=True)
    return _ask(sweep, rows, key, question, score).astype(np.float32)


def _filling_effort(sweep: Sweep, rows: Cells, draws: int, rounds: int) -> Effort:
    weighed = max(draws // _FILL_SHARE, _labels_to_enumerate(sweep, rows))
    return Effort.of(weighed, draws // _FILL_ROUND_SHARE, rounds)


def _filled(
    found: Completions, cells: Float[Numbers, "*draws rows columns"]
) -> Float[Numbers, "*draws rows columns"]:
    """The rows with these cells in their gaps. One that the model cannot give, as past a bound, stays."""
    particles = found.particles
    possible = particles.xp.isfinite(found.log_marginal)
    return particles.xp.where(particles.missing & possible[:, None], cells, particles.rows)


def impute(sweep: Sweep, rows: Cells, key: Array | None, draws: int) -> Cells:
    """Centred rows, filled with the `best_guess`, or with one posterior draw if there is a key."""

    def answer(found: Completions, noise: Noise) -> Cells:
        cells = best_guess(found, noise) if key is None else found.resampled(noise[..., None]).cells[..., 0]
        return _filled(found, cells)

    effort = _filling_effort(sweep, rows, draws, _GUESS_ROUNDS if key is None else _ROUNDS)
    filled = _ask(sweep, rows, key, _Question(answer, effort, rows.shape[1:]), _as_float32)
    if (host := eager_rows(rows, filled)) is None:
        return filled
    return np.where(np.isnan(host), filled, host)  # known cells keep their float64


def several_draws(
    sweep: Sweep, rows: Float[np.ndarray, "rows columns"], key: Array, draws: int, count: int
) -> Float[np.ndarray, "rows count columns"]:
    """`count` evenly spread posterior draws of each row, for about the cost of `impute`'s one."""

    def answer(found: Completions, noise: Noise) -> Answers:
        cells = found.evenly_resampled(noise, count).cells
        return _filled(found, np.moveaxis(cells, 2, 0)).swapaxes(0, 1)

    question = _Question(answer, _filling_effort(sweep, rows, draws, _ROUNDS), (count, rows.shape[1]))
    return _on_table(sweep, _as_float32(rows), key, question)
