"""What completions are drawn from: for each group, a mixture of Gaussians over its cells' normal scores.

Matrices are block diagonal, with a block for each group, so that all groups of all rows are one batch.
"""

from typing import Annotated, NamedTuple

import numpy as np

from jdentree.inference.groups import Groups
from jdentree.inference.numerics import NEVER, effective_draws, log_sum, normalised, picks
from jdentree.maps.views import probit
from jdentree.runtime.arrays import Numbers, clip, library

Points = Annotated[Numbers, "rows slots draws"]
_KERNELS = 11  # components on good completions; the others are wider, or stay where the search began
_WIDE, _START = (1.3, 2.5), (1.0, 1.0, 2.2)  # their widths
_MOVED = _KERNELS + len(_WIDE)
COMPONENTS = _MOVED + len(_START)


class Gaussian(NamedTuple):
    mean: Annotated[Numbers, "rows slots 1"]
    root: Annotated[Numbers, "rows slots slots"]  # of the covariance
    inverse: Annotated[Numbers, "rows slots slots"]
    logs: Annotated[Numbers, "rows slots 1"]  # which sum over a group to the log of its root's determinant

    @staticmethod
    def of(mean: Numbers, root: Numbers, inverse: Numbers) -> "Gaussian":
        """`root` must be triangular."""
        xp = library(root)
        return Gaussian(mean, root, inverse, xp.log(xp.diagonal(root, axis1=1, axis2=2))[..., None])

    def then(self, inner: "Gaussian") -> "Gaussian":
        """A Gaussian that is given in this one's whitened units."""
        mean, inverse = self.mean + self.root @ inner.mean, inner.inverse @ self.inverse
        return Gaussian(mean, self.root @ inner.root, inverse, self.logs + inner.logs)

    @staticmethod
    def standard(groups: Groups) -> "Gaussian":
        unit = groups.same * np.eye(groups.same.shape[1], dtype=np.float32)[None]
        return Gaussian.of(0 * unit[..., :1], unit, unit)

    def whitened(self, z: Points) -> Points:
        return self.inverse @ (z - self.mean)


class Proposal(NamedTuple):
    start: Gaussian
    whole: Gaussian
    centres: Annotated[Numbers, "rows slots kernels"]  # whitened by `whole`
    width: Annotated[Numbers, "rows slots 1"]

    @staticmethod
    def at(start: Gaussian) -> "Proposal":
        return Proposal(
            start, start, library(start.mean).repeat(0 * start.mean, _KERNELS, axis=2), 0 * start.mean + 1
        )

    def _components(self) -> tuple[Numbers, Numbers]:
        """The centres and widths [rows, slots, components], each in the units of its Gaussian."""
        xp, others = library(self.width), 0 * self.width + np.array(_WIDE + _START, np.float32)
        widths = xp.concatenate([xp.repeat(self.width, _KERNELS, axis=2), others], axis=2)
        return xp.concatenate([self.centres, 0 * others], axis=2), widths

    def draw(self, groups: Groups, u: Points) -> tuple[Points, Points]:
        """Normal scores, and the log of their standard normal density over the proposal's, for each group.

        Each component takes a run of the uniforms, which is as even as they are.
        """
        xp, (centres, widths), each = library(u), self._components(), u.shape[2] // COMPONENTS
        noise = xp.repeat(centres, each, axis=2) + xp.repeat(widths, each, axis=2) * probit(u)
        parts = zip((self.whole, self.start), xp.split(noise, [_MOVED * each], axis=2), strict=True)
        z = xp.concatenate([gaussian.mean + gaussian.root @ part for gaussian, part in parts], axis=2)
        return z, self._log_ratio(groups, z)

    def _log_ratio(self, groups: Groups, z: Points) -> Points:
        """A component's log is linear in whitened scores and their squares, so a product gives them all."""
        xp, (centres, widths), (row, slot, number) = library(z), self._components(), groups.distinct
        moved, sharp = np.arange(COMPONENTS) < _MOVED, 1 / (widths * widths)
        volume = xp.where(moved, self.whole.logs, self.start.logs) + xp.log(widths)
        white, early = (clip(gaussian.whitened(z), -1e9, 1e9) for gaussian in (self.whole, self.start))
        same = groups.same[row, slot, None]
        slopes = (centres * sharp, -0.5 * sharp * moved, -0.5 * sharp * ~moved, 0 * sharp + 0.5)
        slopes = xp.concatenate([part.swapaxes(1, 2)[row] * same for part in slopes], axis=2)
        logs = slopes @ xp.concatenate([white, white * white, early * early, z * z], axis=1)[row]
        logs = logs - (same @ (volume + 0.5 * centres * centres * sharp)[row]).swapaxes(1, 2)
        return (float(np.log(COMPONENTS)) - log_sum(logs, axis=1))[number]

    def adapted(self, groups: Groups, z: Points, log_weight: Points) -> "Proposal":
        """Moved to the weighted draws. The largest weights are levelled, so that a few draws cannot rule."""
        xp, count = library(z), z.shape[2]
        best = max(min(count // 6, int(4 * count**0.5)), 1)
        level = xp.sort(log_weight, axis=2)[..., -best, None]
        weight = normalised(xp.minimum(log_weight, xp.maximum(level, NEVER / 2)))
        white, size = xp.clip(self.whole.whitened(z), -1e3, 1e3), groups.same.sum(axis=2, keepdims=True)
        move = (weight * white).sum(axis=2, keepdims=True)
        white = white - move
        moments = (weight * white) @ white.swapaxes(1, 2) + 0.1 * move * move.swapaxes(1, 2)

        # Few draws cannot show a shape, so it is shrunk towards the last one.
        unit, seen = np.eye(z.shape[1], dtype=np.float32)[None], effective_draws(weight)[..., None]
        usual = groups.same @ (moments * unit).sum(axis=2, keepdims=True) / size + 0.003
        trust = seen / (seen + 0.7 * size)
        root = xp.linalg.cholesky(groups.same * trust * moments + (1.001 - trust) * usual * unit)
        inverse = xp.linalg.inv(root)
        whole = self.whole.then(Gaussian.of(move, root, inverse))

        chosen = picks(weight, 0 * move + (np.arange(_KERNELS, dtype=np.float32) + 0.5) / _KERNELS)
        pull = xp.where(size == 1, 0.99, 0.9 * size**-0.35)  # in more dimensions, kernels must overlap more
        centres = pull * (inverse @ xp.take_along_axis(white, chosen, axis=2))
        return Proposal(self.start, whole, centres, xp.sqrt(1 - pull**2 + 0.1 * xp.minimum(size - 1, 1)))
