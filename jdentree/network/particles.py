"""Likelihood weighting: one pass down the graph that draws what is unknown and weighs what is known."""

from collections.abc import Sequence
from typing import Annotated, Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jdentree.columns.schema import Schema
from jdentree.columns.unit import LAST
from jdentree.conditionals.blocks import Columns, over_rows
from jdentree.conditionals.factor import parent_axes
from jdentree.conditionals.protocol import Queries
from jdentree.conditionals.pytree import Static, pytree
from jdentree.network.graph import Graph, topological_order

Weighed = tuple[Array, Any]  # values, and the log of their weights


def _draw(scorer: Queries, parents: Columns, cell: Array, u: Array, _: None) -> Weighed:
    return scorer.quantile(u, parents), 0.0


def _given(scorer: Queries, parents: Columns, cell: Array, u: Array, _: None) -> Weighed:
    return cell, scorer.log_prob(cell, parents)


def _gappy(scorer: Queries, parents: Columns, cell: Array, u: Array, _: None) -> Weighed:
    return _fill(cell, scorer.quantile(u, parents), scorer.log_prob(cell, parents))


@jax.jit
def _fill(cell: Array, drawn: Array, log_prob: Array) -> Weighed:
    return jnp.where(jnp.isnan(cell), drawn, cell), jnp.where(jnp.isnan(cell), 0, log_prob)


def _equal(scorer: Queries, parents: Columns, cell: Array, u: Array, value: Array) -> Weighed:
    return _given(scorer, parents, jnp.full_like(u, value), u, None)


def _between(scorer: Queries, parents: Columns, cell: Array, u: Array, ends: Array) -> Weighed:
    low, high = (scorer.cdf(jnp.full_like(u, ends[i]), parents) for i in (0, 1))
    drawn = scorer.quantile(jnp.clip(low + u * (high - low), 1 - LAST, LAST), parents)
    return jnp.clip(drawn, ends[0], ends[1]), jnp.log(jnp.maximum(high - low, 0))


def _among(scorer: Queries, parents: Columns, cell: Array, u: Array, mask: Array) -> Weighed:
    return _choose(scorer.probs(u, parents), u, mask)


@jax.jit
def _choose(probs: Array, u: Array, mask: Array) -> Weighed:
    running = jnp.cumsum(probs * mask[None], axis=1)
    reached = (running >= u[:, None] * running[:, -1:]) & (mask[None] > 0)
    return reached.argmax(axis=1).astype(jnp.float32), jnp.log(running[:, -1])


_MODES = {
    "draw": _draw,
    "given": _given,
    "gappy": _gappy,
    "equal": _equal,
    "between": _between,
    "among": _among,
}


@pytree
class Sweep:
    """`modes` says what to do at each column: a key of `_MODES`, or "skip"."""

    schema: Static[Schema]
    graph: Static[Graph]
    modes: Static[tuple[str, ...]]
    scorers: tuple[Queries, ...]
    details: tuple[Any, ...]  # the evidence on each column, or None

    def parents(self, child: int, columns: Sequence[Array]) -> Columns:
        return tuple(columns[j] for j in parent_axes(self.schema._columns, self.graph[child]))

    def _block(self, columns: Columns) -> list[Array]:
        values, uniforms = list(columns[: len(self.modes)]), columns[-len(self.modes) :]
        weights = [jnp.zeros_like(uniforms[0])]
        for j in topological_order(self.graph):
            if self.modes[j] != "skip":
                step: Any = _MODES[self.modes[j]]
                values[j], weight = step(
                    self.scorers[j], self.parents(j, values), values[j], uniforms[j], self.details[j]
                )
                weights.append(weight)
        return [*values, add(weights)]

    def run(self, rows: Annotated[Any, "... columns"]) -> tuple[Any, Any]:
        """Filled rows and their log weights. A row is its cells, if any are read, then a uniform each."""
        result = over_rows(Partial(Sweep._block, self), rows)
        return result[..., :-1], result[..., -1]


@jax.jit
def add(terms: list[Array]) -> Array:
    return sum(terms[1:], terms[0])
