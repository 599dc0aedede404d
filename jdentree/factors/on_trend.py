"""A tree of any kind on a trend. It is not in the paper.

For a continuous target the tree models what the trend's link leaves. For a discrete one it is a
classification tree whose probabilities multiply the trend's.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jdentree.factors.kind import Format
from jdentree.factors.tree import TreeKind
from jdentree.maps.box import MAX_DEPTH, UnitMap
from jdentree.maps.link import LINK_NUMBERS, Link
from jdentree.maps.scale import Scale
from jdentree.runtime.arrays import Arrays, padded, room_for
from jdentree.runtime.pytree import pytree
from jdentree.scoring.checks import check_trend
from jdentree.scoring.factor import TreeFactor
from jdentree.scoring.terms import TERM_ARRAYS, Terms, outputs_of
from jdentree.scoring.trend import TREND, LabelsOnTrend, NumbersOnTrend
from jdentree.tables.column import Column, Continuous, Discrete
from jdentree.trees.leaves.protocol import LeafFamily
from jdentree.trees.sketch import Sketch

_FOLDER = "trend/"


def unit_column(name: Hashable) -> Continuous:
    """A column whose values are places already."""
    arrays = [0, 1], [0, 1, 0], [1, 1], [0, 1, 0.1]
    return Continuous(
        name=name, dtype="float64", quantity="number", origin=0.0, offset=0.0, unit=UnitMap(0, 1, 0, 0),
        depth=MAX_DEPTH, step=0.0, anchor=0.0, noise=0.0, spikes=(), spike_width=0.0, smallest=0.0,
        largest=1.0, typical=0.5, missing_route=False,
        scale=Scale(*(np.array(array, np.float32) for array in arrays)),
    )  # fmt: skip


def with_trend(tree: Arrays, trend: Arrays) -> Arrays:
    return tree | {_FOLDER + name: array for name, array in trend.items()}


def _apart(arrays: Arrays) -> tuple[Arrays, Arrays]:
    """The inverse of `with_trend`."""
    trend = {name.removeprefix(_FOLDER): a for name, a in arrays.items() if name.startswith(_FOLDER)}
    return {name: array for name, array in arrays.items() if not name.startswith(_FOLDER)}, trend


def _tree_columns(trend: Arrays, target: Column, parents: Sequence[Column]) -> tuple[Column, list[Column]]:
    own = [unit_column("trend") if j == TREND else parents[j] for j in trend["tree_parents"]]
    return target if isinstance(target, Discrete) else unit_column(target.name), own


def _levels(trend: Arrays, parents: Sequence[Column]) -> list[int]:
    return [len(getattr(parents[j], "levels", ())) for j in trend["lookup_parents"]]


@pytree
class TrendFactor:
    tree: TreeFactor  # without its scorer, which is a part of this one's
    scorer: NumbersOnTrend | LabelsOnTrend

    on_trend = True

    @property
    def kind(self) -> str:
        return self.tree.kind

    @property
    def family(self) -> LeafFamily:
        return self.tree.family

    @property
    def width(self) -> int:
        return self.tree.width

    @property
    def whole_tree(self) -> TreeFactor:
        return replace(self.tree, scorer=self.scorer.tree)

    def unpack(self, target: Column, parents: Sequence[Column]) -> Arrays:
        scorer = self.scorer
        trend = {"tree_parents": np.array(scorer.tree_parents, np.int32)}
        for part in outputs_of(target):
            trend |= {
                f"{part}/{name}": a
                for name, a in zip(TERM_ARRAYS, getattr(scorer, part).unpack(), strict=True)
            }
        if isinstance(scorer, NumbersOnTrend):
            trend |= {
                "view": np.array([scorer.view], np.int32),
                "lookup_parents": np.array(scorer.lookup_parents, np.int32),
            }
            effects = (
                np.asarray(a)[:size] for a, size in zip(scorer.lookups, _levels(trend, parents), strict=True)
            )
            trend |= {
                "link": np.asarray(scorer.link)[:LINK_NUMBERS],
                "lookups": np.concatenate([np.zeros(0, np.float32), *effects]),
            }
        return with_trend(self.whole_tree.unpack(*_tree_columns(trend, target, parents)), trend)

    def describe(self) -> str:
        return f"{self.whole_tree.describe()}, on a trend"


class OnTrend(Format):
    def __init__(self, kind: TreeKind) -> None:
        self._kind = kind

    def pack(
        self, arrays: Arrays, family: LeafFamily, uniform: float, target: Column, parents: Sequence[Column]
    ) -> TrendFactor:
        own, trend = _apart(arrays)
        tree = self._kind.pack(own, family, uniform, *_tree_columns(trend, target, parents))
        sums = [Terms.pack(*(trend[f"{part}/{name}"] for name in TERM_ARRAYS)) for part in outputs_of(target)]
        common = len(parents), tuple(trend["tree_parents"].tolist()), tree.scorer
        scorer: NumbersOnTrend | LabelsOnTrend = LabelsOnTrend(*common, sums[0])
        if isinstance(target, Continuous):
            parts = np.split(trend["lookups"], np.cumsum(_levels(trend, parents), dtype=int))[:-1]
            effects, view = (
                tuple(padded(part, room_for(len(part) + 1, 64, 8)) for part in parts),
                int(trend["view"][0]),
            )
            link: Any = np.append(trend["link"], Link.of(trend["link"].tolist()).ends(view)).astype(
                np.float32
            )
            scorer = NumbersOnTrend(
                *common, view, link, sums[0], sums[1], tuple(trend["lookup_parents"].tolist()), effects
            )
        return TrendFactor(replace(tree, scorer=None), jax.device_put(scorer))  # type: ignore[arg-type]

    def check(self, arrays: Arrays, family: LeafFamily, target: Column, parents: Sequence[Column]) -> None:
        own, trend = _apart(arrays)
        check_trend(trend, target, parents)
        self._kind.check(own, family, *_tree_columns(trend, target, parents))

    def sketch(self, arrays: Arrays, target: Column, parents: Sequence[Column]) -> Sketch:
        own, trend = _apart(arrays)
        return self._kind.sketch(own, *_tree_columns(trend, target, parents))._replace(trend=trend)
