"""A column's own distribution as pieces, until it is rounded into a scale."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jdentree.maps.scale import NARROWEST, Scale
from jdentree.maps.views import Views

EMPTY_ROWS = 1e-3  # the weight of all that stays empty, in rows
REACH_RATIO = 5  # the most by which a tail is stretched or shrunk to meet the curve, or a bound


class Marginal(NamedTuple):
    """A scale before it is rounded to float32. Masses count in rows."""

    knots: Float[np.ndarray, " knots"]
    masses: Float[np.ndarray, " knots+1"]
    reach: Float[np.ndarray, "2"]
    tilts: Float[np.ndarray, " knots-1"] | float = 0.0

    @property
    def _tilts(self) -> np.ndarray:
        return np.broadcast_to(self.tilts, len(self.knots) - 1)

    def within(self, lower: float, upper: float) -> "Marginal":
        """A tail ends at a finite bound, or is gone if the values reach that."""
        return self._above(lower)._mirrored()._above(-upper)._mirrored()

    def _mirrored(self) -> "Marginal":
        return Marginal(-self.knots[::-1], self.masses[::-1], self.reach[::-1], -self._tilts[::-1])

    def _above(self, bound: float) -> "Marginal":
        if np.isinf(bound):
            return self
        added = self.masses[1] * (self.knots[0] - bound) / (self.knots[1] - self.knots[0])
        if 0 < added < REACH_RATIO * self.masses[0]:  # the values stop short of it only by chance
            masses = np.concatenate([[0, self.masses[1] + added], self.masses[2:]])
            return self._replace(knots=np.append(bound, self.knots[1:]), masses=masses)
        first = min(int(np.searchsorted(self.knots, bound, "right")), len(self.knots) - 1)
        masses = np.concatenate([[0, self.masses[: first + 1].sum()], self.masses[first + 1 :]])
        tilts = np.append(self._tilts[first - 1] * bool(first), self._tilts[first:])
        return Marginal(np.append(bound, self.knots[first:]), masses, self.reach, tilts)

    def scale(self, views: Views) -> Scale:
        """Knots that float32 cannot tell apart are moved apart, so that no mass spills into a gap."""
        place = np.arange(len(self.knots))
        knots = (np.maximum.accumulate(self.knots - place * NARROWEST) + place * NARROWEST).astype(np.float32)
        order = np.abs(knots).view(np.int32) * np.sign(knots).astype(np.int64)  # counts floats from zero
        last, order = order[-1], np.maximum.accumulate(order - place) + place
        if not self.masses[-1]:
            order = np.minimum(order, last - place[::-1])
        knots = np.abs(order).astype(np.int32).view(np.float32) * np.sign(order)
        masses = self.masses / self.masses.sum()
        masses[1:-1] = np.maximum(masses[1:-1], 1e-20)
        masses = np.where(masses > 0, np.maximum(masses, 1e-20), 0)
        arrays = knots, masses, np.maximum(self.reach, NARROWEST), np.array(views), self._tilts
        return Scale(*(array.astype(np.float32) for array in arrays))
