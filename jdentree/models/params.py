"""A factor's weights as unconstrained arrays, and back."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from jdentree.runtime.arrays import on_host
from jdentree.scoring.protocol import Factor, Params, Scorer


@jax.jit
def params_of(scorer: Scorer) -> Params:
    return scorer.params


@jax.jit
def rebuilt(scorer: Scorer, params: Params) -> Scorer:
    return scorer.with_params(jax.tree.map(lambda array: jnp.asarray(array, jnp.float32), params))


def with_scorer(factor: Factor, scorer: Scorer) -> Factor:
    return replace(factor, scorer=scorer)  # type: ignore[type-var]


def with_params(factor: Factor, params: Params, column: object) -> Factor:
    if jax.tree.map(np.shape, params) != jax.tree.map(np.shape, params_of.eval_shape(factor.scorer)):
        raise ValueError(
            f"the params for column {column!r} do not have the structure and shapes of this model's; "
            "start from its `params`"
        )
    if not all(host is None or np.isfinite(host).all() for host in map(on_host, jax.tree.leaves(params))):
        raise ValueError(f"the params for column {column!r} hold NaN or infinity; try a lower learning rate")
    return with_scorer(factor, rebuilt(factor.scorer, params))
