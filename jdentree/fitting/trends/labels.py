"""Fits the trend of a discrete column, a sparse logistic regression, and the tree's factors on top of it."""

from collections import Counter
from collections.abc import Sequence
from itertools import compress

import numpy as np
from jaxtyping import Float
from scipy.special import softmax

from jdentree.fitting.trends.design import Design
from jdentree.fitting.trends.stepwise import BENT, Prices
from jdentree.fitting.trends.trend import Trend
from jdentree.runtime.hosts import Hosts
from jdentree.tables.column import Discrete
from jdentree.tables.row_weights import RowWeights, effective_scale

MOST_LEVELS = 32

_MOST_TERMS = 48
_PRIOR = 3.0  # the deviation of what a logit rises by with a term
_ROUNDS = 4
_FRESH = 0, 2, 6  # the Newton steps that work out the curvature anew, which is most of their cost
_NEW_TERMS = 12  # in a round
_FACTOR_PRIORS = 4.0 ** np.arange(-5, 6)


class _Logistic:
    """Each label's coefficients take Newton steps of their own. Of two labels only the second has any."""

    def __init__(
        self, x: np.ndarray, y: np.ndarray, ridge: np.ndarray, start: np.ndarray, rows: RowWeights
    ) -> None:
        self.x, self.y, self.ridge = np.vstack([np.ones_like(y[0]), x]), y, np.append(1e-2, ridge)
        self.coefs, self.fitted = start, slice(1 if len(y) == 2 else 0, None)
        self.rows = rows
        objective, log_probs = self._objective(start)
        for iteration in range(12):
            probs = np.exp(log_probs[self.fitted])
            self.error, self.variance = rows.times(y[self.fitted] - probs), rows.times(probs * (1 - probs))
            if fresh := iteration in _FRESH:
                self._invert()
            step, slope = np.zeros_like(start), self.error @ self.x.T - self.ridge * self.coefs[self.fitted]
            step[self.fitted] = (self.inverse @ slope[..., None])[..., 0]
            step -= step.mean(axis=0) * (len(y) > 2)  # what all logits share changes nothing
            if (step[self.fitted] * slope).sum() < 0.5:
                break
            for size in 0.5 ** np.arange(8):
                if (found := self._objective(self.coefs + size * step))[0] > objective:
                    self.coefs, (objective, log_probs) = self.coefs + size * step, found
                    break
            else:
                break
        if not fresh:
            self._invert()

    def _invert(self) -> None:
        curvature = [(self.x * variance) @ self.x.T for variance in self.variance]
        self.inverse = np.linalg.inv(np.array(curvature) + np.diag(self.ridge))

    def _objective(self, coefs: np.ndarray) -> tuple[float, np.ndarray]:
        """The penalised log-likelihood, and the log-probabilities."""
        logits = coefs.astype(np.float32) @ self.x
        logits -= logits.max(axis=0)
        logits -= np.log(np.exp(logits).sum(axis=0))
        penalty = (self.ridge * coefs**2).sum() / 2
        return self.rows.times(self.y * logits).sum(dtype=np.float64) - penalty, logits

    @property
    def evidence(self) -> Float[np.ndarray, " terms"]:
        """Twice the log-likelihood that each term's removal would lose."""
        return (self.coefs[self.fitted] ** 2 / np.diagonal(self.inverse, axis1=1, axis2=2)).sum(axis=0)[1:]

    @property
    def leaving_out(self) -> Float[np.ndarray, "fitted rows"]:
        """What one Newton step without each row adds to its logits."""
        leverage = ((self.inverse.astype(np.float32) @ self.x) * self.x).sum(axis=1)
        return -leverage * self.error / np.maximum(1 - leverage * self.variance, 0.1)


def _promising(x: np.ndarray, fit: _Logistic, price: np.ndarray, ridge: np.ndarray) -> list[int]:
    """The terms whose score tests pass, most promising first, if each is taken beside those before it."""
    scores = fit.error @ x.T
    shortlist = np.argsort(price - (scores**2 / (fit.variance.sum(axis=1)[:, None] + ridge)).sum(axis=0))
    shortlist = shortlist[np.isfinite(price[shortlist])][: 4 * _NEW_TERMS]
    weight, offered = fit.variance.mean(axis=0), x[shortlist]
    cross = (offered * weight) @ fit.x.T
    inverse = np.linalg.inv((fit.x * weight) @ fit.x.T + np.diag(fit.ridge))
    unique = (offered * weight) @ offered.T - cross @ inverse @ cross.T + np.diag(ridge[shortlist])
    scores, found = (
        scores[:, shortlist] * np.sqrt(weight.sum() / (fit.variance.sum(axis=1)[:, None] + 1)),
        list[int](),
    )
    for _ in range(min(_NEW_TERMS, len(shortlist))):
        net = (scores**2).sum(axis=0) / np.maximum(np.diag(unique), 1e-9) - 0.7 * price[shortlist]
        net[np.isin(shortlist, found)] = 0  # rounding leaves a chosen term a score
        if net[best := net.argmax()] <= 0:
            break
        found.append(int(shortlist[best]))
        pull = unique[best] / unique[best, best]
        scores, unique = scores - scores[:, best, None] * pull, unique - np.outer(unique[best], pull)
    return found


def labels_trend(design: Design, child: int, free: np.ndarray, prices: Prices) -> Trend | None:
    column, rows = design.columns[child], design.present(child)
    assert isinstance(column, Discrete)
    levels, owner = len(column.levels), design.owner
    if not 1 < levels <= MOST_LEVELS or not free[owner].any():
        return None
    x = design.centred if len(rows) == design.rows else design.centred[:, rows]
    y = (design.values[child][rows] == np.arange(levels)[:, None]).astype(np.float32)
    ridge = (design.rises / _PRIOR) ** 2
    freedom = int(y.any(axis=1).sum()) - 2  # beyond the one that prices count on
    extra, terms = freedom + 3 * np.sqrt(max(freedom, 0)), list[int]()
    weights = design.weights[rows]
    coefs = np.log(weights.times(y).sum(axis=1, keepdims=True, dtype=np.float64) + 0.5)
    trust = weights.trust(x, np.square(weights.centred(y)).sum(axis=0))
    fit = _Logistic(x[:0], y, ridge[:0], coefs - coefs[0] * (levels == 2), weights)

    def price_of(terms: list[int], paid: Sequence[int]) -> np.ndarray:
        """Of every feature, beside the parents that are `paid` for."""
        count = len(set(owner[terms]))
        new = prices.parent(weights.size, free.sum(), max(count - 1, 0)) + BENT * ~design.plain
        return (np.where(np.isin(owner, paid), prices.term(weights.size), new) + extra) / trust

    for _ in range(_ROUNDS):
        price = np.where(free[owner], price_of(terms, owner[terms].tolist()), np.inf)
        price[terms] = np.inf
        before, grown = set(terms), list(terms)
        for term in _promising(x, fit, price, ridge):
            if len({*owner[grown], owner[term]}) <= prices.most_parents and len(grown) < _MOST_TERMS:
                grown.append(term)
        coefs = np.pad(fit.coefs, ((0, 0), (0, len(grown) - len(terms))))
        while grown != terms:
            terms = grown
            fit = _Logistic(x[terms], y, ridge[terms], coefs, weights)
            shared = [j for j, count in Counter(owner[terms].tolist()).items() if count > 1]
            net = fit.evidence - price_of(terms, shared)[terms]
            # A parent's terms stand in for each other, so only its worst goes, and half of those at once.
            poor = sorted(np.flatnonzero(net < 0), key=lambda i: -net[i] - BENT * design.plain[terms[i]])
            worst = sorted({owner[terms[i]]: i for i in poor}.values(), key=net.__getitem__)
            kept = ~np.isin(range(len(terms)), worst[: (len(worst) + 1) // 2])
            grown, coefs = list(compress(terms, kept)), fit.coefs[:, np.append(True, kept)]
        if set(terms) == before:
            break
    if not terms:
        return None
    features = [design.features[i] for i in terms]
    bias = fit.coefs[:, 0] - fit.coefs[:, 1:] @ design.means[terms]
    leaving_out = np.zeros((design.rows, levels), np.float32)
    leaving_out[rows, fit.fitted] = fit.leaving_out.T
    return Trend(features, fit.coefs[:, 1:].T, bias, leaving_out, len(terms) / weights.size)


def label_factors(
    logits: np.ndarray, y: np.ndarray, region: np.ndarray, regions: int, weights: np.ndarray, hosts: Hosts
) -> tuple[np.ndarray, np.ndarray]:
    """Each region's factors, which are its rows over those that the trend expects, shrunk towards one.

    Also gives the log-probability of each row, left out. A single row of factors says that the
    regions add nothing.
    """
    probs = softmax(logits, axis=1)
    observed, levels = y[:, None] == np.arange(probs.shape[1]), probs.shape[1]
    mass, squares = (hosts.bincount(region, weights**power, regions) for power in (1, 2))
    each = (weights * effective_scale(mass, squares)[region])[:, None]
    hits, chances = observed * each, probs * each
    seen, expected = (
        np.column_stack([hosts.bincount(region, part[:, k], regions) for k in range(levels)])
        for part in (hits, chances)
    )

    def held_out(prior: float) -> np.ndarray:
        found = probs * (seen[region] - hits + prior) / (np.maximum(expected[region] - chances, 0) + prior)
        return np.log(found[observed] / found.sum(axis=1) + 1e-6)

    def total(logs: np.ndarray) -> float:
        return sum(hosts.gather(float(weights @ logs)))

    prior = max(_FACTOR_PRIORS, key=lambda prior: total(held_out(prior)))
    alone = np.log(probs[observed] + 1e-6)
    # The regions were chosen on these rows too.
    if total(scores := held_out(prior) - (regions / 4 + 3) * squares.sum() / mass.sum() ** 2) <= total(alone):
        return np.full((1, levels), 1 / levels), alone
    factors = (seen + prior) / (expected + prior)
    return factors / factors.sum(axis=1, keepdims=True), scores
