"""Uses a network as the last bijection of a flowjax flow, and trains the layer under it on newer rows."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import paramax
from flowjax.bijections import AbstractBijection
from flowjax.distributions import Normal, Transformed
from flowjax.train import fit_to_data

import jdentree as jd
from jdentree.interop.numpyro import FromNormal


class NetworkBijection(AbstractBijection):
    """From normal scores to a network's encoded rows."""

    net: jd.Network
    shape: tuple[int, ...]
    cond_shape: ClassVar[None] = None

    def transform_and_log_det(self, x, condition=None):
        onto = FromNormal(self.net)
        y = onto(x)
        return y, onto.log_abs_det_jacobian(x, y)

    def inverse_and_log_det(self, y, condition=None):
        onto = FromNormal(self.net)
        x = onto.inv(y)
        return x, -onto.log_abs_det_jacobian(x, y)


def tiles(count, rng, growth=0.0):
    side = rng.lognormal(growth, 0.4, count)
    return pd.DataFrame({"side": side, "area": side**2 * rng.lognormal(0, 0.1, count)})


def main():
    rng = np.random.default_rng(0)
    net = jd.fit(tiles(3000, rng))
    few, held = (jnp.asarray(net.schema.encode(tiles(200, rng, growth=0.4))) for _ in range(2))

    flow = Transformed(Normal(jnp.zeros(2)), NetworkBijection(paramax.NonTrainable(net), (2,)))
    trained, _ = fit_to_data(jax.random.key(0), flow, few, learning_rate=0.05, show_progress=False)

    score = eqx.filter_jit(lambda model: model.log_prob(held).mean())
    nats = [float(net.log_prob(held).mean()), float(score(flow)), float(score(trained))]
    print("Held-out nats of the network {:.2f}, as a flow {:.2f}, and trained {:.2f}".format(*nats))
    return nats


if __name__ == "__main__":
    main()
