"""Infers a hidden temperature in NumPyro, with a sensor's learned response as the likelihood."""

import sys

import jax
import numpy as np
import numpyro
from numpyro.distributions import Uniform
from numpyro.infer import MCMC, NUTS, SA

import jdentree as jd
from jdentree.interop.numpyro import ConditionalDistribution


def read(temperature, rng):
    """The sensor is not linear, and one reading in five is far too high."""
    size = len(temperature)
    return 10 * np.sqrt(temperature) + rng.normal(size=size) + 40 * (rng.random(size) < 0.2)


def program(sensor, readings):
    temperature = numpyro.sample("temperature", Uniform(10, 40))
    with numpyro.plate("readings", len(readings)):
        numpyro.sample("reading", ConditionalDistribution(sensor, temperature[None]), obs=readings)


def main(learner="smooth"):
    rng = np.random.default_rng(0)
    known = rng.uniform(5, 45, 4000)
    sensor = jd.fit_conditional(
        {"temperature": known, "reading": read(known, rng)}, "reading", learner=learner
    )

    # The other learners' densities jump, so they need a sampler without gradients, which settles slowly.
    kernel, warmup = (NUTS(program), 1000) if learner == "smooth" else (SA(program), 10_000)
    chain = MCMC(kernel, num_warmup=warmup, num_samples=4000, progress_bar=False)
    chain.run(jax.random.key(0), sensor, read(np.full(6, 22.0), rng))
    low, high = np.quantile(chain.get_samples()["temperature"], [0.025, 0.975])
    print(f"The temperature was 22. The posterior has 95% from {low:.1f} to {high:.1f}.")
    return low, high


if __name__ == "__main__":
    main(*sys.argv[1:])
