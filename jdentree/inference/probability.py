"""The probability of an event given evidence: summed exactly over labels, or else estimated."""

import math
from collections.abc import Mapping
from itertools import product
from typing import NamedTuple, Self, cast

import numpy as np
from jax import Array
from jaxtyping import Float

from jdentree.inference.evidence import Conditions, Known, both
from jdentree.inference.families import Families, Family
from jdentree.inference.posterior import IMPOSSIBLE, log_estimates
from jdentree.inference.sweep import Sweep
from jdentree.runtime.graphs import ancestors
from jdentree.tables.column import Discrete

_MOST_SCORED = 2**20  # entries of one conditional's table
_MOST_SUMMED = 2**24  # and of a product of tables


class Probability(float):
    """A float with its standard `error` as an estimate of the model's answer, which is zero if exact."""

    error: float

    def __new__(cls, value: float, error: float = 0.0) -> Self:
        made = super().__new__(cls, value)
        made.error = float(error)
        return made


class _Table(NamedTuple):
    """Log-probabilities, with an axis for each of some columns."""

    axes: tuple[int, ...]
    logs: Float[np.ndarray, "..."]

    def along(self, axes: list[int]) -> Float[np.ndarray, "..."]:
        """Ready to broadcast against these axes, which rise and include its own."""
        rising = self.logs.transpose(np.argsort(self.axes))
        return np.expand_dims(rising, [i for i, j in enumerate(axes) if j not in self.axes])


def _table(
    family: Family, child: int, values: Mapping[int, Float[np.ndarray, " _values"]], known: Known | None
) -> _Table:
    """A column's conditional, with an axis for each column of its family that may take several `values`.

    A number within an interval has no `values`, and is integrated over the one that is `known`.
    """
    parents = np.array(list(product(*(values[j] for j in family.parents))), np.float32).T
    zeros = np.zeros(parents.shape[1], np.float32)
    if isinstance(family.column, Discrete):
        probs = family.ask("probs", parents, zeros)[values[child].astype(int)]
        logs = np.log(probs, dtype=float)
    elif child in values:
        logs = family.ask("log_prob", parents, zeros + values[child]).astype(float)
    else:
        low, high = (family.ask("cdf", parents, zeros + end).astype(float) for end in cast(Known, known))
        logs = np.log(np.maximum(high - low, 0))
    axes = tuple(j for j in (child, *family.parents) if len(values.get(j, ())) > 1)
    return _Table(axes, logs.reshape([len(values[j]) for j in axes]))


def _eliminate(tables: list[_Table], sizes: Mapping[int, int]) -> float | None:
    """Variable elimination: the log of the sum of the tables' product; None if that takes too much room.

    The column with the smallest product goes first.
    """
    while hidden := {j for table in tables for j in table.axes}:
        near = {j: sorted({i for table in tables if j in table.axes for i in table.axes}) for j in hidden}
        size, j = min((math.prod(sizes[i] for i in axes), j) for j, axes in near.items())
        if size > _MOST_SUMMED:
            return None
        joint = sum(table.along(near[j]) for table in tables if j in table.axes)
        summed = np.logaddexp.reduce(joint, axis=near[j].index(j))
        tables = [table for table in tables if j not in table.axes]
        tables.append(_Table(tuple(i for i in near[j] if i != j), summed))
    return float(sum(table.logs for table in tables))


def _exact(sweep: Sweep, families: Families, given: Conditions) -> float | None:
    """The log-probability of what is known; None if a number would have to be integrated out."""
    graph = given.applied_to(sweep).graph
    needed = np.flatnonzero(ancestors(graph)[list(given.known)].any(axis=0)).tolist()
    values = {j: known[None] for j, known in given.known.items() if not known.ndim}
    for j in needed:
        if sweep.levels[j] and j not in values:
            values[j] = np.flatnonzero(given.known.get(j, np.ones(sweep.levels[j]))).astype(np.float32)
    if any(parent not in values for j in needed for parent in graph[j]):
        return None
    sizes = {j: len(own) for j, own in values.items()}
    if any(
        max(int(sweep.levels[j]), 1) * math.prod(sizes[i] for i in graph[j]) > _MOST_SCORED for j in needed
    ):
        return None
    with np.errstate(divide="ignore"):
        tables = [_table(families(j), j, values, given.known.get(j)) for j in needed if j not in given.cut]
    return _eliminate(tables, sizes)


def probability(
    sweep: Sweep,
    families: Families,
    event: Mapping[int, Known | None],
    given: Conditions,
    key: Array | np.ndarray,
    draws: int,
) -> Probability:
    """The probability of an event given some conditions: exact if it can be, and else estimated.

    Args:
        sweep: The network.
        families: Its conditionals.
        event: By column, an interval or a mask of labels; None if no value meets it.
        given: Evidence and interventions.
        key: Chooses the draws of an estimate.
        draws: How many it takes.
    """
    joint = dict(given.known)
    for j, wanted in event.items():
        if wanted is None or (met := both(sweep.columns[j], wanted, joint.get(j))) is None:
            return Probability(0.0)
        joint[j] = met
    whole = Conditions(joint, given.cut)
    above = _exact(sweep, families, whole)
    below = _exact(sweep, families, given) if given.seen else 0.0
    if below == -np.inf:
        raise ValueError(IMPOSSIBLE)
    if above is not None and below is not None:
        return Probability(min(math.exp(above - below), 1.0))

    # The engine scores columns that are set, and unseen labels, so it estimates both sides or neither.
    top = log_estimates(sweep, whole, key, draws)
    bottom = log_estimates(sweep, given, key, draws) if given.known else np.zeros_like(top)
    if not np.isfinite(bottom).any():
        raise ValueError(IMPOSSIBLE)
    top, bottom = np.exp(top - bottom.max()), np.exp(bottom - bottom.max())
    value = top.mean() / bottom.mean()
    error = (top - value * bottom).std(ddof=1) / math.sqrt(len(top)) / bottom.mean()
    # A label that is scored leaves a share to unseen ones, and a label that is drawn does not.
    return Probability(min(value, 1.0), math.hypot(error, value * sweep.uniform.max() / 4))
