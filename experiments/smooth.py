"""The smooth learner at work inside JAX, against a spline flow.

    python -m experiments.smooth speed [TABLE...]    scoring against the ensemble, gradients against the flow
    python -m experiments.smooth nuts [TABLE...]     each as a prior over the first four numbers, or --columns
    python -m experiments.smooth posterior           each learns two moons from simulations

For likelihood, see `python -m experiments.likelihood --systems flow smooth`.
"""

import argparse
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jdentree as jd
from experiments import compare, data
from experiments.timing import hardware, once, warm

SYSTEMS = ["smooth", "flow"]
SCORED_ROWS, BATCH = 2**16, 1024
READING, NOISE = 1.0, 0.3  # of the last column, in standard deviations


def _fit(table: pd.DataFrame, system: str, epochs: int = 400) -> tuple[Callable, Callable]:
    """The log-density of rows of numbers, and draws of them."""
    if system == "smooth":
        net = jd.fit(table, learner="smooth", progress=False)
        return net.log_prob, net.sample
    from experiments.peers.flow import fit_flow  # only it needs flowjax

    flow, one = fit_flow(table, epochs=epochs).numbers, jnp.ones(1)
    return (lambda x: flow.log_prob(x, one)), (lambda key, shape: flow.sample(key, shape, one))


def _nanoseconds(function: Callable, rows: jax.Array) -> float:
    """For each row."""
    return warm(lambda: function(rows), 5 if len(rows) > 1 else 200)[1] / len(rows) * 1e9


def speed(table: pd.DataFrame, system: str) -> dict[str, float]:
    """In nanoseconds a row, on the numbers alone. Training longer would not change the flow's."""
    table = data.dequantised(table[data.continuous(table)])
    rows = jnp.array(np.resize(table.to_numpy(), (SCORED_ROWS, table.shape[1])), jnp.float32)
    if system not in SYSTEMS:
        log_prob = jd.fit(table, learner=system, progress=False).log_prob
        return {"log_prob": _nanoseconds(jax.jit(log_prob), rows)}
    log_prob = _fit(table, system, epochs=1)[0]
    gradient = jax.jit(jax.grad(lambda x: log_prob(x).sum()))
    return {
        "log_prob": _nanoseconds(jax.jit(log_prob), rows),
        f"gradient of {BATCH}": _nanoseconds(gradient, rows[:BATCH]),
        "gradient of one": _nanoseconds(gradient, rows[:1]),
    }


def _prior(table: pd.DataFrame, system: str) -> tuple[Callable, Callable]:
    """What a NumPyro program calls for its latent row, and draws of that. A flow moves in its base space."""
    import numpyro
    from numpyro.distributions import Normal

    from jdentree.interop.numpyro import NetworkDistribution

    if system != "flow":
        net = jd.fit(table, learner=system, progress=False)
        return (lambda: numpyro.sample("row", NetworkDistribution(net))), net.sample
    from paramax import unwrap

    from experiments.peers.flow import fit_flow

    flow, one = unwrap(fit_flow(table).numbers).merge_transforms(), jnp.ones(1)

    def latent() -> jax.Array:
        z = numpyro.sample("z", Normal().expand(table.shape[1:]).to_event(1))
        return numpyro.deterministic("row", flow.bijection.transform(z, one))

    return latent, lambda key, shape: flow.sample(key, shape, one)


def nuts(table: pd.DataFrame, system: str, chains: int = 4) -> dict[str, float]:
    """Medians over chains of 1,000 draws, each of its worst column. NUTS has NumPyro's defaults.

    Against importance sampling under the same prior, the miss is of a mean, in standard deviations, and the
    gap is the largest in a cdf of all chains together. Seconds are the CPU's, with warm-up but no compiling.
    """
    import numpyro
    from numpyro.diagnostics import effective_sample_size
    from numpyro.infer import MCMC, NUTS

    latent, sample = _prior(data.dequantised(table[data.continuous(table)[:4]]), system)
    many = np.asarray(sample(jax.random.key(1), (100_000,)), float)

    def surprise(x: jax.Array) -> jax.Array:
        return ((x[..., -1] - READING) / NOISE) ** 2 / 2

    def chain(key: jax.Array) -> tuple[jax.Array, jax.Array]:
        kernel = NUTS(lambda: numpyro.factor("reading", -surprise(latent())))
        run = MCMC(kernel, num_warmup=500, num_samples=1000, progress_bar=False)
        run.run(key, extra_fields=["num_steps"])
        return run.get_samples()["row"], run.get_extra_fields()["num_steps"].mean()

    keys = jax.random.split(jax.random.key(0), chains)
    compiled, start = jax.jit(chain).lower(keys[0]).compile(), time.process_time()
    draws, steps = map(np.array, zip(*map(compiled, keys), strict=True))
    seconds = (time.process_time() - start) / chains

    weights = np.exp(-surprise(many))
    mean = np.average(many, axis=0, weights=weights)
    deviation = np.sqrt(np.average((many - mean) ** 2, axis=0, weights=weights))
    levels = np.linspace(0.01, 0.99, 99)
    quantiles = np.quantile(many, levels, axis=0, weights=weights, method="inverted_cdf")
    effective = np.median([effective_sample_size(own[None]).min() for own in draws])
    return {
        "steps a draw": np.median(steps),
        "ESS": effective,
        "ESS a second": effective / seconds,
        "miss": np.median((np.abs(draws.mean(axis=1) - mean) / deviation).max(axis=1)),
        "gap": np.abs((draws[:, :, None] <= quantiles).mean(axis=(0, 1)) - levels[:, None]).max(),
    }


def two_moons(count: int, rng: np.random.Generator) -> pd.DataFrame:
    """The simulator of Greenberg and others (2019), under a uniform prior."""
    a, b = rng.uniform(-1, 1, (2, count))
    radius, angle = rng.normal(0.1, 0.01, count), rng.uniform(-np.pi / 2, np.pi / 2, count)
    x = radius * np.cos(angle) + 0.25 - np.abs(a + b) / np.sqrt(2)
    return pd.DataFrame({"a": a, "b": b, "x": x, "y": radius * np.sin(angle) + (b - a) / np.sqrt(2)})


def posterior(system: str, rows: int) -> dict[str, float]:
    """The mean log-density of the true parameters of new simulations."""
    rng, given = np.random.default_rng(0), ["x", "y"]
    train, test = two_moons(rows, rng), two_moons(5000, rng)
    if system == "smooth":
        bounds = dict.fromkeys("ab", (-1, 1))
        model = jd.fit(train, given=given, bounds=bounds, learner="smooth", progress=False)
    else:
        from experiments.peers.flow import fit_flow

        model = fit_flow(train, given=given)
    return {"nats": float(np.mean(model.log_prob(test)))}


def main(arguments: list[str] | None = None) -> pd.DataFrame:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("measure", choices=["speed", "nuts", "posterior"])
    parser.add_argument("tables", nargs="*", metavar="TABLE", help="as for experiments.likelihood")
    parser.add_argument("--systems", nargs="+", choices=[*SYSTEMS, "approximate", "ensemble"])
    parser.add_argument("--columns", nargs="+", help="only these, in this order")
    parser.add_argument("--rows", type=int, help="at most so many; or the simulations (default: 10,000)")
    args = parser.parse_args(arguments)
    args.systems = args.systems or SYSTEMS + ["ensemble"] * (args.measure == "speed")
    if args.measure == "posterior" and not set(args.systems) <= set(SYSTEMS):
        parser.error("only the smooth learner and the flow learn a posterior")
    if args.measure != "posterior":
        measure = speed if args.measure == "speed" else nuts
        return compare.run(
            args, lambda table, system: measure(table[args.columns or list(table)], system), ["diamonds"]
        )
    print("Device:", hardware(), flush=True)
    timed = {own: once(lambda own=own: posterior(own, args.rows or 10_000)) for own in args.systems}
    found = pd.DataFrame({own: figures | {"seconds": seconds} for own, (figures, seconds) in timed.items()}).T
    compare.show("Two moons", found)
    return found


if __name__ == "__main__":
    main()
