"""Two smooth, rising maps of a target, on each of which some of its Gaussians lie.

The plain one is a straight line or a soft logarithm, so that simple relations stay simple. The ranked one
makes the column as a whole Gaussian, so that its modes and edges need not be learned again for every row.
Beyond the training values both become straight lines.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jdentree.factors.ensemble.warp import likeliest_asinh
from jdentree.maps.views import asinh, normal_pdf, probit
from jdentree.runtime.arrays import FARTHEST, Numbers, clip, library, padded
from jdentree.runtime.loops import total
from jdentree.runtime.shapes import PerColumn, PerRow
from jdentree.tables.column import Continuous

BUMPS = 12
FIELDS = 8
RANGES = 100.0  # the plain warp bends within so many units of the centre

_TAIL_POWER = 5
_FAR = 1e9  # units; the density falls by that power from here on
_UNITS = 4  # in the range of the column's bulk
_MARGIN = 2e-4  # the share of the normal distribution that the ranks leave off each end
_PLAIN_SHARE = 0.2  # of the plain warp in the ranked one, which would otherwise be flat in a gap
_NARROWEST = 0.03  # bump, in standard deviations; a sampler's steps must be about as short
_LOGISTIC = np.pi / np.sqrt(3)  # its deviation
_STEEPEST = 30.0  # log odds
_BUMP_ROWS = 20_000
_EM_STEPS = 60


def saturated(x: PerRow, low: PerColumn, high: PerColumn) -> tuple[PerRow, PerRow]:
    """`x` between the ends, and less than one beyond them; and its slope, which has no kink."""
    inside = clip(x, low, high)
    root = 1 / library(inside).sqrt(1 + (x - inside) ** 2)
    return inside + (x - inside) * root, root * root * root


def _fine_asinh(t: PerRow) -> PerRow:
    """By its series near zero, where a logarithm keeps few digits."""
    near = clip(t, -0.1, 0.1)
    return library(t).where(t == near, near * (1 - near**2 * (1 / 6 - 3 / 40 * near**2)), asinh(t))


class Cells(NamedTuple):
    """All that a distribution needs to know of some values."""

    plain: PerRow  # their heights
    ranked: PerRow
    plain_slope: PerRow  # logarithms, in the column's units
    ranked_slope: PerRow
    tail: PerRow  # the log-density of Student's t with four degrees of freedom
    sine: PerRow  # its cdf and its moments are polynomials in this

    @property
    def heights(self) -> tuple[PerRow, PerRow]:
        return self.plain, self.ranked

    @property
    def log_slopes(self) -> tuple[PerRow, PerRow]:
        return self.plain_slope, self.ranked_slope


class Warps(NamedTuple):
    numbers: Float[Numbers, "*members fields"]  # as `_plain` names them
    bumps: Float[Numbers, "*members 3 bumps"]  # a mixture of logistics, which the plain heights follow

    def _plain(self, x: PerRow) -> tuple[PerRow, PerRow, PerRow]:
        """The value in units, its height, and the slope between those two."""
        xp = library(x, self.numbers)
        centre, unit, low, high, middle, width, shift, gain = self.numbers
        v = clip((x - centre) / unit, -_FAR, _FAR)
        near, share = saturated(v, low, high)
        t = (near - middle) / width
        outer = 1 / xp.hypot(width, xp.maximum(high - middle, middle - low))  # the slope far beyond both ends
        slope = share / (width * xp.sqrt(1 + t * t)) + outer * (1 - share)
        return v, gain * (_fine_asinh(t) + outer * (v - near) - shift), gain * slope

    def _normal_score(self, z: PerRow) -> tuple[PerRow, PerRow]:
        """That of a plain height, and its slope. It counts from the nearer end, where float32 is fine."""
        xp, (weight, mean, sharpness) = library(z), self.bumps[..., None]
        odds = xp.exp(clip((z - mean) * sharpness, -_STEEPEST, _STEEPEST))
        rest = 1 / (1 + odds)
        below, above = total(weight * odds * rest), total(weight * rest)
        share, upper = (1 - 2 * _MARGIN) / (below + above), below > above
        score = probit(_MARGIN + share * xp.where(upper, above, below))
        density = share * total(weight * sharpness * odds * rest * rest)
        return xp.where(upper, -score, score), density / normal_pdf(score)

    def at(self, x: PerRow) -> Cells:
        """Both warps, and the tail, at finite values."""
        xp, (centre, unit) = library(x, self.numbers), self.numbers[:2]
        v, plain, slope = self._plain(x)
        score, stretch = self._normal_score(plain)
        log_unit, distance = xp.log(unit), xp.abs(x - centre)
        log_units = xp.log(xp.maximum(distance, unit)) - log_unit
        beyond = xp.where(xp.abs(v) < _FAR, 0, log_units - np.float32(np.log(_FAR)))
        tail = np.float32(np.log(0.75)) - _TAIL_POWER * (xp.log(1 + v * v) / 2 + beyond) - log_unit
        slopes = xp.log(slope) - log_unit, xp.log(slope * (stretch + _PLAIN_SHARE)) - log_unit
        return Cells(plain, score + _PLAIN_SHARE * plain, *slopes, tail, v / xp.sqrt(1 + v * v))

    def knots(self, support: Float[np.ndarray, " 2"], count: int) -> Float[np.ndarray, " knots"]:
        """Values from one bound to the other, between which both warps are nearly straight."""
        centre, unit, first, last, middle, width = self.numbers[:6].astype(np.float64)
        ends = np.arcsinh((np.array([first - 3, last + 3]) - middle) / width)
        fine = centre + unit * (middle + width * np.sinh(np.linspace(ends[0], ends[1], 16 * count)))
        cells, far = self.at(fine), unit * 4.0 ** np.arange(1, 11)
        length = cells.plain + cells.ranked
        inner = np.interp(np.linspace(length[0], length[-1], count - 2 * len(far)), length, fine)
        knots = np.concatenate([fine[0] - far[::-1], inner, fine[-1] + far])
        return knots.clip(*support.clip(-FARTHEST, FARTHEST))


def _bumps(z: Float[np.ndarray, " rows"]) -> Float[np.ndarray, "3 bumps"]:
    """By EM on binned values, with as many as the Bayesian criterion pays for. Widths match deviations."""
    _, where, counts = np.unique(np.rint(z / _NARROWEST * 3), return_inverse=True, return_counts=True)
    points, best, top = np.bincount(where, z) / counts, np.zeros((3, 0)), -np.inf
    for count in (1, 2, 3, 5, 8, BUMPS):
        edges = np.quantile(z, np.linspace(0, 1, 2 * count + 1))[:, None]
        weight, mean, width = 1 / count, edges[1::2], np.diff(edges[::2], axis=0) / 2 + _NARROWEST
        for _ in range(_EM_STEPS):
            parts = weight / width / np.cosh((_LOGISTIC / 2 * (points - mean) / width).clip(-99, 99)) ** 2
            shares = counts * parts / parts.sum(axis=0)
            rows = shares.sum(axis=1, keepdims=True)
            weight, mean = rows / len(z), shares @ points[:, None] / rows
            spread = (shares * (points - mean) ** 2).sum(axis=1, keepdims=True)
            width = np.maximum(np.sqrt(spread / rows), _NARROWEST)
        if (merit := counts @ np.log(parts.sum(axis=0)) - 1.5 * count * np.log(len(z))) > top:
            best, top = np.hstack([weight, mean, _LOGISTIC / width]).T, merit
    return padded(best, 3, BUMPS)


def fit_warps(
    y: Float[np.ndarray, " rows"], predictors: Float[np.ndarray, "sample chosen"], column: Continuous
) -> Warps:
    """`y` is a sample of the column's dequantised values, whose first rows have `predictors`."""
    bulk = y[:_BUMP_ROWS].clip(column.unit.low, column.unit.high)
    centre, unit = np.float32(np.median(bulk)), max(np.ptp(bulk), column.noise) / _UNITS
    v = (bulk - centre) / unit
    middle, width = (_UNITS * number for number in likeliest_asinh(v / _UNITS, predictors))
    low, high = ((np.array([y.min(), y.max()]) - centre) / unit).clip(-RANGES, RANGES)
    bent = np.arcsinh((v - middle) / width)
    gain = 1 / max(bent.std(), np.arcsinh(0.01 / width))
    numbers = [centre, unit, low, high, middle, width, bent.mean(), gain]
    return Warps(np.array(numbers, np.float32), _bumps(gain * (bent - bent.mean())).astype(np.float32))
