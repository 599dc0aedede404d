"""Scores sets of parents from a grid of counts, without growing a tree and with nothing random.

Halving a grid's axes gives every box that midpoint splits can reach. A box's evidence is that of the child's
counts in it under a Polya tree, and a pass from fine to coarse finds the best tree of boxes.
"""

import math

import jax
import numpy as np
from jaxtyping import Float, Int

from jdentree.runtime.arrays import Numbers, library, take

CODE_BITS = 12  # a bin is the leading bits of a code

Bits = tuple[int, ...]  # the halvings of the child's axis, and of each parent's

_LEAF = 1.5  # nats for each box that holds rows
_HALVING = 0.9  # and for each halving of the child within a box


def _along(axis: int, part: slice) -> tuple[slice, ...]:
    return *[slice(None)] * axis, part


def _counts(codes: Numbers, weights: Numbers, tracks: Numbers, bits: Bits) -> Float[Numbers, "*bins sets"]:
    xp, sets, cell = library(codes), tracks.shape[1], np.zeros((), np.int32)
    for track, size in zip(tracks, bits, strict=True):
        cell = cell << size | take(codes, track) >> (CODE_BITS - size)
    cell, cells = cell * sets + xp.arange(sets, dtype=np.int32)[:, None], sets << sum(bits)
    each = None if weights is None else xp.broadcast_to(weights, cell.shape).ravel()
    found = xp.bincount(cell.ravel(), each, **{"minlength" if xp is np else "length": cells})
    return found.astype(np.float32).reshape(*(2**size for size in bits), sets)


def _with_coarser(counts: Numbers, axis: int) -> Numbers:
    """The axis as a binary heap: the whole, its halves, their halves and so on."""
    layers = [counts]
    while layers[-1].shape[axis] > 1:
        layers.append(layers[-1][_along(axis, np.s_[::2])] + layers[-1][_along(axis, np.s_[1::2])])
    return library(counts).concatenate(layers[::-1], axis)


def _evidence(counts: Float[Numbers, "bins ..."], base: Float[Numbers, "bins sets"]) -> Numbers:
    """Of each box, less its price. Each half of the child is halved again or left to `base`, as pays best."""
    xp, best = library(counts), None
    while len(counts) > 1:
        halves, counts = (counts[::2], counts[1::2]), counts[::2] + counts[1::2]
        shares, base = (base[::2], base[1::2]), base[::2] + base[1::2]
        # A beta-binomial with a flat prior, by Stirling's formula, which also takes weighted counts
        whole = counts + 2
        gain = xp.log(whole) * -0.5 + (math.log(2 * math.pi) / 2 - _HALVING)
        for half, share in zip(halves, shares, strict=True):
            log_share = xp.log(share / base).reshape(len(base), *[1] * (half.ndim - 2), -1)
            gain += (half + 0.5) * xp.log((half + 1) / whole) - half * log_share
        best = xp.maximum(gain if best is None else gain + best[::2] + best[1::2], 0)
    assert best is not None
    return best[0] - (counts[0] > 0) * np.float32(_LEAF)


def _split(best: Numbers) -> Numbers:
    """Lets each box split on each axis, where its halves do better."""
    xp = library(best)
    for axis, size in enumerate(best.shape[:-1]):
        halves = best[_along(axis, np.s_[1::2])] + best[_along(axis, np.s_[2::2])]
        coarse, finest = (best[_along(axis, part)] for part in (np.s_[: size // 2], np.s_[size // 2 :]))
        best = xp.concatenate([xp.maximum(coarse, halves), finest], axis)
    return best


def _redundancy(counts: Float[Numbers, "*bins sets"]) -> Float[Numbers, " sets"]:
    """What the parents tell of each other: their total correlation, by Miller and Madow's entropies."""
    xp, axes = library(counts), range(counts.ndim - 1)
    rows = counts.sum(axis=tuple(axes)) + 1e-9

    def entropy(counts: Numbers) -> Numbers:
        counts = counts.reshape(-1, len(rows))
        return (
            ((counts > 0).sum(axis=0) - 1) / 2 - (counts * xp.log(counts / rows + 1e-9)).sum(axis=0)
        ) / rows

    apart = sum(entropy(counts.sum(axis=tuple(set(axes) - {axis}))) for axis in axes)
    return xp.maximum(apart - entropy(counts), 0)


def best_trees(
    codes: Int[Numbers, "tracks rows"],
    weights: Float[Numbers, "sets rows"] | None,
    tracks: Int[Numbers, "axes sets"],
    bits: Bits,
) -> tuple[Float[Numbers, " sets"], Float[Numbers, " sets"]]:
    """The nats by which each set's best tree beats its child's own distribution, and its redundancy."""
    counts = _counts(codes, weights, tracks, bits)
    redundancy = _redundancy(counts.sum(axis=0))
    base = counts.sum(axis=tuple(range(1, len(bits)))) + 0.5
    for axis in range(len(bits) - 1, 0, -1):
        counts = _with_coarser(counts, axis)
    best = _evidence(counts, base)
    if library(best) is np:
        for _ in range(sum(bits[1:])):
            if np.array_equal(best, best := _split(best)):
                break
    else:
        best = jax.lax.fori_loop(0, sum(bits[1:]), lambda _, best: _split(best), best)
    return best.reshape(-1, best.shape[-1])[0] + _LEAF, redundancy


compiled_best_trees = jax.jit(best_trees, static_argnames="bits")


def unevenness(codes: Int[np.ndarray, " rows"], weights: np.ndarray, bits: int) -> float:
    """The nats by which the best Polya tree of some codes beats the uniform distribution."""
    counts = _counts(codes[None], weights, np.zeros((1, 1), np.int32), (bits,))
    return float(_evidence(counts, np.ones_like(counts))[0]) + _LEAF
