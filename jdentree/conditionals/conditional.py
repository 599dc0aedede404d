"""The distribution of one column given others."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.tree_util import Partial

from jdentree.columns import tables
from jdentree.columns.column import Column, Discrete
from jdentree.columns.schema import Schema, as_numbers
from jdentree.conditionals import kernels
from jdentree.conditionals.blocks import as_result, from_origin, on_host, over_rows, query, to_offset
from jdentree.conditionals.factor import far_correction, parent_axes
from jdentree.conditionals.params import params_of, with_params
from jdentree.conditionals.protocol import Factor
from jdentree.conditionals.pytree import Static, pytree


def check_key(key: Any) -> None:
    typed = isinstance(key, jax.Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
    raw = isinstance(key, jax.Array | np.ndarray) and not typed and key.dtype == np.uint32
    if not (typed or raw) or key.ndim != raw:
        raise TypeError(f"`key` must be one JAX random key, such as jax.random.key(0), not {key!r}")


def as_shape(shape: Any) -> tuple[int, ...]:
    sizes = tuple(shape) if isinstance(shape, Sequence) else (shape,)
    if not all(isinstance(size, int | np.integer) and size >= 0 for size in sizes):
        raise ValueError(f"`shape` must be a tuple of sizes, such as (1000,), not {shape!r}")
    return tuple(map(int, sizes))


def is_labelled(y: Any) -> bool:
    """Whether `y` can only be cells of a table, and not an encoded array."""
    if isinstance(y, pd.Series | pd.Categorical) or type(y).__module__.startswith(("polars", "pyarrow")):
        return True
    return not all(isinstance(v, jax.Array) or np.asarray(v).dtype.kind in "fiu" for v in jax.tree.leaves(y))


def _check_offset(encoded: np.ndarray | None, column: Column) -> None:
    """Refuses values that had the offset subtracted twice or not at all, and would just score badly."""
    if encoded is None or isinstance(column, Discrete) or not encoded.size:
        return
    width = column.unit.high - column.unit.low
    if abs(column.offset) > 20 * width and (np.abs(np.abs(encoded) - abs(column.offset)) < 2 * width).all():
        raise ValueError(
            f"column {column.name!r} has the offset {column.offset:g}, and `y` is off by that much; "
            "pass plain values as a pandas Series, and encoded ones as a JAX array"
        )


@pytree
class Conditional:
    """The distribution of one column given others: an immutable pytree, whose layout is private.

    `given` is a table, or an array [..., inputs] from `schema.encode`. Its rows broadcast against `y` or
    `q`. Results are encoded as by `target_schema`, whose `decode` turns them into cells.
    """

    _inputs: Static[Schema]
    _target: Static[Schema]
    _parents: Static[tuple[int, ...]]  # places among the inputs
    _factor: Factor

    @property
    def target(self) -> Hashable:
        return self._column.name

    @property
    def inputs(self) -> tuple[Hashable, ...]:
        """Every column that was offered, used or not: the columns of an array `given`."""
        return self._inputs.names

    @property
    def parents(self) -> tuple[Hashable, ...]:
        """The inputs that the model uses. A table `given` needs only these."""
        return tuple(self.inputs[j] for j in self._parents)

    @property
    def schema(self) -> Schema:
        """The schema of the inputs."""
        return self._inputs

    @property
    def target_schema(self) -> Schema:
        return self._target

    @property
    def params(self) -> Any:
        """The weights as a pytree of unconstrained float arrays, whose layout is private."""
        return params_of(self._factor.scorer)

    def with_params(self, params: Any) -> "Conditional":
        """The same structure with other weights. Any finite values give a valid distribution."""
        return replace(self, _factor=with_params(self._factor, params, self.target))

    def __repr__(self) -> str:
        given = f" | {', '.join(map(str, self.parents))}" if self.parents else ""
        return f"Conditional({self.target}{given}: {self._factor.describe()})"

    def log_prob(self, y: Any, given: Any) -> Array:
        """The log-density of `y`, or for a discrete target its log-probability; NaN where `y` is missing.

        Beside a table or None, `y` holds cells (labels, dates, plain numbers) unless it is a JAX array.
        Beside an array `given`, numbers in `y` are encoded too, unless `y` is a Series.
        """
        y = self._encode(y, given)
        result = self._run("log_prob", y, given)
        return as_result(
            result if (far := far_correction(y)) is None else result + np.broadcast_to(far, result.shape)
        )

    def cdf(self, y: Any, given: Any) -> Array:
        self._require(False, "cdf")
        return as_result(self._run("cdf", self._encode(y, given), given))

    def quantile(self, q: Any, given: Any) -> Array:
        self._require(False, "quantile")
        q = as_numbers(q, "`q` must be probabilities")
        if (host := on_host(q)) is not None and ((host < 0) | (host > 1)).any():
            raise ValueError(f"`q` must lie between 0 and 1, but runs from {host.min():g} to {host.max():g}")
        return to_offset(self._run("quantile", q, given), [self._column])

    def mean(self, given: Any) -> Array:
        self._require(False, "mean")
        return to_offset(self._run("mean", np.zeros(()), given, self._factor.width), [self._column])

    def probs(self, given: Any) -> Annotated[Array, "... levels"]:
        """The probability of each label in `target_schema.levels`, given that it is one of them."""
        self._require(True, "probs")
        return as_result(self._run("probs", np.zeros(()), given))

    def sample(self, key: Array, given: Any, shape: Sequence[int] | int = ()) -> Array:
        """Draws of shape `shape + rows of given`."""
        check_key(key)
        parents = self._encode_parents(given)
        q = kernels.uniforms(key, (*as_shape(shape), *parents.shape[:-1]))
        return to_offset(self._apply("quantile", q, parents), [self._column])

    @property
    def _column(self) -> Column:
        return self._target._columns[0]

    @property
    def _whole(self) -> Schema:
        """The inputs, and then the target."""
        return Schema((*self._inputs._columns, self._column))

    def _require(self, discrete: bool, method: str) -> None:
        if isinstance(self._column, Discrete) != discrete:
            kind, other = ("continuous", "cdf or quantile") if discrete else ("discrete", "probs")
            raise TypeError(f"column {self.target!r} is {kind}, so it has no {method}; use {other}")

    def _encode(self, y: Any, given: Any) -> Any:
        if tables.is_table(y):
            y = self._target.encode(y)[:, 0]
        elif not isinstance(y, jax.Array) and (given is None or tables.is_table(given) or is_labelled(y)):
            shape = np.shape(y) if np.ndim(y) != 1 else (-1,)
            cells = tables.as_series(np.ravel(y) if len(shape) > 1 else y, self.target)
            y = self._target.encode({self.target: cells}).reshape(shape)
        y = as_numbers(y, f"`y` must hold values of {self.target!r}")
        _check_offset(on_host(y), self._column)
        return from_origin(y[..., None], [self._column])[..., 0]

    def _given_array(self, given: Any) -> Any:
        """`given` as an array [..., inputs]. A table need not have the inputs that are not parents."""
        if not tables.is_table(given):
            return np.zeros(0) if given is None and not self.inputs else self._inputs._array(given)
        parents = self._inputs._select(self._parents).encode(given)
        rows = np.full((len(parents), len(self.inputs)), np.nan)
        rows[:, list(self._parents)] = parents
        return rows

    def _encode_parents(self, given: Any) -> Any:
        """The parents alone, in the order of the tree's axes."""
        order = parent_axes(self._inputs._columns, self._parents)
        used = self._inputs._select(order)
        if tables.is_table(given):
            rows = used.encode(given)
        else:
            rows = self._given_array(given)
            rows = (rows if (host := on_host(rows)) is None else host)[..., np.array(order, np.int32)]
        return from_origin(rows, used._columns)

    def _run(self, method: str, values: Any, given: Any, *constants: int) -> Any:
        return self._apply(method, values, self._encode_parents(given), *constants)

    def _apply(self, method: str, values: Any, parents: Any, *constants: int) -> Any:
        try:
            batch = np.broadcast_shapes(values.shape, parents.shape[:-1])
        except ValueError:
            raise ValueError(
                f"values of shape {values.shape} do not broadcast against the {parents.shape[:-1]} rows "
                "of `given`; add an axis, as in q[:, None], to pair each with every row"
            ) from None
        hosts = on_host(values), on_host(parents)
        xp, (values, parents) = (jnp, (values, parents)) if any(h is None for h in hosts) else (np, hosts)
        values = xp.broadcast_to(values, batch)[..., None]
        rows = xp.concatenate([values, xp.broadcast_to(parents, (*batch, parents.shape[-1]))], axis=-1)

        block = Partial(query(method, *constants), self._factor.scorer)
        return over_rows(block, rows).squeeze(len(batch))
