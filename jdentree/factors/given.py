"""The factor of a column that a network is given: it adds nothing to a score, and has no weights."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jdentree.factors.factor import Factor, Structure
from jdentree.factors.kind import Constraint, Format
from jdentree.factors.protocol import ByLabel, Packed
from jdentree.maps.packed_scale import PackedScale
from jdentree.maps.parents import Parents
from jdentree.maps.views import Cell
from jdentree.runtime.arrays import Arrays, Numbers, Tensors, library
from jdentree.runtime.pytree import Static, pytree
from jdentree.runtime.shapes import PerColumn, PerRow
from jdentree.tables.column import Column, Discrete
from jdentree.trees.leaves import FAMILIES
from jdentree.trees.leaves.protocol import LeafFamily
from jdentree.trees.sketch import Sketch


@pytree
class _Even:
    """Even over a column's places or labels. It only steers inference, and no answer rests on it."""

    column: "PackedGiven"
    scale: Any  # a PackedScale, or None for labels
    zeros: Float[Numbers, " rows"]

    def log_prob(self, cell: Cell) -> PerRow:
        xp = library(cell.value)
        return xp.where(xp.isnan(cell.value), self.column.if_blank, np.float32(0))

    def cdf(self, cell: Cell) -> PerRow:
        return self.scale.forward(cell.value)[0]

    def quantile(self, q: PerRow) -> PerRow:
        return self.scale.inverse(q)

    def draw(self, u: PerRow) -> PerRow:
        return self.quantile(u) if self.scale else library(u).floor(u * self.column.levels)

    def probs(self) -> ByLabel:
        return self.column.shares + self.zeros


@pytree
class PackedGiven(Packed):
    discrete: Static[bool]
    levels: PerColumn
    shares: Float[Numbers, " levels *members"]
    if_blank: PerColumn  # its term: zero if its children have learned what a blank means, and else NaN

    row_bytes = 64

    @property
    def key(self) -> Hashable:
        return PackedGiven, self.discrete

    def given(self, parents: Parents, scale: PackedScale | None) -> _Even:
        return _Even(self, scale, library(parents.sheet).zeros_like(parents.sheet[0]))


class _Given(Format):
    name = "given"
    smooth = True

    def pack(
        self, arrays: Tensors, family: LeafFamily, uniform: float, target: Column, parents: Sequence[Column]
    ) -> PackedGiven:
        levels = len(target.levels) if isinstance(target, Discrete) else 1
        shares = np.full(levels, 1 / levels, np.float32)
        if_blank = np.float32(0 if target.missing_route else np.nan)
        return PackedGiven(isinstance(target, Discrete), np.float32(levels), shares, if_blank)

    def constraints(self, arrays: Tensors, family: LeafFamily) -> dict[str, Constraint]:
        return {}

    def describe(self, arrays: Tensors, family: LeafFamily) -> str:
        return self.name

    def check(self, arrays: Arrays, family: LeafFamily, target: Column, parents: Sequence[Column]) -> None:
        """A file has no arrays for it."""

    def sketch(self, arrays: Arrays, target: Column, parents: Sequence[Column]) -> Sketch:
        raise TypeError(f"column {target.name!r} is given, so it has no tree")


class _NoTree(Structure):
    format = _Given()


GIVEN = Factor(_NoTree(_Given.name, None, FAMILIES["uniform"], 1e-30, (), "", {}), np.zeros(0, np.float32))
