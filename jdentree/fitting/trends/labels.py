"""Chooses the trend of a discrete column: the terms of a sparse logistic regression."""

from collections import Counter
from collections.abc import Sequence
from itertools import compress

import numpy as np
from jaxtyping import Bool, Float, Int

from jdentree.fitting.trends.design import Design
from jdentree.fitting.trends.logistic import Logistic
from jdentree.fitting.trends.stepwise import BENT, Prices
from jdentree.fitting.trends.trend import Trend
from jdentree.tables.column import Discrete

MOST_LEVELS = 32

_MOST_TERMS = 48
_PRIOR = 3.0  # the deviation of what a logit rises by with a term
_ROUNDS = 4
_NEW_TERMS = 12  # in a round
_DISCOUNT = 0.7  # of its price, which a term's score test must reach; the fit then decides


def _promising(
    x: Float[np.ndarray, "features rows"],
    fit: Logistic,
    price: Float[np.ndarray, " features"],
    ridge: Float[np.ndarray, " features"],
) -> list[int]:
    """The features whose score tests pass, most promising first, if each is taken beside those before it."""
    scores, variances = fit.error @ x.T, fit.variance.sum(axis=1)[:, None]
    shortlist = np.argsort(price - (scores**2 / (variances + ridge)).sum(axis=0))
    shortlist = shortlist[np.isfinite(price[shortlist])][: 4 * _NEW_TERMS]

    # Their covariances beside the terms of the fit, with one weight a row for all labels
    weight, offered = fit.variance.mean(axis=0), x[shortlist]
    cross = (offered * weight) @ fit.x.T
    inverse = np.linalg.inv((fit.x * weight) @ fit.x.T + np.diag(fit.ridge))
    unique = (offered * weight) @ offered.T - cross @ inverse @ cross.T + np.diag(ridge[shortlist])
    scores = scores[:, shortlist] * np.sqrt(weight.sum() / (variances + 1))

    found: list[int] = []
    for _ in range(min(_NEW_TERMS, len(shortlist))):
        net = (scores**2).sum(axis=0) / np.maximum(np.diag(unique), 1e-9) - _DISCOUNT * price[shortlist]
        net[np.isin(shortlist, found)] = 0  # rounding leaves a chosen term a score
        if net[best := net.argmax()] <= 0:
            break
        found.append(int(shortlist[best]))
        pull = unique[best] / unique[best, best]
        scores, unique = scores - scores[:, best, None] * pull, unique - np.outer(unique[best], pull)
    return found


def _worth_keeping(
    net: Float[np.ndarray, " terms"], owner: Int[np.ndarray, " terms"], plain: Bool[np.ndarray, " terms"]
) -> Bool[np.ndarray, " terms"]:
    """Given what each term gains beyond its price.

    A parent's terms stand in for each other, so only its worst may go, and half of those at once.
    """
    poor = sorted(np.flatnonzero(net < 0), key=lambda i: -net[i] - BENT * plain[i])
    worst = sorted({owner[i]: i for i in poor}.values(), key=net.__getitem__)
    return ~np.isin(range(len(net)), worst[: (len(worst) + 1) // 2])


def labels_trend(
    design: Design, child: int, free: Bool[np.ndarray, " columns"], prices: Prices
) -> Trend | None:
    """The best trend from the `free` columns; None if no term pays its price."""
    column, rows = design.columns[child], design.present(child)
    assert isinstance(column, Discrete)
    levels, owner, weights = len(column.levels), design.owner, design.weights[rows]
    if not 1 < levels <= MOST_LEVELS or not free[owner].any():
        return None
    x = design.centred if len(rows) == design.rows else design.centred[:, rows]
    marks = (design.values[child][rows] == np.arange(levels)[:, None]).astype(np.float32)
    ridge = (design.rises / _PRIOR) ** 2
    trust = weights.trust(x, np.square(weights.centred(marks)).sum(axis=0))
    freedom = int(marks.any(axis=1).sum()) - 2  # of a term, beyond the one that prices count on
    by_chance = freedom + 3 * np.sqrt(max(freedom, 0))

    def price_of(terms: list[int], paid: Sequence[int]) -> np.ndarray:
        """Of every feature, beside the parents that are `paid` for."""
        parents = len(set(owner[terms]))
        new = prices.parent(weights.size, free.sum(), max(parents - 1, 0)) + BENT * ~design.plain
        return (np.where(np.isin(owner, paid), prices.term(weights.size), new) + by_chance) / trust

    terms: list[int] = []
    coefs = np.log(weights.times(marks).sum(axis=1, keepdims=True, dtype=np.float64) + 0.5)
    fit = Logistic(x[:0], marks, ridge[:0], coefs - coefs[0] * (levels == 2), weights)
    for _ in range(_ROUNDS):
        # Forward: several terms at once, by their score tests
        price = np.where(free[owner], price_of(terms, owner[terms].tolist()), np.inf)
        price[terms] = np.inf
        before, wanted = set(terms), list(terms)
        for term in _promising(x, fit, price, ridge):
            if len({*owner[wanted], owner[term]}) <= prices.most_parents and len(wanted) < _MOST_TERMS:
                wanted.append(term)
        coefs = np.pad(fit.coefs, ((0, 0), (0, len(wanted) - len(terms))))

        # Backward: fit, and drop the poorest, until all are worth their price
        while wanted != terms:
            terms, fit = wanted, Logistic(x[wanted], marks, ridge[wanted], coefs, weights)
            with_several = [j for j, count in Counter(owner[terms].tolist()).items() if count > 1]
            net = fit.evidence - price_of(terms, with_several)[terms]
            kept = _worth_keeping(net, owner[terms], design.plain[terms])
            wanted, coefs = list(compress(terms, kept)), fit.coefs[:, np.append(True, kept)]
        if set(terms) == before:
            break
    if not terms:
        return None

    bias = fit.coefs[:, 0] - fit.coefs[:, 1:] @ design.means[terms]
    leaving_out = np.zeros((design.rows, levels), np.float32)
    leaving_out[rows, fit.fitted] = fit.leaving_out.T
    features = [design.features[i] for i in terms]
    return Trend(features, fit.coefs[:, 1:].T, bias, leaving_out, optimism=len(terms) / weights.size)
