"""A tree of any kind on a trend. It is not in the paper.

For a continuous target the tree models what the trend's link leaves. For a discrete one it is a
classification tree whose probabilities multiply the trend's.
"""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from jdentree.factors.checks import check_trend
from jdentree.factors.kind import Constraint, Format
from jdentree.factors.label_tree import LabelTree
from jdentree.factors.tree import PackedTree, TreeKind
from jdentree.maps.box import MAX_DEPTH, UnitMap
from jdentree.maps.link import Link
from jdentree.maps.scale import Scale
from jdentree.maps.sigmoid import Sigmoid
from jdentree.maps.terms import TERM_ARRAYS, Terms
from jdentree.maps.trends import TREND, Trend
from jdentree.runtime.arrays import Arrays, Tensors, folder, in_folder
from jdentree.runtime.stacks import Maybe
from jdentree.tables.column import Column, Continuous, Discrete
from jdentree.trees.leaves.protocol import LeafFamily
from jdentree.trees.sketch import Sketch

T = TypeVar("T")

_FOLDER = "trend"
_STRETCH = 8.0  # of a trend's weights as `params`


def unit_column(name: Hashable) -> Continuous:
    """A column whose values are places already."""
    box = UnitMap(0.0, 1.0, 0.0, 0.0)
    return Continuous(
        name=name, dtype="float64", quantity="number", origin=0.0, offset=0.0, unit=box,
        depth=MAX_DEPTH, step=0.0, anchor=0.0, noise=0.0, spikes=(), spike_width=0.0, smallest=0.0,
        largest=1.0, typical=0.5, missing_route=False, scale=Scale.of_box(box),
    )  # fmt: skip


def with_trend(tree: dict[str, T], trend: dict[str, T]) -> dict[str, T]:
    return tree | in_folder(_FOLDER, trend)


def without_trend(arrays: Mapping[str, T]) -> tuple[dict[str, T], dict[str, T]]:
    """The tree's arrays, and the trend's."""
    tree = {name: array for name, array in arrays.items() if not name.startswith(f"{_FOLDER}/")}
    return tree, folder(arrays, _FOLDER)


def _tree_columns(trend: Arrays, target: Column, parents: Sequence[Column]) -> tuple[Column, list[Column]]:
    """The target and the parents as the tree sees them: a residual and a prediction are places already."""
    axes = [unit_column("trend") if j == TREND else parents[j] for j in trend["tree_parents"]]
    return target if isinstance(target, Discrete) else unit_column(target.name), axes


class OnTrend(Format):
    def __init__(self, kind: TreeKind, sigmoid: Sigmoid) -> None:
        self._kind, self.name, self.sigmoid = kind, kind.name, sigmoid

    def pack(
        self, arrays: Tensors, family: LeafFamily, uniform: float, target: Column, parents: Sequence[Column]
    ) -> PackedTree:
        tree, trend = without_trend(arrays)
        columns = _tree_columns(trend, target, parents)
        packed = self._kind.pack(tree, family, uniform, *columns, trend["tree_parents"])
        if isinstance(packed, LabelTree):
            return replace(packed, logits=Terms.of(folder(trend, "logits")))
        assert self.sigmoid
        levels = [len(getattr(parents[j], "levels", ())) for j in trend["lookup_parents"]]
        return replace(packed, trend=Maybe(Trend.of(trend, self.sigmoid, levels)))

    def constraints(self, arrays: Tensors, family: LeafFamily) -> dict[str, Constraint]:
        """The location moves in units of the spread, and a label without an effect gains none."""
        tree, trend = without_trend(arrays)
        stretch, found = {"logits": _STRETCH}, {}
        if "link" in trend:
            link = Link.of(trend["link"].tolist())
            by = _STRETCH * math.exp(-np.clip(link.narrowest, -8, 0))
            # A spread that is held to one value has no weights to tune.
            stretch = {"location": by} | ({"spread": _STRETCH} if link.narrowest < link.widest else {})
            found = {"lookups": Constraint.stretched(by, trend["lookups"] != 0)}
        found |= {
            f"{part}/{name}": Constraint.stretched(by)
            for part, by in stretch.items()
            for name in TERM_ARRAYS[2:]
        }
        return with_trend(self._kind.constraints(tree, family), found)

    def describe(self, arrays: Tensors, family: LeafFamily) -> str:
        return f"{self._kind.describe(arrays, family)}, on a trend"

    def check(self, arrays: Arrays, family: LeafFamily, target: Column, parents: Sequence[Column]) -> None:
        tree, trend = without_trend(arrays)
        check_trend(trend, target, parents)
        self._kind.check(tree, family, *_tree_columns(trend, target, parents))

    def sketch(self, arrays: Arrays, target: Column, parents: Sequence[Column]) -> Sketch:
        tree, trend = without_trend(arrays)
        return self._kind.sketch(tree, *_tree_columns(trend, target, parents))._replace(trend=trend)
