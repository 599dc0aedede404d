"""Chooses terms by least squares on covariances: forward while one pays its price, then backward."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

Counts = float | np.ndarray

MOST_TERMS = 20

_TERM = 5.0  # the price of a further term of a parent
BENT = 3.0  # more for a parent that enters by other than a plain line
_DEAR = 0.001  # nats per row, for the time that a term takes to score
_ACTIVE = 0.7  # the share of active queries under which the others are dropped
_ROWS_PER_TERM = 8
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

    def parent(self, rows: float, choices: float, chosen: Counts) -> np.ndarray:
        """It must beat the luckiest of as many useless ones. The first must do so clearly."""
        chance = 2 * np.log(np.maximum(choices / (chosen + 1), 1)) + self.margin + 4 * (chosen == 0)
        return np.maximum(self.strictness * chance, 2 * rows * self.least_gain)

    def term(self, rows: float) -> float:
        return max(self.strictness * _TERM, 2 * rows * self.least_gain)


class Choice(NamedTuple):
    terms: Int[np.ndarray, "queries terms"]  # -1 in the places left over
    residual: Float[np.ndarray, " queries"]  # the variance that they leave
    price: Float[np.ndarray, " queries"]


class Features(NamedTuple):
    """What lines are chosen from. Some of the features are their targets."""

    gram: Float[np.ndarray, "features features"]  # their covariances
    rows: float
    owner: Int[np.ndarray, " features"]  # the column that each is a function of
    plain: Bool[np.ndarray, " features"]  # whether it is one of that column's simplest
    choices: float  # how many columns could be parents, which sets what the luckiest gains by chance
    trust: Float[np.ndarray, " features"]  # the share of its gain that counts, if rows are weighted


class _Growing(NamedTuple):
    """The queries whose lines still grow. Variances and covariances are what their terms so far leave."""

    query: Int[np.ndarray, " queries"]
    allowed: Bool[np.ndarray, "queries features"]
    taken: Bool[np.ndarray, "queries columns"]  # the parents
    basis: Float[np.ndarray, "queries terms features"]  # a Cholesky factor, with a row for each term
    unique: Float[np.ndarray, "queries features"]  # each feature's variance
    cross: Float[np.ndarray, "queries features"]  # its covariance with the target
    residual: Float[np.ndarray, " queries"]  # the target's variance
    least: Float[np.ndarray, " queries"]  # below which that is only rounding


def _entry_prices(
    features: Features, prices: Prices, taken: Bool[np.ndarray, "queries columns"], terms: int
) -> Float[np.ndarray, "queries features"]:
    """What each feature must gain to join so many `terms`."""
    parents = taken.sum(axis=1, keepdims=True)
    of_parent = prices.parent(features.rows, features.choices, parents)
    of_parent = np.where(parents < prices.most_parents, of_parent, np.inf) + BENT * ~features.plain
    # A further term enters cheaply, so that it can push out a worse one of its parent.
    price = np.where(taken[:, features.owner], prices.strictness * _TERM, of_parent)
    return price if terms < prices.cheap_terms else price + 2 * features.rows * _DEAR


def _forward(
    features: Features,
    target: Int[np.ndarray, " queries"],
    allowed: Bool[np.ndarray, "queries features"],
    prices: Prices,
    paid: Sequence[int],
) -> Int[np.ndarray, "queries terms"]:
    """Adds the best term to each line, while one pays its price."""
    gram, count, variances = features.gram, len(target), np.diag(features.gram)
    floor, whole = _ALIKE * variances + 1e-300, variances[target] + 1e-300
    taken = np.zeros((count, max(features.owner.max(), *paid, 0) + 1), bool)
    taken[:, list(paid)] = True
    basis, unique = np.empty((count, MOST_TERMS, len(gram))), np.tile(variances, (count, 1))
    lines = _Growing(np.arange(count), allowed, taken, basis, unique, gram[target], whole, 1e-14 * whole)
    terms, active = np.full((count, MOST_TERMS), -1), np.ones(count, bool)
    for k in range(min(MOST_TERMS, int(features.rows) // _ROWS_PER_TERM)):
        query, allowed, taken, basis, unique, cross, residual, least = lines
        explained = np.minimum(cross**2 / np.maximum(unique, floor) / residual[:, None], 1 - 1e-14)
        gain = (k + 2 - features.rows) * features.trust * np.log1p(-explained)
        net = np.where(allowed & (unique > floor), gain - _entry_prices(features, prices, taken, k), -np.inf)
        each, best = np.arange(len(query)), net.argmax(axis=1)
        active &= (net[each, best] > 0) & (residual > least)
        if not active.any():
            break

        # One step of Gram and Schmidt, in place. It changes nothing for a line that has ended.
        terms[query[active], k], taken[each, features.owner[best]] = best[active], True
        scale = active / np.sqrt(np.maximum(unique[each, best], floor[best]))
        basis[:, k] = (gram[best] - (basis[each, :k, best][:, None] @ basis[:, :k])[:, 0]) * scale[:, None]
        pull = cross[each, best] * scale
        unique -= basis[:, k] ** 2
        cross -= basis[:, k] * pull[:, None]
        np.maximum(residual - pull**2, least, out=residual)
        if active.mean() < _ACTIVE:  # dropping those that have ended copies the basis, so it waits for enough
            lines, active = _Growing._make(array[active] for array in lines), active[active]
    return terms[:, : max((terms >= 0).sum(axis=1).max(), 1)]


def _losses(
    features: Features, target: Int[np.ndarray, " queries"], terms: Int[np.ndarray, "queries terms"]
) -> tuple[Float[np.ndarray, " queries"], Float[np.ndarray, "queries terms"]]:
    """The variance that each line leaves, and twice the log-likelihood that it would lose with each term."""
    gram, real = features.gram, terms >= 0
    both_real = real[:, :, None] & real[:, None]
    among = np.where(both_real, gram[terms[:, :, None], terms[:, None]], np.eye(real.shape[1]))
    inverse, cross = np.linalg.inv(among), gram[target[:, None], terms] * real
    slopes, whole = (inverse @ cross[..., None])[..., 0], gram[target, target] + 1e-300
    residual = np.maximum(whole - (slopes * cross).sum(axis=1), 1e-14 * whole)
    losses = features.rows * np.log1p(slopes**2 / np.diagonal(inverse, axis1=1, axis2=2) / residual[:, None])
    return residual, losses * features.trust[terms]


def stepwise(
    features: Features,
    target: Int[np.ndarray, " queries"],
    allowed: Bool[np.ndarray, "queries features"],
    prices: Prices,
    paid: Sequence[int] = (),
    eager: bool = False,
) -> Choice:
    """For each query, the terms of a line that predicts one feature from those allowed.

    The columns that are `paid` for count as parents already. If `eager`, terms enter for nothing and only
    leave by their price, which finds those that are useless alone.
    """
    terms = _forward(features, target, allowed, Prices(MOST_TERMS, 0.0, 0.0) if eager else prices, paid)
    found, queries = Choice(terms, np.empty(len(target)), np.empty(len(target))), np.arange(len(target))
    of_term, of_parent = prices.term(features.rows), partial(prices.parent, features.rows, features.choices)

    # Backward: each line gives up its poorest term, while that is not worth its price.
    while len(queries):
        real, owners = terms >= 0, features.owner[terms]
        siblings = (real[:, None] & (owners[:, :, None] == owners[:, None])).sum(axis=2)
        unpaid = real & ~np.isin(owners, paid)
        parents = np.rint((unpaid / np.maximum(siblings, 1)).sum(axis=1))
        found.residual[queries], losses = _losses(features, target[queries], terms)
        further_terms = real.sum(axis=1) - parents
        found.price[queries] = parents * of_parent(np.maximum(parents, 1)) + further_terms * of_term
        found.terms[queries] = terms

        of_last_parent = of_parent(np.maximum(parents + len(paid) - 1, 0))
        price = np.where(unpaid & (siblings == 1), of_last_parent[:, None], of_term)
        net = np.where(real, losses - price, np.inf)
        is_poor = net.min(axis=1) < 0
        queries, terms = queries[is_poor], terms[is_poor]
        terms[np.arange(len(terms)), net[is_poor].argmin(axis=1)] = -1
    return found
