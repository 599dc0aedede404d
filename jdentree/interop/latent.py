"""Where NumPyro samples a smooth network's rows: in a space where each column is about standard normal."""

from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import biject_to, constraints
from numpyro.distributions.transforms import Transform

from jdentree.factors.factor import Structure
from jdentree.factors.smooth.margins import Margins
from jdentree.factors.smooth.warps import Warps
from jdentree.tables.column import Continuous
from jdentree.tables.columns import Columns


class SmoothRows(constraints.interval, constraints.ParameterFreeConstraint):
    """The same rows as `plain`. Its map comes from the model's structure, which is never traced or stacked.

    For an interval whose bounds are arrays, NumPyro looks the map up anew to decode the draws. It would
    otherwise use the first network's map for a chain that is continued under another.
    """

    event_dim = 1

    def __init__(
        self, plain: constraints.Constraint, columns: Columns, structures: tuple[Structure, ...]
    ) -> None:
        self.plain, self.columns, self.structures = plain, cast(tuple[Continuous, ...], columns), structures

    @property
    def lower_bound(self) -> np.ndarray:
        return np.array([column.encoded(column.unit.support[0]) for column in self.columns])

    @property
    def upper_bound(self) -> np.ndarray:
        return np.array([column.encoded(column.unit.support[1]) for column in self.columns])

    def __call__(self, x: ArrayLike) -> ArrayLike:
        return self.plain(x)

    def __repr__(self) -> str:
        return f"SmoothRows({self.plain})"

    def feasible_like(self, prototype: ArrayLike) -> ArrayLike:
        return self.plain.feasible_like(prototype)

    def eq(self, other: object, static: bool = False) -> ArrayLike:
        return self.plain.eq(other.plain if isinstance(other, SmoothRows) else other, static)

    def tree_flatten(self) -> tuple[tuple, tuple]:
        return (self.plain,), (("plain",), {"columns": self.columns, "structures": self.structures})


@biject_to.register(SmoothRows)
class FromScores(Transform):
    """`Margins` as a transform of rows."""

    domain = constraints.real_vector

    def __init__(self, rows: SmoothRows) -> None:
        self.rows = rows

    @property
    def codomain(self) -> SmoothRows:
        return self.rows

    @property
    def _margins(self) -> Margins:
        warps = [Warps(one.arrays["warp"], one.arrays["bumps"]) for one in self.rows.structures]
        return Margins.of(warps, self.rows.columns)

    def __call__(self, x: ArrayLike) -> Array:
        return self._margins.forward(jnp.asarray(x, float))

    def _inverse(self, y: ArrayLike) -> Array:
        inside = jnp.asarray(self.rows(y))[..., None]
        return jnp.where(inside, self._margins.inverse(jnp.asarray(y, float)), jnp.nan)

    def log_abs_det_jacobian(self, x: ArrayLike, y: ArrayLike, intermediates: object = None) -> Array:
        return self._margins.log_slope(jnp.asarray(x, float)).sum(axis=-1)

    def eq(self, other: object, static: bool = False) -> bool:
        return isinstance(other, FromScores) and all(
            getattr(self.rows, name) == getattr(other.rows, name) for name in ("columns", "structures")
        )

    def tree_flatten(self) -> tuple[tuple, tuple]:
        return (self.rows,), (("rows",), {})
