"""A network as bare scorers, and the kernels that draw or score one of its columns."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jdentree.columns.column import Column, Discrete
from jdentree.columns.columns import Columns
from jdentree.columns.unit import LAST
from jdentree.runtime.arrays import Values
from jdentree.runtime.blocks import Vectors, over_rows
from jdentree.runtime.graphs import Graph, topological_order
from jdentree.runtime.pytree import Static, pytree
from jdentree.scoring.protocol import Mapped, Parents, Scorer
from jdentree.scoring.ruler import Ruler
from jdentree.scoring.units import as_mapped, measure, target_of
from jdentree.trees.axes import parent_axes


class Mask(NamedTuple):
    """A child sees this parent as blank wherever the column `indicator` is one."""

    parent: int
    indicator: int
    if_missing: bool = False  # but only where its own cell is missing, so that a known one weighs the parent


@jax.jit
def _blanked(parent: Mapped, blank: Array) -> Mapped:
    return Mapped(*(jnp.where(blank == 1, jnp.nan, x) for x in parent))


@jax.jit
def _among(probs: Array, u: Array, mask: Array) -> tuple[Mapped, Array]:
    running = jnp.cumsum(probs * mask[None], axis=1)
    reached = (running >= u[:, None] * running[:, -1:]) & (mask[None] > 0)
    return Mapped.plain(reached.argmax(axis=1).astype(jnp.float32)), jnp.log(running[:, -1])


@pytree
class Turn:
    """One column's part in a sweep."""

    column: Static[Column]
    scorer: Scorer
    ruler: Ruler | None
    allowed: Any = None  # evidence: the ends of an interval, or a mask of labels

    def draw(self, u: Array, parents: Parents) -> Mapped:
        return as_mapped(self.scorer, self.ruler, self.scorer.draw(u, parents))

    def draw_allowed(self, u: Array, parents: Parents) -> tuple[Mapped, Array]:
        """Also gives the log-probability of what is allowed."""
        if self.allowed is None:
            return self.draw(u, parents), jnp.zeros_like(u)
        if isinstance(self.column, Discrete):
            return _among(self.scorer.probs(u, parents), u, self.allowed)
        ends = [measure(self.ruler, jnp.full_like(u, self.allowed[i]))[0] for i in (0, 1)]
        low, high = (self.scorer.cdf(target_of(self.scorer, end), parents) for end in ends)
        found = self.scorer.quantile(jnp.clip(low + u * (high - low), 1 - LAST, LAST), parents)
        drawn = as_mapped(self.scorer, self.ruler, found)
        return jax.tree.map(jnp.clip, drawn, *ends), jnp.log(jnp.maximum(high - low, 0))


@pytree
class Sweep:
    columns: Static[Columns]
    parents: Static[Graph]
    masks: Static[tuple[tuple[Mask, ...], ...]]
    turns: tuple[Turn, ...]

    @property
    def graph(self) -> Graph:
        """All that each column depends on."""
        pairs = zip(self.parents, self.masks, strict=True)
        return tuple((*parents, *(mask.indicator for mask in masks)) for parents, masks in pairs)

    def allowing(self, allowed: Mapping[int, np.ndarray]) -> "Sweep":
        return replace(
            self, turns=tuple(replace(own, allowed=allowed.get(j)) for j, own in enumerate(self.turns))
        )

    def _block(self, uniforms: Vectors) -> list[Array]:
        found: dict[int, Mapped] = {}
        for j in topological_order(self.graph):
            seen = {
                mask.parent: _blanked(found[mask.parent], found[mask.indicator].value)
                for mask in self.masks[j]
            }
            parents = tuple(seen.get(i, found[i]) for i in parent_axes(self.columns, self.parents[j]))
            found[j] = self.turns[j].draw(uniforms[j], parents)
        return [found[j].value for j in range(len(found))]

    def draw(self, uniforms: Annotated[Values, "... columns"]) -> Values:
        """Rows without any evidence."""
        return over_rows(Partial(Sweep._block, self), uniforms)
