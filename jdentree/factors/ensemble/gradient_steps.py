"""Trains an expert's perceptron by stochastic gradient descent."""

from collections.abc import Callable
from functools import partial
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

from jdentree.factors.ensemble.expert import Head, Perceptron
from jdentree.factors.ensemble.rows import ExpertRows
from jdentree.factors.ensemble.start import Preconditioner, Recipe
from jdentree.runtime.arrays import matmul
from jdentree.tables.row_weights import RowWeights

Likelihood = Callable[[Head, Array], Array]  # the log-density of each row's target

_BATCH = 256
_STEPS = 25  # in one call
_WARM_UP = 40
_MEMORY = 0.99  # of the running average of the weights, which is what gets validated and kept
_OVERFIT = 0.02  # nats under the best so far, past which training will not recover
_DIRECT = 0.1  # the pace of the linear map, which would otherwise learn noise first

_ADAM = optax.chain(optax.clip_by_global_norm(1.0), optax.scale_by_adam(b2=0.99))


class Weights(NamedTuple):
    perceptron: Perceptron
    gates: Annotated[Array, "features"]  # half the log of each feature's scale: a fast way to ignore it

    def finished(self, conditioner: Preconditioner) -> Perceptron:
        raw, basis = self.perceptron, jnp.exp(2 * self.gates)[:, None] * conditioner.basis
        return raw._replace(
            first=matmul(raw.first, basis),
            last=conditioner.unit[:, None] * raw.last,
            direct=conditioner.direct + _DIRECT * conditioner.unit[0] * matmul(raw.direct, basis),
            bias=conditioner.bias + conditioner.unit * raw.bias,
        )


class State(NamedTuple):
    """Weights are flat here: an update of one vector compiles and runs faster than one of nine arrays."""

    weights: Array
    average: Array
    moments: optax.OptState
    steps: Array


@partial(jax.jit, static_argnums=0)
def take_steps(
    log_likelihood: Likelihood, state: State, like: Weights, conditioner: Preconditioner, data: ExpertRows,
    batches: Array, rates: Array, penalties: Array, noise: Array,
) -> tuple[State, Perceptron]:  # fmt: skip
    """Also returns the finished average. Each step reads its dropout from another window of `noise`."""
    (decay, sparsity), unflatten = penalties, ravel_pytree(like)[1]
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
    return State._make([flat, flat, moments, np.float32(0)])


def train_perceptron(
    perceptron: Perceptron, conditioner: Preconditioner, log_likelihood: Likelihood, data: ExpertRows,
    rows: RowWeights, merit_of: Callable[[Perceptron], float], recipe: Recipe, steps: int,
    rng: np.random.Generator,
) -> Perceptron:  # fmt: skip
    """The weights of the highest merit, of those seen in at most `steps` steps on the first `rows`."""
    like = Weights._make([perceptron, np.zeros(len(perceptron.direct), np.float32)])
    state, penalties = _first_state(like), np.array([recipe.decay, recipe.sparsity / rows.size], np.float32)
    width, shape = np.sqrt(recipe.dropout / (1 - recipe.dropout)), (recipe.hidden, 2 * _BATCH)
    noise = jax.device_put((1 + width * rng.standard_normal(shape)).astype(np.float32))
    best = Perceptron._make([*perceptron[:-2], conditioner.direct, conditioner.bias])
    top, found, due = merit_of(best), 0, 0.0
    for done in range(_STEPS, steps + _STEPS, _STEPS):
        step = np.arange(done - _STEPS, done)
        rates = recipe.rate * np.clip(np.minimum((step + 1) / _WARM_UP, 1.5 * (1 - step / steps)), 0, 1)
        batches = rows.draw(rng, (_STEPS, _BATCH)).astype(np.int32)
        state, perceptron = take_steps(
            log_likelihood,
            state,
            like,
            conditioner,
            data,
            batches,
            rates.astype(np.float32),
            penalties,
            noise,
        )
        if done < min(due, steps):
            continue
        merit, due = merit_of(perceptron), done * 1.25
        if merit > top:
            best, top, found = perceptron, merit, done
        elif done > (1.5 if merit < top - _OVERFIT else 4) * found + 150:
            break
    return best
