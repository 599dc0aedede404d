"""The rows at each distinct value of a column."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, Real

from jdentree.tables.row_weights import RowWeights


class Tally(NamedTuple):
    """Counts show where a column has spikes and gaps, whatever the rows weigh. Masses give their shares."""

    counts: Real[np.ndarray, " values"]
    masses: Float[np.ndarray, " values"]  # the sum of their weights
    squares: Float[np.ndarray, " values"]  # and of the squares of those

    @staticmethod
    def of(place: Int[np.ndarray, " rows"], weights: RowWeights) -> "Tally":
        counts = np.bincount(place)
        return Tally(counts, np.bincount(place, weights.each), np.bincount(place, weights.each**2))

    def at(self, index: np.ndarray | slice) -> "Tally":
        return Tally(*(field[index] for field in self))

    def recounted(self, counts: np.ndarray) -> "Tally":
        """With so many rows at each value, of the same mean weight."""
        return Tally(counts, self.masses * counts / self.counts, self.squares * counts / self.counts)

    def shared_out(self) -> Int[np.ndarray, " values"]:
        """As many rows as were seen, in proportion to the masses."""
        running = np.cumsum(self.masses) * (self.counts.sum() / self.masses.sum())
        return np.diff(np.rint(running), prepend=0).astype(np.int64)
