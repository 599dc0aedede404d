"""Trains an Equinox encoder and a network's weights together, as one conditional density.

A bump in a noisy signal says how long a part will last. The encoder boils the signal down to two numbers, and
a network that is given those models the lifetime.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jdentree as jd

NOISE = 0.2  # of a lifetime


def parts(count, rng):
    """Signals [count, 24], and lifetimes [count]."""
    place = rng.uniform(-1, 1, count)
    signals = np.exp(-20 * (np.linspace(-1, 1, 24) - place[:, None]) ** 2) + rng.normal(0, 0.1, (count, 24))
    return np.float32(signals), np.float32(np.sin(3 * place) + rng.normal(0, NOISE, count))


class Lifetime(eqx.Module):
    """It holds the network's `params`, which are free. The network itself is only an argument."""

    encoder: eqx.nn.MLP
    params: tuple

    def log_prob(self, net, signals, lifetimes):
        rows = jnp.column_stack([jax.vmap(self.encoder)(signals), lifetimes])
        return net.with_params(self.params).log_prob(rows)


def main():
    rng, optimizer = np.random.default_rng(0), optax.adam(3e-3)
    signals, lifetimes = parts(2000, rng)
    encoder = eqx.nn.MLP(24, 2, 32, 1, final_activation=jnp.tanh, key=jax.random.key(0))

    # A parent's effect levels off beyond its training range, so fit on all that the encoder can give.
    a, b = rng.uniform(-1, 1, (2, len(signals)))
    table, graph = {"a": a, "b": b, "lifetime": lifetimes}, {"lifetime": ["a", "b"]}
    net = jd.fit(table, given=["a", "b"], graph=graph, learner="smooth")

    @eqx.filter_jit
    def step(model, state, net, *batch):
        slope = eqx.filter_grad(lambda model: -model.log_prob(net, *batch).mean())(model)
        moves, state = optimizer.update(slope, state)
        return eqx.apply_updates(model, moves), state

    start = model = Lifetime(encoder, net.params)
    state = optimizer.init(eqx.filter(model, eqx.is_array))
    for chosen in rng.integers(len(signals), size=(600, 128)):
        model, state = step(model, state, net, signals[chosen], lifetimes[chosen])

    score, held, grid = eqx.filter_jit(Lifetime.log_prob), parts(2000, rng), np.linspace(-8, 8, 2000)
    before, after = (float(score(own, net, *held).mean()) for own in (start, model))
    mass = np.trapezoid(np.exp(score(model, net, signals[:1].repeat(2000, axis=0), np.float32(grid))), grid)
    print(f"Held-out nats rose from {before:.2f} to {after:.2f}. A density integrates to {mass:.3f}.")
    return before, after, mass


if __name__ == "__main__":
    main()
