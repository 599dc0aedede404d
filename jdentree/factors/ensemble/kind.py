"""The ensemble as a kind. It is not in the paper; its bag holds the approximate trees of section 2.4."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

from jdentree.factors.approximate import Approximate
from jdentree.factors.ensemble.checks import check_ensemble
from jdentree.factors.ensemble.factor import EnsembleFactor, bag_of, from_version_1
from jdentree.factors.ensemble.fitting import EnsembleFit
from jdentree.factors.kind import Kind
from jdentree.runtime.arrays import Arrays
from jdentree.runtime.graphs import Scope
from jdentree.tables.column import Column
from jdentree.trees.leaves.protocol import LeafFamily
from jdentree.trees.sketch import Sketch
from jdentree.trees.trainer import Trainer

if TYPE_CHECKING:
    from jdentree.factors.learner import Learner

_BAG = Approximate()


class Ensemble(Kind):
    name = "ensemble"
    joint = wide = trend = True

    @property
    def tree(self) -> Kind:
        return _BAG

    def fit(
        self, trainer: Trainer, learner: Learner, scopes: Sequence[Scope], cores: Sequence[Scope]
    ) -> list[Arrays]:
        grow = partial(_BAG.fit_folds, learner)
        return EnsembleFit(trainer, scopes, cores, grow, learner.effort, learner.uniform_share).run()

    def pack(
        self, arrays: Arrays, family: LeafFamily, uniform: float, target: Column, parents: Sequence[Column]
    ) -> EnsembleFactor:
        trees = [
            _BAG.pack(tree, family, uniform, child, own)
            for tree, child, own in bag_of(arrays, target, parents)
        ]
        return EnsembleFactor.pack(arrays, trees, uniform, target, parents)

    def check(self, arrays: Arrays, family: LeafFamily, target: Column, parents: Sequence[Column]) -> None:
        check_ensemble(arrays, target, parents)
        for tree, child, own in bag_of(arrays, target, parents):
            _BAG.check(tree, family, child, own)

    def from_version_1(self, arrays: Arrays) -> Arrays:
        return from_version_1(arrays)

    def sketch(self, arrays: Arrays, target: Column, parents: Sequence[Column]) -> Sketch:
        first = _BAG.sketch(*next(bag_of(arrays, target, parents)))
        return first._replace(caption="The splits of its first density tree:")
