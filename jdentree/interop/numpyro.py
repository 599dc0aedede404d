"""Networks and conditionals as NumPyro distributions. Values are encoded, as by the model's schema.

The code for unseen labels is outside the support, so the probabilities of the seen ones sum to one.
"""

import copy
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NoReturn, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jdentree.conditional import Conditional, given_array, is_labelled, require_target
from jdentree.factors.labels import unseen_share
from jdentree.factors.smooth.kind import Smooth
from jdentree.model import Model, parts_of
from jdentree.network import Network
from jdentree.runtime.arrays import Values, is_traced
from jdentree.runtime.messages import listed, warn
from jdentree.tables import frames
from jdentree.tables.column import Column, Discrete
from jdentree.tables.columns import Columns
from jdentree.tables.frames import Rows
from jdentree.tables.some_columns import given_rows, with_cells

try:
    from numpyro.distributions import Distribution, biject_to, constraints
    from numpyro.distributions.batch_util import promote_batch_shape
    from numpyro.distributions.util import validate_sample
except ImportError as error:
    raise ImportError('this needs NumPyro: pip install numpyro, or the extra "jdentree[numpyro]"') from error

from jdentree.interop.latent import SmoothRows

__all__ = ["ConditionalDistribution", "NetworkDistribution"]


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
def _watched(names: str, cells: Array) -> Array:
    """The identity, which warns when it is differentiated. That happens as a model is traced."""
    return cells


@_watched.defjvp
def _warn_of_jumps(names: str, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    warn(
        f"a latent value is scored by the density of {names}, which has jumps that its gradient misses, "
        'so NUTS, HMC and SVI can be slow and far off; fit the model with learner="smooth"'
    )
    return primals[0], tangents[0]


def _checked(model: Model, cells: Values) -> Values:
    """`cells` as they are, with a warning if a gradient is taken through them and the model is not smooth."""
    parts = parts_of(model)
    pairs = zip(parts.scopes, parts.factors, strict=True)
    rough = [parts.columns[scope.child].name for scope, factor in pairs if not factor.structure.format.smooth]
    return _watched(listed(rough), cells) if rough and is_traced(cells) else cells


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

    def _each(self, query: Callable[[Self, Values], Array], value: Rows) -> Array:
        """`query(copy, value)` for each copy; `value` broadcasts against the rows."""
        value = cast(Values, value)  # tables have been encoded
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


class NetworkDistribution(_Learned):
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

        For a smooth network, NumPyro maps it to where each column is about standard normal. To mix such a
        network with other distributions, give `MixtureGeneral` its `support`.
        """
        cells = list(map(_support, self._columns))
        if labels := [column.name for column in self._columns if isinstance(column, Discrete)]:
            rows = _WithLabels(constraints.cat(cells, -1), 1)
            rows.labels = listed(labels)
            return rows
        free = all(cell is constraints.real for cell in cells)
        rows = constraints.real_vector if free else constraints.independent(constraints.cat(cells, -1), 1)
        parts = parts_of(self.model)
        structures = tuple(parts.factors[j].structure for j in parts.modelled)
        smooth = all(isinstance(structure.format, Smooth) for structure in structures)
        return SmoothRows(rows, self._columns, structures) if smooth else rows

    def _draw(self, key: Array, shape: tuple[int, ...]) -> Array:
        if not (parts := parts_of(self.model)).given:
            return self.model.sample(key, shape)
        return self.model.sample(key, shape, given=self.given)[..., np.array(parts.modelled)]

    @validate_sample
    def _log_prob(self, value: Values) -> Array:
        if (parts := parts_of(self.model)).given:
            value = self._columns.array(value)
            shape = (*jnp.broadcast_shapes(value.shape[:-1], self._rows), len(parts.columns))
            value = with_cells(np.zeros(shape, np.float32), parts.modelled, value)
            value = with_cells(value, parts.given, self.given)
        return self.model.log_prob(_checked(self.model, value)) - _log_seen(self.model)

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
