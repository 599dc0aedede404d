"""The scale on which an expert models its target: a rising, piecewise linear map of the unit interval."""

from typing import Annotated, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri

from jdentree.columns.unit import UnitMap
from jdentree.runtime.arrays import take

KNOTS = 128
SAMPLE_ROWS = 4000  # enough to choose an asinh

_TAIL_KNOTS = 0.3 ** np.arange(8)  # of a tail's share; the column's own units are nearly linear between them
_FREE_KNOTS = KNOTS - 2 * len(_TAIL_KNOTS) - 5
_KNOT_GAIN = 5.0  # nats that a knot must earn; the best of many places in flat data earns about three
_KNOT_ROWS = 5
_NARROWEST = 2.0**-21


class Warp(NamedTuple):
    """Knots run from 0 to 1. Any after that lie beyond 1 and repeat the last height."""

    knots: Annotated[Array, "KNOTS"]
    heights: Annotated[Array, "KNOTS"]

    def at(self, v: Array) -> tuple[Array, Array]:
        """The height at `v`, which is under one, and the slope there."""
        low = jnp.zeros_like(v, jnp.int32)
        for bit in reversed(range(KNOTS.bit_length() - 1)):
            low = jnp.where(take(self.knots, low + 2**bit) <= v, low + 2**bit, low)
        slope = take(jnp.diff(self.heights) / jnp.diff(self.knots), low)
        return take(self.heights, low) + (v - take(self.knots, low)) * slope, slope


def _finish(knots: np.ndarray, heights: np.ndarray, v: np.ndarray, unit: UnitMap) -> Warp:
    """Adds knots in the tails, and standardises the heights of `v`."""
    tails = unit.below * _TAIL_KNOTS, 1 - unit.above * _TAIL_KNOTS
    places = np.unique(np.concatenate([knots, *tails, [0, 1]]).clip(0, 1).astype(np.float32))
    z = np.interp(v, knots, heights)
    heights = (np.interp(places, knots, heights) - z.mean()) / max(
        z.std(), max(1e-4, len(v) ** -2.0) * np.ptp(heights)
    )
    spare = KNOTS - len(places)
    arrays = np.append(places, 2 + np.arange(spare)), np.pad(heights, (0, spare), "edge")
    return Warp._make(array.astype(np.float32) for array in arrays)


def asinh_candidates(v: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Maps asinh((v - centre) / scale), from logarithms to a straight line.

    Returns their centres and scales, `v` under each, and the mean log of each one's slope.
    """
    places = np.quantile(v, [0, 0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98, 1])
    scales = max(v.std(), 1e-4) * 3.0 ** np.arange(-4, 2)
    centre, scale = (
        np.append(0.5, np.repeat(places, len(scales))),
        np.append(20, np.tile(scales, len(places))),
    )
    t = ((v - centre[:, None]) / scale[:, None]).astype(np.float32)
    slope = np.sqrt(1 + t * t)
    warped = np.sign(t) * np.log(np.abs(t) + slope)
    return centre, scale, warped, -np.log(slope).mean(axis=1) - np.log(scale)


def smooth_warp(v: np.ndarray, predictors: Annotated[np.ndarray, "rows count"], unit: UnitMap) -> Warp:
    """The asinh under which a linear regression on the predictors is likeliest, as in a Box-Cox fit."""
    centre, scale, warped, log_slope = asinh_candidates(v[:SAMPLE_ROWS])
    basis = np.linalg.qr(np.column_stack([np.ones(warped.shape[1]), predictors[:SAMPLE_ROWS]]))[0]
    left = warped - (warped @ basis) @ basis.T
    best = np.argmax(log_slope - np.log(left.std(axis=1) + 1e-9))
    low, high = np.arcsinh((np.array([0, 1]) - centre[best]) / scale[best])
    heights = np.linspace(low, high, _FREE_KNOTS)
    return _finish(centre[best] + scale[best] * np.sinh(heights), heights, v, unit)


def _change_points(v: np.ndarray) -> np.ndarray:
    """Where the density of sorted values changes. Each pass splits every segment that earns it."""
    edges, place = np.concatenate([[0], (v[1:] + v[:-1]) / 2, [1]]), np.arange(len(v))
    cuts = np.array([0, len(v)])

    def likelihood(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return (b - a) * np.log(np.maximum(b - a, 1) / np.maximum(edges[b] - edges[a], _NARROWEST))

    while True:
        segment = np.repeat(np.arange(len(cuts) - 1), np.diff(cuts))
        a, b = cuts[segment], cuts[segment + 1]
        gain = likelihood(a, place) + likelihood(place, b) - likelihood(a, b)
        gain *= np.minimum(place - a, b - place) >= _KNOT_ROWS
        new = place[(gain == np.maximum.reduceat(gain, cuts[:-1])[segment]) & (gain > _KNOT_GAIN)]
        new = new[np.argsort(-gain[new])[: _FREE_KNOTS - len(cuts)]]
        if not len(new):
            return edges[cuts]
        cuts = np.union1d(cuts, new)


def rank_warp(v: np.ndarray, unit: UnitMap) -> Warp:
    """Makes the column as a whole Gaussian, so that an expert need not learn its spikes and edges."""
    v = np.sort(v)
    knots = np.union1d(_change_points(v), v[[0, -1]])
    heights = ndtri((np.searchsorted(v, knots) + 0.5 + knots) / (len(v) + 2))
    heights[[0, -1]] += np.array([-2 * (unit.below > 0), 2 * (unit.above > 0)])
    return _finish(knots, heights, v, unit)
