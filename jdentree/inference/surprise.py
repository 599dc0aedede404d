"""How surprising a cell is: its density, against the densities that a model gives its own draws.

A surprise is `-log mean(min(1, density / drawn))`. That is near the log of the share of draws that are less
likely, and goes on rising past the least likely. It has no units, and a spike earns no more than zero.
"""

from typing import Annotated

import jax
import jax.numpy as jnp
from jax import Array

from jdentree.runtime.pytree import pytree

_MOST = 1e4  # nats: beyond any finite value's, so that sums over impossible cells stay finite


@pytree
class Costs:
    """The negative log-densities of drawn cells, in rising order. Cells without one come last."""

    ordered: Annotated[Array, "draws columns"]
    running: Annotated[Array, "draws+1 columns"]  # the log of the sum of exp(cost) before each place
    count: Annotated[Array, "columns"]

    @staticmethod
    def of(log_density: Annotated[Array, "draws columns"]) -> "Costs":
        known = jnp.isfinite(log_density)
        ordered = jnp.sort(jnp.where(known, -log_density, 2 * _MOST), axis=0)
        running = jnp.pad(jax.lax.cumlogsumexp(ordered), ((1, 0), (0, 0)), constant_values=-jnp.inf)
        return Costs(ordered, running, jnp.maximum(known.sum(axis=0, dtype=jnp.float32), 1))

    def surprise(self, log_density: Annotated[Array, "rows columns"]) -> Annotated[Array, "rows columns"]:
        """In nats. A cell whose density is NaN has none."""
        cost = jnp.clip(-jnp.nan_to_num(log_density, nan=_MOST), -_MOST, _MOST)
        place = jax.vmap(jnp.searchsorted, 1, 1)(self.ordered, cost)
        rarer = self.count[None] - place.astype(jnp.float32)
        commoner = jnp.take_along_axis(self.running, place, axis=0) - cost
        return jnp.log(self.count)[None] - jnp.logaddexp(jnp.log(rarer), commoner)
