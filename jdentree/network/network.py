"""The Bayesian network: a pytree with one conditional tree for each column."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jdentree.columns import tables
from jdentree.columns.column import warn
from jdentree.columns.schema import Schema
from jdentree.conditionals import kernels
from jdentree.conditionals.blocks import Columns, from_origin, over_rows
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
        encoded = self._encode(rows)
        total = over_rows(lambda columns: _add(self._terms(columns)), encoded)[..., 0]
        far = far_correction(encoded)
        return jnp.asarray(total + far.sum(axis=-1) if far.ndim else total)

    def log_prob_by_column(self, rows: Any) -> Annotated[Array, "... columns"]:
        """Each cell's log-density given its parents, or NaN if it is missing. They sum to `log_prob`."""
        encoded = self._encode(rows)
        return jnp.asarray(over_rows(self._terms, encoded) + far_correction(encoded))

    def sample(self, key: Array, shape: Sequence[int] | int = ()) -> Annotated[Array, "... columns"]:
        """Draws encoded rows; `schema.decode` makes a table of them."""
        check_key(key)
        drawn = over_rows(self._quantiles, kernels.uniforms(key, (*as_shape(shape), len(self._schema))))
        shift = np.array([column.origin - column.offset for column in self._schema._columns], np.float32)
        return jnp.asarray(drawn + np.broadcast_to(shift, drawn.shape) if shift.any() else drawn)

    def _encode(self, rows: Any) -> Any:
        if not tables.is_table(rows):
            return from_origin(self._schema._array(rows), self._schema._columns)
        encoded = self._schema.encode(rows)
        missing = np.isnan(encoded)
        if missing.any():
            names = np.array(self._schema.names, object)[missing.any(axis=0)]
            warn(
                f"{missing.any(axis=1).sum()} of {len(missing)} rows have missing cells, in "
                f"{tables.listed(names)}, and score NaN; log_marginal scores the cells that are there"
            )
        return from_origin(encoded, self._schema._columns)

    def _parents(self, child: int, columns: Sequence[Array]) -> Columns:
        return tuple(columns[j] for j in parent_axes(self._schema._columns, self._graph[child]))

    def _terms(self, columns: Columns) -> list[Array]:
        return [
            kernels.log_prob(factor.scorer, columns[j], self._parents(j, columns))
            for j, factor in enumerate(self._factors)
        ]

    def _quantiles(self, uniforms: Columns) -> list[Array]:
        drawn = list(uniforms)
        for j in topological_order(self._graph):
            drawn[j] = kernels.quantile(self._factors[j].scorer, uniforms[j], self._parents(j, drawn))
        return drawn


@jax.jit
def _add(terms: list[Array]) -> Array:
    return sum(terms[1:], terms[0])
