"""Networks and conditionals as NumPyro distributions. Values are encoded, as by the model's schema.

The code for unseen labels is outside the support, so the probabilities of the seen ones sum to one.
"""

import copy
import math
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import NoReturn, Self, cast
from weakref import WeakValueDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jdentree.conditional import Conditional, given_array, is_labelled, require_target
from jdentree.factors import bijection
from jdentree.factors.labels import unseen_share
from jdentree.factors.scorer import Scorer
from jdentree.maps.box import UnitMap
from jdentree.model import Model, parts_of
from jdentree.network import Network
from jdentree.runtime.arrays import Numbers, Values, fixed, is_traced
from jdentree.runtime.blocks import Function, over_rows
from jdentree.runtime.forms import package_modes
from jdentree.runtime.messages import listed
from jdentree.tables import frames
from jdentree.tables.column import Column, Continuous, Discrete
from jdentree.tables.columns import Columns
from jdentree.tables.frames import Rows
from jdentree.tables.some_columns import given_rows, with_cells

try:
    from numpyro.distributions import (
        Distribution,
        ExpandedDistribution,
        Independent,
        biject_to,
        constraints,
        transforms,
    )
    from numpyro.distributions.batch_util import promote_batch_shape
    from numpyro.distributions.util import validate_sample
    from numpyro.handlers import block, substitute
    from numpyro.primitives import _PYRO_STACK
except ImportError as error:
    raise ImportError('this needs NumPyro: pip install numpyro, or the extra "jdentree[numpyro]"') from error

__all__ = ["ConditionalDistribution", "FromNormal", "NetworkDistribution"]

# The rows that MCMC has made from normal scores, by their id and the model's. The map's slope cancels their
# density, so the gradients of both are left out, which halves the work of compiling.
_SAMPLED: WeakValueDictionary[tuple[int, int], Array] = WeakValueDictionary()


def _outermost(pick: Callable[..., float], *ends: float) -> float:
    """A value on a bound must be inside it, whether or not it has been rounded to float32."""
    finite = [float(end) for end in ends if math.isfinite(end)]
    return pick(*finite, *(float(np.float32(end)) for end in finite))


def _support(column: Column) -> constraints.Constraint:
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


class _WithLabels(constraints.independent):
    """The support of rows with discrete columns, to which NumPyro would refuse a map without saying why."""

    labels = ""


@biject_to.register(_WithLabels)
def _refuse_latent(rows: _WithLabels) -> NoReturn:
    raise NotImplementedError(
        f"a latent row cannot have the discrete columns {rows.labels}; observe the row, or "
        "sample each column from its own ConditionalDistribution"
    )


def _log_seen(model: Model) -> float:
    """The log-probability that every label of its targets is one of those seen in training."""
    parts = parts_of(model)
    return sum(
        math.log1p(-unseen_share(factor.structure.uniform, len(column.levels)))
        for scope, factor in zip(parts.scopes, parts.factors, strict=True)
        if isinstance(column := parts.columns[scope.child], Discrete) and scope.child not in parts.given
    )


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _without_gradient(names: str, cells: Array) -> Array:
    return cells


@_without_gradient.defjvp
def _refuse_gradient(names: str, primals: object, tangents: object) -> NoReturn:
    raise TypeError(
        f"a gradient would miss the jumps in the density of {names}, and mislead SVI or NUTS; fit the model "
        'with learner="smooth", or sample without gradients, as numpyro.infer.SA does'
    )


def _checked(model: Model, cells: Values) -> Values:
    """`cells` as they are, but no gradient may pass through them into a density that has jumps."""
    parts = parts_of(model)
    pairs = zip(parts.scopes, parts.factors, strict=True)
    rough = [parts.columns[scope.child].name for scope, factor in pairs if not factor.structure.format.smooth]
    return _without_gradient(listed(rough), cells) if rough and is_traced(cells) else cells


def _in_mcmc() -> bool:
    """Unlike SVI, it puts in its values by a function. `scan` blocks its steps, and scores them later."""
    moving = any(isinstance(handler, substitute) and handler.substitute_fn for handler in _PYRO_STACK)
    return moving and not any(isinstance(handler, block) for handler in _PYRO_STACK)


class _Learned(Distribution):
    """NumPyro's `scan`, like `vmap`, stacks copies of a distribution, which adds axes to the model too."""

    model: Model
    given: Values  # [*rows, inputs]

    @property
    def _copies(self) -> tuple[int, ...]:
        return jnp.shape(parts_of(self.model).factors[0].weights)[:-1]

    @property
    def _rows(self) -> tuple[int, ...]:
        """The copies, and then the rows of each. `batch_shape` does not see the stacking."""
        return self.given.shape[:-1]

    def _each(self, query: Callable[..., Array], *values: Rows, by_cell: bool = False) -> Array:
        """`query(copy, *values)` for each copy, with a result for each row or else `by_cell`.

        The values broadcast against the rows.
        """
        if not self._copies:
            return query(self, *values)
        arrays = cast(tuple[Values, ...], values)  # tables have been encoded
        shape = jnp.broadcast_shapes(*map(jnp.shape, arrays), self._rows + self.event_shape)
        arrays = tuple(jnp.broadcast_to(array, shape) for array in arrays)

        def of_one(one: Self, own: tuple[Values, ...]) -> Array:
            return one._each(query, *own, by_cell=by_cell)

        if self._copies[0] == 1:
            return of_one(jax.tree.map(lambda array: array[0], self), arrays)
        axis = -len(self._rows) - self.event_dim
        return jax.vmap(of_one, (0, axis), axis if by_cell else axis + self.event_dim)(self, arrays)

    def _draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        raise NotImplementedError

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        """Draws encoded values.

        Args:
            key: A JAX random key.
            sample_shape: How many to draw.

        Returns:
            An array of the shape `sample_shape + batch_shape + event_shape`.
        """
        if not self._copies:
            return self._draw(key, sample_shape)
        each = jax.vmap(lambda one, key: one.sample(key, sample_shape), out_axes=len(sample_shape))
        return each(self, jax.random.split(key, self._copies[0]))

    @property
    def has_rsample(self) -> bool:
        """Whether samples have gradients: they do unless a column is discrete."""
        return not self.is_discrete


@promote_batch_shape.register
def _with_copies(distribution: _Learned) -> _Learned:
    promoted = copy.copy(distribution)
    promoted._batch_shape = distribution._rows
    return promoted


class _KeepsRows(Distribution):
    """`expand` and `to_event` keep the support `_Rows`, which NumPyro's own would wrap in another class."""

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


class _Expanded(_KeepsRows, ExpandedDistribution):
    pass


class _Together(Independent):
    @property
    def support(self) -> constraints.Constraint:
        each = self.base_dist.support
        return (
            _Rows(each.rows, self.reinterpreted_batch_ndims) if isinstance(each, _Rows) else super().support
        )


class NetworkDistribution(_KeepsRows, _Learned):
    """The distribution of one encoded row: the event shape is (columns,).

    For a network that was fitted with `given`, a value has just the other columns, in their order.

    Args:
        model: A network.
        given: A table, or an array [..., given columns]. Its rows are the batch.
        validate_args: As for any NumPyro distribution.
    """

    model: Network
    pytree_data_fields = ("model", "given")

    def __init__(
        self, model: Network, given: Rows | None = None, *, validate_args: bool | None = None
    ) -> None:
        if not isinstance(model, Network):
            raise TypeError(f"NetworkDistribution takes a Network, not {type(model).__name__}")
        read = parts_of(model).columns.select(parts_of(model).given)
        whole = given is None and not read
        self.model, self.given = model, np.zeros(0, np.float32) if whole else given_rows(read, given)
        super().__init__(self._rows, (len(self._columns),), validate_args=validate_args)

    @property
    def _columns(self) -> Columns:
        return parts_of(self.model).columns.select(parts_of(self.model).modelled)

    @property
    def support(self) -> constraints.Constraint:
        """Each column's bounds, or the codes of its labels.

        NumPyro reaches rows of numbers from their normal scores. To mix a network with other distributions,
        give `MixtureGeneral` its `support`.
        """
        return self._cells if self._labels else _Rows(self)

    @property
    def _labels(self) -> list[Hashable]:
        return [column.name for column in self._columns if isinstance(column, Discrete)]

    @property
    def _cells(self) -> constraints.Constraint:
        """The support as a plain constraint."""
        cells = list(map(_support, self._columns))
        if self._labels:
            rows = _WithLabels(constraints.cat(cells, -1), 1)
            rows.labels = listed(self._labels)
            return rows
        free = all(cell is constraints.real for cell in cells)
        return constraints.real_vector if free else constraints.independent(constraints.cat(cells, -1), 1)

    def _whole(self, value: Values) -> Values:
        """Rows of all columns, with the given ones filled in."""
        if not (parts := parts_of(self.model)).given:
            return value
        value = self._columns.array(value)
        shape = (*jnp.broadcast_shapes(value.shape[:-1], self._rows), len(parts.columns))
        value = with_cells(np.zeros(shape, np.float32), parts.modelled, value)
        return with_cells(value, parts.given, self.given)

    def _draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        if not (parts := parts_of(self.model)).given:
            return self.model.sample(key, shape)
        return self.model.sample(key, shape, given=self.given)[..., np.array(parts.modelled)]

    @validate_sample
    def _log_prob(self, value: Values) -> Array:
        if self._sampled(value):
            return fixed(self.model).log_prob(fixed(self._whole(value)))
        return self.model.log_prob(_checked(self.model, self._whole(value))) - _log_seen(self.model)

    def _sampled(self, value: object) -> bool:
        return (id(value), id(self.model)) in _SAMPLED

    def log_prob(self, value: Rows, intermediates: Sequence[object] | None = None) -> Array:
        """The log-density of rows.

        Args:
            value: An encoded array, or a table.
            intermediates: Ignored; sampling leaves none.

        Returns:
            Nats for each row.
        """
        rows = self._columns.encode(value) if frames.is_table(value) else value
        return self._each(NetworkDistribution._log_prob, rows)


@jax.custom_jvp
def _pulled(z: Array) -> Array:
    """Zero, with the gradient that a row's log-density and the log of the map's slope have together.

    That is exact within `REACH`, and near enough beyond it, since MCMC needs only exact values.
    """
    return jnp.zeros_like(z)


_pulled.defjvps(lambda tangent, _, z: -tangent * jnp.clip(z, -bijection.REACH, bijection.REACH))


class FromNormal(transforms.Transform):
    """The bijection from normal scores to a network's encoded rows, which must have no labels to model.

    It is `model.from_normal` for scores within 4 of zero. Beyond them it goes on to any bounds.

    Args:
        model: A network.
        given: As for `NetworkDistribution`. Scores and rows then have just the other columns.
    """

    def __init__(self, model: Network, given: Rows | None = None) -> None:
        self.rows = NetworkDistribution(model, given)
        if self.rows._labels:
            _refuse_latent(self.rows._cells)

    @property
    def domain(self) -> constraints.Constraint:
        """All real vectors."""
        return constraints.real_vector

    @property
    def codomain(self) -> constraints.Constraint:
        """Each column's bounds."""
        return self.rows._cells

    @package_modes()
    def _run(self, function: Function[Scorer], x: ArrayLike | None, z: ArrayLike | None) -> Array:
        """`function` of the rows `x`, or of their scores `z`, or of one followed by the other."""

        def of_copy(rows: NetworkDistribution, *values: Array) -> Array:
            parts = parts_of(rows.model)
            blocks = [parts.columns.centre(rows._whole(value)) for value in values]
            if z is not None:
                blocks[-1] = with_cells(blocks[-1], parts.modelled, values[-1])
            joined = jnp.concatenate(jnp.broadcast_arrays(*blocks), axis=-1)
            found = over_rows(function, parts.scorer, _checked(rows.model, joined))
            return jnp.asarray(found)[..., np.array(parts.modelled)]

        values = (jnp.asarray(self.rows._columns.array(own), float) for own in (x, z) if own is not None)
        return self.rows._each(of_copy, *values, by_cell=True)

    def __call__(self, x: ArrayLike) -> Array:
        rows = self.rows._columns.uncentre(self._run(bijection.forward, None, x))
        if _in_mcmc():
            _SAMPLED[id(rows), id(self.rows.model)] = rows
        return rows

    def _inverse(self, y: ArrayLike) -> Array:
        inside = jnp.asarray(self.codomain(y))[..., None]
        return jnp.where(inside, self._run(bijection.inverse, y, None), jnp.nan)

    def log_abs_det_jacobian(self, x: ArrayLike, y: ArrayLike, intermediates: object = None) -> Array:
        """The log of the factor by which the map stretches volumes.

        Args:
            x: Scores.
            y: The rows that they map to.
            intermediates: Ignored.

        Returns:
            A number for each row.
        """
        if not self.rows._sampled(y):
            return self._run(bijection.log_slope, y, x).sum(axis=-1)
        volume = fixed(self)._run(bijection.log_slope, fixed(y), fixed(x))
        return (volume + _pulled(jnp.asarray(x, float))).sum(axis=-1)

    def tree_flatten(self) -> tuple[tuple, tuple]:
        """Takes it apart for JAX.

        Returns:
            Its arrays, and the rest.
        """
        return (self.rows,), (("rows",), {})


class _Rows(constraints.interval, constraints.ParameterFreeConstraint):
    """A network's rows of numbers, of which those on the last batch `axes` make one event.

    For an interval whose bounds are arrays, NumPyro looks the map up anew to decode the draws. It would
    otherwise keep the first network's map under latent `params`, or for a chain that goes on under another.
    """

    def __init__(self, rows: NetworkDistribution, axes: int = 0) -> None:
        self.rows, self.axes = rows, axes

    @property
    def event_dim(self) -> int:
        return 1 + self.axes

    @property
    def _plain(self) -> constraints.Constraint:
        return constraints.independent(self.rows._cells, self.axes) if self.axes else self.rows._cells

    def _points(self, place: Callable[[UnitMap], Numbers]) -> np.ndarray:
        columns = cast(tuple[Continuous, ...], self.rows._columns)
        return np.array([column.encoded(place(column.unit)) for column in columns])

    @property
    def lower_bound(self) -> np.ndarray:
        return self._points(lambda box: box.support[0])

    @property
    def upper_bound(self) -> np.ndarray:
        return self._points(lambda box: box.support[1])

    def __call__(self, x: ArrayLike) -> ArrayLike:
        return self._plain(x)

    def __repr__(self) -> str:
        return repr(self._plain)

    def feasible_like(self, prototype: ArrayLike) -> ArrayLike:
        return self.rows._cells.feasible_like(prototype)

    def eq(self, other: object, static: bool = False) -> ArrayLike:
        return self._plain.eq(other._plain if isinstance(other, _Rows) else other, static)

    def tree_flatten(self) -> tuple[tuple, tuple]:
        return (self.rows,), (("rows",), {"axes": self.axes})


@biject_to.register(_Rows)
def _onto_rows(support: _Rows) -> transforms.Transform:
    """A map must not depend on `given`, which may be latent: NumPyro's guides keep the first that they see.

    So the rows of a network that is given columns are only brought to a common size.
    """
    if support.axes:
        return transforms.IndependentTransform(_onto_rows(_Rows(support.rows)), support.axes)
    if not parts_of(support.rows.model).given:
        return FromNormal.tree_unflatten((("rows",), {}), (support.rows,))  # which keeps any copies
    plain = biject_to(support.rows._cells)
    low, high = plain.inv(support._points(lambda box: box.inverse(np.array([0.25, 0.75]))).T)
    sizing = transforms.AffineTransform((low + high) / 2, (high - low) / 2, constraints.real_vector)
    return transforms.ComposeTransform([sizing, plain])


class ConditionalDistribution(_Learned):
    """The distribution of the target for each row of `given`.

    Args:
        model: A conditional, such as `net[column]`.
        given: A table, or an array [..., inputs].
        validate_args: As for any NumPyro distribution.
    """

    model: Conditional
    pytree_data_fields = ("model", "given")

    def __init__(
        self, model: Conditional, given: Rows | None = None, *, validate_args: bool | None = None
    ) -> None:
        if not isinstance(model, Conditional):
            raise TypeError(f"ConditionalDistribution takes a Conditional, not {type(model).__name__}")
        self.model, self.given = model, given_array(model, given)
        super().__init__(self._rows, (), validate_args=validate_args)

    @property
    def support(self) -> constraints.Constraint:
        """The target's bounds, or the codes of its labels."""
        return _support(parts_of(self.model).target)

    @property
    def has_enumerate_support(self) -> bool:
        """Whether the target is discrete."""
        return self.is_discrete

    def enumerate_support(self, expand: bool = True) -> Array:
        """The codes of a discrete target.

        Args:
            expand: Whether to repeat them for each row.

        Returns:
            An array with the codes on its first axis.
        """
        require_target(self.model, True, "support to enumerate")
        codes = jnp.arange(self.support.upper_bound + 1).reshape(-1, *[1] * len(self.batch_shape))
        return jnp.broadcast_to(codes, (len(codes), *self.batch_shape)) if expand else codes

    def _draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        drawn = jnp.asarray(self.model.sample(key, self.given, shape))
        return jax.lax.stop_gradient(drawn).astype(int) if self.is_discrete else drawn

    def _encoded(self, value: Rows) -> Rows:
        schema = self.model.target_schema
        return schema.encode({self.model.target: value})[:, 0] if is_labelled(value) else value

    @validate_sample
    def _log_prob(self, value: Values) -> Array:
        return self.model.log_prob(*(_checked(self.model, own) for own in (value, self.given))) - _log_seen(
            self.model
        )

    def log_prob(self, value: Rows, intermediates: Sequence[object] | None = None) -> Array:
        """The log-density of the target, or a label's log-probability.

        Args:
            value: An encoded array, or a Series of cells.
            intermediates: Ignored; sampling leaves none.

        Returns:
            Nats for each row.
        """
        return self._each(ConditionalDistribution._log_prob, self._encoded(value))

    def cdf(self, value: Rows) -> Array:
        """The distribution function of a continuous target.

        Args:
            value: An encoded array, or a Series of cells.

        Returns:
            A probability for each row.
        """
        return self._each(lambda one, value: one.model.cdf(value, one.given), self._encoded(value))

    def icdf(self, q: ArrayLike) -> Array:
        """The inverse of `cdf`.

        Args:
            q: Probabilities.

        Returns:
            An encoded value for each row.
        """
        return self._each(lambda one, q: jnp.asarray(one.model.quantile(jnp.asarray(q), one.given)), q)

    @property
    def mean(self) -> Array:
        """The expected encoded value, or code, for each row."""
        if self._copies:
            return jax.vmap(lambda one: one.mean)(self)
        if not self.is_discrete:
            return jnp.asarray(self.model.mean(self.given))
        probs = self.model.probs(self.given)
        return (probs * jnp.broadcast_to(jnp.arange(probs.shape[-1]), probs.shape)).sum(axis=-1)
