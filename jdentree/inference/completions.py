"""Weighted completions of rows, and what follows from them: the marginal likelihood and posterior draws."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jdentree.inference.groups import Groups, slots_of
from jdentree.inference.numerics import NEVER, by_row, effective_draws, even, log_sum, normalised, picks
from jdentree.inference.particles import Particles, Roles
from jdentree.inference.shapes import CellSlots, Points, SlotNumbers
from jdentree.runtime.arrays import Numbers

Noise = Float[Numbers, "rows 2 columns"]  # uniforms: to resample a cell's group, and to draw a barren cell


class Resampled(NamedTuple):
    """Equally weighted draws of all the missing cells of some rows, each of which has a slot."""

    column: SlotNumbers
    slot: CellSlots
    values: Points

    @property
    def cells(self) -> Float[Numbers, "rows columns draws"]:
        """Those of known cells are of no meaning."""
        return by_row(self.values, self.slot)


class Completions(NamedTuple):
    """Weighted draws of the relevant missing cells of some rows."""

    particles: Particles
    groups: Groups
    log_settled: Float[Numbers, " rows"]  # the log-density of the known cells that depend on no missing one
    values: Points
    log_weight: Points  # for each slot those of its group, which sum to the probability of the cells it reads

    @property
    def effective_draws(self) -> Float[Numbers, " rows"]:
        """How many equal draws the worst group of each row is worth."""
        draws = effective_draws(normalised(self.log_weight))
        return self.particles.xp.where(self.groups.sampled, draws, np.inf).min(axis=1)

    @property
    def log_marginal(self) -> Float[Numbers, " rows"]:
        """The log-probability of the known cells: each group's, and the settled ones'."""
        groups, xp = self.groups, self.particles.xp
        of_groups = xp.where(groups.used & (groups.rank == 0), log_sum(self.log_weight), 0)
        total = of_groups.sum(axis=1) + self.log_settled
        return xp.where(total > NEVER / 2, total, -np.inf)

    def resampled(self, u: Float[Numbers, "rows 2 columns draws"]) -> Resampled:
        """Resamples each group apart, and then draws the barren cells from their parents, by uniforms."""
        particles, groups, xp = self.particles, self.groups, self.particles.xp
        missing = particles.missing
        slots = max(int(missing.sum(axis=1).max()), 1) if xp is np else missing.shape[1]
        column, _, slot = slots_of(missing, slots)

        of_group = by_row(u[:, 0], by_row(groups.column, groups.leader))
        chosen = xp.take_along_axis(self.values, picks(normalised(self.log_weight), of_group), axis=2)
        is_relevant = by_row(groups.relevant, column)[..., None]
        points = xp.where(is_relevant, by_row(chosen, by_row(groups.slot, column)), by_row(u[:, 1], column))

        none, barren = np.zeros(missing.shape, bool), missing & ~groups.relevant
        read = groups.relevant & (barren.astype(np.float32) @ particles.sweep.families.T > 0)
        return Resampled(column, slot, particles.run(Roles(read, none, barren, none), points, slot)[0])

    def evenly_resampled(self, noise: Noise, count: int) -> Resampled:
        """`count` draws that cover each row's posterior more evenly than chance."""
        missing = self.particles.missing
        rank = missing.cumsum(axis=1) - missing
        axes = self.particles.xp.stack([2 * rank + 1, 2 * rank], axis=1)
        return self.resampled(even(noise, axes, count, 2 * missing.shape[1]))
