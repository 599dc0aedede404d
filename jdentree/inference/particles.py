"""Likelihood weighting: one pass down the graph that draws what is unknown and weighs what is known."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jdentree.columns.columns import Columns
from jdentree.columns.unit import LAST
from jdentree.runtime.arrays import Values
from jdentree.runtime.blocks import Vectors, over_rows
from jdentree.runtime.graphs import Graph, topological_order
from jdentree.runtime.pytree import Static, pytree
from jdentree.scoring.protocol import Mapped, Parents, Scorer
from jdentree.scoring.ruler import Ruler
from jdentree.scoring.units import add, draw, log_terms, measure, target_of
from jdentree.trees.axes import parent_axes

Weighed = tuple[Mapped, list[Array]]  # values, and terms of the log of their weights


class Turn(NamedTuple):
    """All that one column's step needs."""

    scorer: Scorer
    ruler: Ruler | None
    parents: Parents
    cell: Array
    u: Array
    detail: Any  # the evidence on it


def _draw(turn: Turn) -> Weighed:
    return draw(turn.scorer, turn.ruler, turn.u, turn.parents), []


def _given(turn: Turn) -> Weighed:
    own, terms = measure(turn.ruler, turn.cell)
    return own, log_terms(turn.scorer, own, terms, turn.parents)


def _gappy(turn: Turn) -> Weighed:
    return _fill(*_given(turn), _draw(turn)[0])


@jax.jit
def _fill(given: Mapped, terms: list[Array], drawn: Mapped) -> Weighed:
    missing = jnp.isnan(given.value)
    return jax.tree.map(partial(jnp.where, missing), drawn, given), [jnp.where(missing, 0, add(terms))]


def _equal(turn: Turn) -> Weighed:
    return _given(turn._replace(cell=jnp.full_like(turn.u, turn.detail)))


def _between(turn: Turn) -> Weighed:
    ends = [measure(turn.ruler, jnp.full_like(turn.u, turn.detail[i]))[0] for i in (0, 1)]
    low, high = (turn.scorer.cdf(target_of(turn.scorer, end), turn.parents) for end in ends)
    drawn, _ = _draw(turn._replace(u=jnp.clip(low + turn.u * (high - low), 1 - LAST, LAST)))
    return jax.tree.map(jnp.clip, drawn, *ends), [jnp.log(jnp.maximum(high - low, 0))]


def _among(turn: Turn) -> Weighed:
    return _choose(turn.scorer.probs(turn.u, turn.parents), turn.u, turn.detail)


@jax.jit
def _choose(probs: Array, u: Array, mask: Array) -> Weighed:
    running = jnp.cumsum(probs * mask[None], axis=1)
    reached = (running >= u[:, None] * running[:, -1:]) & (mask[None] > 0)
    code = reached.argmax(axis=1).astype(jnp.float32)
    return Mapped.plain(code), [jnp.log(running[:, -1])]


_MODES = {
    "draw": _draw,
    "given": _given,
    "gappy": _gappy,
    "equal": _equal,
    "between": _between,
    "among": _among,
}


@partial(jax.jit, static_argnums=3)
def _blanked(parent: Mapped, blank: Array, cell: Array, if_missing: bool) -> Mapped:
    hidden = (blank == 1) & (jnp.isnan(cell) if if_missing else True)
    return Mapped(*(jnp.where(hidden, jnp.nan, x) for x in parent))


class Mask(NamedTuple):
    """A child sees this parent as blank wherever the column `indicator` is one."""

    parent: int
    indicator: int
    if_missing: bool = False  # but only where its own cell is missing, so that a known one weighs the parent


@pytree
class Sweep:
    """`modes` says what to do at each column: a key of `_MODES`, or "skip"."""

    columns: Static[Columns]
    parents: Static[Graph]
    masks: Static[tuple[tuple[Mask, ...], ...]]
    modes: Static[tuple[str, ...]]
    scorers: tuple[Scorer, ...]
    rulers: tuple[Ruler | None, ...]
    details: tuple[np.ndarray | None, ...]  # the evidence on each column, or None

    @property
    def graph(self) -> Graph:
        """All that each column depends on."""
        pairs = zip(self.parents, self.masks, strict=True)
        return tuple((*parents, *(mask.indicator for mask in masks)) for parents, masks in pairs)

    def given(self, known: Mapping[int, tuple[str, np.ndarray]]) -> "Sweep":
        """With a mode and its evidence for some columns. The others are drawn."""
        modes, details = zip(*(known.get(j, ("draw", None)) for j in range(len(self.modes))), strict=True)
        return replace(self, modes=modes, details=details)

    def _block(self, columns: Vectors) -> list[Array]:
        cells, uniforms = columns[: len(self.modes)], columns[-len(self.modes) :]
        found, weights = [Mapped.plain(cell) for cell in cells], [jnp.zeros_like(uniforms[0])]
        for j in topological_order(self.graph):
            if self.modes[j] != "skip":
                seen = {
                    parent: _blanked(found[parent], found[indicator].value, cells[j], if_missing)
                    for parent, indicator, if_missing in self.masks[j]
                }
                parents = tuple(seen.get(i, found[i]) for i in parent_axes(self.columns, self.parents[j]))
                turn = Turn(self.scorers[j], self.rulers[j], parents, cells[j], uniforms[j], self.details[j])
                found[j], terms = _MODES[self.modes[j]](turn)
                weights += terms
        return [*(own.value for own in found), add(weights)]

    def run(self, rows: Annotated[Values, "... columns"]) -> tuple[Values, Values]:
        """Filled rows and their log weights. A row is its cells, if any are read, then a uniform each."""
        result = over_rows(Partial(Sweep._block, self), rows)
        return result[..., :-1], result[..., -1]
