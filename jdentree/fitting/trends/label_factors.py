"""What a tree adds to a label's trend: in each of its regions, a factor for each label's probability."""

import numpy as np
from jaxtyping import Float, Int
from scipy.special import softmax

from jdentree.runtime.hosts import Hosts
from jdentree.tables.row_weights import effective_scale

_PRIORS = 4.0 ** np.arange(-5, 6)  # to choose from; imaginary rows that are as the trend expects
_LEAST = 1e-6  # probability, so that no one row decides


def label_factors(
    logits: Float[np.ndarray, "rows levels"],
    label: Float[np.ndarray, " rows"],
    region: Int[np.ndarray, " rows"],
    regions: int,
    weights: Float[np.ndarray, " rows"],
    hosts: Hosts,
) -> tuple[Float[np.ndarray, "regions levels"], Float[np.ndarray, " rows"]]:
    """Each region's factors, which are its rows over those that the trend expects, shrunk towards one.

    Also gives the log-probability of each row, left out. A single row of factors says that the
    regions add nothing.
    """
    probs, levels = softmax(logits, axis=1), logits.shape[1]
    observed = label[:, None] == np.arange(levels)
    mass, squares = (hosts.bincount(region, weights**power, regions) for power in (1, 2))
    each = (weights * effective_scale(mass, squares)[region])[:, None]
    hits, chances = observed * each, probs * each
    seen, expected = (
        np.column_stack([hosts.bincount(region, part[:, k], regions) for k in range(levels)])
        for part in (hits, chances)
    )

    def left_out(prior: float) -> np.ndarray:
        found = probs * (seen[region] - hits + prior) / (np.maximum(expected[region] - chances, 0) + prior)
        return np.log(found[observed] / found.sum(axis=1) + _LEAST)

    def total(logs: np.ndarray) -> float:
        return sum(hosts.gather(float(weights @ logs)))

    prior = max(_PRIORS, key=lambda prior: total(left_out(prior)))
    optimism = (regions / 4 + 3) * squares.sum() / mass.sum() ** 2  # the regions were chosen on these rows
    with_regions, without = left_out(prior) - optimism, np.log(probs[observed] + _LEAST)
    if total(with_regions) <= total(without):
        return np.full((1, levels), 1 / levels), without
    factors = (seen + prior) / (expected + prior)
    return factors / factors.sum(axis=1, keepdims=True), with_regions
