"""Fits the ensembles of many columns: their members, then the weights that mix them."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from jdentree.factors.ensemble.factor import filed, grid_of, on_grid
from jdentree.factors.ensemble.plan import EXPERT_ROWS, Plan
from jdentree.factors.ensemble.rows import ExampleTable
from jdentree.factors.ensemble.training import fit_expert
from jdentree.factors.ensemble.weights import head_start, kept_recipes, recipe_weights
from jdentree.factors.settings import Settings
from jdentree.runtime import workers
from jdentree.runtime.arrays import Arrays
from jdentree.runtime.graphs import Scope
from jdentree.tables.column import Column, Continuous
from jdentree.trees.axes import parent_axes
from jdentree.trees.cube import dequantised
from jdentree.trees.dataset import Dataset

Grow = Callable[[Dataset, Sequence[Scope], Mapping[int, tuple[np.ndarray, np.ndarray]]], list[Arrays]]
"""A density tree for each scope, from rows to train on and rows to score."""

_MOST_BEND = 0.3
_WIDEST_TAIL = 0.2
_FINE_DEPTH = 8


def _shifted(column: Column, rng: np.random.Generator) -> Column:
    """A bend moves a column's grid, as do other shares for its tails. A coarse box stays on its rounding."""
    if isinstance(column, Continuous) and column.scale:
        return on_grid(column, np.float32(rng.uniform(-_MOST_BEND, _MOST_BEND)).item(), 0.0)
    if not isinstance(column, Continuous) or column.depth < _FINE_DEPTH:
        return column
    shares = (np.float32(share and rng.uniform(0.02, _WIDEST_TAIL)).item() for share in grid_of(column))
    return on_grid(column, *shares)


class EnsembleFit:
    """`scopes` give each column's parents, and `bags` the few of them that its density trees use."""

    def __init__(
        self, dataset: Dataset, scopes: Sequence[Scope], bags: Sequence[Scope], grow: Grow, learner: Settings
    ) -> None:
        self._dataset, self._columns, self._grow = dataset, dataset.columns, grow
        self._uniform = learner.uniform_share
        self._scopes, self._bags = (
            [Scope(child, tuple(parent_axes(self._columns, parents))) for child, parents in some]
            for some in (scopes, bags)
        )
        self._values = dequantised(dataset.columns, dataset.encoded, dataset.seed)
        self._table = ExampleTable(dataset.columns, self._values, dataset.cube.weights)
        self._plans = [
            Plan.of(dataset.rows_by_record(child), dataset.weights(child).size, len(parents), learner.effort)
            for child, parents in scopes
        ]

    def run(self) -> list[Arrays]:
        bags = list(zip(*map(self._trees, range(max(plan.trees for plan in self._plans))), strict=True))
        jobs = [
            (place, fold, number)
            for place, plan in enumerate(self._plans)
            for fold in range(len(plan.folds))
            for number in range(len(plan.recipes))
        ]
        experts = self._dataset.deal(
            [[i] for i in range(len(jobs))], lambda _, batch: [self._expert(*jobs[batch[0]])]
        )

        def mix(place: int) -> Arrays:
            of_scope = [expert for expert, job in zip(experts, jobs, strict=True) if job[0] == place]
            return self._mix(place, of_scope, bags[place][: self._plans[place].trees])

        return list(workers.in_threads(mix, range(len(self._scopes))))

    def _trees(self, number: int) -> list[Arrays]:
        """One tree for every column, all on one shifted grid. Shuffling gives each other holdouts."""
        rng = np.random.default_rng([self._dataset.seed, 2, number])
        columns = [_shifted(column, rng) for column in self._columns]
        folds = {}
        for (child, _), plan in zip(self._bags, self._plans, strict=True):
            train, held = plan.folds[number % len(plan.folds)]
            folds[child] = rng.permutation(train), held
        dataset = self._dataset.with_columns(columns)
        trees = self._grow(dataset, self._bags, folds)
        for tree, scope in zip(trees, self._bags, strict=True):
            axes = [columns[j] for j in (*scope.parents, scope.child)]
            continuous = [column for column in axes if isinstance(column, Continuous)]
            tree["grids"] = np.array(list(map(grid_of, continuous)), np.float32).reshape(-1, 2)
            target, (_, held) = self._columns[scope.child], folds[scope.child]
            y = self._values[scope.child][held]
            if isinstance(target, Continuous):  # from the tree's axis onto the experts'
                place = target.place(y)
                to_tree, to_experts = (
                    column.axis_map.forward(place)[1] for column in (continuous[-1], target)
                )
                tree["scores"] = tree["scores"] + to_tree - to_experts
            else:  # by the probabilities as they were finally smoothed
                probs = tree["probs"][dataset.regions(scope, tree["cells"], held), y.astype(int)]
                tree["scores"] = np.log((1 - self._uniform) * probs + self._uniform / len(target.levels))
        return trees

    def _expert(self, place: int, fold: int, number: int) -> Arrays:
        """That of one scope, one fold and one recipe."""
        scope, plan = self._scopes[place], self._plans[place]
        train, held = plan.folds[fold]
        rows = np.concatenate([train[: EXPERT_ROWS - len(held)], held])
        examples = self._table.examples(self._columns[scope.child], scope, rows, len(held))
        rng = np.random.default_rng([self._dataset.seed, 3, scope.child, fold, number])
        return fit_expert(examples, plan.recipes[number], plan, self._uniform, rng)

    def _mix(self, place: int, experts: Sequence[Arrays], trees: Sequence[Arrays]) -> Arrays:
        """Each recipe, and the bag, gets one weight, which its members share."""
        parents, plan = self._scopes[place].parents, self._plans[place]
        recipes, folds = len(plan.recipes), len(plan.folds)
        parts = [[expert.pop("scores") for expert in experts[number::recipes]] for number in range(recipes)]
        bagged = ([tree.pop("scores") for tree in trees[fold::folds]] for fold in range(folds))
        parts.append([np.logaddexp.reduce(scores) - np.log(len(scores)) for scores in bagged])
        scores = np.array([np.concatenate(part) for part in parts])
        rows = self._dataset.cube.weights[np.concatenate([held for _, held in plan.folds])]
        scores[:-1] += head_start(rows)
        kept = kept_recipes(scores, rows)
        *weights, bag = recipe_weights(scores[[*kept, -1]], rows)
        shares = [*np.repeat(weights, folds) / folds, *[bag / len(trees)] * len(trees)]
        members = [experts[fold * recipes + number] for number in kept for fold in range(folds)]
        return {
            "shapes": self._table.shapes(parents),
            "bag_parents": np.array([parents.index(j) for j in self._bags[place].parents], np.int32),
            "weights": np.array(shares, np.float32),
            **filed("experts", members),
            **filed("trees", trees),
        }
