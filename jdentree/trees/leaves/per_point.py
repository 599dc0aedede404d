"""A user's leaf family, written in JAX for one point, made to take arrays as the built-in ones do."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jdentree.runtime.shapes import PerRow
from jdentree.trees.leaves.protocol import LeafFamily, RowParams

Conditional = tuple[Float[Array, "*#rows params"], Float[Array, "*#rows parents"]]


@dataclass(frozen=True)
class PerPoint:
    family: LeafFamily

    def __repr__(self) -> str:  # which is the same in every process
        return self.family.name

    def condition(self, params: RowParams, parents: Sequence[Array]) -> tuple[PerRow, Conditional]:
        point = jnp.stack(parents, axis=-1) if parents else jnp.zeros(0, jnp.float32)
        both = jnp.moveaxis(params, 0, -1), point
        marginal = jnp.vectorize(lambda p, x: self.family.condition(p, x)[0], signature="(p),(a)->()")
        return marginal(*both), both

    def __getattr__(self, name: str) -> Callable[..., Array]:
        """Its functions of a conditional and of numbers."""
        if name not in ("log_density", "plain_density", "cdf", "quantile"):
            raise AttributeError(name)
        function = getattr(self.family, name)

        def at_point(params: Array, parents: Array, *numbers: Array) -> Array:
            return function(self.family.condition(params, parents)[1], *numbers).astype(jnp.float32)

        return lambda both, *numbers: jnp.vectorize(at_point, signature=f"(p),(a){',()' * len(numbers)}->()")(
            *both, *numbers
        )
