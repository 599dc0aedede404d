"""Learns from simulated throws at what speed and angle a ball was thrown, given where it came down."""

import jax
import numpy as np
import pandas as pd

import jdentree as jd

BOUNDS = {"speed": (10, 20), "angle": (10, 80)}  # of the uniform prior
DISTANCE = 20.0


def throws(count, rng):
    speed, angle = (rng.uniform(*ends, count) for ends in BOUNDS.values())
    distance = speed**2 * np.sin(np.radians(2 * angle)) / 9.81 + rng.normal(0, 0.5, count)
    return pd.DataFrame({"speed": speed, "angle": angle, "distance": distance})


def main():
    simulated = throws(5000, np.random.default_rng(0))
    posterior = jd.fit(simulated, given=["distance"], bounds=BOUNDS, learner="smooth")
    rows = posterior.sample(jax.random.key(0), (4000,), given={"distance": [DISTANCE]})
    drawn = posterior.schema.decode(rows[:, 0])
    fast = drawn.angle[drawn.speed > 17]
    flat, steep = fast.groupby(fast > 45).mean()
    print(f"A fast ball went either flat, at {flat:.0f} degrees, or steep, at {steep:.0f}.")
    return drawn


if __name__ == "__main__":
    main()
