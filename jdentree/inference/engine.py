"""Adaptive importance sampling of rows with missing cells, for `log_marginal`, `impute` and evidence.

A small group of labels is enumerated. Any other is drawn from a proposal, which a few rounds move to where
the cells' parents and children both put them. Its coordinates are either the cells' places, which suits
cells that children pin, or the uniforms that draw them, which suits cells that parents do.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jdentree.factors.labels import unseen_share
from jdentree.factors.scorer import Scorer
from jdentree.inference.completions import Completions
from jdentree.inference.groups import Groups
from jdentree.inference.linear_gaussian import LinearGaussian
from jdentree.inference.numerics import (
    NEVER,
    by_row,
    choose,
    effective_draws,
    even,
    in_rows,
    log_sum,
    normalised,
)
from jdentree.inference.particles import Particles, Roles
from jdentree.inference.proposal import COMPONENTS, Gaussian, Proposal
from jdentree.inference.shapes import CellMask, Cells, Edges, Points, SlotMask, Slots, Terms
from jdentree.maps.box import LAST
from jdentree.runtime.arrays import Numbers, library, special
from jdentree.runtime.blocks import over_rows
from jdentree.runtime.loops import scan

_TRIALS = 2  # the first rounds: one by uniforms, and then one by place
_QUADRATURE = 1.5  # nats by which a lone cell favours its place, over which quadrature is the more exact
_GOOD_SHARE = 0.5  # a proposal is left as it is once this share of its draws is effective
_LEAST_LOG_PROB = -60  # of a label, so that its reciprocal is finite


class Effort(NamedTuple):
    """How many draws are weighed in the end, and how many in each of the rounds that adapt the proposal."""

    draws: int
    round_draws: int
    rounds: int  # after the trials

    @staticmethod
    def of(draws: int, round_draws: int, rounds: int) -> "Effort":
        """Rounded up, since each component of a proposal takes an equal share."""
        last, early = (max(-(-count // COMPONENTS), 1) * COMPONENTS for count in (draws, round_draws))
        return Effort(last, early, rounds)

    @property
    def all_rounds(self) -> int:
        """How many uniforms a cell needs to adapt its proposal."""
        return _TRIALS + self.rounds


class _Adaptation(NamedTuple):
    """Each group's best proposal so far."""

    proposal: Proposal
    by_place: SlotMask
    merit: Slots  # the log of its last round's estimate, times `share`
    share: Slots  # of that round's draws that were effective


class Sampler(NamedTuple):
    """Draws and weighs the relevant missing cells of some rows."""

    particles: Particles
    groups: Groups
    edges: Edges | None = None  # without them, every group must be enumerated

    @property
    def placeable(self) -> SlotMask:
        """The sampled slots without evidence of their own, which only a draw can meet."""
        bound = self.particles.xp.asarray(self.particles.sweep.bound)
        return self.groups.sampled & ~bound[self.groups.column]

    @property
    def lone(self) -> SlotMask:
        """Those of them that are alone in their group."""
        return self.placeable & (self.groups.same.sum(axis=2) == 1)

    def _run(
        self, by_place: SlotMask, points: Points, given: CellMask, scored: CellMask
    ) -> tuple[Points, Terms]:
        """A pass that also scores what the sampled groups read. A cell that is drawn needs no density."""
        groups, placed = self.groups, by_place & self.placeable
        drawn = groups.by_cell(groups.sampled & ~placed)
        scored = (scored | groups.readers(groups.sampled)) & ~drawn
        roles = Roles(given, groups.by_cell(placed), drawn, scored)
        return self.particles.run(roles, points, groups.slot, self.edges)

    def _weigh(self, by_place: SlotMask, points: Points, log_ratio: Points | float) -> Completions:
        """Completions from the `points` of sampled groups, and from all combinations of the others."""
        particles, groups, xp = self.particles, self.groups, self.particles.xp
        codes, is_combination = groups.enumeration(points.shape[2])
        enumerated = groups.enumerated[..., None]
        # The other known cells are alike in all draws. NumPy scores them once; in a trace they are free.
        settled = ~particles.missing & ~groups.readers(groups.used)
        scored = groups.readers(groups.enumerated) | (settled & (xp is not np))
        given = groups.by_cell(groups.enumerated)
        values, terms = self._run(by_place, xp.where(enumerated, codes, points), given, scored)
        scores = terms[..., 0]
        if xp is np:
            scores = over_rows(Scorer.log_prob_by_column, particles.sweep.scorer, particles.rows)

        log_weight = groups.member @ terms + groups.same @ self._unseen(values, terms)
        log_weight = xp.where(enumerated, xp.where(is_combination, log_weight, NEVER), log_weight + log_ratio)
        return Completions(particles, groups, xp.where(settled, scores, 0).sum(axis=1), values, log_weight)

    def _unseen(self, values: Points, terms: Terms) -> Points:
        """An unseen label that is not enumerated counts with the typical one, which children take it for."""
        xp, sweep, groups = self.particles.xp, self.particles.sweep, self.groups
        by_column = [column.typical for column in sweep.columns], unseen_share(sweep.uniform, sweep.levels)
        typical, share = xp.asarray(np.array(by_column, np.float32))[:, groups.column, None]
        log_prob = xp.clip(by_row(terms, groups.column), _LEAST_LOG_PROB, 0)
        counted = (groups.enumerated & ~groups.unseen)[..., None] & (values == typical)
        return xp.where(counted, xp.log1p(share * xp.exp(-log_prob)), 0)

    def _propose(self, proposal: Proposal, shift: Cells, count: int) -> tuple[Points, Points, Points]:
        """Normal scores, the points in the unit cube that they stand for, and their log weights."""
        groups = self.groups
        u = even(by_row(shift, groups.column), groups.rank, count, shift.shape[1])
        z, log_ratio = proposal.draw(groups, u)
        return z, library(z).clip(special(z).ndtr(z), 1 - LAST, LAST), log_ratio - float(np.log(count))

    def round(self, proposal: Proposal, by_place: SlotMask, shift: Cells, count: int) -> _Adaptation:
        """Weighs `count` draws from a proposal, and moves it towards them."""
        z, points, log_weight = self._propose(proposal, shift, count)
        none = np.zeros(self.groups.relevant.shape, bool)
        log_weight = log_weight + self.groups.member @ self._run(by_place, points, none, none)[1]
        share = effective_draws(normalised(log_weight)) / count
        merit = log_sum(log_weight) + library(share).log(share)
        return _Adaptation(proposal.adapted(self.groups, z, log_weight), by_place, merit, share)

    def complete(self, proposal: Proposal, by_place: SlotMask, shift: Cells, count: int) -> Completions:
        """`count` weighted completions of each row. A lone cell that goes by place is done by quadrature."""
        xp, groups = self.particles.xp, self.groups
        _, points, log_ratio = self._propose(proposal, shift, count)
        lone = (self.lone & by_place)[..., None]
        on_grid = lone & (np.arange(count) >= count // 2)
        points = xp.where(on_grid, _grid(count, by_row(shift, groups.column)), points)
        return self._weigh(by_place, points, xp.where(lone, _log_widths(points), log_ratio))

    def enumerate(self) -> Completions:
        """Every combination, for rows on the host whose groups are all enumerated."""
        unused = np.zeros((1, 1, self.groups.combinations.max()), np.float32)
        return self._weigh(self.groups.sampled, unused, 0.0)


def _grid(count: int, shift: Slots) -> Points:
    """The second half of `count` points covers the unit interval, and is crowded towards its ends.

    It is shifted, or the draws of different rows would share their values.
    """
    xp = library(shift)
    u = (np.arange(count, dtype=np.float32)[None, None] + shift[..., None]) * (2 / count) % 1
    return xp.clip(u - xp.sin(2 * np.pi * u) / (2 * np.pi), 1 - LAST, LAST).astype(np.float32)


def _log_widths(points: Points) -> Points:
    """Quadrature weights: the log of the stretch of the unit interval that is nearest to each point."""
    xp = library(points)
    order = xp.argsort(points, axis=2)
    rising = xp.take_along_axis(points, order, axis=2)
    widths = xp.diff((rising[..., 1:] + rising[..., :-1]) / 2, axis=2, prepend=0, append=1).astype(np.float32)
    return xp.log(xp.take_along_axis(widths, xp.argsort(order, axis=2), axis=2) + 1e-30)


def adapt(
    particles: Particles,
    groups: Groups,
    guess: LinearGaussian,
    shifts: Float[Numbers, "rounds rows columns"],
    count: int,
) -> tuple[Proposal, SlotMask]:
    """Adapts a proposal to each sampled group.

    Two trials choose its coordinates. The other rounds go to the groups whose weights are still uneven.

    Args:
        particles: The rows.
        groups: Of their missing cells.
        guess: Where the trial by place starts.
        shifts: For each round, a uniform number for each cell.
        count: The draws in a round.

    Returns:
        The proposal, and for each slot whether its group goes by place.
    """
    particles = particles.rough
    by_places = Proposal.at(guess.posterior(particles, groups, Sampler(particles, groups).placeable))

    def step(best: _Adaptation, turn: tuple[Int[Numbers, ""], Cells]) -> tuple[_Adaptation, None]:
        number, shift = turn
        is_second = number == 1

        def improve(
            best: _Adaptation, particles: Particles, groups: Groups, by_places: Proposal, shift: Cells
        ) -> _Adaptation:
            sampler = Sampler(particles, groups, guess.edges)
            tried = sampler.round(*choose(is_second, (by_places, ~best.by_place), best[:2]), shift, count)
            wins = ~is_second | (tried.merit + _QUADRATURE * sampler.lone > best.merit)
            return choose(groups.sampled & wins, tried, best)

        uneven = groups._replace(used=groups.used & ((number < _TRIALS) | (best.share < _GOOD_SHARE)))
        return in_rows(uneven.sampled.any(axis=1), improve, best, particles, uneven, by_places, shift), None

    zero = particles.xp.zeros(groups.used.shape, np.float32)
    by_uniforms = _Adaptation(Proposal.at(Gaussian.standard(groups)), zero > 0, zero, zero)
    return scan(step, by_uniforms, (np.arange(len(shifts), dtype=np.int32), shifts))[0][:2]


def complete(
    particles: Particles,
    groups: Groups,
    guess: LinearGaussian | None,
    shifts: Float[Numbers, "shifts rows columns"],
    effort: Effort,
) -> Completions:
    """Weighted completions of each row. Without a `guess`, every group must be enumerated.

    `shifts` has uniforms for all of the effort's rounds, and for one more.
    """
    if guess is None:
        return Sampler(particles, groups).enumerate()
    proposal, by_place = adapt(particles, groups, guess, shifts[:-1], effort.round_draws)
    return Sampler(particles, groups, guess.edges).complete(proposal, by_place, shifts[-1], effort.draws)
