"""Synthetic rows, against sequential CART.

    python -m experiments.synthetic [TABLE...]

Each system learns from half of the rows, as they were recorded, and draws as many. "AUC" is that of boosted
trees at telling them from the other half. "Nearer" is the share of them whose nearest real row is in the
fitted half, which shows copying. For both, 0.5 is perfect.
"""

import jax
import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.model_selection import StratifiedKFold, cross_val_score
from sklearn.neighbors import NearestNeighbors

import jdentree as jd
from experiments import compare, data
from experiments.peers.cart import sequential_cart


def detection(real: pd.DataFrame, drawn: pd.DataFrame) -> float:
    x = np.vstack([data.features(rows, real) for rows in (real, drawn)])
    y, folds = np.repeat([0, 1], [len(real), len(drawn)]), StratifiedKFold(3, shuffle=True, random_state=0)
    judge = HistGradientBoostingClassifier(random_state=0)
    return float(cross_val_score(judge, x, y, cv=folds, scoring="roc_auc").mean())


def nearer(fitted: pd.DataFrame, held: pd.DataFrame, drawn: pd.DataFrame) -> float:
    """A tie counts as a half."""
    own, other = (
        NearestNeighbors(n_neighbors=1)
        .fit(data.features(real, fitted))
        .kneighbors(data.features(drawn, fitted))[0]
        for real in (fitted, held)
    )
    return float(np.where(np.isclose(own, other, atol=1e-6), 0.5, own < other).mean())


def measure(table: pd.DataFrame, system: str) -> dict[str, float]:
    half = len(table) // 2
    fitted, held = table.iloc[:half], table.iloc[half : 2 * half]
    if system == "sequential_cart":
        drawn = sequential_cart(fitted, half)
    else:
        net = jd.fit(fitted, learner=system, progress=False)
        drawn = net.schema.decode(net.sample(jax.random.key(0), (half,)))
    return {"AUC": detection(held, drawn), "nearer": nearer(fitted, held, drawn)}


def main(arguments: list[str] | None = None) -> pd.DataFrame:
    return compare.run(compare.parser_for(__doc__, ["sequential_cart"]).parse_args(arguments), measure)


if __name__ == "__main__":
    main()
