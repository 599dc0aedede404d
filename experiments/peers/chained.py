"""Chained imputation, as in missForest (Stekhoven and Bühlmann): each column in turn from all the others."""

import numpy as np
import pandas as pd
from sklearn import ensemble

from experiments.data import continuous, features

ROUNDS = 3


def forest(numeric: bool) -> object:
    if numeric:
        return ensemble.RandomForestRegressor(max_features=1 / 3, n_jobs=-1, random_state=0)
    return ensemble.RandomForestClassifier(n_jobs=-1, random_state=0)


def boosting(numeric: bool) -> object:
    kind = ensemble.HistGradientBoostingRegressor if numeric else ensemble.HistGradientBoostingClassifier
    return kind(max_leaf_nodes=15, l2_regularization=1, early_stopping=False, random_state=0)


def typical(gappy: pd.DataFrame) -> pd.DataFrame:
    """Fills each column with its mean, or its commonest label."""
    numbers = continuous(gappy)
    return gappy.fillna({n: gappy[n].mean() if n in numbers else gappy[n].mode()[0] for n in gappy})


def chained(gappy: pd.DataFrame, predictor) -> pd.DataFrame:
    """`predictor` is `forest` or `boosting`. Columns with fewer gaps go first."""
    filled, counts = typical(gappy), gappy.isna().sum().sort_values(kind="stable")
    for name in list(counts[counts > 0].index) * ROUNDS:
        others, gaps = filled.drop(columns=name), gappy[name].isna().to_numpy()
        x, numeric = features(others, others), name in continuous(gappy)
        y = np.asarray(gappy[name] if numeric else gappy[name].cat.codes)
        guess = predictor(numeric).fit(x[~gaps], y[~gaps]).predict(x[gaps])
        filled.loc[gaps, name] = guess if numeric else gappy[name].cat.categories[guess]
    return filled
