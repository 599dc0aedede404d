"""Whether 95% intervals from multiple imputation hold the truth 95% of the time.

    python -m experiments.coverage [--repeats N] [--rows N] [-m N] [--everywhere SHARE]

A column y, a number or a label, depends on two normal columns x and z. Half of it is missing, more often
where x is high. Rubin's rules pool its mean and its least-squares slope on x. "Bias" is in standard
deviations of the estimate. It is compared with draws from one fitted model, and with the complete rows.
With `--everywhere`, that share of all cells is missing instead, completely at random.
"""

import argparse
import time

import jax
import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit

import jdentree as jd


def simulate(rows: int, label: bool, rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
    """A complete table, and where y is to be missing."""
    x, z = rng.normal(size=(2, rows))
    y = x + z / 2 + rng.logistic(size=rows) > 0 if label else x + z / 2 + rng.normal(size=rows)
    return pd.DataFrame({"x": x, "z": z, "y": pd.array(y)}), rng.random(rows) < expit(x)


def estimates(table: pd.DataFrame) -> np.ndarray:
    """[2, 2]: the mean and the slope, and then their sandwich variances."""
    x, y = (own - own.mean() for own in (table.x.to_numpy(float), table.y.to_numpy(float)))
    slope = x @ y / (x @ x)
    variances = y.var(ddof=1) / len(y), ((x * (y - slope * x)) ** 2).sum() / (x @ x) ** 2
    return np.array([[table.y.mean(), slope], variances])


def pooled(tables: list[pd.DataFrame]) -> tuple[np.ndarray, np.ndarray]:
    """Estimates and the half-widths of their intervals, with Barnard and Rubin's degrees of freedom."""
    (values, variances), m = np.stack([estimates(table) for table in tables], axis=1), len(tables)
    between = (1 + 1 / m) * values.var(axis=0, ddof=1) if m > 1 else 0
    total, complete = variances.mean(axis=0) + between, len(tables[0]) - 2
    lost = between / total
    freedom = 1 / (lost**2 / max(m - 1, 1) + (complete + 3) / ((complete + 1) * complete * (1 - lost)))
    return values.mean(axis=0), stats.t.ppf(0.975, freedom) * total**0.5


def completions(system: str, table: pd.DataFrame, m: int, seed: int) -> list[pd.DataFrame]:
    if system == "imputations":
        return jd.imputations(table, m, seed=seed, progress=False)
    if system == "one model":
        net = jd.fit(table, seed=seed, progress=False)
        return [net.impute(table, key) for key in jax.random.split(jax.random.key(seed), m)]
    return [table.dropna()]


def main(arguments: list[str] | None = None) -> pd.DataFrame:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    systems = ["imputations", "one model", "complete rows"]
    parser.add_argument("--systems", nargs="+", choices=systems, default=systems)
    parser.add_argument("--repeats", type=int, default=200)
    parser.add_argument("--rows", type=int, default=500)
    parser.add_argument("--seed", type=int, default=0, help="of the first repeat")
    parser.add_argument("--everywhere", type=float, default=0, metavar="SHARE")
    parser.add_argument("-m", type=int, default=5)
    args, records = parser.parse_args(arguments), []
    for kind in ("number", "label"):
        truth = estimates(simulate(2_000_000, kind == "label", np.random.default_rng(0))[0])[0]
        for seed in range(args.seed, args.seed + args.repeats):
            table, missing = simulate(args.rows, kind == "label", rng := np.random.default_rng([1, seed]))
            if args.everywhere:
                table = table.mask(rng.random(table.shape) < args.everywhere)
            else:
                table["y"] = table.y.mask(missing)
            for system in args.systems:
                start = time.process_time()
                found, half = pooled(completions(system, table, args.m, seed))
                spent = time.process_time() - start
                records += [
                    (kind, name, system, error, 2 * reach, abs(error) < reach, spent)
                    for name, error, reach in zip(("mean", "slope"), found - truth, half, strict=True)
                ]
    names = ["y", "estimate", "system"]
    groups = pd.DataFrame(records, columns=[*names, "bias", "width", "covers", "CPU seconds"]).groupby(
        names, sort=False
    )
    summary = groups.mean().assign(bias=groups.bias.mean() / groups.bias.std())
    print(summary.round(3).to_string())
    return summary


if __name__ == "__main__":
    main()
