"""What a kind of conditional owns: how it is fitted, packed, checked and drawn."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from jdentree.factors.protocol import Packed
from jdentree.factors.settings import Settings
from jdentree.maps.sigmoid import Sigmoid
from jdentree.maps.terms import LARGEST
from jdentree.runtime.arrays import Arrays, Numbers, clip
from jdentree.runtime.graphs import Scope
from jdentree.tables.column import Column
from jdentree.trees.dataset import Dataset
from jdentree.trees.leaves import FAMILIES, leaf_family
from jdentree.trees.leaves.protocol import LeafFamily
from jdentree.trees.leaves.simplex import to_logits, to_shares
from jdentree.trees.sketch import Sketch

Tensors = Mapping[str, Numbers]  # `Arrays` whose weights may be on a device, or traced


class Constraint(NamedTuple):
    """Between an array of weights and numbers that may have any finite values."""

    unconstrain: Callable[[Numbers], Numbers]
    constrain: Callable[[Numbers], Numbers]

    @staticmethod
    def stretched(by: float, free: Numbers = True) -> Constraint:
        """Larger as `params`, so that one learning rate suits all. Those that are not `free` stay zero."""
        return Constraint(
            lambda weights: weights * by, lambda params: clip(params / by, -LARGEST, LARGEST) * free
        )


SHARES = Constraint(to_logits, to_shares)


class Format(ABC):
    """`parents` are in the order of `parent_axes`, and `arrays` are those that docs/format.md lists."""

    name: str
    sigmoid: Sigmoid | None = None  # of its trend, if it stands on one
    smooth = False  # whether its density and gradient are continuous in every continuous column

    @abstractmethod
    def pack(
        self, arrays: Tensors, family: LeafFamily, uniform: float, target: Column, parents: Sequence[Column]
    ) -> Packed:
        """The form that is scored."""

    @abstractmethod
    def constraints(self, arrays: Tensors, family: LeafFamily) -> dict[str, Constraint]:
        """For each array that holds weights. All others are the structure."""

    @abstractmethod
    def describe(self, arrays: Tensors, family: LeafFamily) -> str: ...

    @abstractmethod
    def check(self, arrays: Arrays, family: LeafFamily, target: Column, parents: Sequence[Column]) -> None:
        """Raises unless all that `pack` and the kernels trust is true of arrays from a file."""

    @abstractmethod
    def sketch(self, arrays: Arrays, target: Column, parents: Sequence[Column]) -> Sketch: ...


class Kind(Format):
    joint: bool  # whether its trees model the parents too
    leaf = "multilinear"  # its usual leaf family
    trend = False  # whether it takes a trend unless told otherwise
    flat_scales = False  # whether the pieces of its scales have no tilt

    @property
    @abstractmethod
    def tree(self) -> Kind:
        """The kind of its single trees."""

    def takes_trend(self, learner: Settings) -> bool:
        return not learner.paper and (self.trend if learner.trend is None else learner.trend)

    def usual_leaf(self, learner: Settings) -> str:
        return self.leaf

    def family(self, learner: Settings) -> LeafFamily:
        return leaf_family(self.usual_leaf(learner) if learner.leaf is None else learner.leaf)

    def check_settings(self, learner: Settings) -> None:
        if learner.effort != 1:
            raise ValueError(
                f"`effort` is a setting of the kind 'ensemble' or 'smooth', not of {self.name!r}"
            )

    def stump_family(self, learner: Settings) -> LeafFamily:
        if learner.stump_leaf is not None:
            return leaf_family(learner.stump_leaf)
        family = self.family(learner)
        return FAMILIES["linear"] if self.joint and family.name == "multilinear" else family

    @abstractmethod
    def fit(
        self, dataset: Dataset, learner: Settings, scopes: Sequence[Scope], cores: Sequence[Scope]
    ) -> list[Arrays]:
        """Each scope's conditional. Its core is the parents of its trees, which for an ensemble are fewer."""
