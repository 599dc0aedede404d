"""The ensemble as a kind. It is not in the paper; its bag holds the approximate trees of section 2.4."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from jdentree.factors.approximate import Approximate
from jdentree.factors.ensemble.checks import check_ensemble
from jdentree.factors.ensemble.expert import Perceptron
from jdentree.factors.ensemble.factor import PackedEnsemble, bag_of, filed, folders
from jdentree.factors.kind import SHARES, Constraint, Kind
from jdentree.factors.settings import Settings
from jdentree.factors.tree import leaf_count
from jdentree.runtime.arrays import Arrays, Tensors
from jdentree.runtime.graphs import Scope
from jdentree.runtime.messages import counted
from jdentree.tables.column import Column
from jdentree.trees.dataset import Dataset
from jdentree.trees.leaves.protocol import LeafFamily
from jdentree.trees.sketch import Sketch

_BAG = Approximate()
STRETCH = 64.0  # of a perceptron's weights as `params`


class Ensemble(Kind):
    name = "ensemble"
    joint = trend = flat_scales = True

    @property
    def tree(self) -> Kind:
        return _BAG

    def check_settings(self, learner: Settings) -> None:
        """All apply."""

    def usual_leaf(self, learner: Settings) -> str:
        """Experts follow the slopes, so linear leaves do as well, and compile fewer programs."""
        return self.leaf if learner.paper else "linear"

    def fit(
        self, dataset: Dataset, learner: Settings, scopes: Sequence[Scope], cores: Sequence[Scope]
    ) -> list[Arrays]:
        # Imported here, so that a fit of plain trees does not wait for Optax to load.
        from jdentree.factors.ensemble.fitting import EnsembleFit

        grow = partial(_BAG.fit_folds, replace(learner, leaf=self.family(learner)))  # the bag has no trend
        return EnsembleFit(dataset, scopes, cores, grow, learner).run()

    def pack(
        self, arrays: Tensors, family: LeafFamily, uniform: float, target: Column, parents: Sequence[Column]
    ) -> PackedEnsemble:
        trees, places = bag_of(arrays, target, parents), arrays["bag_parents"]
        bag = [_BAG.pack(tree, family, uniform, child, axes, places) for tree, child, axes in trees]
        return PackedEnsemble.of(arrays, bag, target, parents)

    def constraints(self, arrays: Tensors, family: LeafFamily) -> dict[str, Constraint]:
        expert = dict.fromkeys((*Perceptron._fields, "leaves"), Constraint.stretched(STRETCH))
        trees = [_BAG.constraints(tree, family) for tree in folders(arrays, "trees")]
        return {
            "weights": SHARES,
            **filed("experts", [expert] * len(folders(arrays, "experts"))),
            **filed("trees", trees),
        }

    def describe(self, arrays: Tensors, family: LeafFamily) -> str:
        trees, experts = folders(arrays, "trees"), folders(arrays, "experts")
        leaves = sum(map(leaf_count, trees))
        boosted = sum(len(expert["axis"]) for expert in experts)
        return (
            f"ensemble, {counted(len(trees), 'density tree')} of {leaves:,} leaves, "
            f"{counted(len(experts), 'expert')} with {boosted} boosted trees"
        )

    def check(self, arrays: Arrays, family: LeafFamily, target: Column, parents: Sequence[Column]) -> None:
        check_ensemble(arrays, target, parents)
        for tree, child, axes in bag_of(arrays, target, parents):
            _BAG.check(tree, family, child, axes)

    def sketch(self, arrays: Arrays, target: Column, parents: Sequence[Column]) -> Sketch:
        first = _BAG.sketch(*next(bag_of(arrays, target, parents)))
        return first._replace(caption="The splits of its first density tree:")
