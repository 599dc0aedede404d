"""Means in a column's own units, of densities on a tree's axis."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdentree.maps.box import TAIL_POWER, UnitMap
from jdentree.scoring.ruler import Ruler

_EVEN = np.linspace(0, 1, 41)
_EDGES = ((1 - np.cos(np.pi * (1 - np.cos(np.pi * _EVEN)) / 2)) / 2).astype(
    np.float32
)  # crowded at both ends
_NODES, _WEIGHTS = (a.astype(np.float32) for a in np.polynomial.legendre.leggauss(16))


def _in_box(unit: UnitMap, density: Callable[[Array], Array], start: Array, stop: Array) -> Array:
    """The mean of x - unit.low under an unnormalised density of u, by Gauss-Legendre quadrature.

    In a tail it integrates over the map's `r`, in which a linear leaf is a polynomial and the rule exact.
    """

    def nodes(a: Array, b: Array) -> tuple[Array, Array]:
        return a + (b - a) * (_NODES + 1) / 2, jnp.abs(b - a) * _WEIGHTS

    u, du = nodes(*(jnp.clip(end, unit.below, 1 - unit.above) for end in (start, stop)))
    parts = [(u, du, (u - unit.below) / unit.slope)]
    for share, upper in ((unit.below, False), (unit.above, True)):
        left = (1 - end if upper else end for end in (start, stop))
        r, dr = nodes(*(jnp.minimum(u / jnp.maximum(share, 1e-30), 1) ** (1 / TAIL_POWER) for u in left))
        u, du = share * r**TAIL_POWER, share * TAIL_POWER * r ** (TAIL_POWER - 1) * dr
        distance = unit.tail_scale(share) * (1 / jnp.maximum(r, 1e-6) - 1)
        parts.append((1 - u, du, unit.high - unit.low + distance) if upper else (u, du, -distance))
    u, du, x = map(jnp.concatenate, zip(*parts, strict=True))
    mass = jax.vmap(density)(u) * du
    total = mass.sum()
    middle = unit.inverse(start) - unit.low  # for a piece too narrow for float32 to integrate
    return jnp.where(total > 0, (mass * x).sum() / jnp.where(total > 0, total, 1), middle)


class Averager(NamedTuple):
    """The inverse of `chart` gives places on the ruler, or else centred values. Means count from `base`."""

    chart: Any
    ruler: Ruler | None

    @property
    def base(self) -> Array:
        return self.chart.low if self.ruler is None else self.ruler.ends.centre

    def over(self, density: Callable[[Array], Array], start: Array, stop: Array) -> Array:
        """The mean under an unnormalised density. A scale jumps, so each slice gets its exact average."""
        if self.ruler is None and isinstance(self.chart, UnitMap):
            return _in_box(self.chart, density, start, stop)
        edges = start + (stop - start) * _EDGES
        middles = (edges[1:] + edges[:-1]) / 2
        mass = (jax.vmap(density)(middles) + 1e-30) * np.diff(_EDGES)
        if self.ruler is None:
            return (mass * (self.chart.inverse(middles) - self.base)).sum() / mass.sum()
        return (mass * self.ruler.averages(self.chart.inverse(edges))).sum() / mass.sum()

    def flat(self, start: Array | float, stop: Array | float) -> Array:
        return self.over(jnp.ones_like, jnp.float32(start), jnp.float32(stop))
