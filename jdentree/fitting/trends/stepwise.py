"""Chooses terms by least squares on covariances: forward while one pays its price, then backward."""

from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple

import numpy as np

from jdentree.tables.row_weights import RowWeights

MOST_TERMS = 20

_TERM = 5.0  # the price of a further term of a parent
BENT = 3.0  # more for a parent that enters by other than a plain line
_GOING = 0.7
_ALIKE = 1e-7  # of its variance, which a term must still have beside those chosen


def covariance(x: Annotated[np.ndarray, "features rows"], weights: np.ndarray | None = None) -> np.ndarray:
    share = np.full(x.shape[1], 1 / x.shape[1]) if weights is None else weights / weights.sum()
    x = (x - (x @ share)[:, None]) * np.sqrt(share)
    return x @ x.T


class Prices(NamedTuple):
    """In units of twice a log-likelihood."""

    most_parents: int
    strictness: float = 1.0
    least_gain: float = 0.002  # nats per row that a parent must add, however many rows there are
    margin: float = 4.0

    def parent(self, rows: float, choices: Any, chosen: Any) -> Any:
        """It must beat the luckiest of as many useless ones. The first must do so clearly."""
        luck = 2 * np.log(np.maximum(choices / (chosen + 1), 1)) + self.margin + 4 * (chosen == 0)
        return np.maximum(self.strictness * luck, 2 * rows * self.least_gain)

    def term(self, rows: float) -> float:
        return max(self.strictness * _TERM, 2 * rows * self.least_gain)


class Choice(NamedTuple):
    terms: Annotated[np.ndarray, "queries terms"]  # -1 in the places left over
    left: Annotated[np.ndarray, "queries"]  # the variance that they leave
    price: Annotated[np.ndarray, "queries"]


def _forward(
    gram: np.ndarray, rows: float, target: np.ndarray, allowed: np.ndarray, owner: np.ndarray,
    plain: np.ndarray, prices: Prices, choices: np.ndarray, has: np.ndarray, trust: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """Queries that have ended are carried along until enough have, since dropping them copies the basis."""
    queries: np.ndarray = np.arange(len(target))
    basis: np.ndarray = np.empty((len(target), MOST_TERMS, len(gram)))
    left, floor = gram[target, target] + 1e-300, _ALIKE * np.diag(gram) + 1e-300
    spare, cross = np.tile(np.diag(gram), (len(target), 1)), gram[target].copy()
    terms, least, going = np.full((len(target), MOST_TERMS), -1), 1e-14 * left, np.ones(len(target), bool)
    for k in range(min(MOST_TERMS, int(rows) // 8)):
        own, held = np.arange(len(queries)), has.sum(axis=1)
        share = np.minimum(cross**2 / np.maximum(spare, floor) / left[:, None], 1 - 1e-14)
        new = np.where(held < prices.most_parents, prices.parent(rows, choices, held), np.inf)
        # A further term enters cheaply, so that it can push out a worse one of its parent.
        price = np.where(has[:, owner], prices.strictness * _TERM, new[:, None] + BENT * ~plain)
        net = np.where(allowed & (spare > floor), (k + 2 - rows) * trust * np.log1p(-share) - price, -np.inf)
        best = net.argmax(axis=1)
        going &= (net[own, best] > 0) & (left > least)
        if not going.any():
            break
        scale = going / np.sqrt(np.maximum(spare[own, best], floor[best]))
        new = (gram[best] - (basis[own, :k, best][:, None] @ basis[:, :k])[:, 0]) * scale[:, None]
        pull = cross[own, best] * scale
        basis[:, k], terms[queries[going], k], has[own, owner[best]] = new, best[going], True
        spare -= new**2
        cross -= new * pull[:, None]
        left = np.maximum(left - pull**2, least)
        if going.mean() < _GOING:
            state = queries, spare, cross, left, least, basis, has, allowed, choices, going
            queries, spare, cross, left, least, basis, has, allowed, choices, going = (
                a[going] for a in state
            )
    return terms[:, : max((terms >= 0).sum(axis=1).max(), 1)]


def stepwise(
    gram: np.ndarray, rows: float, target: Annotated[np.ndarray, "queries"],
    allowed: Annotated[np.ndarray, "queries features"], owner: np.ndarray, plain: np.ndarray, prices: Prices,
    choices: Annotated[np.ndarray, "queries"], paid: Sequence[int] = (), eager: bool = False,
    trust: Annotated[np.ndarray, "features"] | None = None,
) -> Choice:  # fmt: skip
    """Each query predicts one feature from those allowed, which belong to `choices` columns.

    The columns that are `paid` for count as parents already. If `eager`, terms enter for nothing and only
    leave by their price, which finds those that are useless alone. What a term gains counts by its `trust`.
    """
    trust = np.ones(len(gram)) if trust is None else trust
    has = np.zeros((len(target), max(owner.max(), *paid, 0) + 1), bool)
    has[:, list(paid)] = True
    entry = Prices(MOST_TERMS, 0.0, 0.0) if eager else prices
    terms = _forward(gram, rows, target, allowed, owner, plain, entry, choices, has, trust)
    queries, size = np.arange(len(target)), terms.shape[1]
    found = Choice(terms, np.empty(len(target)), np.empty(len(target)))
    while len(queries):
        real = terms >= 0
        pairs = real[:, :, None] & real[:, None]
        inverse = np.linalg.inv(np.where(pairs, gram[terms[:, :, None], terms[:, None]], np.eye(size)))
        cross = gram[target[:, None], terms] * real
        slopes, whole = (inverse @ cross[..., None])[..., 0], gram[target, target] + 1e-300
        left = np.maximum(whole - (slopes * cross).sum(axis=1), 1e-14 * whole)
        kin = (pairs & (owner[terms][:, :, None] == owner[terms][:, None])).sum(axis=2)
        fresh = real & ~np.isin(owner[terms], paid)
        parents = np.rint((fresh / np.maximum(kin, 1)).sum(axis=1))
        last = prices.parent(rows, choices, np.maximum(parents + len(paid) - 1, 0))
        loss = rows * np.log1p(slopes**2 / np.diagonal(inverse, axis1=1, axis2=2) / left[:, None])
        loss *= trust[terms]
        net = np.where(real, loss - np.where(fresh & (kin == 1), last[:, None], prices.term(rows)), np.inf)
        usual = prices.parent(rows, choices, np.maximum(parents, 1))
        found.terms[queries], found.left[queries] = terms, left
        found.price[queries] = parents * usual + (real.sum(axis=1) - parents) * prices.term(rows)
        poor = net.min(axis=1) < 0
        queries, terms, target, choices = (a[poor] for a in (queries, terms, target, choices))
        terms[np.arange(len(terms)), net.argmin(axis=1)[poor]] = -1
    return found


class Pool(NamedTuple):
    """Features to choose from, which belong to some of `choices` columns."""

    x: Annotated[np.ndarray, "features rows"]
    gram: np.ndarray
    owner: np.ndarray
    plain: np.ndarray
    choices: int
    rows: RowWeights

    def select(self, own: np.ndarray) -> "Pool":
        return self._replace(
            x=self.x[own], gram=self.gram[np.ix_(own, own)], owner=self.owner[own], plain=self.plain[own]
        )

    def choose(
        self, y: np.ndarray, prices: Prices, paid: Sequence[int] = (), allowed: np.ndarray | bool = True,
        precision: np.ndarray | None = None,
    ) -> np.ndarray:  # fmt: skip
        """The features that predict `y`. With each row's `precision`, covariances are worked out afresh."""
        rows, x = self.rows[: len(y)], self.x[:, : len(y)]
        errors = rows.centred(y)
        if precision is None:
            cross = x @ rows.times(errors) / rows.size
            gram = np.block([[self.gram, cross[:, None]], [cross[None], rows.variance(y)]])
        else:
            gram = covariance(np.vstack([x, y]), rows.times(precision))
            errors = errors * precision
        trust = np.append(rows.trust(x, errors**2), 1)
        offered = np.append(np.ones(len(self.x), bool) & allowed, False)[None]
        arrays = np.array([len(self.x)]), offered, np.append(self.owner, 0), np.append(self.plain, True)
        terms = stepwise(gram, rows.size, *arrays, prices, np.array([self.choices]), paid, trust=trust).terms[
            0
        ]
        return terms[terms >= 0]
