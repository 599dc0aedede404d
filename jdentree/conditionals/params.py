"""A factor's weights as unconstrained arrays, and back."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jdentree.conditionals.blocks import on_host
from jdentree.conditionals.protocol import Factor, Queries


@jax.jit
def params_of(scorer: Queries) -> Any:
    return scorer.params


@jax.jit
def rebuilt(scorer: Queries, params: Any) -> Queries:
    return scorer.with_params(jax.tree.map(lambda array: jnp.asarray(array, jnp.float32), params))


def with_scorer(factor: Factor, scorer: Queries) -> Factor:
    return replace(factor, scorer=scorer)  # type: ignore[type-var]


def with_params(factor: Factor, params: Any, column: object) -> Factor:
    if jax.tree.map(np.shape, params) != jax.tree.map(np.shape, params_of.eval_shape(factor.scorer)):
        raise ValueError(
            f"the params for column {column!r} do not have the structure and shapes of this model's; "
            "start from its `params`"
        )
    if not all(host is None or np.isfinite(host).all() for host in map(on_host, jax.tree.leaves(params))):
        raise ValueError(f"the params for column {column!r} hold NaN or infinity; try a lower learning rate")
    return with_scorer(factor, rebuilt(factor.scorer, params))
