"""The kernels of the anomaly score. A row is judged against a model's own draws.

The sharp one sums its cells' squared surprises, and finds a broken rule. The coarse one is its distance to
nearby draws, and finds a row that is somewhat off in many columns, however common each of its values is.
The local one is its distance to the nearest centre of a cluster of training rows, if the model has those.
"""

from dataclasses import replace
from typing import Annotated

import jax
import jax.numpy as jnp
from jax import Array

from jdentree.inference.neighbours import MISMATCH, Cloud
from jdentree.inference.surprise import Costs
from jdentree.runtime.pytree import pytree

CANDIDATES = 16  # values that are tried in place of a cell
_GROUP = 128  # the coarse resolution is the distance to the nearest of this many draws
_BLANK_GROUP = 32  # and the nearest of this many has a vote on which cells are blank
_NEVER = 1e-5  # the probability of a blank that no draw has
_TOUCHING = 1e-3  # a squared distance that is as good as none
_LEAST_SPREAD = 0.1  # the draws of a table of few labels may all measure alike


@pytree
class Reference:
    """What is ordinary for one model."""

    costs: Costs
    cloud: Cloud
    centres: Cloud | None
    gappy: Cloud | None  # draws that had blanks, since filled; None if the model draws none
    blank: Annotated[Array, "draws columns"]  # where they had them
    excused: Annotated[Array, "columns"]  # columns that have blanks, but the model does not say how often
    candidates: Annotated[Array, "candidates columns"]
    middle: Annotated[Array, "measures"]  # of each resolution's measure
    spread: Annotated[Array, "measures"]

    @staticmethod
    def of(
        cloud: Cloud, centres: Array | None, gappy: Array | None, log_density: Array, excused: Array
    ) -> "Reference":
        """`log_density` is that of the cells of `gappy`, or else of the cloud. It is not yet calibrated."""
        draws = cloud.draws
        blank = jnp.isnan(draws if gappy is None else gappy)
        filled = None if gappy is None else replace(cloud, draws=jnp.where(blank, draws, gappy))
        stride = len(draws) // CANDIDATES
        candidates = jnp.sort(draws, axis=0)[stride // 2 :: stride]
        local, none = None if centres is None else replace(cloud, draws=centres), jnp.zeros(0, jnp.float32)
        return Reference(Costs.of(log_density), cloud, local, filled, blank, excused, candidates, none, none)

    def chance(self, rows: Array) -> Annotated[Array, "rows columns"]:
        """The probability that each cell is blank, if it is, or else that it is not."""
        blank, flags = jnp.isnan(rows), self.blank.astype(jnp.float32)
        rate = flags.mean(axis=0, keepdims=True)
        chance = jnp.maximum(jnp.where(blank, rate, 1 - rate), _NEVER)
        if self.gappy is not None:
            nearest = self.gappy.distances(rows, _BLANK_GROUP).argmin(axis=2)
            voters = nearest.shape[1]
            groups = self.blank.reshape(voters, _BLANK_GROUP, -1)
            votes = groups[jnp.arange(voters, dtype=nearest.dtype)[None], nearest] == blank[:, None]
            # The column's own rate counts as much as one vote in favour.
            chance = (votes.sum(axis=1, dtype=jnp.float32) + 1) / (voters + 1 / chance)
        return jnp.where(self.excused[None], 1, chance)


def _unexpected(chance: Array) -> Array:
    """The surprise of one outcome of two."""
    return jnp.maximum(-jnp.log(2 * chance), 0)


@jax.jit
def measures(reference: Reference, rows: Array, log_density: Array) -> Annotated[Array, "rows measures"]:
    """The logarithms of the sharp, the coarse and the local measure."""
    chance = reference.chance(rows)
    surprise = reference.costs.surprise(log_density) + _unexpected(chance)
    distances = [reference.cloud.distances(rows, _GROUP)]
    if reference.centres is not None:
        distances.append(reference.centres.distances(rows, len(reference.centres.draws)))
    present = jnp.maximum((~jnp.isnan(rows)).sum(axis=1, dtype=jnp.float32), 1)
    # As with a label, a blank is a mismatch if no draw of the group shares it.
    least = MISMATCH * ((1 - chance) ** _GROUP).sum(axis=1) + _TOUCHING
    nearest = (jnp.maximum(own.min(axis=2), 0).mean(axis=1) * rows.shape[1] / present for own in distances)
    return jnp.stack(
        [jnp.log1p((surprise**2).sum(axis=1)), *(jnp.log(own + least) for own in nearest)], axis=1
    )


@jax.jit
def calibrated(reference: Reference, drawn: Annotated[Array, "draws measures"]) -> Reference:
    """Each measure is then zero at the median of the `drawn` ones, and one at their ninth decile."""
    middle, high = jnp.quantile(drawn, jnp.array([0.5, 0.9], jnp.float32), axis=0)
    return replace(reference, middle=middle, spread=jnp.maximum(high - middle, _LEAST_SPREAD))


@jax.jit
def row_scores(reference: Reference, measured: Array, log_density: Array) -> Annotated[Array, "rows"]:
    scores = (measured - reference.middle[None]) / reference.spread[None]
    return jnp.where(jnp.isneginf(log_density).any(axis=1), jnp.inf, scores.mean(axis=1))


@jax.jit
def relief(
    costs: Costs, log_density: Array, replaced: Annotated[Array, "candidates rows columns"], family: Array
) -> Annotated[Array, "rows columns"]:
    """The surprise that goes when a cell is replaced, as a soft maximum over the candidates.

    `family[i, j]` is one if the density of column i depends on the cell of column j.
    """
    change = costs.surprise(log_density)[None] - jax.vmap(costs.surprise)(replaced)
    gains = jnp.matmul(change, family[None], precision="highest")
    return jax.nn.logsumexp(gains, axis=0, b=1 / CANDIDATES)


@jax.jit
def cell_scores(reference: Reference, rows: Array, log_density: Array, reliefs: Array) -> Array:
    scores = jnp.where(jnp.isnan(rows), 0, reliefs) + _unexpected(reference.chance(rows))
    return jnp.where(jnp.isneginf(log_density), jnp.inf, scores)
