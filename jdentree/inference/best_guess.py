"""One value for each missing cell, chosen so that a row's values go together.

Each cell's own median or likeliest label has the least error, but the commonest town need not lie in the
commonest region. So the model scores that guess beside the posterior draws that are nearest to it. If the
guess fits far worse, the nearest draw that fits gives the labels, and the numbers are their medians given
those labels. If these do not fit either, that draw gives the numbers too.
"""

from typing import Annotated, NamedTuple

import numpy as np

from jdentree.inference.engine import Completions, even_draws
from jdentree.inference.equations import reconciled
from jdentree.inference.groups import Slots, linked
from jdentree.inference.numerics import in_rows, normalised
from jdentree.inference.particles import Cells, Particles, Roles
from jdentree.inference.proposal import Points
from jdentree.runtime.arrays import Numbers, library
from jdentree.runtime.loops import scan, search
from jdentree.tables.column import Discrete

_DRAWS = 96  # of a row's missing cells together, all of one weight
_NEAREST = 7  # draws that a guess is scored beside; their median ignores the few that break a rule themselves
_MISFIT = 2.0  # nats below that median in any one column; a likely row seldom falls so far short


class _Draws(NamedTuple):
    """Of all the missing cells of some rows. Cells that a chain of families joins are chosen together."""

    column: Slots
    slot: Cells
    is_label: Slots
    same: Annotated[Numbers, "rows slots slots"]  # one where two slots are joined
    member: Annotated[Numbers, "rows slots columns"]  # one for the columns that read a slot or those
    values: Points


def _summary(values: Points, weight: Points, is_label: Slots) -> Slots:
    """The weighted median of each slot's values, or its likeliest label."""
    xp = library(values)
    order = xp.argsort(values, axis=2)
    values, weight = (xp.take_along_axis(array, order, axis=2) for array in (values, weight))
    running = weight.cumsum(axis=2)
    starts = xp.where(xp.diff(values, axis=2, prepend=-1) > 0, running - weight, 0)
    longest = (running - xp.maximum.accumulate(starts, axis=2)).argmax(axis=2)  # of the runs of equal labels
    place = xp.where(is_label, longest, (running >= running[..., -1:] / 2).argmax(axis=2))
    return xp.take_along_axis(values, place[..., None], axis=2)[..., 0]


def _nearest(draws: _Draws, guess: Slots) -> Points:
    """The draws with the least error: a label's chance of being wrong, and a number's relative distance."""
    xp, values = library(draws.values), draws.values
    error = xp.abs(values - guess[..., None])
    error = error / xp.maximum(error.mean(axis=2, keepdims=True), 1e-30)

    def with_labels(error: Points, values: Points, is_label: Slots) -> Points:
        rising = xp.sort(values, axis=2)
        alike = (search(rising, values + 0.5) - search(rising, values)).astype(np.float32)
        return xp.where(is_label[..., None], 1 - alike / _DRAWS, error)

    error = in_rows(draws.is_label.any(axis=1), with_labels, error, values, draws.is_label)
    order = xp.argsort(draws.same @ error, axis=2)[..., :_NEAREST]
    leader = draws.same.argmax(axis=2)  # whose order all take, since rounding may break ties differently
    return xp.take_along_axis(values, xp.take_along_axis(order, leader[..., None], axis=1), axis=2)


def _shared(particles: Particles) -> Cells:
    """The columns whose density reads several missing cells."""
    return particles.missing.astype(np.float32) @ particles.sweep.families > 1


class _Choice(NamedTuple):
    guess: Slots  # the next to try
    chosen: Slots
    refused: Slots  # whether the last guess was


def _choose(state: _Choice, particles: Particles, draws: _Draws, nearest: Points) -> _Choice:
    """The guess if it fits, or else the nearest draw that does."""
    xp, missing, guess = library(nearest), particles.missing, state.guess
    if equations := particles.sweep.equations:
        rows = xp.where(missing, xp.take_along_axis(guess, draws.slot, axis=1), particles.rows)
        guess = xp.take_along_axis(reconciled(equations, rows, missing), draws.column, axis=1)
    candidates, none = xp.concatenate([guess[..., None], nearest], axis=2), np.zeros(missing.shape, bool)
    terms = particles.run(Roles(missing, none, none, _shared(particles)), candidates, draws.slot)[1]
    usual = xp.sort(terms[..., 1:], axis=2)[..., _NEAREST // 2, None]
    best = (draws.member @ xp.maximum(usual - _MISFIT - terms, 0)).argmin(axis=2)
    chosen = xp.take_along_axis(candidates, best[..., None], axis=2)

    def given_labels(guess: Slots, draws: _Draws, chosen: Points, refused: Slots) -> Slots:
        differ = draws.same @ (draws.is_label[..., None] & (draws.values != chosen)).astype(np.float32)
        agree = (differ == 0).astype(np.float32)
        return xp.where(refused, _summary(draws.values, agree, draws.is_label), guess)

    refused = best > 0
    guess = in_rows(refused.any(axis=1), given_labels, state.guess, draws, chosen, refused)
    return _Choice(guess, chosen[..., 0], refused)


def _together(
    cells: Cells, particles: Particles, found: Completions, noise: Numbers, labels: Numbers
) -> Cells:
    """`cells` has the guess at each cell that something known depends on, taken alone."""
    xp, missing = library(cells), particles.missing
    column, slot, values = even_draws(particles, found, noise, _DRAWS)
    used, is_label = xp.take_along_axis(missing, column, axis=1), xp.take_along_axis(labels, column, axis=1)
    same, member = linked(particles.sweep, column, used, xp.ones_like(missing))
    draws = _Draws(column, slot, is_label & used, same, member, values)

    # Medians keep an order only if they are of the same draws, so joined cells all take these or all do not.
    below = xp.take_along_axis(missing & ~found.groups.matters, column, axis=1)
    guess = xp.where(
        ((same > 0) & below[:, None]).any(axis=2),
        _summary(values, xp.ones_like(values), is_label),
        xp.take_along_axis(cells, column, axis=1),
    )

    def settled(guess: Slots, particles: Particles, draws: _Draws) -> Slots:
        nearest = _nearest(draws, guess)

        def attempt(state: _Choice, _: Numbers) -> tuple[_Choice, None]:
            return in_rows(state.refused.any(axis=1), _choose, state, particles, draws, nearest), None

        return scan(attempt, _Choice(guess, guess, xp.ones_like(draws.is_label)), np.arange(2))[0].chosen

    guess = in_rows(_shared(particles).any(axis=1), settled, guess, particles, draws)
    return xp.take_along_axis(guess, slot, axis=1)


def best_guess(
    particles: Particles, found: Completions, noise: Annotated[Numbers, "2 rows columns"]
) -> Cells:
    """A value for each missing cell, from its weighted completions and two uniform numbers."""
    xp, groups = library(particles.rows), found.groups
    labels = np.array([isinstance(column, Discrete) for column in particles.sweep.columns])
    labels = xp.broadcast_to(labels, particles.rows.shape)
    is_label = xp.take_along_axis(labels, groups.column, axis=1)
    alone = _summary(found.values, normalised(found.log_weight), is_label)
    cells = xp.take_along_axis(alone, groups.slot, axis=1)
    needed = ((particles.missing & ~groups.matters) | _shared(particles)).any(axis=1)
    return in_rows(needed, _together, cells, particles, found, noise.swapaxes(0, 1), labels)
