"""The factor of a column that a network is given: it adds nothing to a score, and has no weights."""

from collections.abc import Hashable, Sequence
from typing import Annotated, Self

import numpy as np

from jdentree.factors.factor import Factor, Structure
from jdentree.factors.kind import Constraint, Format, Tensors
from jdentree.maps.packed_scale import PackedScale
from jdentree.maps.parents import Parents
from jdentree.maps.views import Scaled
from jdentree.runtime.arrays import Arrays, Numbers, leading, library
from jdentree.runtime.pytree import Static, pytree
from jdentree.runtime.stacks import against_rows
from jdentree.tables.column import Column, Discrete
from jdentree.trees.leaves import FAMILIES
from jdentree.trees.leaves.protocol import LeafFamily
from jdentree.trees.sketch import Sketch


@pytree
class _Even:
    """Even over a column's places or labels. It only steers inference, and no answer rests on it."""

    column: "PackedGiven"
    scale: PackedScale | None
    zeros: Annotated[Numbers, "rows"]

    def log_prob(self, y: Scaled) -> Numbers:
        xp = library(y.value)
        return xp.where(xp.isnan(y.value), self.column.if_blank, np.float32(0))

    def cdf(self, y: Scaled) -> Numbers:
        if self.scale is not None:
            return y.place
        return ((y.value - self.column.low) / self.column.width).clip(0, 1)

    def quantile(self, q: Numbers) -> Numbers:
        return self.column.low + q * self.column.width if self.scale is None else self.scale.inverse(q)

    def draw(self, u: Numbers) -> Numbers:
        return library(u).floor(u * self.column.width) if self.column.discrete else self.quantile(u)

    def probs(self) -> Annotated[Numbers, "levels rows"]:
        return leading(self.column.shares.ravel(), self.zeros) + self.zeros


@pytree
class PackedGiven:
    discrete: Static[bool]
    low: Numbers
    width: Numbers
    shares: Annotated[Numbers, "levels"]
    if_blank: Numbers  # its term: zero if its children have learned what a blank means, and else NaN

    together = on_numpy = True
    row_bytes = 64

    @property
    def key(self) -> Hashable:
        return PackedGiven, self.discrete

    @property
    def rough(self) -> Self:
        return self

    def given(self, parents: Parents, scale: PackedScale | None, stacked: bool) -> _Even:
        values = parents.sheet[0]
        return _Even(against_rows(self, stacked), scale, library(values).zeros_like(values[0]))


class _Given(Format):
    name = "given"
    smooth = True

    def pack(
        self, arrays: Tensors, family: LeafFamily, uniform: float, target: Column, parents: Sequence[Column]
    ) -> PackedGiven:
        discrete = isinstance(target, Discrete)
        low, high = (0, len(target.levels)) if isinstance(target, Discrete) else target.unit[:2]
        shares = np.full(int(high) if discrete else 1, 1 / (high - low), np.float32)
        if_blank = np.float32(0 if target.missing_route else np.nan)
        return PackedGiven(discrete, np.float32(low), np.float32(high - low), shares, if_blank)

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


GIVEN = Factor(_NoTree(_Given.name, False, FAMILIES["uniform"], 1e-30, (), "", {}), np.zeros(0, np.float32))
