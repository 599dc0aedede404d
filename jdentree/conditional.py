"""The distribution of one column given others."""

from collections.abc import Callable, Hashable, Sequence
from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.typing import ArrayLike

from jdentree.factors.factor import Params
from jdentree.inference.queries import Guesser, Method, answer
from jdentree.maps.box import far_correction
from jdentree.model import Model
from jdentree.runtime.arguments import as_numbers, as_shape, check_key
from jdentree.runtime.arrays import Numbers, Values, as_result, on_host
from jdentree.runtime.draws import uniforms
from jdentree.runtime.forms import package_modes
from jdentree.summary import conditional_summary
from jdentree.tables import frames
from jdentree.tables.column import Column, Discrete
from jdentree.tables.columns import Columns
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


def given_array(model: "Conditional", given: Rows | None) -> Values:
    """`given` as an array [..., inputs]. A table need not have the inputs that are not parents."""
    inputs, (parents,) = model._parts.inputs, model._parts.graph
    if not frames.is_table(given):
        return np.zeros(0) if given is None and not inputs else inputs.array(given)
    used = inputs.select(parents).encode(given)
    rows = np.full((len(used), len(inputs)), np.nan)
    rows[:, list(parents)] = used
    return rows


def require_target(model: "Conditional", discrete: bool, method: str) -> None:
    if isinstance(model._parts.target, Discrete) != discrete:
        kind, other = ("continuous", "cdf or quantile") if discrete else ("discrete", "probs")
        raise TypeError(f"column {model.target!r} is {kind}, so it has no {method}; use {other}")


class Conditional(Model, name="jdentree.Conditional"):
    """The distribution of one column given others: an immutable pytree, whose layout is private.

    It comes from `fit_conditional`, `load` or `net[column]`. `given` is a table, an array [..., inputs] from
    `schema.encode`, or None if there are no inputs. Its rows broadcast against `y` or `q`. Results are
    encoded as by `target_schema`, whose `decode` turns them into cells.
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
        result = self._run("log_prob", y, given)
        return as_result(
            result if (far := far_correction(y)) is None else result + np.broadcast_to(far, result.shape)
        )

    @package_modes()
    def cdf(self, y: Rows, given: Rows | None, *, rounded: bool = False) -> Array:
        """The probability that a continuous target is at most `y`.

        Args:
            y: Values of the target, as for `log_prob`.
            given: The parents' values: a table, or an array [..., inputs].
            rounded: Whether to take the target as it is recorded, as for P(count <= 0), and not before it
                was rounded.

        Returns:
            A probability for each pair of a value and a row; NaN where `y` is missing.
        """
        require_target(self, False, "cdf")
        y = self._encode(y, given)
        return as_result(self._run("cdf", self._on_grid(upper_edge, y) if rounded else y, given))

    @package_modes()
    def quantile(self, q: ArrayLike | Sequence[float], given: Rows | None, *, rounded: bool = False) -> Array:
        """The inverse of `cdf`, as in `model.quantile(np.array([[0.05], [0.95]]), rows)` for an interval.

        Args:
            q: Probabilities. Zero and one give the target's bounds, or infinities.
            given: The parents' values: a table, or an array [..., inputs].
            rounded: Whether to give the least value that could be recorded and has at least `q` up to it.

        Returns:
            An encoded value for each pair of a probability and a row.
        """
        require_target(self, False, "quantile")
        q = as_numbers(q, "`q` must be probabilities")
        if (host := on_host(q)) is not None and ((host < 0) | (host > 1)).any():
            raise ValueError(f"`q` must lie between 0 and 1, but runs from {host.min():g} to {host.max():g}")
        y = self._run("quantile", q, given)
        return self._target.uncentre(self._on_grid(as_recorded, y).astype(np.float32) if rounded else y)

    @package_modes()
    def mean(self, given: Rows | None) -> Array:
        """The expected value of a continuous target.

        Args:
            given: The parents' values: a table, or an array [..., inputs].

        Returns:
            An encoded value for each row.
        """
        require_target(self, False, "mean")
        return self._target.uncentre(self._run("mean", np.zeros(()), given))

    @package_modes()
    def probs(self, given: Rows | None) -> Annotated[Array, "... levels"]:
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
    def sample(self, key: Array, given: Rows | None, shape: Sequence[int] | int = ()) -> Array:
        """Draws the target.

        Args:
            key: A JAX random key.
            given: The parents' values: a table, or an array [..., inputs].
            shape: How many draws to make for each row.

        Returns:
            Encoded values, of the shape `shape + rows of given`.
        """
        check_key(key)
        parents = self._encode_parents(given)
        q = uniforms(key, (*as_shape(shape), *parents.shape[:-1]))
        return self._target.uncentre(self._apply("draw", q, parents)[..., 0])

    @property
    def _target(self) -> Columns:
        return Columns([self._parts.target])

    def _on_grid(self, convert: Callable[..., Values], values: Values) -> Values:
        if (host := on_host(values)) is not None:
            return np.asarray(convert(self._parts.target, host.astype(np.float64)))
        return convert(self._parts.target, values.astype(np.float32))

    def _encode(self, y: Rows, given: Rows | None) -> Values:
        if frames.is_table(y):
            y = self._target.encode(y)[:, 0]
        elif not isinstance(y, jax.Array) and (given is None or frames.is_table(given) or is_labelled(y)):
            shape = np.shape(y) if np.ndim(y) != 1 else (-1,)  # type: ignore[arg-type]
            cells = frames.as_series(np.ravel(y) if len(shape) > 1 else y, self.target)  # type: ignore[arg-type]
            y = self._target.encode({self.target: cells}).reshape(shape)
        y = as_numbers(y, f"`y` must hold values of {self.target!r}")
        _check_offset(on_host(y), self._parts.target)
        return self._target.centre(y[..., None])[..., 0]

    def _encode_parents(self, given: Rows | None) -> Values:
        """The parents alone, in the order of the tree's axes."""
        order = parent_axes(self._parts.columns, self._parts.graph[0])
        used = self._parts.columns.select(order)
        if frames.is_table(given):
            return used.centre(used.encode(given))
        rows = given_array(self, given)
        return used.centre(
            (rows if (host := on_host(rows)) is None else host)[..., np.array(order, np.int32)]
        )

    def _run(self, method: Method, values: Values, given: Rows | None) -> Values:
        return self._apply(method, values, self._encode_parents(given))[..., 0]

    def _apply(self, method: Method, values: Numbers, parents: Numbers) -> Annotated[Values, "... outputs"]:
        try:
            batch = jnp.broadcast_shapes(values.shape, parents.shape[:-1])
        except ValueError:
            raise ValueError(
                f"values of shape {values.shape} do not broadcast against the {parents.shape[:-1]} rows "
                "of `given`; add an axis, as in q[:, None], to pair each with every row"
            ) from None
        hosts = on_host(values), (known := on_host(parents))
        xp, (values, parents) = (jnp, (values, parents)) if any(h is None for h in hosts) else (np, hosts)
        values = xp.broadcast_to(values, batch)[..., None]
        rows = xp.concatenate([xp.broadcast_to(parents, (*batch, parents.shape[-1])), values], axis=-1)

        parts, guesser = self._parts, None
        if parts.copula is not None and self.parents:
            guesser = Guesser.of(parts.scorer, parts.copula, columns_in(parts.columns, parts.scopes[0])[1])
        return answer(method, parts.scorer, guesser, rows, known)
