"""The distribution of one column given others."""

from collections.abc import Callable, Hashable, Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Shaped

from jdentree.factors.factor import Params
from jdentree.inference.queries import Guesser, Method, answer
from jdentree.maps.box import far_correction
from jdentree.model import Model
from jdentree.runtime.arguments import as_numbers, as_shape, check_key
from jdentree.runtime.arrays import Numbers, Values, as_result, fixed, is_traced, library, on_host
from jdentree.runtime.draws import uniforms
from jdentree.runtime.forms import package_modes
from jdentree.summary import conditional_summary
from jdentree.tables import frames
from jdentree.tables.column import Column, Continuous, Discrete
from jdentree.tables.columns import Columns
from jdentree.tables.equations import made_exact
from jdentree.tables.frames import Rows
from jdentree.tables.recorded import as_recorded, upper_edge
from jdentree.tables.schema import Schema
from jdentree.trees.axes import columns_in, parent_axes


def is_labelled(y: object) -> bool:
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


def _in_table_terms(given: Rows | None) -> bool:
    """Whether answers are wanted as a table's cells, and not encoded."""
    return given is None or frames.is_table(given)


def _check_levels(q: Values, parents: Values) -> None:
    """Refuses a flat list of levels beside several rows, which would give each row only one of them."""
    if q.ndim == 1 and len(q) > 1 and parents.ndim > 1 and parents.shape[-2] != 1:
        raise ValueError(
            f"`q` is a flat list of {len(q)} levels beside {parents.shape[-2]} rows; pass "
            "np.array(q)[:, None] for every level of every row, or np.array(q)[None] for one level a row"
        )


def given_array(model: "Conditional", given: Rows | None) -> Float[Values, "*rows inputs"]:
    """`given` as an encoded array. A table need not have the inputs that are not parents."""
    inputs, (parents,) = model._parts.inputs, model._parts.graph
    if frames.is_table(given):
        return inputs.encode_only(parents, given)
    return np.zeros(0) if given is None and not inputs else inputs.array(given)


def require_target(model: "Conditional", discrete: bool, method: str) -> None:
    """Refuses a method that the kind of the target does not have."""
    if isinstance(model._parts.target, Discrete) != discrete:
        kind, other = ("continuous", "cdf or quantile") if discrete else ("discrete", "probs")
        raise TypeError(f"column {model.target!r} is {kind}, so it has no {method}; use {other}")


class Conditional(Model, name="jdentree.Conditional"):
    """The distribution of one column given others: an immutable pytree, whose layout is private.

    It comes from `fit_conditional`, `load` or `net[column]`. `given` is a table, an array [..., inputs] from
    `schema.encode`, or None if there are no inputs. Its rows broadcast against `y` or `q`.

    For a table or None, `mean`, `quantile` and `sample` give NumPy arrays in a continuous target's own terms:
    float64 numbers, or times as the table holds them. For an array they are encoded as by `target_schema`.
    """

    @property
    def target(self) -> Hashable:
        """The name of the column that is modelled."""
        return self._parts.target.name

    @property
    def inputs(self) -> tuple[Hashable, ...]:
        """Every column that was offered, used or not: the columns of an array `given`."""
        return self._parts.columns.names[:-1]

    @property
    def parents(self) -> tuple[Hashable, ...]:
        """The inputs that the model uses. A table `given` needs only these."""
        return tuple(self.inputs[j] for j in self._parts.graph[0])

    @property
    def schema(self) -> Schema:
        """The schema of the inputs."""
        return Schema(self._parts.inputs)

    @property
    def target_schema(self) -> Schema:
        """The schema of the target alone."""
        return Schema(self._target)

    @property
    @package_modes()
    def params(self) -> Params:
        """The weights as a pytree of unconstrained float arrays, whose layout is private."""
        return jax.tree.map(as_result, self._parts.factors[0].params)

    @package_modes()
    def with_params(self, params: Params) -> "Conditional":
        """The same structure with other weights.

        Args:
            params: Shaped as `self.params`. Any finite values give a valid distribution.

        Returns:
            A new conditional.
        """
        return Conditional(self._parts.with_params([params]))

    def __repr__(self) -> str:
        return conditional_summary(self._parts)

    @package_modes()
    def log_prob(self, y: Rows, given: Rows | None) -> Array:
        """The log-density of `y`, or for a discrete target its log-probability.

        Args:
            y: Values of the target. Beside a table or None they are cells (labels, dates, plain numbers),
                unless in a JAX array. Beside an array `given`, numbers are encoded too, unless in a Series.
            given: The parents' values: a table, or an array [..., inputs].

        Returns:
            Nats, in the target's own units; NaN where `y` is missing.
        """
        y = self._encode(y, given)
        result = self._apply("log_prob", y, self._encode_parents(given))
        if (far := far_correction(y)) is not None:
            result = result + np.broadcast_to(far, result.shape)
        return as_result(result)

    @package_modes()
    def cdf(self, y: Rows, given: Rows | None, *, rounded: bool | None = None) -> Array:
        """The probability that a continuous target is at most `y`.

        Args:
            y: Values of the target, as for `log_prob`.
            given: The parents' values: a table, or an array [..., inputs].
            rounded: Whether to take the target as it is recorded, as for P(count <= 0), and not before it
                was rounded. By default it is so taken unless `given` is an array.

        Returns:
            A probability for each pair of a value and a row; NaN where `y` is missing.
        """
        require_target(self, False, "cdf")
        y = self._encode(y, given)
        if _in_table_terms(given) if rounded is None else rounded:
            y = self._on_grid(upper_edge, y)
        return as_result(self._apply("cdf", y, self._encode_parents(given)))

    @package_modes()
    def quantile(
        self, q: ArrayLike | Sequence[float], given: Rows | None, *, rounded: bool | None = None
    ) -> Values:
        """The inverse of `cdf`, as in `low, high = model.quantile([[0.05], [0.95]], rows)` for an interval.

        Args:
            q: Probabilities. Zero and one give the target's bounds, or infinities. Beside several rows a
                flat list is refused: `q[:, None]` asks each of every row, and `q[None]` one of each row.
            given: The parents' values: a table, or an array [..., inputs].
            rounded: Whether to give the least value that could be recorded and has at least `q` up to it.
                By default it does unless `given` is an array.

        Returns:
            A value for each pair of a probability and a row.
        """
        require_target(self, False, "quantile")
        is_list = isinstance(q, Sequence)  # two arrays broadcast as arrays do
        q = as_numbers(q, "`q` must be probabilities")
        if (host := on_host(q)) is not None and ((host < 0) | (host > 1)).any():
            raise ValueError(f"`q` must lie between 0 and 1, but runs from {host.min():g} to {host.max():g}")
        parents, is_table = self._encode_parents(given), _in_table_terms(given)
        if is_table or is_list:
            _check_levels(q, parents)
        y = self._apply("quantile", q, parents)
        return self._result(y, parents, is_table, is_table if rounded is None else rounded)

    @package_modes()
    def mean(self, given: Rows | None) -> Values:
        """The expected value of a continuous target.

        Args:
            given: The parents' values: a table, or an array [..., inputs].

        Returns:
            A value for each row.
        """
        require_target(self, False, "mean")
        parents, is_table = self._encode_parents(given), _in_table_terms(given)
        y = self._apply("mean", np.zeros(()), parents)
        if is_table and not is_traced(y):
            y = np.asarray(y, np.float64).clip(*cast(Continuous, self._parts.target).limits)
        return self._result(y, parents, is_table, False)

    @package_modes()
    def probs(self, given: Rows | None) -> Float[Array, "*rows levels"]:
        """The distribution of a discrete target.

        Args:
            given: The parents' values: a table, or an array [..., inputs].

        Returns:
            [..., levels]: the probability of each label in `target_schema.levels`, given that it is one.
        """
        require_target(self, True, "probs")
        levels = len(self.target_schema.levels[self.target])
        return as_result(self._apply("probs", np.zeros(()), self._encode_parents(given))[..., :levels])

    @package_modes()
    def sample(self, key: Array, given: Rows | None, shape: Sequence[int] | int = ()) -> Values:
        """Draws the target.

        Args:
            key: A JAX random key.
            given: The parents' values: a table, or an array [..., inputs].
            shape: How many draws to make for each row.

        Returns:
            Values of the shape `shape + rows of given`. Labels come as codes, for `target_schema.decode`.
        """
        check_key(key)
        parents = self._encode_parents(given)
        shape = (*as_shape(shape), *parents.shape[:-1])
        self._check_room(key, (*shape, parents.shape[-1] + 1))
        y = self._apply("draw", uniforms(key, shape), parents)
        is_cells = _in_table_terms(given) and isinstance(self._parts.target, Continuous)
        return self._result(y, parents, True, True) if is_cells else self._target.uncentre(y)

    @property
    def _target(self) -> Columns:
        return Columns([self._parts.target])

    @property
    def _parent_axes(self) -> list[int]:
        """The places of the parents among the inputs, in the order of the tree's axes."""
        return parent_axes(self._parts.columns, self._parts.graph[0])

    def _on_grid(
        self, convert: Callable[..., Values], values: Float[Values, "*rows"]
    ) -> Float[Values, "*rows"]:
        """Applies a function of `tables/recorded.py` to centred values: in float64, if on the host."""
        if (host := on_host(values)) is not None:
            return np.asarray(convert(self._parts.target, host.astype(np.float64)))
        values = values.astype(np.float32)
        still = fixed(values)  # a gradient passes straight through the rounding
        return convert(self._parts.target, still) + jnp.where(jnp.isfinite(still), values - still, 0)

    def _result(
        self,
        centred: Float[Values, "*batch"],
        parents: Float[Values, "*rows parents"],
        is_table: bool,
        rounded: bool,
    ) -> Shaped[Values, "*batch"]:
        """A continuous target's centred values for users: in a table's own terms, or else encoded."""
        target = cast(Continuous, self._parts.target)
        if is_table and not is_traced(centred):
            encoded = target.encoded(np.asarray(centred, np.float64))
            if rounded and self._equations:
                encoded = self._made_exact(encoded, parents)
            return target.answers(encoded, rounded)
        if is_table and (target.offset or target.quantity != "number"):
            raise TypeError(
                f"JAX cannot hold the values of column {target.name!r} as the table does; inside jit, vmap "
                "or grad pass `given` as an array from schema.encode, or np.zeros(0) for None, and get "
                "encoded results"
            )
        if rounded:
            centred = self._on_grid(as_recorded, centred).astype(np.float32)
        return self._target.uncentre(centred)

    def _made_exact(
        self, encoded: Float[np.ndarray, "*batch"], parents: Float[Values, "*rows parents"]
    ) -> Float[np.ndarray, "*batch"]:
        """Encoded values of the target, moved to keep its equations with these centred parents."""
        columns, axes = self._parts.columns, self._parent_axes
        rows = np.zeros((*encoded.shape, len(columns)))
        rows[..., axes] = parents + columns.shift[axes]
        rows[..., -1] = encoded
        is_target = np.arange(len(columns)) == len(columns) - 1
        return made_exact(columns, self._equations, rows, is_target)[..., -1]

    def _encode(self, y: Rows, given: Rows | None) -> Float[Values, "*values"]:
        """The argument `y` of `log_prob` or `cdf` as centred values."""
        if frames.is_table(y):
            y = self._target.encode(y)[:, 0]
        elif not isinstance(y, jax.Array) and (_in_table_terms(given) or is_labelled(y)):
            shape = np.shape(y) if np.ndim(y) != 1 else (-1,)  # type: ignore[arg-type]
            cells = frames.as_series(np.ravel(y) if len(shape) > 1 else y, self.target)  # type: ignore[arg-type]
            y = self._target.encode({self.target: cells}).reshape(shape)
        y = as_numbers(y, f"`y` must hold values of {self.target!r}")
        _check_offset(on_host(y), self._parts.target)
        return self._target.centre(y[..., None])[..., 0]

    def _encode_parents(self, given: Rows | None) -> Float[Values, "*rows parents"]:
        """The centred values of the parents alone, in the order of the tree's axes."""
        axes = self._parent_axes
        parents = self._parts.columns.select(axes)
        if frames.is_table(given):
            return parents.centre(parents.encode(given))
        rows = given_array(self, given)
        if (host := on_host(rows)) is not None:  # NumPy picks columns without compiling
            rows = host
        return parents.centre(rows[..., np.array(axes, np.int32)])

    def _apply(
        self, method: Method, values: Float[Numbers, "*values"], parents: Float[Numbers, "*rows parents"]
    ) -> Float[Values, "..."]:
        """Runs one of the scorer's methods on each pair of a value and a row of centred parents.

        The two broadcast to the shape of the result, to which "probs" adds an axis of labels.
        """
        try:
            batch = jnp.broadcast_shapes(values.shape, parents.shape[:-1])
        except ValueError:
            raise ValueError(
                f"values of shape {values.shape} do not broadcast against the {parents.shape[:-1]} rows "
                "of `given`; add an axis, as in q[:, None], to pair each with every row"
            ) from None
        host_values, host_parents = on_host(values), on_host(parents)
        if host_values is not None and host_parents is not None:
            values, parents = host_values, host_parents
        xp = library(values, parents)
        values = xp.broadcast_to(values, batch)[..., None]
        rows = xp.concatenate([xp.broadcast_to(parents, (*batch, parents.shape[-1])), values], axis=-1)

        parts, guesser = self._parts, None
        if parts.copula is not None and self.parents:
            guesser = Guesser.of(parts.scorer, parts.copula, columns_in(parts.columns, parts.scopes[0])[1])
        found = answer(method, parts.scorer, guesser, rows, host_parents)
        return found if method == "probs" else found[..., 0]
