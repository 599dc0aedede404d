"""The supports of columns and rows as NumPyro constraints, and their maps from unconstrained numbers."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import constraints, transforms

from jdentree.runtime.messages import listed
from jdentree.tables.column import Column, Discrete


def support_of(column: Column) -> constraints.Constraint:
    if isinstance(column, Discrete):
        return constraints.integer_interval(0, len(column.levels) - 1)
    unit = column.unit
    low, high = (float(np.float32(column.encoded(end))) for end in (unit.low, unit.high))
    if unit.below:
        return constraints.real if unit.above else constraints.less_than_eq(high)
    return constraints.greater_than_eq(low) if unit.above else constraints.interval(low, high)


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


class RowSupport(_ByColumn, constraints.Constraint):
    event_dim = 1

    @property
    def is_discrete(self) -> bool:
        return any(isinstance(column, Discrete) for column in self.columns)

    def __call__(self, x: Array) -> Array:
        return jnp.stack([support_of(column)(x[..., j]) for j, column in enumerate(self.columns)]).all(axis=0)

    def feasible_like(self, prototype: Array) -> Array:
        cells = [support_of(column).feasible_like(prototype[..., j]) for j, column in enumerate(self.columns)]
        return jnp.stack(cells, axis=-1)


class _IntoBounds(_ByColumn, transforms.Transform):
    domain = constraints.real_vector

    @property
    def codomain(self) -> RowSupport:
        return RowSupport(self.columns)

    def _parts(self) -> Any:
        return enumerate(transforms.biject_to(support_of(column)) for column in self.columns)

    def __call__(self, x: Array) -> Array:
        return jnp.stack([part(x[..., j]) for j, part in self._parts()], axis=-1)

    def _inverse(self, y: Array) -> Array:
        return jnp.stack([part.inv(y[..., j]) for j, part in self._parts()], axis=-1)

    def log_abs_det_jacobian(self, x: Array, y: Array, intermediates: Any = None) -> Any:
        return sum(part.log_abs_det_jacobian(x[..., j], y[..., j]) for j, part in self._parts())


@transforms.biject_to.register(RowSupport)
def _unconstrain_rows(rows: RowSupport) -> _IntoBounds:
    if labels := [column.name for column in rows.columns if isinstance(column, Discrete)]:
        raise NotImplementedError(
            f"a latent row cannot have the discrete columns {listed(labels)}; observe the row, or "
            "sample each column from its own ConditionalDistribution"
        )
    return _IntoBounds(rows.columns)
