"""Shares that sum to one, as unconstrained logits and back."""

import numpy as np
from jaxtyping import Bool, Float, Int

from jdentree.runtime.arrays import Numbers, clip, fixed, library, running_totals

_SMALLEST = -25.0  # the log of the least share that any logits give, relative to the largest


def to_logits(shares: Float[Numbers, "*shape"]) -> Float[Numbers, "*shape"]:
    xp = library(shares)
    return xp.log(xp.maximum(shares, 1e-30))


def to_shares(
    logits: Float[Numbers, "*shape"], allowed: Bool[Numbers, "*#shape"] = True, least: float = _SMALLEST
) -> Float[Numbers, "*shape"]:
    """A softmax along the last axis. Entries that are not allowed get nothing, and all others something."""
    xp = library(logits, allowed)
    top = fixed(xp.where(allowed, logits, -np.inf).max(axis=-1, keepdims=True))
    sizes = xp.where(allowed, xp.exp(clip(logits - top, least, 1.0)), 0)
    return sizes / xp.maximum(sizes.sum(axis=-1, keepdims=True), 0.5)


def to_shares_within(
    logits: Float[Numbers, " entries"], sizes: Int[np.ndarray, " runs"]
) -> Float[Numbers, " entries"]:
    """A softmax within runs of these sizes."""
    amounts = library(logits).exp(clip(logits, _SMALLEST, -_SMALLEST))
    return amounts / running_totals(amounts, sizes)[np.repeat(np.cumsum(sizes) - 1, sizes)]
