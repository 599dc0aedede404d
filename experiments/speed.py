"""Speed and memory against other models, as ratios from one run.

    python -m experiments.speed all TABLE...      score, width, growth, scale and cold fits, to report a GPU
    python -m experiments.speed width             program size and compiling, for 10 to 200 columns
    python -m experiments.speed growth            what a fit sends to an accelerator, and what it compiles
    python -m experiments.speed score TABLE...    log_prob and sample, against mixtures and optional peers
    python -m experiments.speed fit TABLE...      a cold fit, against a tuned mixture
    python -m experiments.speed large             the paper's largest size, against one 64-component mixture
    python -m experiments.speed scale             ten times the rows, small tables, and scoring memory

A TABLE is a CSV file, or one of connected, survey, diamonds and cells.
"""

import argparse
import importlib.util
import resource
import sys
import tracemalloc
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jdentree as jd
from experiments import counts, data, mixture
from experiments.timing import hardware, in_new_process, once, warm
from experiments.traffic import traffic
from jdentree.model import parts_of
from jdentree.runtime.serving import BUSY_CALLS
from jdentree.runtime.sizes import block_rows

PEER_ROWS = 2**16  # slow scorers get no more; their rate does not grow beyond this


def _rate(call, rows: int, repeats: int = 5) -> float:
    return rows / warm(call, repeats)[1]


def _flow_rate(x: np.ndarray) -> float:
    """A four-layer spline flow; untrained, which does not change its speed."""
    import equinox
    from flowjax.bijections import Affine, Chain, RationalQuadraticSpline
    from flowjax.distributions import StudentT
    from flowjax.flows import masked_autoregressive_flow

    flow = masked_autoregressive_flow(
        jax.random.key(0),
        base_dist=StudentT(jnp.full(x.shape[1], 10.0)),
        transformer=Chain([Affine(), RationalQuadraticSpline(knots=8, interval=4)]),
        flow_layers=4,
        nn_width=max(64, 2 * x.shape[1]),
        nn_depth=2,
    )
    score, rows = equinox.filter_jit(lambda flow, x: flow.log_prob(x)), jnp.array(x[:8192], jnp.float32)
    return _rate(lambda: score(flow, rows), len(rows), 3)


def _pybnesian_rates(net: jd.Network, train: pd.DataFrame, rows: pd.DataFrame) -> dict[str, float]:
    """On our arcs among the continuous columns: linear Gaussians, and kernel densities."""
    import pybnesian

    names, rates = data.continuous(train), {}
    arcs = [(parent, child) for child in names for parent in net.graph[child] if parent in names]
    for label, kind, count in (
        ("linear", pybnesian.GaussianNetwork, PEER_ROWS),
        ("KDE", pybnesian.KDENetwork, 64),
    ):
        model, asked = kind(names, arcs), rows[names].iloc[:count]
        model.fit(train[names])
        rates[f"PyBNesian {label}"] = _rate(lambda model=model, asked=asked: model.logl(asked), len(asked), 1)
    return rates


def _busy_rate(call: Callable[[], object]) -> float:
    """Calls a second, after so many that their program has been compiled in the background."""
    for _ in range(5 * BUSY_CALLS):
        call()
    return _rate(call, 1, 200)


def score(source: str, count: int) -> dict[str, float]:
    table = data.standardised(data.load(source))
    train, test = table.iloc[len(table) // 5 :], table.iloc[: len(table) // 5]
    many = test.sample(count, replace=True, random_state=0, ignore_index=True)
    learners = jd.Learner(), jd.Learner(paper=True), jd.Learner("ensemble")
    net, plain, ensemble = (jd.fit(train, learner=own, progress=False) for own in learners)
    rows, x = jnp.array(net.schema.encode(many), jnp.float32), many[data.continuous(many)].to_numpy()
    log_prob, key = jax.jit(jd.Network.log_prob), jax.random.key(0)
    sample = jax.jit(lambda net, key: net.sample(key, (count,)))
    _, seconds, compiling = warm(lambda: log_prob(net, rows), 5)
    ours = count / seconds
    gmm = mixture.gaussians(train[data.continuous(train)].to_numpy(), 64, max_iter=5, reg_covar=1e-4)
    few, one, single = x[:PEER_ROWS], rows[0], jnp.array(x[:PEER_ROWS], jnp.float32)
    rates = {
        "scikit-learn mixture": _rate(lambda: gmm.score_samples(few), len(few), 3),
        "jitted mixture": max(_rate(lambda f=f: f(single), len(few), 3) for f in mixture.jitted_scorers(gmm)),
    }
    if importlib.util.find_spec("flowjax"):
        rates["flowjax flow"] = _flow_rate(x)
    if importlib.util.find_spec("pybnesian"):
        rates |= _pybnesian_rates(net, train, many)
    theirs, frame, some = rates["scikit-learn mixture"], many[:1], rows[:PEER_ROWS]
    their_one = _rate(lambda: gmm.score_samples(x[:1]), 1, 200)
    mixed = _rate(lambda: log_prob(ensemble, some), len(some), 3)
    sample_some = jax.jit(lambda net, key: net.sample(key, (len(some),)))
    return {
        "rows per second": ours,
        "seconds compiling": compiling,
        **{f"times the {name}": ours / rate for name, rate in rates.items()},
        "one row, times scikit-learn": _rate(lambda: log_prob(net, one), 1, 200) / their_one,
        "one row of a frame, times scikit-learn": _rate(lambda: net.log_prob(frame), 1, 200) / their_one,
        "the same in a busy service": _busy_rate(lambda: net.log_prob(frame)) / their_one,
        "a table without jit, share of rate": _rate(lambda: net.log_prob(many), count, 2) / ours,
        "sample, share of rate": _rate(lambda: sample(net, key), count, 3) / ours,
        "the paper's trees, times scikit-learn": _rate(lambda: log_prob(plain, rows), count, 5) / theirs,
        "the ensemble, times scikit-learn": mixed / theirs,
        "the ensemble's sample, share of its rate": _rate(lambda: sample_some(ensemble, key), len(some), 3)
        / mixed,
    }


def width() -> dict[str, float]:
    """Networks that are learned on the first columns of one table, and an ensemble with 1,000 labels."""
    table, found = data.survey(2000, 200), {}
    for columns in (10, 20, 100, 200):
        net = jd.fit(table.iloc[:, :columns], progress=False)
        rows = jnp.array(net.schema.encode(table), jnp.float32)
        if columns in (10, 100):
            found[f"{columns} columns, CUDA operations"] = counts.operations(net.log_prob, rows)
            found[f"{columns} columns, waits for the host"] = counts.waits(net.log_prob, rows)
        else:
            found[f"{columns} columns, seconds compiling"] = warm(
                partial(jax.jit(jd.Network.log_prob), net, rows)
            )[2]
    found["rows that one is padded to"] = block_rows(parts_of(net).scorer, 1, cpu=False)
    labels = pd.Categorical(np.random.default_rng(0).integers(1000, size=len(table)))
    many = table[data.continuous(table)[:9]].assign(label=labels)
    net = jd.fit(many, learner="ensemble", progress=False)
    size = counts.temporary_bytes(net.log_prob, jax.ShapeDtypeStruct((2**20, 10), np.float32))
    return found | {"2**20 rows of 1,000 labels, GiB of temporaries": size / 2**30}


def growth() -> dict[str, float]:
    return {
        f"{rows:,} rows, {name}": figure
        for rows in (5000, 100_000)
        for name, figure in traffic(partial(jd.fit, data.survey(rows, 10), progress=False)).items()
    }


def _fit_here(model: str, source: str, rows: int | None, columns: int) -> tuple[float, float]:
    table = (
        data.survey(rows, columns) if source == "survey" and rows else data.standardised(data.load(source))
    )
    fits = {
        "ours": lambda: jd.fit(table, progress=False),
        "ensemble": lambda: jd.fit(table, learner="ensemble", progress=False),
        "tuned": lambda: mixture.tuned_mixture(table),
        "one": lambda: mixture.gaussians(table[data.continuous(table)].to_numpy(), 64),
    }
    seconds, peak = once(fits[model])[1], resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds, peak / (2**30 if sys.platform == "darwin" else 2**20)


def _cold(model: str, source: str, rows: int | None = None, columns: int = 68) -> tuple[float, float]:
    """Seconds and peak gigabytes of a fit in a new process, compilation included."""
    return in_new_process(_fit_here, model, source, rows, columns)


def cold(source: str) -> dict[str, float]:
    return {
        "a cold fit, seconds": _cold("ours", source)[0],
        "the ensemble's, seconds": _cold("ensemble", source)[0],
    }


def fit(source: str) -> dict[str, float]:
    (ours, memory), (theirs, _) = _cold("ours", source), _cold("tuned", source)
    return {
        "seconds": ours,
        "gigabytes": memory,
        "mixture seconds": theirs,
        "share of its time": ours / theirs,
    }


def large() -> dict[str, float]:
    """The mixture can take a quarter of an hour, so it is stopped once it has clearly lost."""
    ours, memory = _cold("ours", "survey")
    theirs = in_new_process(_fit_here, "one", "survey", None, 68, limit=2 * ours)
    rival = {"mixture seconds": theirs[0]} if theirs else {"mixture stopped unfinished after": 2 * ours}
    return {"seconds": ours, "gigabytes": memory, **rival}


def _scoring_megabytes(net: jd.Network, table: pd.DataFrame) -> float:
    """The most that NumPy and pandas hold at once beyond the input and the output."""
    tracemalloc.start()
    size = net.log_prob(table).nbytes
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return (peak - size) / 2**20


def scale() -> dict[str, float]:
    (short, small), (long, big) = (_cold("ours", "survey", rows, 10) for rows in (100_000, 1_000_000))
    tables = [data.survey(900, 10).iloc[i::3] for i in range(3)]
    *_, warmed = (once(lambda t=t: jd.fit(t, progress=False))[1] for t in tables)
    table = data.survey(10_000_000, 10)
    net = jd.fit(table.iloc[:10_000], progress=False)
    net.log_prob(table.iloc[:1])
    return {
        "100,000 rows, seconds": short,
        "ten times the rows, times the seconds": long / short,
        "ten times the rows, times the memory": big / small,
        "300 rows, a cold fit, seconds": _cold("ours", "survey", 300, 10)[0],
        "300 rows, a warm fit, seconds": warmed,
        "scoring 1,000,000 rows, extra megabytes": _scoring_megabytes(net, table.iloc[:1_000_000]),
        "scoring 10,000,000 rows, extra megabytes": _scoring_megabytes(net, table),
    }


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("what", choices=["all", "score", "width", "growth", "fit", "large", "scale"])
    parser.add_argument("tables", nargs="*", default=["diamonds"])
    parser.add_argument(
        "--log2-rows", type=int, default=20, choices=range(12, 27), metavar="N", help="score 2**N rows"
    )
    args = parser.parse_args(arguments)
    print("Device:", hardware(), flush=True)
    by_table = {"score": lambda source: score(source, 2**args.log2_rows), "fit": fit, "cold": cold}
    for what in ("score", "cold", "width", "scale", "growth") if args.what == "all" else [args.what]:
        if what in by_table:
            results = pd.DataFrame({data.name_of(source): by_table[what](source) for source in args.tables})
            results["geometric mean"] = results.prod(axis=1) ** (1 / len(args.tables))
        else:
            results = pd.DataFrame({"survey": {f.__name__: f for f in (width, growth, large, scale)}[what]()})
        print(results.to_string(float_format=lambda x: f"{x:,.0f}" if x >= 100 else f"{x:.3g}"), flush=True)


if __name__ == "__main__":
    main()
