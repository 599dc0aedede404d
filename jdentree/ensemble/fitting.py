"""Fits the ensembles of many columns: their members, then the weights that mix them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from scipy.special import logsumexp

from jdentree.columns.column import Column, Continuous
from jdentree.columns.cube import dequantised
from jdentree.columns.unit import UnitMap
from jdentree.conditionals import workers
from jdentree.conditionals.factor import parent_axes
from jdentree.conditionals.fitting import Family, Trainer
from jdentree.conditionals.learner import Learner
from jdentree.conditionals.unpacked import Arrays
from jdentree.ensemble.factor import Ensemble, filed
from jdentree.ensemble.inputs import SHAPE, Inputs, fit_shape
from jdentree.ensemble.plan import EXPERT_ROWS, Plan
from jdentree.ensemble.start import RECIPES
from jdentree.ensemble.training import fit_expert
from jdentree.leaves.multinomial import mixture_weights

_LEAST_GAIN = 0.001  # nats per row; a recipe that adds less is not worth its scoring time
_WIDEST_TAIL = 0.2
_FINE_DEPTH = 8


def _shifted(column: Column, rng: np.random.Generator) -> Column:
    """Other shares for its tails move and scale a column's grid. A coarse one stays on its rounding."""
    if not isinstance(column, Continuous) or column.depth < _FINE_DEPTH:
        return column
    shares = (np.float32(share and rng.uniform(0.02, _WIDEST_TAIL)).item() for share in column.unit[2:])
    return replace(column, unit=UnitMap._make([*column.unit[:2], *shares]))


def _worth_keeping(scores: np.ndarray) -> list[int]:
    """Drops the recipe that adds least until each adds enough. The last row of `scores` is the bag's."""

    def merit(kept: list[int]) -> float:
        own = scores[[*kept, -1]]
        return logsumexp(own, axis=0, b=mixture_weights(own)[:, None]).sum() / max(scores.shape[1], 1)

    kept = list(range(len(scores) - 1))
    while len(kept) > 1:
        fewer = max((kept[:i] + kept[i + 1 :] for i in range(len(kept))), key=merit)
        if merit(kept) - merit(fewer) >= _LEAST_GAIN:
            break
        kept = fewer
    return kept


class Assembly:
    """`families` give each column's parents, and `bags` the few of them that its density trees use."""

    def __init__(
        self, trainer: Trainer, learner: Learner, families: Sequence[Family], bags: Sequence[Family]
    ) -> None:
        self._trainer, self._learner, self._columns = trainer, learner, trainer.schema._columns
        self._families, self._bags = (
            [Family(child, tuple(parent_axes(self._columns, parents))) for child, parents in some]
            for some in (families, bags)
        )
        self._values = list(dequantised(trainer.schema, trainer.encoded, trainer.seed))
        self._plans = [Plan.of(trainer.rows(child), learner.effort) for child, _ in families]
        self._shapes = {
            j: fit_shape(column, self._values[j])
            for j, column in enumerate(self._columns)
            if isinstance(column, Continuous)
        }

    def fit(self) -> list[Ensemble]:
        bags = list(zip(*map(self._trees, range(max(plan.trees for plan in self._plans))), strict=True))
        jobs = [
            (place, fold, number)
            for place, plan in enumerate(self._plans)
            for fold in range(len(plan.folds))
            for number in range(len(RECIPES))
        ]
        batches = [[i] for i in range(len(jobs))]
        experts = self._trainer.deal(batches, lambda device, batch: [self._expert(device, *jobs[batch[0]])])

        def mix(place: int) -> Ensemble:
            own = [expert for expert, job in zip(experts, jobs, strict=True) if job[0] == place]
            return self._mix(place, own, bags[place][: self._plans[place].trees])

        return list(workers.in_threads(mix, range(len(self._families))))

    def _shapes_of(self, parents: Sequence[int]) -> np.ndarray:
        return np.array([self._shapes[j] for j in parents if j in self._shapes], np.float32).reshape(
            -1, SHAPE
        )

    def _trees(self, number: int) -> list[Arrays]:
        """One tree for every column, all on one shifted grid. Shuffling gives each its own holdouts."""
        rng = np.random.default_rng([self._trainer.seed, 2, number])
        columns, folds = [_shifted(column, rng) for column in self._columns], {}
        for (child, _), plan in zip(self._bags, self._plans, strict=True):
            train, held = plan.folds[number % len(plan.folds)]
            folds[child] = rng.permutation(train), held
        learner = replace(self._learner, kind="approximate", effort=1.0)
        trees = self._trainer.with_columns(columns).grow(learner, self._bags, folds)
        for tree, (child, parents) in zip(trees, self._bags, strict=True):
            units = [c.unit for c in (columns[j] for j in (*parents, child)) if isinstance(c, Continuous)]
            tree["tails"] = np.array([unit[2:] for unit in units], np.float32).reshape(-1, 2)
            if isinstance(target := self._columns[child], Continuous):  # onto the experts' unit interval
                y = self._values[child][folds[child][1]]
                tree["scores"] = tree["scores"] + units[-1].forward(y, np)[1] - target.unit.forward(y, np)[1]
        return trees

    def _expert(self, device: Any, place: int, fold: int, number: int) -> Arrays:
        (child, parents), plan = self._families[place], self._plans[place]
        columns, (train, held) = [self._columns[j] for j in parents], plan.folds[fold]
        rows = np.concatenate([train[: EXPERT_ROWS - len(held)], held])
        values = np.column_stack([self._values[j][rows] for j in (child, *parents)])
        rng = np.random.default_rng([self._trainer.seed, 3, child, fold, number])
        with jax.default_device(device):
            return fit_expert(
                self._columns[child], columns, Inputs.of(columns, self._shapes_of(parents)), values,
                len(rows) - len(held), RECIPES[number], plan, self._learner.uniform_share, rng,
            )  # fmt: skip

    def _mix(self, place: int, experts: Sequence[Arrays], trees: Sequence[Arrays]) -> Ensemble:
        """Each recipe, and the bag, gets one weight, which its members share."""
        (child, parents), recipes, folds = self._families[place], len(RECIPES), len(self._plans[place].folds)
        parts = [[expert["scores"] for expert in experts[number::recipes]] for number in range(recipes)]
        bagged = ([tree.pop("scores") for tree in trees[fold::folds]] for fold in range(folds))
        parts.append([np.logaddexp.reduce(scores) - np.log(len(scores)) for scores in bagged])
        scores = np.array([np.concatenate(part) for part in parts])
        kept = _worth_keeping(scores)
        *weights, bag = mixture_weights(scores[[*kept, -1]])
        shares = [*np.repeat(weights, folds) / folds, *[bag / len(trees)] * len(trees)]
        arrays = {
            "shapes": self._shapes_of(parents),
            "bag_parents": np.array([parents.index(j) for j in self._bags[place].parents], np.int32),
            "weights": np.array(shares, np.float32),
            **filed(
                "experts", [experts[fold * recipes + number] for number in kept for fold in range(folds)]
            ),
            **filed("trees", trees),
        }
        axes = self._columns[child], [self._columns[j] for j in parents]
        return Ensemble.pack(arrays, self._learner._family, self._learner.uniform_share, *axes)
