"""A network on one global discretisation: the comparison that the paper leaves open."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import jdentree as jd

BINS = (4, 8, 16, 32, 64, 128)


def _binned(table: pd.DataFrame, edges: dict[str, np.ndarray]) -> pd.DataFrame:
    codes = {name: np.searchsorted(cuts[1:-1], table[name], "right") for name, cuts in edges.items()}
    return table.assign(**{name: pd.Categorical(c, range(len(edges[name]) - 1)) for name, c in codes.items()})


@dataclass
class Discretised:
    edges: dict[str, np.ndarray]
    net: jd.Network

    def log_prob(self, table: pd.DataFrame) -> np.ndarray:
        binned = _binned(table, self.edges)
        widths = [np.diff(cuts)[binned[name].cat.codes] for name, cuts in self.edges.items()]
        return np.asarray(self.net.log_prob(binned)) - np.log(widths).sum(axis=0)


def fit_discretised(table: pd.DataFrame, bins: int, bounds: dict[str, tuple[float, float]]) -> Discretised:
    """Equally full bins, uniform inside, and classification trees on a graph learned for them."""
    inner = np.arange(1, bins) / bins
    edges = {name: np.unique([*box, *np.quantile(table[name], inner)]) for name, box in bounds.items()}
    search = jd.Search(rank="cart", compare="cart")
    return Discretised(
        edges,
        jd.fit(_binned(table, edges), learner=jd.Learner("cart", paper=True), search=search, progress=False),
    )
