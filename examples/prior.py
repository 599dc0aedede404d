"""Learns a prior from past patients, and infers a new one's build from one noisy reading, by NUTS."""

import jax
import numpy as np
import numpyro
import pandas as pd
from numpyro.distributions import Normal
from numpyro.infer import MCMC, NUTS

import jdentree as jd
from jdentree.interop.numpyro import NetworkDistribution

READING, NOISE = 110.0, 3.0  # of the waist, in centimetres


def patients(count, rng):
    height = rng.normal(rng.choice([163, 177], count), 7)
    weight = rng.lognormal(3.25, 0.17, count) * (height / 100) ** 2
    waist = 135 * np.sqrt(weight / height) + rng.normal(0, 4, count)
    return pd.DataFrame({"height": height, "weight": weight, "waist": waist})


def program(net):
    patient = numpyro.sample("patient", NetworkDistribution(net))
    numpyro.sample("reading", Normal(patient[2], NOISE), obs=READING)


def main():
    net = jd.fit(patients(3000, np.random.default_rng(0)), learner="smooth")
    chain = MCMC(NUTS(program, dense_mass=True), num_warmup=500, num_samples=1000, progress_bar=False)
    chain.run(jax.random.key(0), net, extra_fields=["num_steps"])
    drawn = net.schema.decode(chain.get_samples()["patient"])
    steps = float(chain.get_extra_fields()["num_steps"].mean())
    print(drawn.describe().round(1), f"{steps:.0f} steps a draw", sep="\n")
    return drawn, steps


if __name__ == "__main__":
    main()
