"""Weighted completions of rows with missing cells, for `log_marginal`, `impute` and evidence.

A small group of labels is listed in full. Any other is drawn from a proposal, which a few rounds move to
where the cells' parents and children both put them. Its coordinates are either the cells' places, which
suits cells that children pin, or the uniforms that draw them, which suits cells that parents do.
"""

from typing import Annotated, NamedTuple

import numpy as np

from jdentree.factors.labels import unseen_share
from jdentree.inference.groups import Groups, Slots, slots_of
from jdentree.inference.numerics import (
    NEVER,
    choose,
    effective_draws,
    even,
    in_rows,
    log_sum,
    normalised,
    picks,
)
from jdentree.inference.outline import Outline
from jdentree.inference.particles import Cells, Particles, Roles
from jdentree.inference.proposal import COMPONENTS, Gaussian, Points, Proposal
from jdentree.maps.box import LAST
from jdentree.runtime.arrays import Numbers, library, special
from jdentree.runtime.loops import scan

_QUADRATURE = 1.5  # nats by which a lone cell favours its place, over which quadrature is the more exact

_EVEN = 0.5  # a proposal is good enough once its draws are worth this share of their number


class _Search(NamedTuple):
    proposal: Proposal  # the best so far
    by_place: Slots
    merit: Slots
    share: Slots  # of its last round's draws that were effective
    placed: Gaussian  # where the way by place starts


class Effort(NamedTuple):
    draws: int
    round_draws: int
    rounds: int

    @staticmethod
    def of(draws: int, round_draws: int, rounds: int) -> "Effort":
        """Each component of a proposal takes an equal share."""
        last, early = (max(-(-count // COMPONENTS), 1) * COMPONENTS for count in (draws, round_draws))
        return Effort(last, early, rounds)

    @property
    def shifts(self) -> int:
        """How many uniforms a cell needs."""
        return self.rounds + 3


class Completions(NamedTuple):
    groups: Groups
    values: Points
    log_weight: Points  # for each slot those of its group, which sum to the probability of its live columns

    @property
    def effective_draws(self) -> Annotated[Numbers, "rows"]:
        """How many equal draws the worst group of each row is worth."""
        draws = effective_draws(normalised(self.log_weight))
        return library(draws).where(self.groups.sampled, draws, np.inf).min(axis=1)


class Engine:
    """Without an `outline`, every group must be listed."""

    def __init__(self, particles: Particles, groups: Groups, outline: Outline | None) -> None:
        self._particles, self._groups, self._outline = particles, groups, outline
        self._xp = library(particles.rows)
        bound = self._xp.asarray(particles.sweep.bound)
        self._free = groups.sampled & ~bound[groups.column]  # those that can be placed
        self._lone = self._free & (groups.same.sum(axis=2) == 1)

    def _weigh(self, by_place: Slots, points: Points, listing: bool) -> tuple[Points, Points]:
        groups, placed = self._groups, by_place & self._free
        given = groups.by_cell(groups.listed) if listing else np.zeros(groups.matters.shape, bool)
        drawn = groups.by_cell(groups.sampled & ~placed)
        wanted = (groups.sampled | (groups.listed & listing))[..., None] & (groups.member > 0)
        roles = Roles(given, groups.by_cell(placed), drawn, wanted.any(axis=1) & ~drawn)
        values, terms = self._particles.run(roles, points, groups.slot, self._outline and self._outline.edges)
        log_weight = groups.member @ terms
        if listing:
            log_weight = log_weight + groups.same @ self._unseen(values, terms)
        return values, log_weight

    def _unseen(self, values: Points, terms: Numbers) -> Points:
        """An unseen label that is not listed is counted with the typical one, which children take it for."""
        xp, groups = self._xp, self._groups
        sweep = self._particles.sweep
        levels = np.array([len(getattr(column, "levels", ())) for column in sweep.columns], np.float32)
        typical = np.array([column.typical for column in sweep.columns], np.float32)
        typical, share = (
            xp.asarray(a)[groups.column][..., None] for a in (typical, unseen_share(sweep.uniform, levels))
        )
        term = xp.take_along_axis(terms, groups.column[..., None], axis=1)
        counted = (groups.listed & ~groups.unseen)[..., None] & (values == typical)
        return xp.where(counted, xp.log1p(share * xp.exp(-xp.clip(term, -60, 0))), 0)

    def _round(
        self, proposal: Proposal, by_place: Slots, shift: Cells, count: int, last: bool = False
    ) -> tuple[Points, Points, Points]:
        """Scores, values and log weights."""
        xp, groups = self._xp, self._groups
        shift = xp.take_along_axis(shift, groups.column, axis=1)
        z, log_ratio = proposal.draw(groups, even(shift, groups.rank, count, shift.shape[1]))
        points = xp.clip(special(z).ndtr(z), 1 - LAST, LAST)
        if last:
            lone = (self._lone & by_place)[..., None]
            points = xp.where(lone & (np.arange(count) >= count // 2), _grid(count, shift), points)
            log_ratio = xp.where(lone, _log_widths(points), log_ratio)
        codes, real = groups.listing(count)
        values, log_weight = self._weigh(by_place, xp.where(groups.listed[..., None], codes, points), last)
        listed, sampled = xp.where(real, log_weight, NEVER), log_weight + log_ratio - float(np.log(count))
        return z, values, xp.where(groups.listed[..., None], listed, sampled)

    def _adapt(self, state: _Search, number: Numbers, shift: Cells, count: int) -> _Search:
        xp, groups = self._xp, self._groups
        tried, way = choose(number == 1, (Proposal.at(state.placed), ~state.by_place), state[:2])
        z, _, log_weight = self._round(tried, way, shift, count)
        share = effective_draws(normalised(log_weight)) / count
        merit = log_sum(log_weight) + xp.log(share)
        kept = groups.sampled & ((number != 1) | (merit + _QUADRATURE * self._lone > state.merit))
        found = tried.adapted(groups, z, log_weight), way, merit, share
        return _Search(*choose(kept, found, state[:-1]), state.placed)

    def search(self, shifts: Annotated[Numbers, "rounds rows columns"], count: int) -> tuple[Proposal, Slots]:
        """A proposal, and for each slot whether its group is by place.

        The first two rounds try both ways. The others go to the groups whose weights are still uneven.
        """
        assert self._outline
        xp, groups = self._xp, self._groups

        def step(state: _Search, turn: tuple[Numbers, Cells]) -> tuple[_Search, None]:
            number, shift = turn
            uneven = groups._replace(used=groups.used & ((number < 2) | (state.share < _EVEN)))

            def adapt(state: _Search, groups: Groups, particles: Particles, shift: Cells) -> _Search:
                return Engine(particles, groups, self._outline)._adapt(state, number, shift, count)

            return in_rows(uneven.sampled.any(axis=1), adapt, state, uneven, self._particles, shift), None

        zero, placed = (
            xp.zeros(groups.used.shape, np.float32),
            self._outline.guess(self._particles, groups, self._free),
        )
        start = _Search(Proposal.at(Gaussian.standard(groups)), zero > 0, zero, zero, placed)
        return scan(step, start, (np.arange(len(shifts), dtype=np.int32), shifts))[0][:2]

    def complete(self, proposal: Proposal, by_place: Slots, shift: Cells, count: int) -> Completions:
        return Completions(self._groups, *self._round(proposal, by_place, shift, count, True)[1:])

    def listed(self, count: int) -> Completions:
        codes, real = self._groups.listing(count)
        values, log_weight = self._weigh(self._groups.listed, codes, True)
        return Completions(self._groups, values, self._xp.where(real, log_weight, NEVER))


def _grid(count: int, shift: Slots) -> Points:
    """The second half of `count` points covers the unit interval, and is crowded towards its ends.

    It is shifted, or the draws of different rows would share their values.
    """
    xp, u = (
        library(shift),
        (np.arange(count, dtype=np.float32)[None, None] + shift[..., None]) * (2 / count) % 1,
    )
    return xp.clip(u - xp.sin(2 * np.pi * u) / (2 * np.pi), 1 - LAST, LAST).astype(np.float32)


def _log_widths(points: Points) -> Points:
    """For quadrature over a lone cell: the stretch that is nearest to each point, times their number."""
    xp = library(points)
    order = xp.argsort(points, axis=2)
    rising = xp.take_along_axis(points, order, axis=2)
    widths = xp.diff((rising[..., 1:] + rising[..., :-1]) / 2, axis=2, prepend=0, append=1).astype(np.float32)
    return xp.log(xp.take_along_axis(widths, xp.argsort(order, axis=2), axis=2) * points.shape[2] + 1e-30)


def complete(
    particles: Particles, groups: Groups, outline: Outline | None, shifts: Numbers, effort: Effort
) -> Completions:
    """`shifts` [effort.shifts, rows, columns] are uniforms."""
    engine = Engine(particles, groups, outline)
    if outline is None:
        return engine.listed(int(groups.combinations.max()))
    found = Engine(particles.rough, groups, outline).search(shifts[:-1], effort.round_draws)
    return engine.complete(*found, shifts[-1], effort.draws)


def log_evidence(particles: Particles, found: Completions) -> Annotated[Numbers, "rows"]:
    """The log-probability of the known cells: each group's, and those that depend on no missing one."""
    xp, groups, none = library(particles.rows), found.groups, np.zeros(particles.missing.shape, bool)
    roles = Roles(none, none, none, ~particles.missing & ~groups.live)
    rest = particles.run(roles, xp.zeros((len(none), 0, 1), np.float32), groups.slot)[1].sum(axis=(1, 2))
    total = xp.where(groups.used & (groups.rank == 0), log_sum(found.log_weight), 0).sum(axis=1) + rest
    return xp.where(total > NEVER / 2, total, -np.inf)


def fill_in(
    particles: Particles, found: Completions, weight: Points, u: Annotated[Numbers, "2 rows columns draws"]
) -> tuple[Slots, Cells, Points]:
    """Equally weighted draws of all missing cells: as from `slots_of`, their columns and slots; then values.

    Each group is resampled apart, and the cells that do not matter are then drawn from their parents.
    """
    xp, groups, missing = library(particles.rows), found.groups, particles.missing
    column, _, slot = slots_of(
        missing, missing.shape[1] if xp is not np else max(int(missing.sum(axis=1).max()), 1)
    )
    lead = xp.take_along_axis(groups.column, groups.leader, axis=1)
    chosen = xp.take_along_axis(
        found.values, picks(weight, xp.take_along_axis(u[0], lead[..., None], axis=1)), axis=2
    )
    old, given = (xp.take_along_axis(a, column, axis=1)[..., None] for a in (groups.slot, groups.matters))
    points = xp.where(
        given, xp.take_along_axis(chosen, old, axis=1), xp.take_along_axis(u[1], column[..., None], axis=1)
    )
    none, below = np.zeros(missing.shape, bool), missing & ~groups.matters
    read = groups.matters & (below.astype(np.float32) @ particles.sweep.families.T > 0)
    drawn = particles.run(Roles(read, none, below, none), points, slot)[0]
    return column, slot, xp.where(given, points, drawn)


def even_draws(
    particles: Particles, found: Completions, noise: Annotated[Numbers, "rows 2 columns"], count: int
) -> tuple[Slots, Cells, Points]:
    """As `fill_in`, with `count` draws that cover each row's posterior more evenly than chance."""
    xp, missing = library(particles.rows), particles.missing
    rank = missing.cumsum(axis=1) - missing
    u = even(noise.swapaxes(0, 1), xp.stack([2 * rank + 1, 2 * rank]), count, 2 * missing.shape[1])
    return fill_in(particles, found, normalised(found.log_weight), u)
