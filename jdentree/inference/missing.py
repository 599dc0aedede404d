"""Matrix with missing cells: the probability of the rest, and what the cells might have been.

A missing cell matters only if the row has a cell below it in the graph. Discrete ones that do are
enumerated while their combinations fit in the draws, and the others are drawn from a shifted Kronecker
sequence, which covers the cube more evenly than independent draws.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from types import ModuleType
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import logsumexp

from jdentree.columns.column import Column, Discrete
from jdentree.columns.unit import LAST
from jdentree.inference.particles import Sweep
from jdentree.runtime.arrays import is_traced, on_host
from jdentree.runtime.draws import uniforms
from jdentree.runtime.graphs import ancestors

Matrix = Annotated[Any, "rows ..."]  # of the array library `xp`

_CELLS_AT_ONCE = 2**21
_TAIL_DRAWS = 64  # fewer cannot spare any for the tails


@cache
def _strides(count: int) -> np.ndarray:
    """Irrational steps, as fractions of 2**32: the golden ratio, then square roots of primes other than 5."""
    sieve = np.ones(30 * count + 10, bool)
    for n in range(2, int(len(sieve) ** 0.5) + 1):
        sieve[n * n :: n] = False
    sieve[[0, 1, 5]] = False
    roots = np.append((1 + 5**0.5) / 2, np.sqrt(np.flatnonzero(sieve)))[:count]
    return (roots % 1 * 2**32).astype(np.uint32)


def _relevant(sweep: Sweep, rows: Matrix, xp: ModuleType) -> Matrix:
    missing = xp.isnan(rows)
    return missing & ((~missing).astype(np.float32) @ ancestors(sweep.graph).astype(np.float32) > 0)


def _into_tails(u: Matrix, chosen: Matrix, xp: ModuleType) -> tuple[Matrix, Matrix]:
    """Crowds the chosen cells' uniforms towards both ends, and gives the log weights that undo it.

    The outer ten-thousandths then get one draw in twenty, so a rare child finds the parent that explains it.
    """
    chosen, moved = chosen[:, None], u - xp.sin(2 * np.pi * u) / (2 * np.pi)
    log_slope = xp.where(chosen, xp.log(2 * xp.sin(np.pi * u) ** 2), 0)
    return xp.where(chosen, xp.clip(moved, 1 - LAST, LAST), u), log_slope.sum(axis=2)


def _particles(
    sweep: Sweep, rows: Matrix, shift: Matrix, draws: int, unseen: bool, xp: ModuleType
) -> tuple[Matrix, Matrix]:
    """Completions [rows, draws, columns] and log weights, which sum to the probability of the cells given."""
    width, relevant = rows.shape[1], _relevant(sweep, rows, xp)
    number, combinations = xp.arange(draws, dtype=np.int32)[None], xp.ones((len(rows), 1), np.int32)
    cells, drawn = [], []
    for j, column in enumerate(sweep.columns):
        cell, open_ = xp.broadcast_to(rows[:, j, None], (len(rows), draws)), relevant[:, j, None]
        if isinstance(column, Discrete) and not sweep.masks[j]:  # a mask must see that the cell is missing
            size = len(column.levels) + unseen
            listed = open_ & (combinations <= draws // size)
            cell = xp.where(listed, (number // combinations % size).astype(np.float32), cell)
            combinations, open_ = xp.where(listed, combinations * size, combinations), open_ & ~listed
        cells.append(cell)
        drawn.append(open_[:, 0])
    first = xp.stack(drawn, axis=1)  # the cells that weights depend on get the best strides
    rank = (
        xp.where(first, first.cumsum(axis=1), first.sum(axis=1, keepdims=True) + (~first).cumsum(axis=1)) - 1
    )
    turns = (number // combinations).astype(np.uint32)[..., None] * xp.asarray(_strides(width))[rank][:, None]
    u = xp.clip(((turns >> 8).astype(np.float32) / 2**24 + shift[:, None]) % 1, 1 - LAST, LAST)
    repeats = draws // combinations
    # Only a lone drawn cell: each such cell thins the draws in the bulk by a third.
    u, log_slope = _into_tails(
        u, first & (first.sum(axis=1, keepdims=True) == 1) & (repeats >= _TAIL_DRAWS), xp
    )
    values, log_weight = sweep.run(xp.concatenate([xp.stack(cells, axis=2), u], axis=2))
    log_weight = log_weight + log_slope - xp.log(repeats.astype(np.float32))
    return values, xp.where(number < repeats * combinations, log_weight, -np.inf)


def _by_parts(sweep: Sweep, rows: Matrix, noise: Matrix, draws: int, work: Callable[..., Any]) -> Any:
    """Calls `work(sweep, rows, noise, xp)` on as many rows at a time as memory allows."""
    size = max(_CELLS_AT_ONCE // (draws * rows.shape[1]), 1)
    if isinstance(rows, jax.Array):
        sweep = replace(sweep, modes=("gappy",) * rows.shape[1])
        return jax.lax.map(
            lambda row: work(sweep, row[0][None], row[1][None], jnp)[0], (rows, noise), batch_size=size
        )
    sweep = replace(sweep, modes=tuple("gappy" if gaps else "given" for gaps in np.isnan(rows).any(axis=0)))
    starts = range(0, max(len(rows), 1), size)
    return np.concatenate([work(sweep, rows[i : i + size], noise[i : i + size], np) for i in starts])


def _inputs(sweep: Sweep, rows: Matrix, key: Array | None) -> tuple[Matrix, Matrix]:
    """The rows and a uniform for each cell, plus one: as NumPy arrays if nothing is traced.

    Without a key all rows share their uniforms, so a row's result does not depend on its place.
    """
    shape = len(rows), rows.shape[1] + 1
    fixed = np.broadcast_to(np.random.default_rng(0).random(shape[1], np.float32), shape)
    noise, host = fixed if key is None else uniforms(key, shape), on_host(rows)
    probes = [jnp.zeros(()), *jax.tree.leaves((sweep.scorers, [] if key is None else noise))]
    if host is None or any(map(is_traced, probes)):
        return jnp.asarray(rows, jnp.float32), jnp.asarray(noise)
    return host, np.asarray(noise)


def log_marginal(sweep: Sweep, rows: Matrix, key: Array | None, draws: int) -> Annotated[Any, "rows"]:
    rows, noise = _inputs(sweep, rows, key)

    def estimate(rows: Matrix, noise: Matrix, draws: int) -> Any:
        def work(sweep: Sweep, rows: Matrix, noise: Matrix, xp: ModuleType) -> Any:
            log_weight = _particles(sweep, rows, noise[:, 1:], draws, True, xp)[1]
            possible = xp.isfinite(log_weight).any(axis=1)  # guards the gradient of a row past a bound
            safe = xp.where(possible[:, None], log_weight, 0)
            return xp.where(possible, (logsumexp if xp is np else jax.nn.logsumexp)(safe, axis=1), -np.inf)

        return _by_parts(sweep, rows, noise, draws, work)

    if isinstance(rows, jax.Array):
        return estimate(rows, noise, draws)
    result, hard = np.empty(len(rows), np.float32), _relevant(sweep, rows, np).any(axis=1)
    for chosen, effort in ((~hard, 1), (hard, draws)):
        if chosen.any():
            result[chosen] = estimate(rows[chosen], noise[chosen], effort)
    return result


def _summary(values: Matrix, weight: Matrix, column: Column, xp: ModuleType) -> Any:
    """The weighted median of each row of values [rows, draws], or its likeliest label."""
    order = xp.argsort(values, axis=1)
    values, weight = (xp.take_along_axis(array, order, axis=1) for array in (values, weight))
    running = weight.cumsum(axis=1)
    if isinstance(column, Discrete):  # the weight of each run of equal labels, so far
        starts = xp.where(xp.diff(values, axis=1, prepend=-1) > 0, running - weight, 0)
        place = (running - xp.maximum.accumulate(starts, axis=1)).argmax(axis=1)
    else:
        place = (running >= running[:, -1:] / 2).argmax(axis=1)
    return xp.take_along_axis(values, place[:, None], axis=1)[:, 0]


def impute(sweep: Sweep, rows: Matrix, key: Array | None, draws: int) -> Matrix:
    """Missing cells of a row that the model cannot give, such as one past a bound, stay missing."""
    rows, noise = _inputs(sweep, rows, key)

    def work(sweep: Sweep, rows: Matrix, noise: Matrix, xp: ModuleType) -> Matrix:
        values, log_weight = _particles(sweep, rows, noise[:, 1:], draws, False, xp)
        top = log_weight.max(axis=1, keepdims=True)
        weight = xp.exp(log_weight - xp.where(xp.isfinite(top), top, 0))
        if key is None:
            columns = enumerate(sweep.columns)
            filled = xp.stack([_summary(values[..., j], weight, column, xp) for j, column in columns], axis=1)
        else:
            running = weight.cumsum(axis=1)
            filled = values[xp.arange(len(rows)), (running >= noise[:, :1] * running[:, -1:]).argmax(axis=1)]
        return xp.where(xp.isnan(rows) & xp.isfinite(top), filled, rows)

    if isinstance(rows, jax.Array):
        return _by_parts(sweep, rows, noise, draws, work)
    result, gappy = rows.copy(), np.isnan(rows).any(axis=1)
    result[gappy] = _by_parts(sweep, rows[gappy], noise[gappy], draws, work)
    return result
