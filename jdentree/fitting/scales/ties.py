"""Finds where a column is not smooth: values that repeat beyond chance, gaps, and lone outliers.

Each test compares a place with its nearest neighbours only, so it needs no model of the whole column.
`values` are sorted and distinct.
"""

import numpy as np
from scipy.special import betainc

MAX_SPIKES = 1000
MAX_GAPS = 500

_WINDOW = 10  # distinct values on each side
_ROUNDS = 6
_FALSE_SPIKES = 0.03  # the share of the spikes found that may be chance
_FALSE_GAPS = 0.02  # the odds that a smooth column is given one
_OUTLIERS = 4  # the most at each end
_OUTLIER_RATIO = 3


def inliers(values: np.ndarray, counts: np.ndarray) -> slice:
    """All but the few values at each end that were seen once and lie far beyond all others."""

    def outliers(values: np.ndarray, counts: np.ndarray) -> int:
        most = min(_OUTLIERS, int(counts.sum()) // 10, len(values) - 2)
        most = int(np.cumprod(counts[::-1][: max(most, 0)] == 1).sum())
        distance = (values - values[min(_OUTLIERS, len(values) // 4)])[::-1][: most + 1]
        far = np.flatnonzero((distance[:-1] > _OUTLIER_RATIO * distance[1:]) & (distance[1:] > 0))
        return int(far[-1]) + 1 if len(far) else 0

    first = outliers(-values[::-1], counts[::-1])
    return slice(first, len(values) - outliers(values[first:], counts[first:]))


def _sides(amounts: np.ndarray) -> np.ndarray:
    """[2, values]: sums over the window before each entry, and over the one after it."""
    # Sums of few terms, since a running total would lose small amounts after a large one.
    sums = np.convolve(amounts, np.ones(_WINDOW))
    return np.stack([np.append(0, sums)[: len(amounts)], np.append(sums[_WINDOW:], 0)])


def _strongest(found: np.ndarray, strength: np.ndarray, most: int) -> np.ndarray:
    """The mask `found`, with all but the `most` strongest cleared."""
    places = np.flatnonzero(found)
    found[places[np.argsort(-strength[places], kind="stable")[most:]]] = False
    return found


def spikes(values: np.ndarray, counts: np.ndarray, width: float) -> np.ndarray:
    """Which values repeat more than the rows around them explain, if values are recorded `width` apart.

    A spike that is found no longer counts as a neighbour, which may reveal smaller ones beside it.
    """
    found, tied = np.zeros(len(values), bool), np.flatnonzero(counts > 1)
    if not len(tied):
        return found
    between = np.maximum(np.diff(values) - width, 0)
    space = np.stack([_sides(np.append(between, 0))[0], _sides(np.append(0, between))[1]])
    for _ in range(_ROUNDS):
        tied = tied[~found[tied]]
        rows, room = _sides(counts * ~found)[:, tied], (space + _sides(width * ~found))[:, tied]
        share = np.maximum(width / np.maximum(width + room, 1e-300), 1e-100)
        # The chance of so many rows at a value that was seen at all, by the denser side.
        p = betainc(counts[tied], rows + 1, share) / betainc(1, rows + 1, share)
        p = np.where(room > width / 2, p, 0).max(axis=0)
        order = np.argsort(p)
        rank = found.sum() + 1 + np.arange(len(order))
        passed = np.flatnonzero(p[order] <= _FALSE_SPIKES * rank / len(values))  # Benjamini and Hochberg
        if not len(passed):
            break
        found[tied[order[: passed[-1] + 1]]] = True
    return _strongest(found, counts, MAX_SPIKES)


def gaps(values: np.ndarray, counts: np.ndarray, spike: np.ndarray, width: float) -> np.ndarray:
    """Which spaces between neighbours are too wide to be empty by chance."""
    weight, steps = np.where(spike, 1.0, counts), np.diff(values)
    before, after = _sides(weight)
    rows = np.stack([before[:-1], after[1:]])
    spans = _sides(steps) if len(steps) else np.zeros((2, 0))
    expected = np.maximum(steps - width, 0) * rows / np.maximum(spans, 1e-300)
    nats = rows * np.log1p(expected / np.maximum(rows, 1))
    # Where only one side is dense, the other may be a tail; a spike starts none.
    nats = np.maximum(nats.min(axis=0), np.maximum(nats[0] * spike[1:], nats[1] * spike[:-1]))
    return _strongest(nats > np.log(len(values) / _FALSE_GAPS), nats, MAX_GAPS)
