"""The Bayesian network: a pytree with one conditional for each column."""

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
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
from jdentree.conditionals.blocks import (
    Columns,
    aligned_empty,
    as_result,
    from_origin,
    origin_shift,
    over_rows,
    to_offset,
)
from jdentree.conditionals.conditional import Conditional, as_shape, check_key
from jdentree.conditionals.factor import far_correction
from jdentree.conditionals.params import params_of, with_params
from jdentree.conditionals.protocol import Factor
from jdentree.conditionals.pytree import Static, pytree
from jdentree.conditionals.settings import check_count
from jdentree.network import missing
from jdentree.network.evidence import read_evidence
from jdentree.network.graph import Graph
from jdentree.network.particles import Sweep, add
from jdentree.network.posterior import sample_given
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

    @property
    def params(self) -> Any:
        """A tuple with each column's weights: a pytree of unconstrained floats, whose layout is private."""
        return tuple(params_of(factor.scorer) for factor in self._factors)

    def with_params(self, params: Any) -> "Network":
        """The same structure with other weights. Any finite values give a valid distribution."""
        if not isinstance(params, tuple | list) or len(params) != len(self._factors):
            raise ValueError("`params` do not have the structure of this network's; start from its `params`")
        return replace(self, _factors=tuple(map(with_params, self._factors, params, self._schema.names)))

    def __getitem__(self, column: Hashable) -> Conditional:
        """One column's conditional; its inputs are its parents."""
        j = self._schema._index(column)
        inputs, target = self._schema._select(self._graph[j]), self._schema._select([j])
        return Conditional(inputs, target, tuple(range(len(inputs))), self._factors[j])

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._schema.names)

    def __repr__(self) -> str:
        return self._text(_SHOWN)

    def _text(self, most: int | None = None) -> str:
        names, graph = self._schema.names[:most], self.graph
        width, hidden = max(len(str(name)) for name in names), len(graph) - len(names)
        lines = [f"Network of {len(graph)} columns and {sum(map(len, self._graph))} arcs"]
        for name, factor in zip(names, self._factors, strict=False):
            given = f"<- {', '.join(map(str, graph[name]))}  " if graph[name] else ""
            lines.append(f"  {name!s:{width}} {given}({factor.describe()})")
        return "\n".join(lines + [f"  and {hidden} more"] * (hidden > 0))

    def log_prob(self, rows: Any) -> Annotated[Array, "..."]:
        """The log-density of each row, in nats and the columns' own units; NaN if a cell is missing."""
        return self._score(rows, by_column=False)

    def log_prob_by_column(self, rows: Any) -> Annotated[Array, "... columns"]:
        """Each cell's log-density given its parents, or NaN if it is missing. They sum to `log_prob`."""
        return self._score(rows, by_column=True)

    def log_marginal(
        self, rows: Any, key: Array | None = None, *, draws: int = 512
    ) -> Annotated[Array, "..."]:
        """The log-probability of each row's cells that are not missing.

        It is exact if no missing cell has a descendant in the row, or if those that do are discrete with
        at most `draws` combinations. Otherwise it is estimated from `draws` completions of the row, which
        are the same on every call unless a `key` is given.
        """
        rows = self._incomplete(rows, key, draws)
        scores = missing.log_marginal(self._sweep(), rows.reshape(-1, len(self._schema)), key, draws)
        scores, far = scores.reshape(rows.shape[:-1]), far_correction(rows)
        return as_result(scores if far is None else scores + far.sum(axis=-1))

    def impute(self, table: Any, key: Array | None = None, *, draws: int = 512) -> Any:
        """Fills missing cells with posterior medians and likeliest labels; with a key, with a posterior draw.

        A table comes back as a new pandas frame, with its other cells and columns as they were. An encoded
        array comes back as an array.
        """
        rows, columns = self._incomplete(table, key, draws), self._schema._columns
        filled = missing.impute(self._sweep(), rows.reshape(-1, len(columns)), key, draws).reshape(rows.shape)
        if not tables.is_table(table):
            return to_offset(filled, columns)
        cells = self._schema.decode(filled + origin_shift(columns))
        frame = tables.as_frame(table)
        for name in self._schema.names:
            frame[name] = missing.fill_cells(frame[name], cells[name])
        return frame

    def sample(
        self,
        key: Array,
        shape: Sequence[int] | int = (),
        *,
        evidence: Mapping[Hashable, Any] | None = None,
        draws: int | None = None,
    ) -> Annotated[Array, "... columns"]:
        """Draws encoded rows; `schema.decode` makes a table of them.

        `evidence` gives columns a value, a set of labels or a `Between`, in the table's own units. Rows are
        then resampled from `draws` weighted ones: by default four for each row, and at least 65,536.
        """
        check_key(key)
        check_count("draws", draws, 1, optional=True)
        shape = (*as_shape(shape), len(self._schema))
        if evidence is None or not (known := read_evidence(evidence, self._schema)):
            drawn, _ = self._sweep().run(kernels.uniforms(key, shape))
        else:
            count = math.prod(shape[:-1])
            drawn = sample_given(self._sweep(known), key, count, draws or max(4 * count, 2**16)).reshape(
                shape
            )
        return to_offset(drawn, self._schema._columns)

    def _sweep(self, known: Mapping[int, tuple[str, Any]] | None = None) -> Sweep:
        steps = ((known or {}).get(j, ("draw", None)) for j in range(len(self._schema)))
        modes, details = zip(*steps, strict=True)
        return Sweep(self._schema, self._graph, modes, tuple(f.scorer for f in self._factors), details)

    def _incomplete(self, rows: Any, key: Array | None, draws: int) -> Any:
        if key is not None:
            check_key(key)
        check_count("draws", draws, 1)
        rows = self._schema.encode(rows) if tables.is_table(rows) else self._schema._array(rows)
        return from_origin(rows, self._schema._columns)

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
            gaps = np.isnan(part)
            incomplete, gappy = incomplete + gaps.any(axis=1).sum(), gappy | gaps.any(axis=0)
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

    def _terms(self, columns: Columns) -> list[Array]:
        sweep = self._sweep()
        return [s.log_prob(columns[j], sweep.parents(j, columns)) for j, s in enumerate(sweep.scorers)]

    def _total(self, columns: Columns) -> list[Array]:
        return [add(self._terms(columns))]
