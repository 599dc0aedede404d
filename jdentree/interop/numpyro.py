"""Networks and conditionals as NumPyro distributions. Values are encoded, as by the model's schema.

The code for unseen labels is outside the support, so the probabilities of the seen ones sum to one.
"""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdentree.columns import tables
from jdentree.columns.column import Column, Discrete
from jdentree.conditionals.conditional import Conditional, is_labelled
from jdentree.conditionals.kernels import unseen_share
from jdentree.conditionals.protocol import Factor
from jdentree.network.network import Network

try:
    from numpyro.distributions import Distribution, constraints, transforms
    from numpyro.distributions.batch_util import promote_batch_shape
    from numpyro.distributions.util import validate_sample
except ImportError as error:
    raise ImportError('this needs NumPyro: pip install numpyro, or the extra "jdentree[numpyro]"') from error

__all__ = ["ConditionalDistribution", "NetworkDistribution"]


def _support(column: Column) -> Any:
    if isinstance(column, Discrete):
        return constraints.integer_interval(0, len(column.levels) - 1)
    unit, shift = column.unit, column.origin - column.offset
    low, high = float(np.float32(unit.low + shift)), float(np.float32(unit.high + shift))
    if unit.below:
        return constraints.real if unit.above else constraints.less_than_eq(high)
    return constraints.greater_than_eq(low) if unit.above else constraints.interval(low, high)


def _log_seen(column: Column, factor: Factor) -> Array | float:
    """The log-probability that a label is one of those seen in training."""
    if not isinstance(column, Discrete):
        return 0.0
    return jnp.log1p(-unseen_share(factor.scorer.uniform, len(column.levels)))


class _ByColumn:
    """A constraint or transform of rows that treats each column by its own support. It holds no arrays."""

    def __init__(self, columns: Sequence[Column]) -> None:
        self.columns = tuple(columns)

    def tree_flatten(self) -> tuple[tuple[()], tuple[tuple[()], dict[str, Any]]]:
        return (), ((), {"columns": self.columns})

    def eq(self, other: object, static: bool = False) -> bool:
        return type(other) is type(self) and getattr(other, "columns", None) == self.columns

    def __eq__(self, other: object) -> bool:
        return self.eq(other)

    def __hash__(self) -> int:
        return hash(self.columns)


class _Rows(_ByColumn, constraints.Constraint):
    event_dim = 1

    @property
    def is_discrete(self) -> bool:
        return any(isinstance(column, Discrete) for column in self.columns)

    def __call__(self, x: Any) -> Array:
        return jnp.stack([_support(column)(x[..., j]) for j, column in enumerate(self.columns)]).all(axis=0)

    def feasible_like(self, prototype: Any) -> Array:
        cells = [_support(column).feasible_like(prototype[..., j]) for j, column in enumerate(self.columns)]
        return jnp.stack(cells, axis=-1)


class _IntoBounds(_ByColumn, transforms.Transform):
    domain = constraints.real_vector

    @property
    def codomain(self) -> _Rows:
        return _Rows(self.columns)

    def _parts(self) -> Any:
        return enumerate(transforms.biject_to(_support(column)) for column in self.columns)

    def __call__(self, x: Any) -> Array:
        return jnp.stack([part(x[..., j]) for j, part in self._parts()], axis=-1)

    def _inverse(self, y: Any) -> Array:
        return jnp.stack([part.inv(y[..., j]) for j, part in self._parts()], axis=-1)

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: Any = None) -> Any:
        return sum(part.log_abs_det_jacobian(x[..., j], y[..., j]) for j, part in self._parts())


@transforms.biject_to.register(_Rows)
def _unconstrain_rows(rows: _Rows) -> _IntoBounds:
    if labels := [column.name for column in rows.columns if isinstance(column, Discrete)]:
        raise NotImplementedError(
            f"a latent row cannot have the discrete columns {tables.listed(labels)}; observe the row, or "
            "sample each column from its own ConditionalDistribution"
        )
    return _IntoBounds(rows.columns)


class _Learned(Distribution):
    """NumPyro's `scan`, like `vmap`, stacks copies of a distribution, which adds axes to the model too."""

    @property
    def _copies(self) -> tuple[int, ...]:
        raise NotImplementedError

    @property
    def _rows(self) -> tuple[int, ...]:
        """The copies, and then the rows of each. `batch_shape` does not see the stacking."""
        return self._copies

    def _each(self, query: Callable[[Any, Any], Array], value: Any) -> Array:
        """`query(copy, value)` for each copy; `value` broadcasts against the rows."""
        if not self._copies:
            return query(self, value)
        value = jnp.broadcast_to(value, jnp.broadcast_shapes(jnp.shape(value), self._rows + self.event_shape))
        if self._copies[0] == 1:
            return jax.tree.map(lambda array: array[0], self)._each(query, value)
        axis = -len(self._rows)
        return jax.vmap(lambda one, own: one._each(query, own), (0, axis - self.event_dim), axis)(self, value)

    def _draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        raise NotImplementedError

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        if not self._copies:
            return self._draw(key, sample_shape)
        each = jax.vmap(lambda one, key: one.sample(key, sample_shape), out_axes=len(sample_shape))
        return each(self, jax.random.split(key, self._copies[0]))

    @property
    def has_rsample(self) -> bool:
        return not self.is_discrete


@promote_batch_shape.register
def _with_copies(distribution: _Learned) -> _Learned:
    promoted = copy.copy(distribution)
    promoted._batch_shape = distribution._rows
    return promoted


class NetworkDistribution(_Learned):
    """The distribution of one encoded row: the event shape is (columns,)."""

    pytree_data_fields = ("model",)

    def __init__(self, model: Network, *, validate_args: bool | None = None) -> None:
        if not isinstance(model, Network):
            raise TypeError(f"NetworkDistribution takes a Network, not {type(model).__name__}")
        self.model = model
        super().__init__((), (len(model.schema),), validate_args=validate_args)

    @property
    def _copies(self) -> tuple[int, ...]:
        return jnp.shape(self.model._factors[0].scorer.uniform)

    @property
    def support(self) -> Any:
        columns = self.model.schema._columns
        return (
            constraints.real_vector
            if all(_support(c) is constraints.real for c in columns)
            else _Rows(columns)
        )

    def _draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        return self.model.sample(key, shape)

    @validate_sample
    def _log_prob(self, value: Any) -> Array:
        seen = sum(map(_log_seen, self.model.schema._columns, self.model._factors))
        return self.model.log_prob(value) - seen

    def log_prob(self, value: Any) -> Array:
        """`value` is an encoded array, or a table."""
        rows = self.model.schema.encode(value) if tables.is_table(value) else value
        return self._each(NetworkDistribution._log_prob, rows)


class ConditionalDistribution(_Learned):
    """The distribution of the target for each row of `given`: a table, or an array [..., inputs]."""

    pytree_data_fields = ("model", "given")

    def __init__(self, model: Conditional, given: Any = None, *, validate_args: bool | None = None) -> None:
        if not isinstance(model, Conditional):
            raise TypeError(f"ConditionalDistribution takes a Conditional, not {type(model).__name__}")
        self.model, self.given = model, model._given_array(given)
        super().__init__(self._rows, (), validate_args=validate_args)

    @property
    def _copies(self) -> tuple[int, ...]:
        return jnp.shape(self.model._factor.scorer.uniform)

    @property
    def _rows(self) -> tuple[int, ...]:
        return self.given.shape[:-1]

    @property
    def support(self) -> Any:
        return _support(self.model._column)

    @property
    def has_enumerate_support(self) -> bool:
        return self.is_discrete

    def enumerate_support(self, expand: bool = True) -> Array:
        self.model._require(True, "support to enumerate")
        codes = jnp.arange(self.support.upper_bound + 1).reshape(-1, *[1] * len(self.batch_shape))
        return jnp.broadcast_to(codes, (len(codes), *self.batch_shape)) if expand else codes

    def _draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        drawn = self.model.sample(key, self.given, shape)
        return jax.lax.stop_gradient(drawn).astype(int) if self.is_discrete else drawn

    def _encoded(self, value: Any) -> Any:
        return (
            self.model.target_schema.encode({self.model.target: value})[:, 0] if is_labelled(value) else value
        )

    @validate_sample
    def _log_prob(self, value: Any) -> Array:
        return self.model.log_prob(value, self.given) - _log_seen(self.model._column, self.model._factor)

    def log_prob(self, value: Any) -> Array:
        """`value` is an encoded array, or a Series of cells."""
        return self._each(ConditionalDistribution._log_prob, self._encoded(value))

    def cdf(self, value: Any) -> Array:
        return self._each(lambda one, value: one.model.cdf(value, one.given), self._encoded(value))

    def icdf(self, q: Any) -> Array:
        return self._each(lambda one, q: one.model.quantile(q, one.given), q)

    @property
    def mean(self) -> Array:
        if self._copies:
            return jax.vmap(lambda one: one.mean)(self)
        if not self.is_discrete:
            return self.model.mean(self.given)
        probs = self.model.probs(self.given)
        return (probs * jnp.broadcast_to(jnp.arange(probs.shape[-1]), probs.shape)).sum(axis=-1)
