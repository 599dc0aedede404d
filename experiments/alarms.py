"""The share of new ordinary rows that a threshold for 1% of false alarms flags.

    python -m experiments.alarms [TABLE...]

A network learns from a third of up to 9,000 rows, blanks and all. The rest are dealt 20 times into a half
that sets the threshold and a half that is judged. The figures are the mean and the extremes of the deals.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import jdentree as jd
from experiments import data

ROWS, DEALS = 9000, 20


def measure(table: pd.DataFrame) -> dict[str, float]:
    net, held = jd.fit(table[: len(table) // 3], progress=False), table[len(table) // 3 :]
    scores, shares = np.asarray(net.anomaly_score(held)), []
    for seed in range(DEALS):
        ordinary, judged = np.array_split(np.random.default_rng(seed).permutation(len(held)), 2)
        shares.append(np.mean(scores[judged] > net.anomaly_threshold(held.iloc[ordinary])))
    return {"rows": len(ordinary), "flagged": np.mean(shares), "least": min(shares), "most": max(shares)}


def main(arguments: list[str] | None = None) -> pd.DataFrame:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("tables", nargs="*", metavar="TABLE", default=list(data.PACKAGED))
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        tables = parser.parse_args(arguments).tables
        found = {data.name_of(own): measure(data.load(own, ROWS, complete=False)) for own in tables}
    print((figures := pd.DataFrame.from_dict(found, orient="index")).round(4).to_string())
    return figures


if __name__ == "__main__":
    main()
