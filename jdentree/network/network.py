"""The Bayesian network: a pytree with one conditional tree for each column."""

from collections.abc import Hashable, Iterator, Sequence
from itertools import compress
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.tree_util import Partial

from jdentree.columns import tables
from jdentree.columns.column import warn
from jdentree.columns.schema import Schema
from jdentree.conditionals import kernels
from jdentree.conditionals.blocks import Columns, aligned_empty, as_result, from_origin, over_rows, to_offset
from jdentree.conditionals.conditional import Conditional, as_shape, check_key
from jdentree.conditionals.factor import Factor, far_correction, parent_axes
from jdentree.conditionals.pytree import Static, pytree
from jdentree.network.graph import Graph, topological_order
from jdentree.network.settings import Step

_SHOWN = 40  # columns in a repr


@pytree
class Network:
    """A joint distribution over the columns of a table: an immutable pytree, whose layout is private.

    `rows` is a table, matched by name, or an array [..., columns] from `schema.encode`. With arrays the
    methods work under `jit`, `vmap` and `grad`.
    """

    _schema: Static[Schema]
    _graph: Static[Graph]
    _steps: Static[tuple[Step, ...]]
    _factors: tuple[Factor, ...]

    @property
    def schema(self) -> Schema:
        return self._schema

    @property
    def graph(self) -> dict[Hashable, tuple[Hashable, ...]]:
        """Each column's parents."""
        names = self._schema.names
        return {
            name: tuple(names[j] for j in parents) for name, parents in zip(names, self._graph, strict=True)
        }

    @property
    def trace(self) -> pd.DataFrame:
        """The moves that the structure search compared, in order; empty if the graph was given."""
        steps = pd.DataFrame(list(self._steps), columns=Step._fields, dtype=object)
        return steps.astype(
            {"round": int, "estimate": float, "gain": float, "error": float, "accepted": bool}
        )

    def __getitem__(self, column: Hashable) -> Conditional:
        """One column's conditional; its inputs are its parents."""
        j = self._schema._index(column)
        inputs, target = self._schema._select(self._graph[j]), self._schema._select([j])
        return Conditional(inputs, target, tuple(range(len(inputs))), self._factors[j])

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._schema.names)

    def __repr__(self) -> str:
        names = self._schema.names[:_SHOWN]
        width = max(len(str(name)) for name in names)
        lines = [f"Network of {len(self._schema)} columns and {sum(map(len, self._graph))} arcs"]
        for name, factor in zip(names, self._factors, strict=False):
            given = f"<- {', '.join(map(str, self.graph[name]))}  " if self.graph[name] else ""
            lines.append(f"  {name!s:{width}} {given}({factor.describe()})")
        return "\n".join(lines + [f"  and {len(self._schema) - _SHOWN} more"] * (len(self._schema) > _SHOWN))

    def log_prob(self, rows: Any) -> Annotated[Array, "..."]:
        """The log-density of each row, in nats and the columns' own units; NaN if a cell is missing."""
        return self._score(rows, by_column=False)

    def log_prob_by_column(self, rows: Any) -> Annotated[Array, "... columns"]:
        """Each cell's log-density given its parents, or NaN if it is missing. They sum to `log_prob`."""
        return self._score(rows, by_column=True)

    def sample(self, key: Array, shape: Sequence[int] | int = ()) -> Annotated[Array, "... columns"]:
        """Draws encoded rows; `schema.decode` makes a table of them."""
        check_key(key)
        uniforms = kernels.uniforms(key, (*as_shape(shape), len(self._schema)))
        return to_offset(over_rows(Partial(Network._quantiles, self), uniforms), self._schema._columns)

    def _score_array(self, rows: Any, by_column: bool) -> Any:
        rows = from_origin(rows, self._schema._columns)
        scores = over_rows(Partial(Network._terms if by_column else Network._total, self), rows)
        if (far := far_correction(rows)) is not None:
            scores = scores + (far if by_column else far.sum(axis=-1, keepdims=True))
        return scores if by_column else scores[..., 0]

    def _score(self, rows: Any, by_column: bool) -> Array:
        if not tables.is_table(rows):
            return as_result(self._score_array(self._schema._array(rows), by_column))
        count, parts = self._schema._encode_parts(rows)
        scores, traced = aligned_empty((count, len(self._schema)) if by_column else (count,)), []
        incomplete, gappy = 0, np.zeros(len(self._schema), bool)
        for place, part in parts:
            missing = np.isnan(part)
            incomplete, gappy = incomplete + missing.any(axis=1).sum(), gappy | missing.any(axis=0)
            if isinstance(result := self._score_array(part, by_column), jax.Array):
                traced.append(result)
            else:
                scores[place] = result
        if incomplete:
            warn(
                f"{incomplete} of {count} rows have missing cells, in "
                f"{tables.listed(compress(self._schema.names, gappy))}, and score NaN; "
                "log_marginal scores the cells that are there"
            )
        return jnp.concatenate(traced) if traced else as_result(scores)

    def _parents(self, child: int, columns: Sequence[Array]) -> Columns:
        return tuple(columns[j] for j in parent_axes(self._schema._columns, self._graph[child]))

    def _terms(self, columns: Columns) -> list[Array]:
        return [
            kernels.log_prob(factor.scorer, columns[j], self._parents(j, columns))
            for j, factor in enumerate(self._factors)
        ]

    def _total(self, columns: Columns) -> list[Array]:
        return [_add(self._terms(columns))]

    def _quantiles(self, uniforms: Columns) -> list[Array]:
        drawn = list(uniforms)
        for j in topological_order(self._graph):
            drawn[j] = kernels.quantile(self._factors[j].scorer, uniforms[j], self._parents(j, drawn))
        return drawn


@jax.jit
def _add(terms: list[Array]) -> Array:
    return sum(terms[1:], terms[0])
