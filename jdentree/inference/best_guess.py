"""One value for each missing cell, chosen so that a row's values go together.

Each cell's own median or likeliest label has the least error, but the commonest town need not lie in the
commonest region. So the model scores that guess beside the posterior draws that are nearest to it. If the
guess fits far worse, the nearest draw that fits gives the labels, and the numbers are their medians given
those labels. If these do not fit either, that draw gives the numbers too.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jdentree.inference.completions import Completions, Noise
from jdentree.inference.equations import reconciled
from jdentree.inference.groups import Member, Same, linked
from jdentree.inference.numerics import by_row, in_rows, normalised
from jdentree.inference.particles import Particles, Roles
from jdentree.inference.shapes import CellMask, Cells, CellSlots, Points, SlotMask, SlotNumbers, Slots
from jdentree.runtime.arrays import Numbers, library
from jdentree.runtime.loops import scan, search

_DRAWS = 96  # of a row's missing cells together, all of one weight
_NEAREST = 7  # draws that a guess is scored beside; their median ignores the few that break a rule themselves
_MISFIT = 2.0  # nats below that median in any one column; a likely row seldom falls so far short
_ATTEMPTS = 2  # each cell's own summary, and then the medians given a draw's labels


class _Draws(NamedTuple):
    """Of all the missing cells of some rows. Cells that a chain of families joins are chosen together."""

    column: SlotNumbers
    slot: CellSlots
    values: Points
    same: Same
    member: Member
    is_label: SlotMask


class _Choice(NamedTuple):
    guess: Slots  # the next to try
    chosen: Slots
    refused: SlotMask  # whether the last guess was


def _is_label(particles: Particles, column: SlotNumbers) -> SlotMask:
    return particles.xp.asarray(particles.sweep.levels > 0)[column]


def _shared(particles: Particles) -> CellMask:
    """The columns whose density reads several missing cells."""
    return particles.missing.astype(np.float32) @ particles.sweep.families > 1


def _summary(values: Points, weight: Points, is_label: SlotMask) -> Slots:
    """The weighted median of each slot's values, or its likeliest label."""
    xp = library(values)
    order = xp.argsort(values, axis=2)
    values, weight = (xp.take_along_axis(array, order, axis=2) for array in (values, weight))
    running = weight.cumsum(axis=2)
    median = (running >= running[..., -1:] / 2).argmax(axis=2)
    before_run = xp.where(xp.diff(values, axis=2, prepend=-1) > 0, running - weight, 0)  # of equal labels
    mode = (running - xp.maximum.accumulate(before_run, axis=2)).argmax(axis=2)
    return xp.take_along_axis(values, xp.where(is_label, mode, median)[..., None], axis=2)[..., 0]


def _nearest(draws: _Draws, guess: Slots) -> Points:
    """The draws with the least error: a label's chance of being wrong, and a number's relative distance."""
    xp = library(guess)

    def with_labels(error: Points, values: Points, is_label: SlotMask) -> Points:
        rising = xp.sort(values, axis=2)
        alike = (search(rising, values + 0.5) - search(rising, values)).astype(np.float32)
        return xp.where(is_label[..., None], 1 - alike / _DRAWS, error)

    distance = xp.abs(draws.values - guess[..., None])
    error = distance / xp.maximum(distance.mean(axis=2, keepdims=True), 1e-30)
    error = in_rows(draws.is_label.any(axis=1), with_labels, error, draws.values, draws.is_label)
    order = xp.argsort(draws.same @ error, axis=2)[..., :_NEAREST]
    leader = draws.same.argmax(axis=2)  # whose order all take, since rounding may break ties differently
    return xp.take_along_axis(draws.values, by_row(order, leader), axis=2)


def _given_labels(guess: Slots, draws: _Draws, chosen: Points, refused: SlotMask) -> Slots:
    """In place of a `refused` guess, the summary of the draws that have the labels of the `chosen` one."""
    differs = (draws.is_label[..., None] & (draws.values != chosen)).astype(np.float32)
    agrees = (draws.same @ differs == 0).astype(np.float32)
    return library(guess).where(refused, _summary(draws.values, agrees, draws.is_label), guess)


def _choose(state: _Choice, particles: Particles, draws: _Draws, nearest: Points) -> _Choice:
    """The guess if it fits, or else the nearest draw that does."""
    xp, missing, guess = particles.xp, particles.missing, state.guess
    if equations := particles.sweep.equations:
        rows = xp.where(missing, by_row(guess, draws.slot), particles.rows)
        guess = by_row(reconciled(equations, rows, missing), draws.column)
    candidates, none = xp.concatenate([guess[..., None], nearest], axis=2), np.zeros(missing.shape, bool)
    _, terms = particles.run(Roles(missing, none, none, _shared(particles)), candidates, draws.slot)
    usual = xp.sort(terms[..., 1:], axis=2)[..., _NEAREST // 2, None]
    best = (draws.member @ xp.maximum(usual - _MISFIT - terms, 0)).argmin(axis=2)
    chosen, refused = xp.take_along_axis(candidates, best[..., None], axis=2), best > 0
    guess = in_rows(refused.any(axis=1), _given_labels, state.guess, draws, chosen, refused)
    return _Choice(guess, chosen[..., 0], refused)


def _settled(guess: Slots, particles: Particles, draws: _Draws) -> Slots:
    """The guess, or what takes its place where its cells do not go together."""
    nearest = _nearest(draws, guess)

    def attempt(state: _Choice, _: Int[Numbers, ""]) -> tuple[_Choice, None]:
        return in_rows(state.refused.any(axis=1), _choose, state, particles, draws, nearest), None

    untried = _Choice(guess, guess, particles.xp.ones_like(draws.is_label))
    return scan(attempt, untried, np.arange(_ATTEMPTS))[0].chosen


def _together(cells: Cells, found: Completions, noise: Noise) -> Cells:
    """A guess at every missing cell. `cells` has that at each relevant one, taken alone."""
    particles = found.particles
    xp, missing = particles.xp, particles.missing
    column, slot, values = found.evenly_resampled(noise, _DRAWS)
    used = by_row(missing, column)
    same, member = linked(particles.sweep, column, used, xp.ones_like(missing))
    draws = _Draws(column, slot, values, same, member, _is_label(particles, column) & used)

    # Medians keep an order only if they are of the same draws, so joined cells all take these or all do not.
    barren = by_row(missing & ~found.groups.relevant, column)
    joins_barren = ((same > 0) & barren[:, None]).any(axis=2)
    of_draws = _summary(values, xp.ones_like(values), draws.is_label)
    guess = xp.where(joins_barren, of_draws, by_row(cells, column))
    return by_row(in_rows(_shared(particles).any(axis=1), _settled, guess, particles, draws), slot)


def best_guess(found: Completions, noise: Noise) -> Cells:
    """A value for each missing cell of the rows that these complete. Known cells get any value."""
    particles, groups = found.particles, found.groups
    alone = _summary(found.values, normalised(found.log_weight), _is_label(particles, groups.column))
    needed = ((particles.missing & ~groups.relevant) | _shared(particles)).any(axis=1)
    return in_rows(needed, _together, by_row(alone, groups.slot), found, noise)
