"""What all kinds of single tree share: the one grower, run on batches of scopes."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from operator import itemgetter
from typing import Any

import jax
import numpy as np
from jaxtyping import Int

from jdentree.factors.kind import Constraint, Kind
from jdentree.factors.label_tree import LabelTree
from jdentree.factors.number_tree import NumberTree
from jdentree.factors.settings import Settings
from jdentree.factors.tree_axes import Axes, grids_of, room_for_axes
from jdentree.runtime.arrays import Arrays, Tensors
from jdentree.runtime.graphs import Scope
from jdentree.tables.column import Column, Discrete
from jdentree.trees.axes import Levels, arrange
from jdentree.trees.boxes import Layout
from jdentree.trees.dataset import Dataset
from jdentree.trees.exact import ExactTree
from jdentree.trees.fitted import Fitted
from jdentree.trees.forest import Forest
from jdentree.trees.grow import Grower, Judge
from jdentree.trees.leaves import FAMILIES
from jdentree.trees.leaves.linear import LinearByMoments
from jdentree.trees.leaves.multinomial import Prior
from jdentree.trees.leaves.protocol import LeafFamily
from jdentree.trees.likelihood import Likelihood
from jdentree.trees.regions import ClassTree, RegionTree
from jdentree.trees.rows import BoxedRows
from jdentree.trees.space import Space

AnyTree = RegionTree | ClassTree | ExactTree
PackedTree = NumberTree | LabelTree

# In units of `em_rows`, the rows that a stump's leaf reads for each axis. Labels may be rare.
_CONTINUOUS_ROWS, _LABEL_ROWS = 4, 64
MANY_LEVELS = 8  # the uniform distribution is a poor prior for more labels than this


def grower(
    learner: Settings,
    likelihood: Likelihood,
    axes: Sequence[int],
    stump: Judge,
    leaf: Judge,
    rows: int | None,
) -> Grower:
    """The grower with the learner's settings. A stump's leaves are fitted to about so many `rows` each."""
    rules = (
        learner.min_rows,
        learner.stump_holdout,
        learner.prune_holdout,
        learner.prune_margin,
        learner.paper,
    )
    return Grower(likelihood, axes, stump, leaf, rows, *rules)


def _quick(family: LeafFamily) -> LeafFamily:
    """What judges splits in place of a family."""
    return LinearByMoments() if family == FAMILIES["linear"] else family


def _held_out(learner: Settings, fitted: Fitted, rows: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Each tree's log-likelihood of its rows, on the unit cube and conditioned exactly."""
    space, sizes, share = fitted.likelihood.space, list(map(len, rows)), learner.uniform_share
    uniform = np.repeat(1 / np.maximum(space.levels[:, space.layout.target], 1), sizes)
    scores = np.log((1 - share) * fitted.conditional(rows) + share * uniform)
    return np.split(scores.astype(np.float32), np.cumsum(sizes)[:-1])


def leaf_count(arrays: Tensors) -> int:
    return len(arrays["probs" if "probs" in arrays else "params"])


class TreeKind(Kind):
    @property
    def tree(self) -> Kind:
        return self

    def forest(
        self, learner: Settings, likelihood: Likelihood, ranking: Likelihood, placed: BoxedRows
    ) -> Forest:
        """Grows and prunes trees that end in leaves. `ranking` has the family that judges stumps."""
        space = likelihood.space
        axes = range(space.layout.axes) if self.joint else space.layout.parents
        units = _CONTINUOUS_ROWS * space.layout.continuous + _LABEL_ROWS * len(likelihood.label_axes)
        rows = None if learner.paper or not learner.em_rows else learner.em_rows * units
        return grower(learner, likelihood, axes, ranking.of_leaves, likelihood.of_leaves, rows).grow(placed)

    @abstractmethod
    def unpack(self, learner: Settings, fitted: Fitted, placed: BoxedRows) -> Iterator[Arrays]:
        """The arrays of each tree of a batch."""

    @abstractmethod
    def pack_tree(self, arrays: Tensors, layout: Layout, levels: Levels, family: LeafFamily) -> AnyTree: ...

    @abstractmethod
    def check_tree(self, arrays: Arrays, layout: Layout, levels: Levels, family: LeafFamily) -> None: ...

    def pack(
        self,
        arrays: Tensors,
        family: LeafFamily,
        uniform: float,
        target: Column,
        parents: Sequence[Column],
        positions: Int[np.ndarray, " parents"] | None = None,
    ) -> PackedTree:
        """`positions` says which of the column's parents the tree's are, if it does not have all."""
        layout, _, levels = arrange(target, parents)
        tree: Any = self.pack_tree(arrays, layout, levels, family)
        grids = grids_of([target, *parents], room_for_axes(parents))
        grid, of_parents = (jax.tree.map(itemgetter(part), grids) for part in (0, slice(1, None)))
        axes = Axes.of(parents, np.arange(len(parents)) if positions is None else positions, of_parents)
        if isinstance(target, Discrete):
            return LabelTree(tree, axes, np.float32(len(target.levels)), np.float32(uniform))
        return NumberTree(tree, axes, grid, np.float32(uniform))

    def constraints(self, arrays: Tensors, family: LeafFamily) -> dict[str, Constraint]:
        """Those of the leaves, if their family offers any."""
        has_params = np.size(arrays.get("params", ()))
        if not (has_params and hasattr(family, "constrain") and hasattr(family, "unconstrain")):
            return {}
        both = family.unconstrain, family.constrain
        return {"params": Constraint(*(both if family.name in FAMILIES else map(jax.vmap, both)))}

    def describe(self, arrays: Tensors, family: LeafFamily) -> str:
        name, leaves = "multinomial" if "probs" in arrays else family.name, leaf_count(arrays)
        return f"{self.name}, {leaves:,} {name} {'leaf' if leaves == 1 else 'leaves'}"

    def check(self, arrays: Arrays, family: LeafFamily, target: Column, parents: Sequence[Column]) -> None:
        layout, _, levels = arrange(target, parents)
        try:
            self.check_tree(arrays, layout, levels, family)
        except KeyError as error:
            raise ValueError(f"a tree lacks {error}, so it is not of kind {self.name!r}") from None

    def _grow(self, learner: Settings, space: Space, placed: BoxedRows) -> Fitted:
        """One tree for each root of `space`, pruned, then refitted on all its rows."""
        prior = Prior(learner.branch_prior, np.inf if learner.paper else MANY_LEVELS * learner.branch_prior)
        likelihood = Likelihood(
            space,
            self.family(learner),
            self.joint,
            learner.em_steps,
            learner.em_rows,
            learner.leaf_prior,
            prior,
        )
        ranking = replace(likelihood, family=_quick(self.stump_family(learner)))
        uncapped = replace(likelihood, em_rows=None)
        # A leaf that has read few of its rows is so noisy that any split might beat it.
        pruning = likelihood if learner.paper else replace(uncapped, family=_quick(likelihood.family))
        forest = self.forest(learner, pruning, ranking, placed)
        return Fitted.of(likelihood if learner.cap_refit else uncapped, forest, placed)

    def _arrays(self, learner: Settings, fitted: Fitted, placed: BoxedRows) -> Iterator[Arrays]:
        for tree in self.unpack(learner, fitted, placed):
            yield {
                name: a.astype(np.float32 if a.dtype.kind == "f" else np.int32) for name, a in tree.items()
            }

    def fit(
        self, dataset: Dataset, learner: Settings, scopes: Sequence[Scope], cores: Sequence[Scope]
    ) -> list[Arrays]:
        """Each tree learns from all the rows in which its child is present."""

        def work(space: Space, batch: list[Scope]) -> Iterable[Arrays]:
            placed = BoxedRows.in_roots(space, list(map(dataset.rows_for, batch)))
            return self._arrays(learner, self._grow(learner, space, placed), placed)

        return dataset.in_batches(scopes, len(dataset.encoded), work)

    def fit_folds(
        self,
        learner: Settings,
        dataset: Dataset,
        scopes: Sequence[Scope],
        folds: Mapping[int, tuple[np.ndarray, np.ndarray]],
    ) -> list[Arrays]:
        """Each scope's tree, from the first rows given for its child. "scores" validates the second."""

        def work(space: Space, batch: list[Scope]) -> Iterable[Arrays]:
            train, held = zip(*(folds[scope.child] for scope in batch), strict=True)
            placed = BoxedRows.in_roots(space, train)
            fitted = self._grow(learner, space, placed)
            trees = zip(self._arrays(learner, fitted, placed), _held_out(learner, fitted, held), strict=True)
            return (tree | {"scores": scores} for tree, scores in trees)

        return dataset.in_batches(scopes, len(dataset.encoded), work)

    def validate(
        self, dataset: Dataset, learner: Settings, scopes: Sequence[Scope], rows: int, folds: int, parts: int
    ) -> list[np.ndarray]:
        """Each scope's log-likelihood of held-out rows, on the unit cube.

        The child's first `rows` rows are cut into `parts`, and the first `folds` are held out in turn.
        """

        def work(space: Space, batch: list[Scope]) -> Iterable[Arrays]:
            train, held = [], []
            for scope in batch:
                used = dataset.rows(scope.child)[:rows]
                part = np.arange(len(used)) * parts // len(used)
                train += [used[part != fold] for fold in range(folds)]
                held += [used[part == fold] for fold in range(folds)]
            space = space.repeat(folds)
            scores = _held_out(learner, self._grow(learner, space, BoxedRows.in_roots(space, train)), held)
            return ({"scores": np.concatenate(scores[i : i + folds])} for i in range(0, len(scores), folds))

        results = dataset.in_batches(scopes, min(rows, len(dataset.encoded)) * folds, work)
        return [result["scores"] for result in results]
