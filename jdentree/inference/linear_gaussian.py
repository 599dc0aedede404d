"""A linear Gaussian network on the normal scores of a network's columns: the first guess at missing cells."""

from types import ModuleType
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jdentree.inference.groups import Groups
from jdentree.inference.numerics import by_row, cholesky
from jdentree.inference.particles import Particles
from jdentree.inference.proposal import Gaussian
from jdentree.inference.shapes import Cells, Edges, SlotMask
from jdentree.inference.sweep import Sweep
from jdentree.maps.box import LAST
from jdentree.maps.views import PLACE, probit
from jdentree.runtime.arrays import Numbers, clip, library
from jdentree.runtime.loops import search

_ROWS = 2048  # that are drawn to fit it
_RIDGE = 1e-4
_JITTER = 1e-5  # of a precision's diagonal, so that float32 can factor it
_REACH = 1e-5  # places nearer to an end count as there
_EVEN_SHARE = 0.2  # of the unit interval, which all labels share alike so that a rare one is tried too
_PRIOR_PRECISION = np.float32(0.02)  # of a score that little else pins
_FARTHEST_MEAN = 4.0


def _edges(sweep: Sweep, rows: Cells) -> Edges:
    """Each label gets about its share of these rows."""
    xp, levels = library(rows), np.maximum(sweep.levels, 1)[:, None]
    codes = np.minimum(np.arange(levels.max() + 1), levels).astype(np.float32)
    below = search(xp.sort(rows.T, axis=1), codes) if sweep.levels.any() else codes
    return ((1 - _EVEN_SHARE) * below / len(rows) + _EVEN_SHARE * codes / levels).astype(np.float32)


def _normal_scores(particles: Particles, edges: Edges, within: Cells | float) -> Cells:
    """A label's place lies `within` its share of the unit interval. A missing cell's score is NaN."""
    xp, levels = particles.xp, particles.sweep.levels
    code = clip(xp.nan_to_num(particles.rows) * (levels > 0), 0, np.maximum(levels - 1, 0)).astype(np.int32)
    start, stop = (by_row(edges, code.T + end).T for end in (0, 1))
    place = xp.where(levels > 0, start + within * (stop - start), particles.known[PLACE])
    return xp.where(particles.missing, np.nan, probit(clip(place, _REACH, 1 - _REACH)))


def _standardised_errors(
    sweep: Sweep, covariance: Float[Numbers, "columns columns"]
) -> Float[Numbers, "columns columns"]:
    """Regresses each column on its parents. With it last in its family, that is whitening's last row."""
    size = 1 + max(map(len, sweep.parents))
    family = np.array([[*[-1] * size, *own, j][-size:] for j, own in enumerate(sweep.parents)])
    real = (family[:, :, None] >= 0) & (family[:, None] >= 0)
    blocks = covariance[family[:, :, None], family[:, None]]
    _, whitening = cholesky(library(blocks).where(real, blocks, np.eye(size, dtype=np.float32)[None]))
    to_columns = (family[..., None] == np.arange(len(family))).astype(np.float32)
    return (whitening[:, -1:] @ to_columns)[:, 0]


class LinearGaussian(NamedTuple):
    """Each column's normal score is linear in its parents', with Gaussian errors."""

    edges: Edges
    mean: Float[Numbers, " columns"]
    errors: Float[Numbers, "columns columns"]  # takes centred scores to each column's standardised error

    @staticmethod
    def of(sweep: Sweep, xp: ModuleType) -> "LinearGaussian":
        """Fitted to rows that the network draws, in the library `xp`."""
        sweep, width = sweep.rough, len(sweep.columns)
        u, within = xp.asarray(np.random.default_rng(0).random((2, _ROWS, width), np.float32).clip(1 - LAST))
        rows = xp.asarray(sweep.draw(u))
        edges = xp.asarray(_edges(sweep, rows))
        z = _normal_scores(Particles.of(sweep, rows), edges, within)
        mean = z.mean(axis=0)
        z = z - mean[None]
        covariance = z.T @ z / _ROWS + _RIDGE * np.eye(width, dtype=np.float32)
        return LinearGaussian(edges, mean, _standardised_errors(sweep, covariance))

    def posterior(self, particles: Particles, groups: Groups, placed: SlotMask) -> Gaussian:
        """The scores of the `placed` slots given the known cells, and standard ones for the others."""
        xp, unit = particles.xp, Gaussian.standard(groups).root
        known = xp.nan_to_num(_normal_scores(particles, self.edges, 0.5) - self.mean[None])
        errors = (known @ self.errors.T)[..., None]  # with the missing cells at their means
        slopes = self.errors.T[groups.column] * groups.member * placed[..., None]
        precision = slopes @ slopes.swapaxes(1, 2) + unit * xp.where(placed, _PRIOR_PRECISION, 1)[..., None]
        inverse, root = (own.swapaxes(1, 2) for own in cholesky(precision * (1 + _JITTER * unit)))
        mean = self.mean[groups.column][..., None] - root @ (root.swapaxes(1, 2) @ (slopes @ errors))
        return Gaussian.of(xp.clip(mean, -_FARTHEST_MEAN, _FARTHEST_MEAN) * placed[..., None], root, inverse)
