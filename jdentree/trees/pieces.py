"""A continuous conditional as pieces along the target's axis, each a leaf's conditional times a weight."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jdentree.maps.box import BITS, LAST
from jdentree.maps.target import TargetMap
from jdentree.runtime.arrays import Numbers, clip, fixed, library, next_float
from jdentree.runtime.implicit import bisect, implicit
from jdentree.runtime.pytree import Static, pytree
from jdentree.runtime.shapes import IntPerRow, PerColumn, PerRow
from jdentree.runtime.stacks import Table
from jdentree.trees.boxes import half_width
from jdentree.trees.leaves import FAMILIES
from jdentree.trees.leaves.per_point import PerPoint
from jdentree.trees.leaves.protocol import ArrayFamily, LeafFamily

_NEGLIGIBLE = 1e-6  # of a leaf's mass at each end, which the quadrature skips to find a narrow peak


class Point(NamedTuple):
    """Rows on the axes of a tree's parents."""

    unit: Float[Numbers, " axes *rows"]  # in [0, 1]; of no meaning for labels
    codes: Int[Numbers, " axes *rows"]  # a label's code, or the coordinate as an integer of 24 bits


def quantise(u: PerRow) -> IntPerRow:
    """A coordinate as the integer that a descent tests."""
    return (u * 2**BITS).astype(np.int32)


def interval(centre: IntPerRow) -> tuple[PerRow, PerRow]:
    """Where a box starts on one axis, and its width."""
    half = half_width(centre)
    return (centre - half).astype(np.float32) * 2.0**-BITS, half.astype(np.float32) * 2.0 ** (1 - BITS)


def _inverse(width: PerRow) -> PerRow:
    """One over a width, which is a power of two, by negating its exponent. XLA would not fuse a division."""
    return (0x7F000000 - width.view(np.int32)).view(np.float32)


def _within(u: PerRow, low: PerRow, width: PerRow) -> PerRow:
    """How far along an interval `u` lies, from zero to one."""
    return clip((u - low) * _inverse(width), 0.0, 1.0)


@pytree
class Piece:
    """For each row, one leaf's conditional on an interval of the target's axis, times a weight."""

    family: Static[ArrayFamily]
    conditional: object  # the leaf's, as its family describes it
    low: PerRow
    width: PerRow
    weight: PerRow
    before: PerRow  # the weight of the pieces below this one

    def density(self, u: PerRow) -> PerRow:
        return self.weight * self._in_leaf(u) * _inverse(self.width)

    def _in_leaf(self, u: PerRow) -> PerRow:
        t = _within(u, self.low, self.width)
        if hasattr(self.family, "plain_density"):
            return self.family.plain_density(self.conditional, t)
        return library(t).exp(self.family.log_density(self.conditional, t))

    def cdf(self, u: PerRow) -> PerRow:
        return self.before + self.weight * self.family.cdf(self.conditional, _within(u, self.low, self.width))

    def invert(self, q: PerRow, flat: PerRow) -> PerRow:
        """The point at the quantile `q` of the leaf alone, with `flat` of the uniform mixed in."""
        family, conditional = self.family, self.conditional
        if hasattr(family, "quantile"):
            t = family.quantile(conditional, q, flat)
        else:
            t = bisect(lambda t: (1 - flat) * family.cdf(conditional, t) + flat * t <= q, q)
        return self.low + self.width * t

    def mean(self, target: TargetMap) -> PerRow:
        """The leaf's mean in the column's units, counted from the map's base."""
        none = library(self.low).zeros_like(self.low)
        start, stop = (fixed(self).invert(none + q, none) for q in (_NEGLIGIBLE, 1 - _NEGLIGIBLE))
        return target.mean(start, stop + self.width * (1 - LAST), self._in_leaf)


def _smoothed_cdf(smoothed: tuple[Piece, PerColumn], u: PerRow) -> PerRow:
    piece, uniform = smoothed
    return (1 - uniform) * piece.cdf(u) + uniform * u


@implicit(_smoothed_cdf)
def quantile_in(smoothed: tuple[Piece, PerColumn], q: PerRow) -> PerRow:
    """Inverts the cdf, with a share of the uniform mixed in, within the piece that holds `q`."""
    (piece, uniform), xp = smoothed, library(q)
    mass = xp.maximum((1 - uniform) * piece.weight + uniform * piece.width, 1e-37)
    inside = clip((q - (1 - uniform) * piece.before - uniform * piece.low) / mass, 0.0, 1.0)
    u = piece.invert(inside, uniform * piece.width / mass)
    return xp.minimum(u, next_float(piece.low + piece.width, -1))


@pytree
class Leaves:
    """The continuous part of a tree's leaves. A continuous target is their last axis."""

    family: Static[ArrayFamily]
    centre: Table
    params: Table

    @staticmethod
    def of(
        family: LeafFamily, centre: Int[np.ndarray, "leaves axes"], params: Float[Numbers, "leaves params"]
    ) -> "Leaves":
        return Leaves(FAMILIES.get(family.name) or PerPoint(family), Table(centre), Table(params))

    @property
    def axes(self) -> int:
        return self.centre.entries.shape[1]

    @staticmethod
    def stacked(members: Sequence["Leaves"]) -> "Leaves":
        """Multilinear ones with fewer axes gain some before the last, along which nothing changes."""
        centres, params, most = [], [], max(leaves.axes for leaves in members)
        for leaves in members:
            centre, corners, more = leaves.centre.entries, leaves.params.entries, most - leaves.axes
            if more:
                centre = np.insert(centre, [-1] * more, 2 ** (BITS - 1), axis=1)
                corners = corners.reshape(len(centre), -1, 2).repeat(2**more, axis=1).reshape(len(centre), -1)
            centres.append(replace(leaves.centre, entries=centre))
            params.append(replace(leaves.params, entries=corners))
        return Leaves(members[0].family, Table.stacked(centres), Table.stacked(params))

    def _condition(self, leaf: IntPerRow, point: Point) -> tuple[PerRow, object, PerRow, PerRow]:
        """The log marginal of the parents, the conditional of the last axis, and its start and width.

        Parents outside the leaf, as under a region that was left unrefined, are clamped to it.
        """
        *centres, last = self.centre[leaf]
        parents = [_within(u, *interval(centre)) for u, centre in zip(point.unit, centres, strict=False)]
        return *self.family.condition(self.params[leaf], parents), *interval(last)

    def piece(self, leaf: IntPerRow, point: Point, weight: PerRow, before: PerRow) -> Piece:
        return Piece(self.family, *self._condition(leaf, point)[1:], weight, before)

    def log_marginal(self, leaf: IntPerRow, point: Point, discrete_target: bool) -> PerRow:
        """The log-density of the continuous parents, with the leaf's box as the unit cube."""
        if not self.axes:
            return np.float32(0)
        marginal, conditional, low, width = self._condition(leaf, point)
        if not discrete_target:
            return marginal
        last_parent = _within(point.unit[self.axes - 1], low, width)
        return marginal + self.family.log_density(conditional, last_parent)
