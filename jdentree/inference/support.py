"""Warns of evidence that the training table did not have, for which a model answers from its smoothing."""

import numpy as np
from jaxtyping import Bool, Float

from jdentree.factors.scorer import Scorer
from jdentree.inference.copula import Copula
from jdentree.inference.evidence import Conditions
from jdentree.inference.posterior import few_rows_given
from jdentree.inference.sweep import Sweep
from jdentree.runtime.blocks import over_rows
from jdentree.runtime.graphs import ancestors
from jdentree.runtime.messages import listed, warn
from jdentree.tables.column import Column, Discrete

_RARER = 100  # a cell contradicts its parents if they make it this many times less likely than it is overall
_NO_ROWS = 1e-5  # the share of a column that a label has, or that lies beyond a value


def _overall(
    column: Column, edges: Float[np.ndarray, " edges"] | None, x: Float[np.ndarray, " rows"]
) -> tuple[Float[np.ndarray, " rows"], Bool[np.ndarray, " rows"]]:
    """Each cell's log-density in its column as a whole, and whether the column has nothing like it."""
    if isinstance(column, Discrete):
        shares = np.full(len(column.levels), 1 / len(column.levels)) if edges is None else np.diff(edges)
        own = shares[x.astype(int)]
        return np.log(np.maximum(own, _NO_ROWS)), own < _NO_ROWS
    if column.scale is None:
        low, high = column.unit.low, column.unit.high
        log_density, place = -np.log(high - low), column.to_axis(x)
    else:
        low, high = column.scale.knots[[0, -1]]
        log_density, place = column.scale.log_slope(x), column.place(x)
    outside = (x < low) | (x > high)
    return np.where(outside, -np.inf, log_density), outside & (np.minimum(place, 1 - place) < _NO_ROWS)


def check_support(sweep: Sweep, copula: Copula | None, given: Conditions) -> None:
    """Warns of evidence that lies outside a column's values, or that contradicts itself.

    It judges a few rows that meet the evidence, so it also finds a contradiction through unknown columns.
    """
    if (rows := few_rows_given(sweep, given)) is None:
        return
    names, edges = sweep.columns.names, copula.edges if copula else [None] * rows.shape[1]
    overall, outside = np.stack(list(map(_overall, sweep.columns, edges, rows.T)), axis=2)
    if far := [names[j] for j in given.known if outside[:, j].mean() > 0.5]:
        warn(f"the evidence on {listed(far)} never occurs in the training table, so the answer is a guess")
        return
    above = ancestors(given.applied_to(sweep).graph)[list(given.known)].any(axis=0)
    judged = [j for j in np.flatnonzero(above).tolist() if sweep.parents[j] and j not in given.cut]
    scores = np.asarray(over_rows(Scorer.log_prob_by_column, sweep.scorer, rows))
    odd = scores[:, judged] < overall[:, judged] - np.log(_RARER)
    if odd.any(axis=1).mean() > 0.5:
        worst = judged[odd.sum(axis=0).argmax()]
        warn(
            f"the evidence never or hardly ever occurs in the training table: it makes {names[worst]!r} "
            f"contradict {listed(names[j] for j in sweep.parents[worst])}, so the answer is a guess"
        )
