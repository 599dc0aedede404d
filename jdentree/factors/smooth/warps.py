"""Two smooth, rising maps of a target, on each of which some of its Gaussians lie.

The plain one is a straight line or a soft logarithm, so that simple relations stay simple. The ranked one
makes the column as a whole Gaussian, so that its modes and edges need not be learned again for every row.
Beyond the training values both become straight lines.
"""

from typing import Annotated, NamedTuple

import numpy as np

from jdentree.factors.ensemble.gaussians import normal_pdf
from jdentree.factors.ensemble.warp import likeliest_asinh
from jdentree.maps.views import asinh, probit
from jdentree.runtime.arrays import FARTHEST, Numbers, clip, library, padded
from jdentree.runtime.loops import total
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


def saturated(x: Numbers, low: Numbers, high: Numbers) -> tuple[Numbers, Numbers]:
    """`x` between the ends, and less than one beyond them; and its slope, which has no kink."""
    inside = clip(x, low, high)
    root = 1 / library(inside).sqrt(1 + (x - inside) ** 2)
    return inside + (x - inside) * root, root * root * root


def _fine_asinh(t: Numbers) -> Numbers:
    """By its series near zero, where a logarithm keeps few digits."""
    near = clip(t, -0.1, 0.1)
    return library(t).where(t == near, near * (1 - near**2 * (1 / 6 - 3 / 40 * near**2)), asinh(t))


class Cells(NamedTuple):
    """All that a distribution needs to know of some values."""

    plain: Numbers  # their heights
    ranked: Numbers
    plain_slope: Numbers  # logarithms, in the column's own units
    ranked_slope: Numbers
    tail: Numbers  # the log-density of Student's t with four degrees of freedom
    sine: Numbers  # its cdf and its moments are polynomials in this


class Warps(NamedTuple):
    numbers: Annotated[Numbers, "FIELDS"]  # as `_plain` names them
    bumps: Annotated[Numbers, "3 BUMPS"]  # a mixture of logistics, which the plain heights follow

    def _plain(self, x: Numbers) -> tuple[Numbers, Numbers, Numbers]:
        """The value in units, its height, and the slope between those two."""
        xp, (centre, unit, low, high, middle, width, shift, gain) = library(x, self.numbers), self.numbers
        v = clip((x - centre) / unit, -_FAR, _FAR)
        near, share = saturated(v, low, high)
        t, outer = (near - middle) / width, 1 / xp.hypot(width, xp.maximum(high - middle, middle - low))
        slope = share / (width * xp.sqrt(1 + t * t)) + outer * (1 - share)
        return v, gain * (_fine_asinh(t) + outer * (v - near) - shift), gain * slope

    def _normal_score(self, z: Numbers) -> tuple[Numbers, Numbers]:
        """That of a plain height, and its slope. It counts from the nearer end, where float32 is fine."""
        xp, (weight, mean, sharpness) = library(z), self.bumps[..., None]
        odds = xp.exp(clip((z - mean) * sharpness, -_STEEPEST, _STEEPEST))
        rest = 1 / (1 + odds)
        below, above = total(weight * odds * rest), total(weight * rest)
        share, upper = (1 - 2 * _MARGIN) / (below + above), below > above
        score = probit(_MARGIN + share * xp.where(upper, above, below))
        density = share * total(weight * sharpness * odds * rest * rest)
        return xp.where(upper, -score, score), density / normal_pdf(score)

    def at(self, x: Numbers) -> Cells:
        """Of finite values [rows]."""
        xp, (centre, unit), (v, plain, slope) = library(x, self.numbers), self.numbers[:2], self._plain(x)
        score, stretch = self._normal_score(plain)
        log_unit, distance = xp.log(unit), xp.abs(x - centre)
        beyond = xp.where(
            xp.abs(v) < _FAR, 0, xp.log(xp.maximum(distance, unit)) - log_unit - np.float32(np.log(_FAR))
        )
        tail = np.float32(np.log(0.75)) - _TAIL_POWER * (xp.log(1 + v * v) / 2 + beyond) - log_unit
        slopes = xp.log(slope) - log_unit, xp.log(slope * (stretch + _PLAIN_SHARE)) - log_unit
        return Cells(plain, score + _PLAIN_SHARE * plain, *slopes, tail, v / xp.sqrt(1 + v * v))

    def knots(self, support: np.ndarray, count: int) -> np.ndarray:
        """Values from one bound to the other, between which both warps are nearly straight."""
        centre, unit, first, last, middle, width = self.numbers[:6].astype(np.float64)
        ends = np.arcsinh((np.array([first - 3, last + 3]) - middle) / width)
        fine = centre + unit * (middle + width * np.sinh(np.linspace(ends[0], ends[1], 16 * count)))
        cells, far = self.at(fine), unit * 4.0 ** np.arange(1, 11)
        length = cells.plain + cells.ranked
        inner = np.interp(np.linspace(length[0], length[-1], count - 2 * len(far)), length, fine)
        knots = np.concatenate([fine[0] - far[::-1], inner, fine[-1] + far])
        return knots.clip(*support.clip(-FARTHEST, FARTHEST))


def _bumps(z: np.ndarray) -> np.ndarray:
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


def fit_warps(y: np.ndarray, predictors: Annotated[np.ndarray, "rows count"], column: Continuous) -> Warps:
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
