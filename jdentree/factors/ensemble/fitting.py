"""Fits the ensembles of many columns: their members, then the weights that mix them."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from jdentree.factors.ensemble.factor import filed, grid_of, on_grid
from jdentree.factors.ensemble.inputs import Inputs, fit_shape, shapes_of
from jdentree.factors.ensemble.plan import EXPERT_ROWS, Plan
from jdentree.factors.ensemble.training import fit_expert
from jdentree.factors.ensemble.weights import head_start, kept_recipes, recipe_weights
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
    return on_grid(
        column, *(np.float32(s and rng.uniform(0.02, _WIDEST_TAIL)).item() for s in grid_of(column))
    )


class EnsembleFit:
    """`scopes` give each column's parents, and `bags` the few of them that its density trees use."""

    def __init__(
        self,
        dataset: Dataset,
        scopes: Sequence[Scope],
        bags: Sequence[Scope],
        grow: Grow,
        effort: float,
        uniform: float,
    ) -> None:
        self._dataset, self._columns, self._grow, self._uniform = dataset, dataset.columns, grow, uniform
        self._scopes, self._bags = (
            [Scope(child, tuple(parent_axes(self._columns, parents))) for child, parents in some]
            for some in (scopes, bags)
        )
        self._values = dequantised(dataset.columns, dataset.encoded, dataset.seed)
        self._plans = [
            Plan.of(dataset.rows_by_record(child), dataset.weights(child).size, len(parents), effort)
            for child, parents in scopes
        ]
        self._shapes = {
            j: fit_shape(column, self._values[j])
            for j, column in enumerate(self._columns)
            if isinstance(column, Continuous)
        }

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
            own = [expert for expert, job in zip(experts, jobs, strict=True) if job[0] == place]
            return self._mix(place, own, bags[place][: self._plans[place].trees])

        return list(workers.in_threads(mix, range(len(self._scopes))))

    def _shapes_of(self, parents: Sequence[int]) -> np.ndarray:
        return shapes_of(self._columns, self._values, self._shapes, parents)

    def _trees(self, number: int) -> list[Arrays]:
        """One tree for every column, all on one shifted grid. Shuffling gives each its own holdouts."""
        rng = np.random.default_rng([self._dataset.seed, 2, number])
        columns, folds = [_shifted(column, rng) for column in self._columns], {}
        for (child, _), plan in zip(self._bags, self._plans, strict=True):
            train, held = plan.folds[number % len(plan.folds)]
            folds[child] = rng.permutation(train), held
        trees = self._grow(dataset := self._dataset.with_columns(columns), self._bags, folds)
        for tree, (child, parents) in zip(trees, self._bags, strict=True):
            own = [c for c in (columns[j] for j in (*parents, child)) if isinstance(c, Continuous)]
            tree["grids"] = np.array(list(map(grid_of, own)), np.float32).reshape(-1, 2)
            if isinstance(target := self._columns[child], Continuous):  # onto the experts' unit interval
                y = target.place(self._values[child][folds[child][1]])
                tree["scores"] = (
                    tree["scores"] + own[-1].axis_map.forward(y)[1] - target.axis_map.forward(y)[1]
                )
            else:  # by the probabilities as they were finally smoothed
                held, levels = folds[child][1], len(target.levels)
                region = dataset.regions(Scope(child, parents), tree["cells"], held)
                probs = tree["probs"][region, self._values[child][held].astype(int)]
                tree["scores"] = np.log((1 - self._uniform) * probs + self._uniform / levels)
        return trees

    def _expert(self, place: int, fold: int, number: int) -> Arrays:
        (child, parents), plan = self._scopes[place], self._plans[place]
        columns, (train, held) = [self._columns[j] for j in parents], plan.folds[fold]
        rows = np.concatenate([train[: EXPERT_ROWS - len(held)], held])
        values = np.column_stack([self._values[j][rows] for j in (child, *parents)])
        rng = np.random.default_rng([self._dataset.seed, 3, child, fold, number])
        return fit_expert(
            self._columns[child], columns, Inputs.of(columns, self._shapes_of(parents)), values,
            self._dataset.cube.weights[rows], len(rows) - len(held), plan.recipes[number], plan,
            self._uniform, rng,
        )  # fmt: skip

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
        return {
            "shapes": self._shapes_of(parents),
            "bag_parents": np.array([parents.index(j) for j in self._bags[place].parents], np.int32),
            "weights": np.array(shares, np.float32),
            **filed(
                "experts", [experts[fold * recipes + number] for number in kept for fold in range(folds)]
            ),
            **filed("trees", trees),
        }
