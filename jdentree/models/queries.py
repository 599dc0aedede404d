"""A network's parts as the inference engine takes them."""

import numpy as np
from jax import Array

from jdentree.inference.missing import impute, log_marginal
from jdentree.inference.sweep import Sweep, Turn
from jdentree.model import Parts
from jdentree.models.scores import score_rows
from jdentree.runtime.arrays import Values, eager_rows

_MANY_COMPLETE = 2**13  # rows, from which their own kernels repay compiling them


def sweep_of(parts: Parts) -> Sweep:
    turns = map(Turn, parts.columns, (factor.scorer for factor in parts.factors), parts.rulers)
    return Sweep(parts.columns, parts.graph, ((),) * len(parts.columns), tuple(turns))


def marginal_scores(parts: Parts, rows: Values, key: Array | None, draws: int) -> Values:
    """Of centred rows [rows, columns]. Complete rows are far quicker without the engine."""
    sweep = sweep_of(parts)
    if (host := eager_rows(rows, (sweep, key))) is None:
        return log_marginal(sweep, rows, key, draws)
    complete = ~np.isnan(host).any(axis=1)
    if complete.sum() < _MANY_COMPLETE:
        return log_marginal(sweep, rows, key, draws)
    scores = np.empty(len(host), np.float32)
    scores[complete] = np.asarray(score_rows(parts, host[complete], by_column=False))[:, 0]
    scores[~complete] = log_marginal(sweep, host[~complete], key, draws)
    return scores


def filled_in(parts: Parts, rows: Values, key: Array | None, draws: int) -> Values:
    """Of centred rows [rows, columns]. Where blanks had a pattern in training, they are evidence too."""
    if not parts.blanks.informative:
        return impute(sweep_of(parts), rows, key, draws)
    sweep = parts.blanks.added_to(sweep_of(parts), imputing=True)
    return impute(sweep, parts.blanks.mark(rows), key, draws)[:, : rows.shape[1]]
