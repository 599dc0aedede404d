"""flowjax's masked autoregressive spline flow for the numbers, given the labels and any `given` numbers.

The labels have a chain of logistic regressions, so the whole is a density over mixed rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from flowjax.bijections import RationalQuadraticSpline
from flowjax.distributions import Normal, Transformed
from flowjax.flows import masked_autoregressive_flow
from flowjax.train import fit_to_data
from sklearn.linear_model import LogisticRegression

from experiments.data import continuous


def _one_hot(labels: pd.DataFrame) -> np.ndarray:
    """It starts with a constant, so that it is never empty."""
    return np.column_stack([np.ones(len(labels)), *(pd.get_dummies(labels[name]) for name in labels)])


def _split(table: pd.DataFrame, given: Sequence[str]) -> tuple[jax.Array, jax.Array, pd.DataFrame]:
    """The flow's numbers, its condition, and the labels."""
    numbers, labels = table[continuous(table)], table.drop(columns=continuous(table))
    condition = np.column_stack([_one_hot(labels), numbers[list(given)]])
    return jnp.array(numbers.drop(columns=list(given)).to_numpy()), jnp.array(condition), labels


def _fit_label(earlier: np.ndarray, label: pd.Series) -> LogisticRegression:
    """Each level gets half a row more, so that none is impossible."""
    levels = len(label.cat.categories)
    x = np.vstack([earlier, np.tile(earlier.mean(axis=0), (levels, 1))])
    weights = np.repeat([1, 0.5], [len(label), levels])
    return LogisticRegression(max_iter=1000).fit(x, np.append(label.cat.codes, np.arange(levels)), weights)


@dataclass
class Flow:
    numbers: Transformed
    chain: list[LogisticRegression]
    given: Sequence[str]

    def log_prob(self, table: pd.DataFrame) -> np.ndarray:
        x, condition, labels = _split(table, self.given)
        found = np.array(self.numbers.log_prob(x, condition), float)
        for j, model in enumerate(self.chain):
            scores = model.predict_log_proba(_one_hot(labels.iloc[:, :j]))
            found += scores[np.arange(len(table)), labels.iloc[:, j].cat.codes]
        return found


def fit_flow(table: pd.DataFrame, layers: int = 4, epochs: int = 400, given: Sequence[str] = ()) -> Flow:
    """The numbers should be standardised. A tenth of the rows says when to stop."""
    (x, condition, labels), (start, order) = _split(table, given), jax.random.split(jax.random.key(0))
    flow = masked_autoregressive_flow(
        start, base_dist=Normal(jnp.zeros(x.shape[1])), cond_dim=condition.shape[1], flow_layers=layers,
        transformer=RationalQuadraticSpline(knots=10, interval=5), nn_width=64,
    )  # fmt: skip
    flow, _ = fit_to_data(
        order, flow, (x, condition), learning_rate=2e-3, batch_size=128, max_epochs=epochs, max_patience=20,
        show_progress=False,
    )  # fmt: skip
    chain = [_fit_label(_one_hot(labels.iloc[:, :j]), labels.iloc[:, j]) for j in range(labels.shape[1])]
    return Flow(flow, chain, given)
