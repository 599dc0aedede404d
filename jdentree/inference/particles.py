"""Likelihood weighting: one pass down the graph that draws what is unknown and weighs what is known."""

from collections.abc import Sequence
from typing import Annotated, Any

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
from jdentree.scoring.protocol import Scorer
from jdentree.trees.axes import parent_axes

Weighed = tuple[Array, Array | float]  # values, and the log of their weights


def _draw(scorer: Scorer, parents: Vectors, cell: Array, u: Array, _: None) -> Weighed:
    return scorer.quantile(u, parents), 0.0


def _given(scorer: Scorer, parents: Vectors, cell: Array, u: Array, _: None) -> Weighed:
    return cell, scorer.log_prob(cell, parents)


def _gappy(scorer: Scorer, parents: Vectors, cell: Array, u: Array, _: None) -> Weighed:
    return _fill(cell, scorer.quantile(u, parents), scorer.log_prob(cell, parents))


@jax.jit
def _fill(cell: Array, drawn: Array, log_prob: Array) -> Weighed:
    return jnp.where(jnp.isnan(cell), drawn, cell), jnp.where(jnp.isnan(cell), 0, log_prob)


def _equal(scorer: Scorer, parents: Vectors, cell: Array, u: Array, value: Array) -> Weighed:
    return _given(scorer, parents, jnp.full_like(u, value), u, None)


def _between(scorer: Scorer, parents: Vectors, cell: Array, u: Array, ends: Array) -> Weighed:
    low, high = (scorer.cdf(jnp.full_like(u, ends[i]), parents) for i in (0, 1))
    drawn = scorer.quantile(jnp.clip(low + u * (high - low), 1 - LAST, LAST), parents)
    return jnp.clip(drawn, ends[0], ends[1]), jnp.log(jnp.maximum(high - low, 0))


def _among(scorer: Scorer, parents: Vectors, cell: Array, u: Array, mask: Array) -> Weighed:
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

    columns: Static[Columns]
    graph: Static[Graph]
    modes: Static[tuple[str, ...]]
    scorers: tuple[Scorer, ...]
    details: tuple[np.ndarray | None, ...]  # the evidence on each column, or None

    def parents(self, child: int, values: Sequence[Array]) -> Vectors:
        return tuple(values[j] for j in parent_axes(self.columns, self.graph[child]))

    def _block(self, columns: Vectors) -> list[Array]:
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

    def run(self, rows: Annotated[Values, "... columns"]) -> tuple[Values, Values]:
        """Filled rows and their log weights. A row is its cells, if any are read, then a uniform each."""
        result = over_rows(Partial(Sweep._block, self), rows)
        return result[..., :-1], result[..., -1]


@jax.jit
def add(terms: list[Array]) -> Array:
    return sum(terms[1:], terms[0])
