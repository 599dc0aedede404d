"""A leaf family written outside the package: the target's density is a quadratic Bernstein polynomial."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

import jdentree as jd


@dataclass(frozen=True)
class Quadratic:
    """A mixture of three Beta densities on the last axis, uniform on the others."""

    name = "quadratic"
    models_parents = True  # its marginal, a constant, is a density

    def budget(self, axes, em_steps, em_rows):
        return em_steps, None

    def start(self, axes):
        return jnp.full(3, 1 / 3)

    def statistics(self, params, x):
        share = params * self._components(x[-1])
        return share / share.sum()

    def update(self, params, totals, rows, prior):
        return (totals + prior / 3) / (rows + prior)

    def condition(self, params, parents):
        return jnp.float32(0), params

    def log_density(self, conditional, t):
        return jnp.log((conditional * self._components(t)).sum())

    def cdf(self, conditional, t):
        return (conditional * jnp.array([1 - (1 - t) ** 3, t**2 * (3 - 2 * t), t**3])).sum()

    def _components(self, t):
        return jnp.array([3 * (1 - t) ** 2, 6 * t * (1 - t), 3 * t**2])


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    x = rng.normal(size=2000)
    table = {"x": x, "y": x + rng.normal(size=2000)}
    model = jd.fit_conditional(table, "y", learner=jd.Learner("stratified", leaf=Quadratic()))
    print(model, model.log_prob(table["y"], table).mean())
