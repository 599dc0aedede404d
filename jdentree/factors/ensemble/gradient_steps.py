"""Trains a perceptron by stochastic gradient descent, for an expert or the smooth learner."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import Float, Int, Num

from jdentree.factors.ensemble.expert import Head, Perceptron
from jdentree.factors.ensemble.rows import DeviceRows, Examples
from jdentree.factors.ensemble.start import Preconditioner, Start
from jdentree.runtime.arrays import Numbers, Values, matmul

Likelihood = Callable[
    [Head, Num[Array, "rows ..."]], Float[Array, " rows"]
]  # the log-density of each row's target

_BATCH = 256
_STEPS = 25  # in one call
_WARM_UP = 40
_ROOT_LENGTH = 0.25  # of the planned steps, for a column without parents
_MEMORY = 0.99  # of the running average of the weights, which is what gets validated and kept
_OVERFIT = 0.02  # nats under the best so far, past which training will not recover
_DIRECT = 0.1  # the pace of the linear map, which would otherwise learn noise first

_ADAM = optax.chain(optax.clip_by_global_norm(1.0), optax.scale_by_adam(b2=0.99))


class Weights(NamedTuple):
    perceptron: Perceptron
    gates: Float[Values, " features"]  # half the log of each feature's scale: a fast way to ignore it

    def finished(self, conditioner: Preconditioner) -> Perceptron:
        """With the gates and the preconditioner folded in."""
        raw, basis = self.perceptron, jnp.exp(2 * self.gates)[:, None] * conditioner.basis
        return raw._replace(
            first=matmul(raw.first, basis),
            last=conditioner.unit[:, None] * raw.last,
            direct=conditioner.direct + _DIRECT * conditioner.unit[0] * matmul(raw.direct, basis),
            bias=conditioner.bias + conditioner.unit * raw.bias,
        )


class State(NamedTuple):
    """Weights are flat here: an update of one vector compiles and runs faster than one of nine arrays."""

    weights: Float[Numbers, " weights"]
    average: Float[Numbers, " weights"]
    moments: optax.OptState
    steps: Float[Numbers, ""]


@partial(jax.jit, static_argnums=0)
def take_steps(
    log_likelihood: Likelihood,
    state: State,
    like: Weights,
    conditioner: Preconditioner,
    data: DeviceRows,
    batches: Int[Array, "steps batch"],
    rates: Float[Array, " steps"],
    penalties: Float[Array, " 2"],
    noise: Float[Array, "hidden 2*batch"],
) -> tuple[State, Perceptron]:
    """A step of AdamW on each batch of rows. Returns the new state, and its finished average.

    Each step reads its dropout from another window of `noise`.
    """
    decay, sparsity = penalties
    _, unflatten = ravel_pytree(like)
    decays = _flat(jax.tree.map(lambda array: np.full(array.shape, array.ndim > 1), like))

    def loss(flat: Array, rows: Array) -> Array:
        weights, (features, target) = unflatten(flat), data.at(rows)
        perceptron = weights.finished(conditioner)
        dropout = jax.lax.dynamic_slice_in_dim(noise, rows[0] % _BATCH, _BATCH, 1)
        fit = log_likelihood(perceptron.head(perceptron.embed(features), dropout), target).mean()
        return sparsity * jnp.exp(2 * weights.gates).sum() - fit

    def step(state: State, batch: tuple[Array, Array]) -> tuple[State, None]:
        (rows, rate), steps = batch, state.steps + 1
        move, moments = _ADAM.update(jax.grad(loss)(state.weights, rows), state.moments)
        weights = state.weights - rate * (move + decay * decays * state.weights)
        average = optax.incremental_update(weights, state.average, jnp.maximum(1 - _MEMORY, 9 / (steps + 9)))
        return State(weights, average, moments, steps), None

    state = jax.lax.scan(step, state, (batches, rates))[0]
    return state, unflatten(state.average).finished(conditioner)


def _flat(weights: Weights) -> np.ndarray:
    return np.concatenate([array.ravel() for array in jax.tree.leaves(weights)], dtype=np.float32)


def _first_state(weights: Weights) -> State:
    flat = _flat(weights)
    moments = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), jax.eval_shape(_ADAM.init, flat))
    return State(flat, flat, moments, np.float32(0))


def train_perceptron(
    start: Start,
    examples: Examples,
    data: DeviceRows,
    log_likelihood: Likelihood,
    merit_of: Callable[[Perceptron], float],
    planned: float,
    rng: np.random.Generator,
) -> Perceptron:
    """The weights of the highest merit, of those seen in the recipe's share of the `planned` steps.

    `data` has the examples with their target in the form that `log_likelihood` takes.
    """
    recipe, perceptron, conditioner = start
    rows = examples.training.weights
    steps = math.ceil(planned * (recipe.length if examples.inputs.real.any() else _ROOT_LENGTH))
    like = Weights(perceptron, np.zeros(len(perceptron.direct), np.float32))
    state = _first_state(like)
    penalties = np.array([recipe.decay, recipe.sparsity / rows.size], np.float32)
    deviation = np.sqrt(recipe.dropout / (1 - recipe.dropout))
    noise = jax.device_put(
        (1 + deviation * rng.standard_normal((recipe.hidden, 2 * _BATCH))).astype(np.float32)
    )

    best = perceptron._replace(direct=conditioner.direct, bias=conditioner.bias)
    top, best_at, next_check = merit_of(best), 0, 0.0
    for done in range(_STEPS, steps + _STEPS, _STEPS):
        step = np.arange(done - _STEPS, done)
        pace = np.clip(np.minimum((step + 1) / _WARM_UP, 1.5 * (1 - step / steps)), 0, 1)
        rates = (recipe.rate * pace).astype(np.float32)
        batches = rows.draw(rng, (_STEPS, _BATCH)).astype(np.int32)
        state, perceptron = take_steps(
            log_likelihood, state, like, conditioner, data, batches, rates, penalties, noise
        )
        if done < min(next_check, steps):
            continue
        merit, next_check = merit_of(perceptron), done * 1.25
        patience = 1.5 if merit < top - _OVERFIT else 4
        if merit > top:
            best, top, best_at = perceptron, merit, done
        elif done > patience * best_at + 150:
            break
    return best
