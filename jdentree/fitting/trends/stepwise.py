"""Chooses terms by least squares on covariances: forward while one pays its price, then backward."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Real

from jdentree.tables.row_weights import RowWeights

Counts = float | np.ndarray

MOST_TERMS = 20

_TERM = 5.0  # the price of a further term of a parent
BENT = 3.0  # more for a parent that enters by other than a plain line
_DEAR = 0.001  # nats per row
_ACTIVE = 0.7  # the share of active queries under which the others are dropped
_ALIKE = 1e-7  # of its variance, which a term must still have beside those chosen


def covariance(x: Float[np.ndarray, "features rows"], weights: np.ndarray | None = None) -> np.ndarray:
    share = np.full(x.shape[1], 1 / x.shape[1]) if weights is None else weights / weights.sum()
    x = (x - (x @ share)[:, None]) * np.sqrt(share)
    return x @ x.T


class Prices(NamedTuple):
    """In units of twice a log-likelihood."""

    most_parents: int
    strictness: float = 1.0
    least_gain: float = 0.002  # nats per row that a parent must add, however many rows there are
    margin: float = 4.0
    cheap_terms: int = MOST_TERMS  # each further one must add `_DEAR`

    def parent(self, rows: float, choices: Counts, chosen: Counts) -> np.ndarray:
        """It must beat the luckiest of as many useless ones. The first must do so clearly."""
        chance = 2 * np.log(np.maximum(choices / (chosen + 1), 1)) + self.margin + 4 * (chosen == 0)
        return np.maximum(self.strictness * chance, 2 * rows * self.least_gain)

    def term(self, rows: float) -> float:
        return max(self.strictness * _TERM, 2 * rows * self.least_gain)


class Choice(NamedTuple):
    terms: Int[np.ndarray, "queries terms"]  # -1 in the places left over
    residual: Float[np.ndarray, " queries"]  # the variance that they leave
    price: Float[np.ndarray, " queries"]


def _forward(
    gram: np.ndarray, rows: float, target: np.ndarray, allowed: np.ndarray, owner: np.ndarray,
    plain: np.ndarray, prices: Prices, choices: np.ndarray, taken: np.ndarray, trust: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """Queries that have ended are carried along until enough have, since dropping them copies the basis."""
    queries: np.ndarray = np.arange(len(target))
    basis: np.ndarray = np.empty((len(target), MOST_TERMS, len(gram)))
    residual, floor = gram[target, target] + 1e-300, _ALIKE * np.diag(gram) + 1e-300
    # Each feature's variance, and its covariance with the target, beside the terms so far.
    unique, cross = np.tile(np.diag(gram), (len(target), 1)), gram[target].copy()
    terms, active = np.full((len(target), MOST_TERMS), -1), np.ones(len(target), bool)
    least = 1e-14 * residual
    for k in range(min(MOST_TERMS, int(rows) // 8)):
        each, parents = np.arange(len(queries)), taken.sum(axis=1)
        share = np.minimum(cross**2 / np.maximum(unique, floor) / residual[:, None], 1 - 1e-14)
        new = np.where(parents < prices.most_parents, prices.parent(rows, choices, parents), np.inf)
        # A further term enters cheaply, so that it can push out a worse one of its parent.
        price = np.where(taken[:, owner], prices.strictness * _TERM, new[:, None] + BENT * ~plain)
        if k >= prices.cheap_terms:
            price = price + 2 * rows * _DEAR
        net = np.where(allowed & (unique > floor), (k + 2 - rows) * trust * np.log1p(-share) - price, -np.inf)
        best = net.argmax(axis=1)
        active &= (net[each, best] > 0) & (residual > least)
        if not active.any():
            break
        scale = active / np.sqrt(np.maximum(unique[each, best], floor[best]))
        new = (gram[best] - (basis[each, :k, best][:, None] @ basis[:, :k])[:, 0]) * scale[:, None]
        pull = cross[each, best] * scale
        basis[:, k], terms[queries[active], k], taken[each, owner[best]] = new, best[active], True
        unique -= new**2
        cross -= new * pull[:, None]
        residual = np.maximum(residual - pull**2, least)
        if active.mean() < _ACTIVE:
            state = queries, unique, cross, residual, least, basis, taken, allowed, choices, active
            queries, unique, cross, residual, least, basis, taken, allowed, choices, active = (
                a[active] for a in state
            )
    return terms[:, : max((terms >= 0).sum(axis=1).max(), 1)]


def stepwise(
    gram: np.ndarray, rows: float, target: Int[np.ndarray, " queries"],
    allowed: Bool[np.ndarray, "queries features"], owner: np.ndarray, plain: np.ndarray, prices: Prices,
    choices: Real[np.ndarray, " queries"], paid: Sequence[int] = (), eager: bool = False,
    trust: Float[np.ndarray, " features"] | None = None,
) -> Choice:  # fmt: skip
    """Each query predicts one feature from those allowed, which belong to `choices` columns.

    The columns that are `paid` for count as parents already. If `eager`, terms enter for nothing and only
    leave by their price, which finds those that are useless alone. What a term gains counts by its `trust`.
    """
    trust = np.ones(len(gram)) if trust is None else trust
    taken = np.zeros((len(target), max(owner.max(), *paid, 0) + 1), bool)
    taken[:, list(paid)] = True
    entry = Prices(MOST_TERMS, 0.0, 0.0) if eager else prices
    terms = _forward(gram, rows, target, allowed, owner, plain, entry, choices, taken, trust)
    queries, size = np.arange(len(target)), terms.shape[1]
    found = Choice(terms, np.empty(len(target)), np.empty(len(target)))
    while len(queries):
        real = terms >= 0
        pairs = real[:, :, None] & real[:, None]
        inverse = np.linalg.inv(np.where(pairs, gram[terms[:, :, None], terms[:, None]], np.eye(size)))
        cross = gram[target[:, None], terms] * real
        slopes, whole = (inverse @ cross[..., None])[..., 0], gram[target, target] + 1e-300
        residual = np.maximum(whole - (slopes * cross).sum(axis=1), 1e-14 * whole)
        shared = (pairs & (owner[terms][:, :, None] == owner[terms][:, None])).sum(axis=2)
        fresh = real & ~np.isin(owner[terms], paid)
        parents = np.rint((fresh / np.maximum(shared, 1)).sum(axis=1))
        last = prices.parent(rows, choices, np.maximum(parents + len(paid) - 1, 0))
        loss = rows * np.log1p(slopes**2 / np.diagonal(inverse, axis1=1, axis2=2) / residual[:, None])
        loss *= trust[terms]
        net = np.where(real, loss - np.where(fresh & (shared == 1), last[:, None], prices.term(rows)), np.inf)
        usual = prices.parent(rows, choices, np.maximum(parents, 1))
        found.terms[queries], found.residual[queries] = terms, residual
        found.price[queries] = parents * usual + (real.sum(axis=1) - parents) * prices.term(rows)
        poor = net.min(axis=1) < 0
        queries, terms, target, choices = (a[poor] for a in (queries, terms, target, choices))
        terms[np.arange(len(terms)), net.argmin(axis=1)[poor]] = -1
    return found


class Pool(NamedTuple):
    """Features to choose from, which belong to some of `choices` columns."""

    x: Float[np.ndarray, "features rows"]
    gram: np.ndarray
    owner: np.ndarray
    plain: np.ndarray
    choices: int
    rows: RowWeights

    def select(self, kept: np.ndarray) -> "Pool":
        return self._replace(
            x=self.x[kept], gram=self.gram[np.ix_(kept, kept)], owner=self.owner[kept], plain=self.plain[kept]
        )

    def covariances(self, y: np.ndarray) -> Float[np.ndarray, " features"]:
        rows = self.rows[: len(y)]
        return self.x[:, : len(y)] @ rows.times(rows.centred(y)) / rows.size

    def choose(
        self, y: np.ndarray, prices: Prices, paid: Sequence[int] = (), allowed: np.ndarray | bool = True,
        precision: np.ndarray | None = None, cross: np.ndarray | None = None,
    ) -> np.ndarray:  # fmt: skip
        """The features that predict `y`, whose `covariances` may be known as `cross`.

        With each row's `precision`, all covariances are worked out afresh.
        """
        rows, x = self.rows[: len(y)], self.x[:, : len(y)]
        errors = rows.centred(y)
        if precision is None:
            cross = self.covariances(y) if cross is None else cross
            gram = np.block([[self.gram, cross[:, None]], [cross[None], rows.variance(y)]])
        else:
            gram = covariance(np.vstack([x, y]), rows.times(precision))
            errors = errors * precision
        trust = np.append(rows.trust(x, errors**2), 1)
        offered = np.append(np.ones(len(self.x), bool) & allowed, False)[None]
        arrays = np.array([len(self.x)]), offered, np.append(self.owner, 0), np.append(self.plain, True)
        choice = stepwise(gram, rows.size, *arrays, prices, np.array([self.choices]), paid, trust=trust)
        return choice.terms[choice.terms >= 0]
