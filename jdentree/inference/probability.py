"""The probability of an event given evidence: summed exactly over labels, or else estimated."""

import math
from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np
from jax import Array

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
    logs: np.ndarray

    def along(self, axes: list[int]) -> np.ndarray:
        """Ready to broadcast against these axes, which rise as its own do."""
        return np.expand_dims(self.logs, [i for i, j in enumerate(axes) if j not in self.axes])


def _table(family: Family, child: int, values: Mapping[int, np.ndarray], known: Known | None) -> _Table:
    """`values` has those that each column may take, unless it is a number within an interval."""
    axes = [j for j in sorted(family.parents) if len(values[j]) > 1]
    grid = dict(zip(axes, np.meshgrid(*(values[j] for j in axes), indexing="ij"), strict=True))
    shape = tuple(len(values[j]) for j in axes)
    zeros = np.zeros(math.prod(shape), np.float32)
    parents = [zeros + grid.get(j, values[j]).ravel() for j in family.parents]
    if isinstance(family.column, Discrete):
        probs = family.ask("probs", parents, zeros)[values[child].astype(int)].astype(np.float64)
        if len(probs) == 1:
            return _Table(tuple(axes), np.log(probs).reshape(shape))
        logs = np.moveaxis(np.log(probs).reshape(-1, *shape), 0, np.searchsorted(axes, child))
        return _Table(tuple(sorted([*axes, child])), logs)
    assert known is not None
    if not known.ndim:
        return _Table(
            tuple(axes), family.ask("log_prob", parents, zeros + known).astype(float).reshape(shape)
        )
    low, high = (family.ask("cdf", parents, zeros + end).astype(np.float64) for end in known)
    return _Table(tuple(axes), np.log(np.maximum(high - low, 0)).reshape(shape))


def _eliminate(tables: list[_Table], sizes: Mapping[int, int]) -> float | None:
    """The log of the sum of their product. The column with the smallest product goes first."""
    while hidden := {j for table in tables for j in table.axes}:
        near = {j: sorted({i for table in tables if j in table.axes for i in table.axes}) for j in hidden}
        size, j = min((math.prod(sizes[i] for i in axes), j) for j, axes in near.items())
        if size > _MOST_SUMMED:
            return None
        product = sum(table.along(near[j]) for table in tables if j in table.axes)
        summed = np.logaddexp.reduce(product, axis=near[j].index(j))
        tables = [table for table in tables if j not in table.axes]
        tables.append(_Table(tuple(i for i in near[j] if i != j), summed))
    return float(sum(table.logs for table in tables))


def _exact(sweep: Sweep, families: Families, given: Conditions) -> float | None:
    """The log-probability of what is known; None if a number would have to be integrated out."""
    graph = given.applied_to(sweep).graph
    needed = np.flatnonzero(ancestors(graph)[list(given.known)].any(axis=0)).tolist()
    values = {j: known[None] for j, known in given.known.items() if not known.ndim}
    for j in needed:
        if isinstance(column := sweep.columns[j], Discrete) and j not in values:
            values[j] = np.flatnonzero(given.known.get(j, np.ones(len(column.levels)))).astype(np.float32)
    if any(parent not in values for j in needed for parent in graph[j]):
        return None
    sizes = {j: len(own) for j, own in values.items()}
    levels = {j: len(getattr(sweep.columns[j], "levels", [0])) for j in needed}
    if any(levels[j] * math.prod(sizes[i] for i in graph[j]) > _MOST_SCORED for j in needed):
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
    """None stands for a part of the event that no value meets."""
    joint = dict(given.known)
    for j, wanted in event.items():
        if wanted is None or (met := both(sweep.columns[j], wanted, joint.get(j))) is None:
            return Probability(0.0)
        joint[j] = met
    whole = Conditions(joint, given.cut)
    above = _exact(sweep, families, whole)
    below = _exact(sweep, families, given) if given.known.keys() - given.cut else 0.0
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
