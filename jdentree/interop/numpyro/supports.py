"""The supports of columns and of rows, by which NumPyro chooses the coordinates that its samplers move in."""

import math
from collections.abc import Callable, Sequence
from typing import NoReturn, cast

import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float
from numpyro.distributions import Distribution, ExpandedDistribution, Independent, biject_to, constraints

from jdentree.maps.box import UnitMap
from jdentree.runtime.arrays import Numbers
from jdentree.tables.column import Column, Continuous, Discrete


def _outermost(pick: Callable[..., float], *ends: float) -> float:
    """A value on a bound must be inside it, whether or not it has been rounded to float32."""
    finite = [float(end) for end in ends if math.isfinite(end)]
    return pick(*finite, *(float(np.float32(end)) for end in finite))


def support_of(column: Column) -> constraints.Constraint:
    """The codes of a column's labels, or its encoded bounds."""
    if isinstance(column, Discrete):
        return constraints.integer_interval(0, len(column.levels) - 1)
    unit = column.unit
    low, high = (
        _outermost(pick, column.encoded(end), bound - column.offset)
        for pick, end, bound in ((min, unit.low, column.smallest), (max, unit.high, column.largest))
    )
    if unit.below:
        return constraints.real if unit.above else constraints.less_than_eq(high)
    return constraints.greater_than_eq(low) if unit.above else constraints.interval(low, high)


class WithLabels(constraints.independent):
    """The support of rows with discrete columns, to which NumPyro would refuse a map without saying why."""

    labels = ""


@biject_to.register(WithLabels)
def refuse_latent(rows: WithLabels) -> NoReturn:
    raise NotImplementedError(
        f"a latent row cannot have the discrete columns {rows.labels}; observe the row, or "
        "sample each column from its own ConditionalDistribution"
    )


class RowSupport(constraints.interval, constraints.ParameterFreeConstraint):
    """A network's rows of numbers, of which those on the last batch `axes` make one event.

    For an interval whose bounds are arrays, NumPyro looks the map up anew to decode the draws. It would
    otherwise keep the first network's map under latent `params`, or for a chain that goes on under another.
    """

    def __init__(self, rows: Distribution, axes: int = 0) -> None:
        """`rows` is a `NetworkDistribution`."""
        self.rows, self.axes = rows, axes

    @property
    def event_dim(self) -> int:
        return 1 + self.axes

    @property
    def _plain(self) -> constraints.Constraint:
        return constraints.independent(self.rows._cells, self.axes) if self.axes else self.rows._cells

    def _points(
        self, place: Callable[[UnitMap], Float[Numbers, "*points"]]
    ) -> Float[np.ndarray, " columns *points"]:
        """Encoded values, which `place` picks from each column's box."""
        columns = cast(tuple[Continuous, ...], self.rows._columns)
        return np.array([column.encoded(place(column.unit)) for column in columns])

    @property
    def lower_bound(self) -> Float[np.ndarray, " columns"]:
        return self._points(lambda box: box.support[0])

    @property
    def upper_bound(self) -> Float[np.ndarray, " columns"]:
        return self._points(lambda box: box.support[1])

    def __call__(self, x: ArrayLike) -> ArrayLike:
        return self._plain(x)

    def __repr__(self) -> str:
        return repr(self._plain)

    def feasible_like(self, prototype: ArrayLike) -> ArrayLike:
        return self.rows._cells.feasible_like(prototype)

    def eq(self, other: object, static: bool = False) -> ArrayLike:
        return self._plain.eq(other._plain if isinstance(other, RowSupport) else other, static)

    def tree_flatten(self) -> tuple[tuple, tuple]:
        return (self.rows,), (("rows",), {"axes": self.axes})


class KeepsRowSupport(Distribution):
    """`expand` and `to_event` keep a `RowSupport`, which NumPyro's own would wrap in another class."""

    def expand(self, batch_shape: Sequence[int]) -> Distribution:
        """As for any NumPyro distribution.

        Args:
            batch_shape: The new batch shape.

        Returns:
            The distribution, broadcast to it.
        """
        return self if tuple(batch_shape) == self.batch_shape else _Expanded(self, tuple(batch_shape))

    def to_event(self, reinterpreted_batch_ndims: int | None = None) -> Distribution:
        """As for any NumPyro distribution.

        Args:
            reinterpreted_batch_ndims: How many of the last batch axes join the event; by default all.

        Returns:
            The distribution of those rows together.
        """
        axes = len(self.batch_shape) if reinterpreted_batch_ndims is None else reinterpreted_batch_ndims
        return _Together(self, axes) if axes else self


class _Expanded(KeepsRowSupport, ExpandedDistribution):
    pass


class _Together(Independent):
    @property
    def support(self) -> constraints.Constraint:
        each = self.base_dist.support
        return (
            RowSupport(each.rows, self.reinterpreted_batch_ndims)
            if isinstance(each, RowSupport)
            else super().support
        )
