"""The CPU time and the peak memory of `compare`, `drift` and `imputations`.

    python -m experiments.costs [TABLE] [--rows N...]

A network learns from up to 4,000 rows of the table, and draws the long tables that `compare` and `drift` get.
`imputations` gets those 4,000, with gaps in one column or in all, beside one fit of the same gappy table.
Nothing is timed on its first call. Memory is what NumPy and Python hold.
"""

import argparse
import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial

import jax
import numpy as np
import pandas as pd

import jdentree as jd
from experiments import data
from experiments.timing import hardware


def cost(work: Callable[[], object]) -> dict[str, float]:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    start = time.process_time()
    work()
    return {"CPU seconds": time.process_time() - start, "MB": peak / 1e6}


def measure(table: pd.DataFrame, sizes: list[int]) -> pd.DataFrame:
    net, found, chance = jd.fit(table, progress=False), {}, np.random.default_rng(0).random(table.shape)
    for size in sizes:
        tables = [net.schema.decode(net.sample(jax.random.key(seed), size)) for seed in range(3)]
        found[f"compare, {size:,} rows"] = cost(partial(jd.compare, *tables))
        found[f"drift, {size:,} rows"] = cost(partial(net.drift, *tables[:2]))
    last = np.arange(table.shape[1]) == table.shape[1] - 1
    for gaps, hidden in (("half of a column", (chance < 0.5) & last), ("a tenth of all cells", chance < 0.1)):
        for work in (jd.fit, jd.imputations):
            found[f"{work.__name__}, {gaps}"] = cost(partial(work, table.mask(hidden), progress=False))
    return pd.DataFrame.from_dict(found, orient="index")


def main(arguments: list[str] | None = None) -> pd.DataFrame:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("table", nargs="?", default="credit", help="a CSV file or a built-in table")
    parser.add_argument("--rows", type=int, nargs="*", default=[50_000, 200_000])
    args = parser.parse_args(arguments)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        found = measure(data.load(args.table, 4000), args.rows)
    print(f"Device: {hardware()}", found.round(1).to_string(), sep="\n")
    return found


if __name__ == "__main__":
    main()
