"""A conditional as a NumPyro distribution over its target."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints
from numpyro.distributions.util import validate_sample

from jdentree.conditional import Conditional, given_array, is_labelled, require_target
from jdentree.interop.numpyro.base import Learned, log_seen, refusing_jumps
from jdentree.interop.numpyro.supports import support_of
from jdentree.model import parts_of
from jdentree.runtime.arrays import Values
from jdentree.tables.frames import Rows


class ConditionalDistribution(Learned):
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
        return support_of(parts_of(self.model).target)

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
        value, given = refusing_jumps(self.model, value), refusing_jumps(self.model, self.given)
        return self.model.log_prob(value, given) - log_seen(self.model)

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
