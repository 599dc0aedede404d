"""What completions are drawn from: for each group, a mixture of Gaussians over its cells' normal scores.

Matrices are block diagonal, with a block for each group, so that all groups of all rows are one batch.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jdentree.inference.groups import Groups
from jdentree.inference.numerics import NEVER, cholesky, effective_draws, log_sum, normalised, picks
from jdentree.inference.shapes import Points
from jdentree.maps.views import probit
from jdentree.runtime.arrays import Numbers, clip, library

Vector = Float[Numbers, "rows slots 1"]
Matrix = Float[Numbers, "rows slots slots"]
ByComponent = Float[Numbers, "rows slots components"]

_KERNELS = 11  # components on good completions; the others are defensive
_WIDE, _START = (1.3, 2.5), (1.0, 1.0, 2.2)  # the widths of those around all kernels, and at the first guess
_MOVED = _KERNELS + len(_WIDE)
COMPONENTS = _MOVED + len(_START)

_FARTHEST, _FARTHEST_FITTED = 1e9, 1e3  # whitened scores, so that their squares stay finite and resolved
_MOMENTUM = 0.1  # of a move's own square, which widens a proposal along its way
_LEAST_VARIANCE = 0.003  # as a share of the last round's
_PRIOR_DRAWS = 0.7  # for each cell of a group: what a round covariance is worth


class Gaussian(NamedTuple):
    """A multivariate normal distribution over the slots of each row."""

    mean: Vector
    root: Matrix  # of the covariance
    inverse: Matrix  # of the root
    logs: Vector  # which sum over a group to the log of its root's determinant

    @staticmethod
    def of(mean: Vector, root: Matrix, inverse: Matrix) -> "Gaussian":
        """`root` must be triangular."""
        xp = library(root)
        return Gaussian(mean, root, inverse, xp.log(xp.diagonal(root, axis1=1, axis2=2))[..., None])

    @staticmethod
    def standard(groups: Groups) -> "Gaussian":
        unit = groups.same * np.eye(groups.same.shape[1], dtype=np.float32)[None]
        zero = 0 * unit[..., :1]
        return Gaussian(zero, unit, unit, zero)

    def then(self, inner: "Gaussian") -> "Gaussian":
        """A Gaussian that is given in this one's whitened units."""
        mean = self.coloured(inner.mean)
        return Gaussian(mean, self.root @ inner.root, inner.inverse @ self.inverse, self.logs + inner.logs)

    def whitened(self, z: Points) -> Points:
        return self.inverse @ (z - self.mean)

    def coloured(self, white: Points) -> Points:
        """The inverse of `whitened`."""
        return self.mean + self.root @ white


class Proposal(NamedTuple):
    """Kernels on good completions, and wider components that bound the weights where those miss."""

    start: Gaussian  # the first guess
    whole: Gaussian  # fitted to all good completions
    centres: Float[Numbers, "rows slots kernels"]  # whitened by `whole`
    width: Vector  # of a kernel, in the same units

    @staticmethod
    def at(start: Gaussian) -> "Proposal":
        """With every component on the first guess."""
        zero = 0 * start.mean
        return Proposal(start, start, zero.repeat(_KERNELS, axis=2), zero + 1)

    def _components(self) -> tuple[ByComponent, ByComponent]:
        """The centres and widths, each in the units of its Gaussian."""
        xp = library(self.width)
        defensive = 0 * self.width + np.array(_WIDE + _START, np.float32)
        widths = xp.concatenate([self.width.repeat(_KERNELS, axis=2), defensive], axis=2)
        return xp.concatenate([self.centres, 0 * defensive], axis=2), widths

    def draw(self, groups: Groups, u: Points) -> tuple[Points, Points]:
        """Normal scores, and the log of their standard normal density over the proposal's, for each group.

        Each component takes an equal run of the uniforms, which is as even as they are.
        """
        xp, each = library(u), u.shape[2] // COMPONENTS
        centres, widths = self._components()
        white = centres.repeat(each, axis=2) + widths.repeat(each, axis=2) * probit(u)
        moved, unmoved = xp.split(white, [_MOVED * each], axis=2)
        z = xp.concatenate([self.whole.coloured(moved), self.start.coloured(unmoved)], axis=2)
        return z, self._log_ratio(groups, z)

    def _log_ratio(self, groups: Groups, z: Points) -> Points:
        """A component's log is linear in whitened scores and their squares, so a product gives them all."""
        xp = library(z)
        centres, widths = self._components()
        moved, precision = np.arange(COMPONENTS) < _MOVED, 1 / (widths * widths)
        white, at_start = (clip(own.whitened(z), -_FARTHEST, _FARTHEST) for own in (self.whole, self.start))
        features = white, white * white, at_start * at_start, z * z
        slopes = centres * precision, -0.5 * precision * moved, -0.5 * precision * ~moved, 0 * precision + 0.5
        log_volume = xp.where(moved, self.whole.logs, self.start.logs) + xp.log(widths)
        constant = log_volume + 0.5 * centres * centres * precision

        row, slot, number = groups.distinct
        in_group = groups.same[row, slot, None]
        slopes = xp.concatenate([part.swapaxes(1, 2)[row] * in_group for part in slopes], axis=2)
        logs = slopes @ xp.concatenate(features, axis=1)[row] - (in_group @ constant[row]).swapaxes(1, 2)
        return (float(np.log(COMPONENTS)) - log_sum(logs, axis=1))[number]

    def adapted(self, groups: Groups, z: Points, log_weight: Points) -> "Proposal":
        """Moved to the weighted draws, by matching their moments and resampling the kernels."""
        xp, size = library(z), groups.same.sum(axis=2, keepdims=True)
        weight = _truncated(log_weight)
        white = xp.clip(self.whole.whitened(z), -_FARTHEST_FITTED, _FARTHEST_FITTED)
        move = (weight * white).sum(axis=2, keepdims=True)
        white = white - move
        moments = (weight * white) @ white.swapaxes(1, 2) + _MOMENTUM * move * move.swapaxes(1, 2)

        # Few draws cannot show a shape, so it is shrunk towards the last one, which is round in these units.
        unit, seen = np.eye(z.shape[1], dtype=np.float32)[None], effective_draws(weight)[..., None]
        variance = groups.same @ (moments * unit).sum(axis=2, keepdims=True) / size + _LEAST_VARIANCE
        trust = seen / (seen + _PRIOR_DRAWS * size)
        root, inverse = cholesky(groups.same * trust * moments + (1.001 - trust) * variance * unit)
        whole = self.whole.then(Gaussian.of(move, root, inverse))

        # As in Liu and West's filter, kernels are pulled towards the mean so that the variance is kept.
        chosen = picks(weight, 0 * move + (np.arange(_KERNELS, dtype=np.float32) + 0.5) / _KERNELS)
        pull = xp.where(size == 1, 0.99, 0.9 * size**-0.35)  # in more dimensions, kernels must overlap more
        centres = pull * (inverse @ xp.take_along_axis(white, chosen, axis=2))
        return Proposal(self.start, whole, centres, xp.sqrt(1 - pull**2 + 0.1 * xp.minimum(size - 1, 1)))


def _truncated(log_weight: Points) -> Points:
    """Normalised weights, of which the largest are levelled so that a few draws cannot rule."""
    xp, count = library(log_weight), log_weight.shape[2]
    levelled = max(min(count // 6, int(4 * count**0.5)), 1)
    level = xp.sort(log_weight, axis=2)[..., -levelled, None]
    return normalised(xp.minimum(log_weight, xp.maximum(level, NEVER / 2)))
