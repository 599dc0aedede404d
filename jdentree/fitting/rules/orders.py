"""Finds orders among columns, as that a stay ends after it starts, and codes that they take together."""

from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr

from jdentree.factors.ruled import Role
from jdentree.fitting.rules.clauses import LEAST_REPEATS, PROBE, Clause, Recorded
from jdentree.fitting.search.climb import Arcs

_MOST_BROKEN = 0.01  # of the rows
_RARER = 20  # times as many rows must be expected to break an order as do
_LEAST_EXPECTED = 7, 0.005  # rows, and their share
_AT_EDGE = 0.03  # of the rows. A rule slows its column down, so a model must be likely to break it.
_MOST_BOUNDS = 3  # on each side
_LEAST_SHARE = 0.01  # of the rows, which a code must hold, or a sum's bound must matter to
_PAIRS = 1000  # of rows, that show how often a sum of unrelated terms would leave its range
_TOGETHER = 0.9  # the correlation of two codes


def _beyond(gaps: np.ndarray, touching: bool) -> float:
    """The share that a bell curve of these gaps has below zero, or none if they thin out before that."""
    near, low, high = np.quantile(gaps, [_AT_EDGE, 0.05, 0.95])
    return float(ndtr(-gaps.mean() / max(gaps.std(), 1e-300))) * (touching or near <= (high - low) / 12)


def _stake(recorded: Recorded, low: int, high: int) -> float:
    """The share of the rows that would break an order if it were no rule, or zero if it is none.

    Two columns that are merely far apart, as a difference or as a ratio, keep an order and need no rule.
    """
    a, b = recorded.x[[low, high]][:, ~np.isnan(recorded.x[low] + recorded.x[high])]
    half, kept = min(recorded.tolerance[[low, high]]), a <= b
    stake = (np.roll(a, 1) > b).mean()
    if not recorded.is_time(low) and kept.any():
        gaps = (b - a + half * (1 if (a == b).any() else -1))[kept]
        touching, sizes = (gaps < 1.5 * half).mean() >= _AT_EDGE, (np.abs(a) + np.abs(b) + half)[kept]
        stake = min(stake, _beyond(gaps, touching), _beyond(gaps / sizes, touching))
    rows, share = _LEAST_EXPECTED
    sound = stake >= max(rows / len(a), share) and (~kept).mean() <= min(
        _MOST_BROKEN * (1 + 2 * recorded.is_time(low)), stake / _RARER
    )
    return stake * (sound and (a < b).sum() >= rows)


def find_orders(recorded: Recorded) -> Float[np.ndarray, "low high"]:
    """What is at stake in each."""
    x, used = recorded.x[:, :PROBE], np.flatnonzero(recorded.distinct > 2)
    stakes, holds = np.zeros((len(x), len(x))), np.zeros((len(x), len(x)), bool)
    for low in used.tolist():
        rows = (~np.isnan(x[low] + x[used])).sum(axis=1)
        broken, unrelated = ((own > x[used]).sum(axis=1) for own in (x[low], np.roll(x[low], 1)))
        for high in used[
            (broken <= 3 * _MOST_BROKEN * rows) & (unrelated > 4 * broken) & (used != low)
        ].tolist():
            if recorded.is_time(low) == recorded.is_time(high):
                stakes[low, high] = _stake(recorded, low, high)
                holds[low, high] = (recorded.x[low] > recorded.x[high]).mean() <= _MOST_BROKEN
    # The ends of a chain must keep their order too, or nothing could be drawn between them.
    for _ in range(3 * bool(stakes.any())):
        stakes = np.maximum(stakes, 1e-3 * (holds & (stakes @ stakes > 0)))
    return stakes


def bounds_from_orders(
    recorded: Recorded, stakes: np.ndarray, child: int, free: np.ndarray
) -> Iterator[Clause]:
    """By the nearest of the `free` columns on each side."""
    for role, side, under in ((Role.AT_LEAST, 1, stakes), (Role.AT_MOST, -1, stakes.T)):
        found = np.flatnonzero(free & (under[:, child] > 0)).tolist()
        whole = list(filter(recorded.is_whole, found))
        nearest = [j for j in found if not under[j, whole].any()]
        for j in sorted(nearest, key=lambda j: -under[j, child])[:_MOST_BOUNDS]:
            gaps, step = side * (recorded.x[child] - recorded.x[j]), recorded.columns[child].step
            strict = (
                step
                and not (np.abs(gaps) < step / 2).any()
                and (np.abs(gaps - step) < step / 2).sum() >= LEAST_REPEATS
            )
            yield Clause(role, {j: 1.0}, side * step * bool(strict))


def bounds_from_sum(
    recorded: Recorded, total: int, clause: Clause, order: Sequence[int]
) -> Iterator[tuple[int, Clause]]:
    """What keeps a sum within its range, as each of its terms is drawn.

    So one of several dummies is set, and shares leave something for the last. A sum that only bounds its
    total must leave room for it.
    """
    if clause.powers or recorded.is_time(total):
        return
    terms, y = [j for j in order if j in clause.slopes], recorded.x[total]
    edges = list(zip((1, -1), recorded.edges(total), (np.nanmin(y), np.nanmax(y)), strict=True))
    edges = {Role.AT_LEAST: edges[1:], Role.AT_MOST: edges[:1]}.get(clause.role, edges)
    while len(terms) > 1 and edges:
        child, slope = terms[-1], clause.slopes[terms.pop()]
        unrelated = np.array([np.roll(recorded.x[child], 1 + k) for k in range(1 + _PAIRS // len(y))])
        for side, edge, seen in edges:
            role = Role.AT_LEAST if slope * side > 0 else Role.AT_MOST
            bound = Clause(
                role, {j: -clause.slopes[j] / slope for j in terms}, (edge - clause.constant) / slope + 0.0
            )
            beyond = slope * (bound(recorded.x) - unrelated) + seen - edge
            if (side * beyond > 1e-9).mean() >= _LEAST_SHARE:
                yield child, bound
        # Earlier terms are bounded too, if this one can only take away.
        edges = [edge for edge in edges if edge[0] > 0 > slope and recorded.columns[child].smallest == 0]


def shared_codes(recorded: Recorded, free: Arcs) -> dict[int, int]:
    """For a column whose commonest value comes just where another's does, that one."""
    coded = [
        j for j, (_, rows, usual) in recorded.common.items()
        if rows >= max(LEAST_REPEATS, 10 * usual, _LEAST_SHARE * recorded.x.shape[1])
        and recorded.distinct[j] > 2 * LEAST_REPEATS
    ]  # fmt: skip
    if len(coded) < 2:
        return {}
    together = (
        np.corrcoef([recorded.cells[j] == recorded.common[j][0] for j in coded]) * free[np.ix_(coded, coded)]
    )
    return {j: coded[own.argmax()] for j, own in zip(coded, together.T, strict=True) if own.max() > _TOGETHER}
