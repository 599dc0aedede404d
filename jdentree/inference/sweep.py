"""A network as bare scorers, and the kernels that draw or score one of its columns."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jdentree.inference.numerics import fixed
from jdentree.maps.box import LAST
from jdentree.runtime.arrays import Values
from jdentree.runtime.blocks import over_rows
from jdentree.runtime.forms import is_for_cpu
from jdentree.runtime.graphs import Graph, topological_order
from jdentree.runtime.pytree import Static, pytree
from jdentree.scoring.protocol import Mapped, Parents, Scorer
from jdentree.scoring.ruler import Ruler
from jdentree.scoring.schedule import MEASURE, Reads, Schedule, Scheduler
from jdentree.scoring.units import as_mapped, measure, schedule_mapped, target_of
from jdentree.tables.column import Column, Discrete
from jdentree.tables.columns import Columns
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


def _blanking(_: Array, reads: tuple[Reads, ...]) -> Mapped:
    return _blanked(Mapped(*reads[0].between(0, 4)), reads[0].at(4))


@jax.jit
def _by_levels(sweep: "Sweep", uniforms: Array) -> Array:
    return sweep._schedule()(uniforms)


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

    @property
    def rough(self) -> "Sweep":
        """Good enough to steer by, and without gradients."""
        return fixed(replace(self, turns=tuple(replace(own, scorer=own.scorer.rough) for own in self.turns)))

    def allowing(self, allowed: Mapping[int, np.ndarray]) -> "Sweep":
        return replace(
            self, turns=tuple(replace(own, allowed=allowed.get(j)) for j, own in enumerate(self.turns))
        )

    @property
    def row_bytes(self) -> int:
        return 32 * len(self.turns) + (max if is_for_cpu() else sum)(
            turn.scorer.row_bytes for turn in self.turns
        )

    def _schedule(self) -> Schedule:
        """The columns of one level of the graph are drawn together."""
        scheduler, found, levels, graph = (
            Scheduler(len(self.turns)),
            dict[int, Any](),
            dict[int, int](),
            self.graph,
        )
        for j in topological_order(graph):
            turn, levels[j] = self.turns[j], 1 + max((levels[i] for i in graph[j]), default=-1)
            scheduler.stage, seen = 2 * levels[j], {}
            for parent, indicator, _ in self.masks[j]:
                out = scheduler.add(
                    MEASURE, _blanking, None, np.int32(0), [*found[parent], found[indicator].value]
                )
                seen[parent] = Mapped._make(map(out, range(4)))
            parents = [seen.get(i, found[i]) for i in parent_axes(self.columns, self.parents[j])]
            drawn = turn.scorer.schedule_draw(scheduler, scheduler.columns[j], parents)
            scheduler.stage += 1
            found[j], _ = schedule_mapped(scheduler, turn.ruler, drawn, turn.scorer.by_value)
        return scheduler.finish([[found[j].value] for j in range(len(found))], [])

    def _block(self, uniforms: Any) -> list[Array] | Array:
        """A CPU takes the columns in turn, through kernels that models share."""
        if not is_for_cpu():
            return _by_levels(self, uniforms)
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
