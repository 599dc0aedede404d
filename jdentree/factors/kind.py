"""What a kind of conditional owns: how it is fitted, packed, checked and drawn."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jdentree.factors.protocol import Packed
from jdentree.factors.settings import Settings
from jdentree.maps.sigmoid import Sigmoid
from jdentree.maps.terms import LARGEST
from jdentree.runtime.arrays import Arrays, Numbers, Tensors, clip
from jdentree.runtime.graphs import Scope
from jdentree.tables.column import Column
from jdentree.trees.axes import arrange
from jdentree.trees.boxes import LEAF
from jdentree.trees.dataset import Dataset
from jdentree.trees.forest import Forest
from jdentree.trees.leaves import FAMILIES, leaf_family
from jdentree.trees.leaves.protocol import LeafFamily
from jdentree.trees.leaves.simplex import to_logits, to_shares
from jdentree.trees.sketch import Sketch

Weights = Float[Numbers, "*shape"]


class Constraint(NamedTuple):
    """Between an array of weights and numbers that may have any finite values."""

    unconstrain: Callable[[Weights], Weights]
    constrain: Callable[[Weights], Weights]

    @staticmethod
    def stretched(by: float, free: Bool[Numbers, "*#shape"] = True) -> Constraint:
        """Larger as `params`, so that one learning rate suits all. Those that are not `free` stay zero."""
        return Constraint(
            lambda weights: weights * by, lambda params: clip(params / by, -LARGEST, LARGEST) * free
        )


SHARES = Constraint(to_logits, to_shares)


class Format(ABC):
    """What a conditional's arrays mean, which docs/format.md lists. `parents` follow `parent_axes`."""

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
    def describe(self, arrays: Tensors, family: LeafFamily) -> str:
        """A few words for a model's `repr`."""

    @abstractmethod
    def check(self, arrays: Arrays, family: LeafFamily, target: Column, parents: Sequence[Column]) -> None:
        """Raises unless all that `pack` and the kernels trust is true of arrays from a file."""

    @abstractmethod
    def sketch(self, arrays: Arrays, target: Column, parents: Sequence[Column]) -> Sketch:
        """The splits and leaves that pictures and text show."""


def single_leaf(target: Column, parents: Sequence[Column]) -> Sketch:
    """The sketch of a conditional that has no tree."""
    layout, axes, levels = arrange(target, parents)
    leaf = Forest.from_axes(levels, np.array([LEAF]))
    return Sketch(axes, layout.target, leaf, None, leaf.boxes.centre, leaf.boxes.centre)


class Kind(Format):
    """A format that can be fitted."""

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
