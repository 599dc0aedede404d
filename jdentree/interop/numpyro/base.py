"""What both distributions share: copies of a model that NumPyro has stacked, and the refusal of jumps."""

import copy
import math
from collections.abc import Callable
from functools import partial
from typing import NoReturn, Self, cast

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Real
from numpyro.distributions import Distribution
from numpyro.distributions.batch_util import promote_batch_shape

from jdentree.factors.labels import unseen_share
from jdentree.model import Model, parts_of
from jdentree.runtime.arrays import Values, is_traced
from jdentree.runtime.messages import listed
from jdentree.tables.column import Discrete
from jdentree.tables.frames import Rows


def log_seen(model: Model) -> float:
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


def refusing_jumps(model: Model, cells: Real[Values, "*shape"]) -> Real[Values, "*shape"]:
    """`cells` as they are, but no gradient may pass through them into a density that has jumps."""
    parts = parts_of(model)
    pairs = zip(parts.scopes, parts.factors, strict=True)
    rough = [parts.columns[scope.child].name for scope, factor in pairs if not factor.structure.format.smooth]
    return _without_gradient(listed(rough), cells) if rough and is_traced(cells) else cells


class Learned(Distribution):
    """NumPyro's `scan`, like `vmap`, stacks copies of a distribution, which adds axes to the model too."""

    model: Model
    given: Float[Values, "*rows inputs"]

    @property
    def _copies(self) -> tuple[int, ...]:
        """The axes that stacking has added."""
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
def _with_copies(distribution: Learned) -> Learned:
    """After `scan` has stacked it, its batch shape takes in the steps."""
    promoted = copy.copy(distribution)
    promoted._batch_shape = distribution._rows
    return promoted
