"""Speed and memory against other models, as ratios from one run.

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

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jdentree as jd
from experiments import data, mixture
from experiments.timing import hardware, in_new_process, once, warm
from jdentree.export.shape import Shape
from jdentree.models.parts import parts_of
from jdentree.runtime.arrays import take
from jdentree.scoring.single_leaf import down_to_pieces
from jdentree.trees.axes import columns_in, parent_axes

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


def _descent(net: jd.Network, rows: np.ndarray) -> dict[str, float]:
    """The descent in the tree with the most jumps, against a chain of bare gathers from as many words."""
    j = int(np.argmax([factor.scorer.tree.jumps.steps for factor in parts_of(net).factors]))
    scorer, columns = parts_of(net).factors[j].scorer, list(rows[:PEER_ROWS].T)
    jumps, layout = scorer.tree.jumps, scorer.layout
    point = scorer.point if layout.discrete_target else scorer.locate
    arguments = ([] if layout.discrete_target else [columns[j]]) + [
        tuple(columns[i] for i in parent_axes(parts_of(net).columns, parts_of(net).graph[j]))
    ]
    codes = (
        jnp.stack(jax.jit(jax.vmap(point))(*arguments).codes).reshape(layout.axes, -1, 4096).swapaxes(0, 1)
    )
    chain = jnp.array(np.random.default_rng(0).permutation(np.count_nonzero(jumps.words)), jnp.int32)

    def timed(one_row):
        run = jax.jit(lambda codes: jax.lax.map(lambda block: jax.vmap(one_row)(*block), codes))
        return 1e9 / _rate(lambda: run(codes), codes.size // layout.axes, 20)

    steps = int(jumps.steps)
    descent = timed(lambda *codes: jumps.descend(codes, layout.continuous))
    bare = timed(lambda code, *_: jax.lax.fori_loop(0, steps, lambda _, i: take(chain, i), code & 1023))
    return {
        "ns per row and jump": descent / steps,
        "ns per row and level": descent / _levels(net, j),
        "ns per bare gather": bare / steps,
    }


def _levels(net: jd.Network, j: int) -> int:
    """The depth of a column's tree before packing."""
    parts, shape = parts_of(net), Shape.of(net[net.schema.names[j]])
    tree, arrays = shape.splits, parts.factors[j].unpack(*columns_in(parts.columns, parts.scopes[j]))
    if "sizes" in arrays:
        tree, _ = down_to_pieces(tree, shape.target, arrays["sizes"], arrays["centre"][arrays["leaf"], -1])
    return len(tree.layers()) - 1


def score(source: str, count: int) -> dict[str, float]:
    table = data.standardised(data.load(source))
    train, test = table.iloc[len(table) // 5 :], table.iloc[: len(table) // 5]
    many = test.sample(count, replace=True, random_state=0, ignore_index=True)
    net, plain = (jd.fit(train, learner=jd.Learner(paper=own), progress=False) for own in (False, True))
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
    return {
        "rows per second": ours,
        "seconds compiling": compiling,
        **{f"times the {name}": ours / rate for name, rate in rates.items()},
        "one row, times scikit-learn": _rate(lambda: log_prob(net, one), 1, 200)
        / _rate(lambda: gmm.score_samples(x[:1]), 1, 200),
        "a table without jit, share of rate": _rate(lambda: net.log_prob(many), count, 2) / ours,
        "sample, share of rate": _rate(lambda: sample(net, key), count, 3) / ours,
        "the paper's trees, times that rate": _rate(lambda: log_prob(plain, rows), count, 5) / ours,
        **_descent(plain, np.asarray(rows)),
    }


def _fit_here(model: str, source: str, rows: int | None, columns: int) -> tuple[float, float]:
    table = (
        data.survey(rows, columns) if source == "survey" and rows else data.standardised(data.load(source))
    )
    fits = {
        "ours": lambda: jd.fit(table, progress=False),
        "tuned": lambda: mixture.tuned_mixture(table),
        "one": lambda: mixture.gaussians(table[data.continuous(table)].to_numpy(), 64),
    }
    seconds, peak = once(fits[model])[1], resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds, peak / (2**30 if sys.platform == "darwin" else 2**20)


def _cold(model: str, source: str, rows: int | None = None, columns: int = 68) -> tuple[float, float]:
    """Seconds and peak gigabytes of a fit in a new process, compilation included."""
    return in_new_process(_fit_here, model, source, rows, columns)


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
    first, *later = (once(lambda t=t: jd.fit(t, progress=False))[1] for t in tables)
    table = data.survey(10_000_000, 10)
    net = jd.fit(table.iloc[:10_000], progress=False)
    net.log_prob(table.iloc[:1])
    return {
        "100,000 rows, seconds": short,
        "ten times the rows, times the seconds": long / short,
        "ten times the rows, times the memory": big / small,
        "300 rows, first fit, seconds": first,
        "300 rows, second fit, seconds": later[0],
        "300 rows, third fit, seconds": later[1],
        "scoring 1,000,000 rows, extra megabytes": _scoring_megabytes(net, table.iloc[:1_000_000]),
        "scoring 10,000,000 rows, extra megabytes": _scoring_megabytes(net, table),
    }


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("what", choices=["score", "fit", "large", "scale"])
    parser.add_argument("tables", nargs="*", default=["diamonds"])
    parser.add_argument(
        "--log2-rows", type=int, default=20, choices=range(12, 27), metavar="N", help="score 2**N rows"
    )
    args = parser.parse_args(arguments)
    print("Device:", hardware(), flush=True)
    if args.what in ("large", "scale"):
        results = pd.DataFrame({"survey": large() if args.what == "large" else scale()})
    else:
        runs = {
            "score": lambda source: score(source, 2**args.log2_rows),
            "fit": fit,
        }
        results = pd.DataFrame({data.name_of(source): runs[args.what](source) for source in args.tables})
        results["geometric mean"] = results.prod(axis=1) ** (1 / len(args.tables))
    print(results.to_string(float_format=lambda value: f"{value:,.0f}" if value >= 100 else f"{value:.3g}"))


if __name__ == "__main__":
    main()
