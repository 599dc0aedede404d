"""Networks and conditionals as NumPyro distributions. Values are encoded, as by the model's schema.

The code for unseen labels is outside the support, so the probabilities of the seen ones sum to one.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdentree.columns import tables
from jdentree.columns.column import Column, Discrete
from jdentree.conditionals.conditional import Conditional
from jdentree.conditionals.kernels import unseen_share
from jdentree.conditionals.protocol import Factor
from jdentree.network.network import Network

try:
    from numpyro.distributions import Distribution, constraints, transforms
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


class NetworkDistribution(Distribution):
    """The distribution of one encoded row: the event shape is (columns,)."""

    pytree_data_fields = ("network",)

    def __init__(self, network: Network, *, validate_args: bool | None = None) -> None:
        if not isinstance(network, Network):
            raise TypeError(f"NetworkDistribution takes a Network, not {type(network).__name__}")
        self.network = network
        super().__init__((), (len(network.schema),), validate_args=validate_args)

    @property
    def support(self) -> Any:
        columns = self.network.schema._columns
        return (
            constraints.real_vector
            if all(_support(c) is constraints.real for c in columns)
            else _Rows(columns)
        )

    @property
    def has_rsample(self) -> bool:
        return not self.is_discrete

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.network.sample(key, sample_shape)

    @validate_sample
    def log_prob(self, value: Any) -> Array:
        seen = sum(map(_log_seen, self.network.schema._columns, self.network._factors))
        return self.network.log_prob(value) - seen


class ConditionalDistribution(Distribution):
    """The distribution of the target for each row of `given`: a table, or an array [..., inputs]."""

    pytree_data_fields = ("conditional", "given")

    def __init__(
        self, conditional: Conditional, given: Any = None, *, validate_args: bool | None = None
    ) -> None:
        if not isinstance(conditional, Conditional):
            raise TypeError(f"ConditionalDistribution takes a Conditional, not {type(conditional).__name__}")
        self.conditional, self.given = conditional, conditional._given_array(given)
        super().__init__(self.given.shape[:-1], (), validate_args=validate_args)

    @property
    def support(self) -> Any:
        return _support(self.conditional._column)

    @property
    def has_rsample(self) -> bool:
        return not self.is_discrete

    @property
    def has_enumerate_support(self) -> bool:
        return self.is_discrete

    def enumerate_support(self, expand: bool = True) -> Array:
        self.conditional._require(True, "support to enumerate")
        codes = jnp.arange(self.support.upper_bound + 1).reshape(-1, *[1] * len(self.batch_shape))
        return jnp.broadcast_to(codes, (len(codes), *self.batch_shape)) if expand else codes

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        drawn = self.conditional.sample(key, self.given, sample_shape)
        return jax.lax.stop_gradient(drawn).astype(int) if self.is_discrete else drawn

    @validate_sample
    def log_prob(self, value: Any) -> Array:
        model = self.conditional
        return model.log_prob(value, self.given) - _log_seen(model._column, model._factor)

    def cdf(self, value: Any) -> Array:
        return self.conditional.cdf(value, self.given)

    def icdf(self, q: Any) -> Array:
        return self.conditional.quantile(q, self.given)

    @property
    def mean(self) -> Array:
        if not self.is_discrete:
            return self.conditional.mean(self.given)
        probs = self.conditional.probs(self.given)
        return (probs * jnp.broadcast_to(jnp.arange(probs.shape[-1]), probs.shape)).sum(axis=-1)
