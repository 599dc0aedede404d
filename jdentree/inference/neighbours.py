"""Distances from rows to a cloud of draws, in units of each column's deviation.

The nearest draw of each group stands in for the nearest few of all, which would need a sort.
"""

from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdentree.runtime.pytree import Static, pytree

MISMATCH = 2.0  # between two labels: the mean squared distance between two unrelated numbers
_TRIMMED = 0.005  # of the draws at each end, which count as that end when a deviation is measured
_FARTHEST = 1e15  # deviations, so that squares stay finite


@pytree
class Cloud:
    numeric: Static[tuple[int, ...]]
    labelled: Static[tuple[int, ...]]
    draws: Annotated[Array, "draws columns"]  # complete
    centre: Annotated[Array, "numeric"]
    deviation: Annotated[Array, "numeric"]

    @staticmethod
    def of(draws: Array, numeric: tuple[int, ...], steps: Annotated[Array, "numeric"]) -> "Cloud":
        """No deviation is under its column's recording step."""
        ordered, cut = jnp.sort(draws[:, np.array(numeric, int)], axis=0), int(_TRIMMED * len(draws))
        low, high = ordered[cut], ordered[-1 - cut]
        width = jnp.where(high > low, high - low, 1)  # squares of plain values could overflow
        shares = jnp.clip((ordered - low[None]) / width[None], 0, 1)
        deviation = jnp.maximum(width * shares.std(axis=0), steps)
        labelled = tuple(sorted(set(range(draws.shape[1])) - set(numeric)))
        centre = low + width * shares.mean(axis=0)
        return Cloud(numeric, labelled, draws, centre, jnp.where(deviation > 0, deviation, 1))

    def _standard(self, rows: Array) -> Array:
        numbers = rows[:, np.array(self.numeric, int)]
        return jnp.clip((numbers - self.centre[None]) / self.deviation[None], -_FARTHEST, _FARTHEST)

    def distances(self, rows: Array, group: int) -> Annotated[Array, "rows groups group"]:
        """Squared, over the cells that each row has."""
        own, theirs = self._standard(rows), self._standard(self.draws)
        present, own = ~jnp.isnan(own), jnp.nan_to_num(own)
        left, right = jnp.hstack([-2 * own, present.astype(jnp.float32)]), jnp.hstack([theirs, theirs**2])
        found = jnp.matmul(left, right.T, precision="highest") + (own**2).sum(axis=1, keepdims=True)

        def add(found: Array, codes: tuple[Array, Array]) -> tuple[Array, None]:
            differ = jnp.abs(codes[0][:, None] - codes[1][None]) > 0  # false for a blank
            return jnp.where(differ, found + MISMATCH, found), None

        if self.labelled:
            places = np.array(self.labelled)
            found, _ = jax.lax.scan(add, found, (rows.T[places], self.draws.T[places]))
        return found.reshape(len(rows), -1, group)
