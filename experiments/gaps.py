"""Filling gaps, against chained random forests and chained boosting.

    python -m experiments.gaps [TABLE...]

A fifth of the cells is hidden at random, and each system fills them from the rest of the same table. A
column's error is the root mean square for numbers and the share that is wrong for labels, over that of
filling with the mean or the commonest label. The figure is its mean over columns, and lower is better.
"""

import numpy as np
import pandas as pd

import jdentree as jd
from experiments import compare, data
from experiments.peers.chained import boosting, chained, forest, typical

HIDDEN = 0.2
PEERS = {"forests": forest, "boosting": boosting}


def errors(table: pd.DataFrame, gappy: pd.DataFrame, filled: pd.DataFrame) -> pd.Series:
    def error(name: str) -> float:
        true, guess = (frame[name][gappy[name].isna()] for frame in (table, filled))
        return np.sqrt(np.mean((true - guess) ** 2)) if name in numbers else np.mean(true != guess)

    numbers = data.continuous(table)
    return pd.Series({name: error(name) for name in table})


def measure(table: pd.DataFrame, system: str) -> dict[str, float]:
    gappy = table.mask(np.random.default_rng(0).random(table.shape) < HIDDEN)
    if system in PEERS:
        filled = chained(gappy, PEERS[system])
    else:
        filled = jd.fit(gappy, learner=system, progress=False).impute(gappy)
    plain = errors(table, gappy, typical(gappy))
    return {"error": float((errors(table, gappy, filled) / plain)[plain > 0].mean())}


def main(arguments: list[str] | None = None) -> pd.DataFrame:
    return compare.run(compare.parser_for(__doc__, list(PEERS)).parse_args(arguments), measure)


if __name__ == "__main__":
    main()
