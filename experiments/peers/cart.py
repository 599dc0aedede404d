"""Sequential CART, the default method of R's synthpop (Nowok, Raab and Dibben)."""

import numpy as np
import pandas as pd
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

from experiments.data import continuous, features

LEAF_ROWS = 5


def sequential_cart(table: pd.DataFrame, count: int) -> pd.DataFrame:
    """Each cell is copied from a real row in the same leaf of a tree on the columns before it."""
    rng = np.random.default_rng(0)
    drawn = table.iloc[rng.integers(len(table), size=count), :1].reset_index(drop=True)
    for name in table.columns[1:]:
        earlier, numeric = table[list(drawn)], name in continuous(table)
        kind, x = DecisionTreeRegressor if numeric else DecisionTreeClassifier, features(earlier, earlier)
        tree = kind(min_samples_leaf=LEAF_ROWS, random_state=0)
        leaves = tree.fit(x, table[name] if numeric else table[name].cat.codes).apply(x)
        order, reached = np.argsort(leaves, kind="stable"), tree.apply(features(drawn, earlier))
        first, last = (np.searchsorted(leaves[order], reached, side) for side in ("left", "right"))
        drawn[name] = table[name].array[order[rng.integers(first, last)]]
    return drawn
