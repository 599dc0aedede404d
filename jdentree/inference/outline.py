"""A Gaussian outline of a network, on the normal scores of its columns: the first guess at missing cells."""

from collections.abc import Sequence
from types import ModuleType
from typing import Annotated, Any, NamedTuple

import numpy as np

from jdentree.inference.groups import Groups, Slots
from jdentree.inference.numerics import Matrix, library, special
from jdentree.inference.particles import Cells, Particles
from jdentree.inference.proposal import Gaussian
from jdentree.inference.sweep import Sweep
from jdentree.maps.box import LAST
from jdentree.scoring.protocol import Mapped
from jdentree.tables.column import Discrete

_ROWS = 2048
_RIDGE = 1e-4
_REACH = 1e-5  # places nearer to an end count as there


def _scores(particles: Particles, edges: Sequence[Any], within: Matrix) -> Cells:
    """A label's score lies `within` its share of the unit interval. A missing cell's is NaN."""
    xp, places = library(particles.rows), []
    for j, turn in enumerate(particles.sweep.turns):
        x, place = particles.rows[:, j], particles.known[j][Mapped._fields.index("place"), :, 0]
        if isinstance(turn.column, Discrete):
            code = xp.minimum(xp.nan_to_num(x), len(turn.column.levels) - 1).astype(np.int32)
            place = edges[j][code] + within[:, j] * xp.diff(edges[j])[code]
        elif turn.ruler is None:
            place = turn.column.unit.forward(xp.clip(xp.nan_to_num(x), -1e30, 1e30), xp)[0]
        places.append(place.astype(np.float32))
    u = xp.clip(xp.stack(places, axis=1), _REACH, 1 - _REACH)
    return xp.where(particles.missing, np.nan, special(u).ndtri(u))


class Outline(NamedTuple):
    """Each column's score is linear in its parents', as in rows that the network draws."""

    edges: list[Any]  # that cut the unit interval into each column's labels; None for numbers
    mean: Annotated[Matrix, "columns"]
    errors: Annotated[Matrix, "columns columns"]  # takes centred scores to each column's standardised error

    @staticmethod
    def of(sweep: Sweep, xp: ModuleType) -> "Outline":
        sweep, width, rng = sweep.rough, len(sweep.columns), np.random.default_rng(0)
        u, within = xp.asarray(rng.random((2, _ROWS, width), np.float32).clip(1 - LAST))
        rows, edges = sweep.draw(u), list[Any]()
        for j, column in enumerate(sweep.columns):
            edges.append(None)
            if isinstance(column, Discrete):
                levels = np.arange(len(column.levels) + 1, dtype=np.float32)
                below = xp.searchsorted(xp.sort(rows[:, j]), levels).astype(np.float32)
                edges[j] = 0.8 * below / _ROWS + 0.2 * levels / levels[-1]
        z = _scores(Particles(sweep, rows), edges, within)
        mean = z.mean(axis=0)
        z = z - mean[None]
        cov = z.T @ z / _ROWS + _RIDGE * np.eye(width, dtype=np.float32)

        most = max(map(len, sweep.parents))
        family = np.array([[j, *own, *[j] * (most - len(own))] for j, own in enumerate(sweep.parents)])
        real = np.arange(most + 1) <= np.array([len(own) for own in sweep.parents])[:, None]
        own = cov[family[:, :, None], family[:, None]]
        first = xp.linalg.inv(
            xp.where(real[:, :, None] & real[:, None], own, np.eye(most + 1, dtype=np.float32)[None])
        )[:, 0]
        spread = (family[..., None] == np.arange(width)).astype(np.float32)
        return Outline(edges, mean, ((first / xp.sqrt(first[:, :1]))[:, None] @ spread)[:, 0])

    def guess(self, particles: Particles, groups: Groups, placed: Slots) -> Gaussian:
        """The scores of the `placed` slots given the known cells, and standard ones for the others."""
        xp, unit = library(particles.rows), Gaussian.standard(groups)
        z = _scores(particles, self.edges, xp.full(particles.rows.shape, 0.5, np.float32))
        left = xp.nan_to_num(z - self.mean[None]) @ self.errors.T
        pulls = self.errors.T[groups.column] * groups.member * placed[..., None]
        precision = (
            pulls @ pulls.swapaxes(1, 2) + unit.root * xp.where(placed, np.float32(0.02), 1)[..., None]
        )
        root = xp.linalg.cholesky(precision * (1 + 1e-5 * unit.root)).swapaxes(1, 2)
        inverse = xp.linalg.inv(root)
        mean = self.mean[groups.column][..., None] - inverse @ (
            inverse.swapaxes(1, 2) @ (pulls @ left[..., None])
        )
        return Gaussian.of(xp.clip(mean, -4, 4) * placed[..., None], inverse, root)
