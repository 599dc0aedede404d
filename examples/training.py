"""Trains a neural network with optax through a learned density.

A dial drives a noisy machine, of which there is only a log. The network learns which setting makes a wanted
output likeliest, and never sees a pair of an output and its right setting.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jdentree as jd


def machine(dial):
    return dial + dial**3 / 4


def setting(weights, wanted):
    hidden = jnp.tanh(wanted[:, None] * weights["in"][None] + weights["bias"][None])
    return 2 * jnp.tanh(hidden @ weights["out"])  # stays within the log


def main(learner="ensemble"):
    rng = np.random.default_rng(0)
    dial = rng.uniform(-2, 2, 3000)
    log = {"dial": dial, "output": machine(dial) + 0.5 * rng.normal(size=3000)}
    model, optimizer = jd.fit_conditional(log, "output", learner=learner), optax.adam(0.01)

    def loss(weights, model, wanted, noise):
        # Gradients do not see a density's jumps. Comparing two nearby settings does.
        dial = setting(weights, wanted)
        ahead, behind = model.log_prob(wanted, jnp.stack([dial + noise, dial - noise])[..., None])
        return -(jax.lax.stop_gradient((ahead - behind) * noise / (2 * 0.2**2)) * dial).mean()

    def smooth_loss(weights, model, wanted, _):
        return -model.log_prob(wanted, setting(weights, wanted)[:, None]).mean()

    @jax.jit
    def step(weights, state, *batch):
        slope = jax.grad(loss if learner == "approximate" else smooth_loss)(weights, *batch)
        moves, state = optimizer.update(slope, state)
        return optax.apply_updates(weights, moves), state

    weights = {"in": rng.normal(size=16), "bias": rng.normal(size=16), "out": np.zeros(16)}
    state = optimizer.init(weights)
    for _ in range(300):
        weights, state = step(weights, state, model, rng.uniform(-3, 3, 256), 0.2 * rng.normal(size=256))

    wanted = np.linspace(-2.5, 2.5, 5)
    reached = machine(np.asarray(setting(weights, wanted)))
    print("Wanted: ", wanted, "\nReached:", reached.round(2))
    return wanted, reached


if __name__ == "__main__":
    main(*sys.argv[1:])
