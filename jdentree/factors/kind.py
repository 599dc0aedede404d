"""What a kind of conditional owns: how it is fitted, packed, checked and drawn."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING

from jdentree.runtime.arrays import Arrays
from jdentree.runtime.graphs import Scope
from jdentree.runtime.workers import in_threads
from jdentree.scoring.protocol import Factor
from jdentree.tables.column import Column
from jdentree.trees.axes import columns_in
from jdentree.trees.leaves import FAMILIES, leaf_family
from jdentree.trees.leaves.protocol import LeafFamily
from jdentree.trees.sketch import Sketch
from jdentree.trees.trainer import Trainer

if TYPE_CHECKING:
    from jdentree.factors.learner import Learner


class Format(ABC):
    """`parents` are in the order of `parent_axes`, and `arrays` are those that docs/format.md lists."""

    @abstractmethod
    def pack(
        self, arrays: Arrays, family: LeafFamily, uniform: float, target: Column, parents: Sequence[Column]
    ) -> Factor:
        """What scores. Its `unpack` gives the arrays back."""

    @abstractmethod
    def check(self, arrays: Arrays, family: LeafFamily, target: Column, parents: Sequence[Column]) -> None:
        """Raises unless all that `pack` and the kernels trust is true of arrays from a file."""

    @abstractmethod
    def sketch(self, arrays: Arrays, target: Column, parents: Sequence[Column]) -> Sketch: ...

    def from_version_1(self, arrays: Arrays) -> Arrays:
        """Today's arrays, for those of a file of the first format."""
        return arrays


class Kind(Format):
    name: str
    joint: bool  # whether its trees model the parents too
    leaf = "multilinear"  # its usual leaf family
    trend = False  # whether it takes a trend unless told otherwise
    wide = False  # whether it reads more parents than a tree can, and takes an `effort`

    @property
    @abstractmethod
    def tree(self) -> Kind:
        """The kind of its single trees."""

    def takes_trend(self, learner: Learner) -> bool:
        return not learner.paper and (self.trend if learner.trend is None else learner.trend)

    def family(self, learner: Learner) -> LeafFamily:
        return leaf_family(self.leaf if learner.leaf is None else learner.leaf)

    def stump_family(self, learner: Learner) -> LeafFamily:
        if learner.stump_leaf is not None:
            return leaf_family(learner.stump_leaf)
        family = self.family(learner)
        return FAMILIES["linear"] if self.joint and family.name == "multilinear" else family

    @abstractmethod
    def fit(
        self, trainer: Trainer, learner: Learner, scopes: Sequence[Scope], cores: Sequence[Scope]
    ) -> list[Arrays]:
        """Each scope's conditional. Its core has the parents that density trees use: all, unless `wide`."""

    def factors(
        self, trainer: Trainer, learner: Learner, scopes: Sequence[Scope], cores: Sequence[Scope]
    ) -> tuple[Factor, ...]:
        """Fits and packs."""

        def pack(job: tuple[Scope, Arrays]) -> Factor:
            axes = columns_in(trainer.columns, job[0])
            return self.pack(job[1], self.family(learner), learner.uniform_share, *axes)

        return tuple(
            in_threads(pack, list(zip(scopes, self.fit(trainer, learner, scopes, cores), strict=True)))
        )
