"""Three views of a continuous column, in each of which a relation may be a straight line."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from jdentree.runtime.arrays import clip, library, polynomial, series_for, special
from jdentree.runtime.forms import stored
from jdentree.runtime.logarithm import log_of_positive
from jdentree.runtime.shapes import PerColumn, PerRow

VALUE, SOFT, NORMAL, PLACE = range(4)  # the fields of a `Cell` that a child may read

SAMPLE_ROWS = 4000  # enough to choose an asinh

_WIDEST = 1e15  # of a soft logarithm's widths, so that its square stays finite


class Cell(NamedTuple):
    """A value in each view, its place, and the log of the scale's slope there."""

    value: PerRow  # centred
    soft: PerRow
    normal: PerRow
    place: PerRow  # in [0, 1]
    log_slope: PerRow

    @staticmethod
    def plain(x: PerRow) -> "Cell":
        """A cell whose every view is the value, for a conditional that reads nothing else."""
        return Cell(x, x, x, x, library(x).zeros_like(x))


def asinh(t: PerRow) -> PerRow:
    """As `jnp.arcsinh`, which is several times slower."""
    xp = library(t)
    sign = xp.where(t < 0, np.float32(-1), np.float32(1))
    return sign * log_of_positive(sign * t + xp.sqrt(1 + t * t))


def _probit_series() -> list[float]:
    """`probit(p) / (2p - 1)` as a polynomial in a root of `log(4p(1 - p))`, good to 1e-6 down to p = 1e-7."""

    def ratio(root: np.ndarray) -> np.ndarray:
        product = np.exp(4 - (root + 3.2) ** 2)
        centred = np.sqrt(1 - product)
        return -ndtri(product / (2 + 2 * centred)) / centred

    return series_for(ratio, 12, -1.2, 1.2)


_SERIES = _probit_series()


def probit(p: PerRow) -> PerRow:
    """The standard normal quantile, as `jax.scipy.special.ndtri`, which is three times slower."""
    if (xp := library(p)) is np and np.result_type(p) == np.float64:
        return ndtri(p)
    root = xp.sqrt(stored(4 - log_of_positive(4 * p * (1 - p)))) - 3.2
    return (2 * p - 1) * polynomial(_SERIES, root)


def normal_pdf(score: PerRow) -> PerRow:
    return library(score).exp(-0.5 * score * score) / math.sqrt(2 * math.pi)


def normal_cdf(score: PerRow) -> PerRow:
    return 0.5 + 0.5 * special(score).erf(score * math.sqrt(0.5))


class SoftLog(NamedTuple):
    """An asinh: a straight line within `width` of the centre, and a logarithm far from it."""

    centre: PerColumn
    width: PerColumn
    log_width: PerColumn

    def forward(self, x: PerRow) -> tuple[PerRow, PerRow]:
        t = clip(x - self.centre, -_WIDEST * self.width, _WIDEST * self.width) / self.width
        return asinh(t), -log_of_positive(1 + t * t) / 2 - self.log_width

    def inverse(self, y: PerRow) -> PerRow:
        return self.centre + self.width * library(y).sinh(clip(y, -40.0, 40.0))


class NormalScore(NamedTuple):
    """From a place to the quantile of a normal distribution that has `margin` left off each end."""

    margin: PerColumn
    least_log_slope: PerColumn  # at the middle

    def forward(self, place: PerRow) -> tuple[PerRow, PerRow]:
        score = probit(self.margin + (1 - 2 * self.margin) * place)
        return score, self.log_slope_at(score)

    def log_slope_at(self, score: PerRow) -> PerRow:
        return score * score / 2 + self.least_log_slope

    def inverse(self, score: PerRow) -> PerRow:
        return clip((normal_cdf(score) - self.margin) / (1 - 2 * self.margin), 0.0, 1.0)


class Views(NamedTuple):
    """The numbers of a column's `SoftLog` and its `NormalScore`, as they are chosen and saved."""

    centre: PerColumn
    width: PerColumn
    margin: PerColumn

    @staticmethod
    def of(x: Float[np.ndarray, " rows"]) -> "Views":
        """With the asinh that makes the values most Gaussian, or a logarithm if that will do."""
        sample = x[:: -(-len(x) // SAMPLE_ROWS)]
        spread = max(np.ptp(np.quantile(sample, [0.05, 0.95])), np.ptp(sample) * 1e-6, 1e-25)
        centre, width, warped, log_slope = asinh_candidates((sample - np.median(sample)) / spread)
        merit = likelihoods(warped, log_slope)
        best = np.argmax(merit)
        margin = max(0.25 / (len(x) + 1), 1e-5)
        if sample.min() > 1e-25 and sample.max() > 1.5 * sample.min():
            logs = np.log(sample / spread)
            if -logs.mean() - np.log(logs.std()) > merit[best] - 0.05:
                return Views(0.0, sample.min() / 30, margin)
        return Views(np.median(sample) + centre[best] * spread, width[best] * spread, margin)

    @property
    def soft(self) -> SoftLog:
        return SoftLog(self.centre, self.width, np.log(self.width))

    @property
    def normal(self) -> NormalScore:
        return NormalScore(self.margin, np.log(math.sqrt(2 * math.pi) * (1 - 2 * self.margin)))


def asinh_candidates(
    v: Float[np.ndarray, " rows"],
) -> tuple[
    Float[np.ndarray, " maps"],
    Float[np.ndarray, " maps"],
    Float[np.ndarray, "maps rows"],
    Float[np.ndarray, " maps"],
]:
    """Maps asinh((v - centre) / scale), from logarithms to a straight line.

    Returns their centres and scales, `v` under each, and the mean log of each one's slope.
    """
    centres = np.quantile(v, [0, 0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98, 1])
    scales = max(v.std(), 1e-4) * 3.0 ** np.arange(-4, 2)
    centre = np.append(0.5, np.repeat(centres, len(scales)))  # the first map is all but straight
    scale = np.append(20, np.tile(scales, len(centres)))
    t = ((v - centre[:, None]) / scale[:, None]).astype(np.float32)
    run = np.sqrt(1 + t * t)
    warped = np.sign(t) * np.log(np.abs(t) + run)
    return centre, scale, warped, -np.log(run).mean(axis=1) - np.log(scale)


def likelihoods(
    warped: Float[np.ndarray, "maps rows"], log_slope: Float[np.ndarray, " maps"]
) -> Float[np.ndarray, " maps"]:
    """For each map, the mean log-likelihood of the values if their images are Gaussian, less a constant."""
    return log_slope - np.log(warped.std(axis=1) + 1e-9)
