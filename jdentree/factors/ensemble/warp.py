"""The scale on which an expert models its target: a rising, piecewise linear map of the unit interval."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr, ndtri

from jdentree.maps.scale import Scale
from jdentree.maps.views import SAMPLE_ROWS, asinh_candidates, likelihoods
from jdentree.runtime.arrays import Numbers, library, take
from jdentree.runtime.loops import last_passed
from jdentree.runtime.shapes import PerRow
from jdentree.tables.column import Continuous

KNOTS = 256

_POSTS = 16
_TAIL_KNOTS = 0.3 ** np.arange(8)  # of a tail's share; the column's units are nearly linear between them
_FREE_KNOTS = KNOTS // 2 - 2 * len(_TAIL_KNOTS) - 5
_KNOT_GAIN = 5.0  # nats that a knot must earn; the best of many places in flat data earns about three
_KNOT_ROWS = 5
_NARROWEST = 2.0**-21
_MIDDLE = 0.4937  # of a piece; a recorded value lies at one half, where rounding would choose its slope


class Warp(NamedTuple):
    """Knots run from 0 to 1. Any after that lie beyond 1 and repeat the last height."""

    knots: Float[Numbers, "*members knots"]
    heights: Float[Numbers, "*members knots"]

    def at(self, v: PerRow) -> tuple[PerRow, PerRow]:
        """The height at `v`, which is under one, and the slope there."""
        xp, stride = library(v), KNOTS // _POSTS  # comparing with all posts costs less than one gather
        low = stride * sum((post <= v for post in self.knots[stride::stride]), np.int32(0))
        low = last_passed(lambda knot: take(self.knots, knot) <= v, low, KNOTS - 1, stride.bit_length() - 1)
        rise, run = (xp.diff(array, append=array[-1:]) for array in (self.heights, self.knots))
        slope = take(rise / xp.where(run > 0, run, 1), low)
        return take(self.heights, low) + (v - take(self.knots, low)) * slope, slope


def pad(knots: Float[np.ndarray, " knots"], heights: Float[np.ndarray, " knots"]) -> Warp:
    """A warp of these knots, padded to `KNOTS`."""
    spare = KNOTS - len(knots)
    arrays = np.append(knots, max(knots[-1], 1) + 1 + np.arange(spare)), np.pad(heights, (0, spare), "edge")
    return Warp._make(array.astype(np.float32) for array in arrays)


def _finish(
    knots: Float[np.ndarray, " knots"],
    heights: Float[np.ndarray, " knots"],
    y: Float[np.ndarray, " rows"],
    column: Continuous,
) -> Warp:
    """Adds knots in the tails of a linear box, and standardises the heights of `y`."""
    unit, v = column.unit, column.to_axis(y)
    tails = [] if column.scale else [unit.below * _TAIL_KNOTS, 1 - unit.above * _TAIL_KNOTS]
    places = np.unique(np.concatenate([knots, *tails, [0, 1]]).clip(0, 1).astype(np.float32))
    z = np.interp(v, knots, heights)
    deviation = max(z.std(), max(1e-4, len(v) ** -2.0) * np.ptp(heights))
    return pad(places, (np.interp(places, knots, heights) - z.mean()) / deviation)


def _outline(column: Continuous, scale: Scale, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Places and values that follow a scale where it is smooth, and pass through its spikes and gaps.

    An expert is then smooth in the column's units, and the scale shares its mass out locally.
    """
    knots, heights, masses = scale.knots.astype(np.float64), scale.heights, scale.masses[1:-1] * rows
    wide = np.pad(~column.narrow & (masses > 0.05), 1, constant_values=True)
    edge = wide[:-1] & wide[1:]
    middle = ~edge[:-1] & ~edge[1:] & (masses > 0.5)
    # A tail is only as long as it is likely, or an expert's overshoot would fill it.
    ends = knots[[0, -1]] + np.array([-1, 1]) * scale.reach * np.minimum(2 * rows * scale.masses[[0, -1]], 1)
    u = np.concatenate([heights[edge], (heights[:-1] + _MIDDLE * np.diff(heights))[middle]])
    x = np.concatenate([knots[edge], (knots[:-1] + _MIDDLE * np.diff(knots))[middle]])
    u, x = np.sort(u), np.sort(x)
    kept = np.flatnonzero((u > 0.2 / rows) & (u < 1 - 0.2 / rows))
    kept = kept[np.unique(np.linspace(0, len(kept) - 1, KNOTS // 2).astype(int))] if len(kept) else kept
    return np.concatenate([[0], u[kept], [1]]), np.concatenate([ends[:1], x[kept], ends[1:]])


def likeliest_asinh(
    v: Float[np.ndarray, " rows"], predictors: Float[np.ndarray, "sample chosen"]
) -> tuple[float, float]:
    """The centre and scale under which a regression on the predictors is likeliest, as in a Box-Cox fit."""
    centre, scale, warped, log_slope = asinh_candidates(v[:SAMPLE_ROWS])
    basis = np.linalg.qr(np.column_stack([np.ones(warped.shape[1]), predictors[:SAMPLE_ROWS]]))[0]
    residuals = warped - (warped @ basis) @ basis.T
    best = np.argmax(likelihoods(residuals, log_slope))
    return centre[best], scale[best]


def smooth_warp(
    y: Float[np.ndarray, " rows"], predictors: Float[np.ndarray, "sample chosen"], column: Continuous
) -> Warp:
    """The asinh of the column's values that suits a regression on the predictors."""
    centre, scale = likeliest_asinh(column.unit.forward(y[:SAMPLE_ROWS])[0], predictors)
    u = v = np.array([0.0, 1.0])
    if column.scale:
        u, x = _outline(column, column.scale, len(y))
        v = column.unit.forward(x)[0]
    bent = np.arcsinh((v - centre) / scale)
    even = np.interp(centre + scale * np.sinh(np.linspace(bent[0], bent[-1], _FREE_KNOTS)), v, u)
    knots = np.union1d(u, even)
    return _finish(knots, np.arcsinh((np.interp(knots, u, v) - centre) / scale), y, column)


def _change_points(v: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " knots"]:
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


def rank_warp(y: Float[np.ndarray, " rows"], column: Continuous) -> Warp:
    """Makes the column as a whole Gaussian, so that an expert need not learn its spikes and edges."""
    if column.scale:  # which has made it uniform
        heights = np.linspace(-1, 1, KNOTS // 2) * ndtri(1 - 0.3 / (len(y) + 1))
        knots = np.concatenate([[0], ndtr(heights), [1]])
        return _finish(knots, np.concatenate([heights[:1] - 0.5, heights, heights[-1:] + 0.5]), y, column)
    v, unit = np.sort(column.to_axis(y)), column.unit
    knots = np.union1d(_change_points(v), v[[0, -1]])
    heights = ndtri((np.searchsorted(v, knots) + 0.5 + knots) / (len(v) + 2))
    heights[[0, -1]] += np.array([-2 * (unit.below > 0), 2 * (unit.above > 0)])
    return _finish(knots, heights, y, column)
