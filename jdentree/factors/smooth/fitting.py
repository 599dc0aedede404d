"""Fits smooth conditionals: for each column its warps, and then one perceptron."""

import math
from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdentree.factors.ensemble.expert import Head, Perceptron
from jdentree.factors.ensemble.factor import embedding_room, unpack_perceptron
from jdentree.factors.ensemble.gradient_steps import Likelihood, train_perceptron
from jdentree.factors.ensemble.inputs import Features, Inputs, fit_shape, shapes_of
from jdentree.factors.ensemble.plan import EXPERT_ROWS
from jdentree.factors.ensemble.rows import ExpertRows, features_of, in_parts, log_likelihood
from jdentree.factors.ensemble.start import Recipe, predictors, start
from jdentree.factors.smooth.factor import as_parent, ends_of
from jdentree.factors.smooth.mixture import OUTPUTS, Mixture
from jdentree.factors.smooth.warps import Cells, fit_warps
from jdentree.runtime.arrays import FARTHEST, Arrays
from jdentree.runtime.graphs import Scope
from jdentree.tables.column import Continuous
from jdentree.trees.axes import parent_axes
from jdentree.trees.cube import dequantised
from jdentree.trees.dataset import Dataset

_RECIPE = Recipe(residual=True, whiten=True, rate=0.012, decay=0.1, dropout=0.02, sparsity=1.0, hidden=32)
_STEPS = 60  # for each unit of the root of the number of rows
_HELD = 0.1
_HELD_ROWS = 4096
_BLUR = 0.1  # a spike's deviation, as a share of the interquartile range of the other values
_WIDEST = 2.0  # asinh of a parent; float32 would round a wider one to visible steps
_TAIL = 1e-3  # its weight in training
_START = 8.0  # heights beyond this have no say in where training starts


def _log_density(head: Head, target: Array) -> Array:
    """Each row of `target` has its `Cells`, and then those of both ends if there are bounds."""
    mixture, (cells, *ends) = (
        Mixture.of(head, _TAIL),
        (Cells(*fields) for fields in target.transpose(1, 2, 0)),
    )
    return mixture.log_density(cells) - (jnp.log(mixture.within(*ends)) if ends else 0)


@partial(jax.jit, static_argnums=0)
def _scores(likelihood: Likelihood, perceptron: Perceptron, data: ExpertRows, rows: Array) -> Array:
    features, target = data.at(rows)
    return likelihood(perceptron.head(perceptron.embed(features)), target)


def _blurred(column: Continuous, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """With each spike spread into a bump, which a sampler can find and leave again."""
    spiked, (low, high) = column.spike_at(x) >= 0, column.unit.support
    if not len(rest := x[~spiked & ~np.isnan(x)]):
        return x
    x = x + spiked * _BLUR * np.ptp(np.quantile(rest, [0.25, 0.75])) * rng.standard_normal(len(x))
    return np.where(x < low, 2 * low - x, np.where(x > high, 2 * high - x, x)).clip(low, high)


class SmoothFit:
    def __init__(self, dataset: Dataset, effort: float) -> None:
        self._dataset, self._columns, self._effort = dataset, dataset.columns, effort
        self._values = dequantised(dataset.columns, dataset.encoded, dataset.seed)
        rng = np.random.default_rng([dataset.seed, 5])
        for j, column in enumerate(self._columns):
            if isinstance(column, Continuous) and column.spikes:
                self._values[j] = _blurred(column, self._values[j], rng)
        self._shapes = {
            j: fit_shape(column, self._values[j], _WIDEST)
            for j, column in enumerate(map(as_parent, self._columns))
            if isinstance(column, Continuous)
        }

    def run(self, scopes: Sequence[Scope]) -> list[Arrays]:
        batches = [[i] for i in range(len(scopes))]
        return self._dataset.deal(batches, lambda _, batch: [self._column(*scopes[batch[0]])])

    def _column(self, child: int, parents: Sequence[int]) -> Arrays:
        target, parents = self._columns[child], parent_axes(self._columns, parents)
        columns, rows = (
            [as_parent(self._columns[j]) for j in parents],
            self._dataset.rows_by_record(child)[:EXPERT_ROWS],
        )
        values = np.column_stack([self._values[j][rows] for j in (child, *parents)])
        weights, known = self._dataset.cube.weights[rows], len(rows) - min(int(_HELD * len(rows)), _HELD_ROWS)
        arrays = {"shapes": shapes_of(self._columns, self._values, self._shapes, parents)}
        inputs, y, train = Inputs.of(columns, arrays["shapes"]), values[:, 0], weights[:known]
        features = features_of(inputs, columns, values[:, 1:])
        seen = Features._make(side[:, :known] for side in features)

        likelihood: Likelihood
        if isinstance(target, Continuous):
            warps = fit_warps(y[weights.thinned()], predictors(features, y, weights, target), target)
            arrays |= {"warp": warps.numbers, "bumps": warps.bumps}
            goal = np.array(warps.at(y.clip(-FARTHEST, FARTHEST)), np.float32).T[:, None]
            if (ends := ends_of(warps, target)) is not None:
                goal = np.concatenate([goal, np.broadcast_to(ends, (len(y), *ends.shape))], axis=1)
            likelihood, levels, heights = _log_density, 0, goal[:known, 0, :2].T.clip(-_START, _START)
        else:
            goal = y.astype(np.int32)
            likelihood, levels, heights = log_likelihood, len(target.levels), goal[:known]
        data, held = ExpertRows.of(features, goal), np.arange(known, len(rows))

        def merit(perceptron: Perceptron) -> float:
            parts = [_scores(likelihood, perceptron, data, part) for part in in_parts(held, np.int32)]
            return float(weights[held].mean(np.concatenate(parts)[: len(held)])) if parts else 0.0

        rng = np.random.default_rng([self._dataset.seed, 4, child])
        room, steps = embedding_room(inputs), _STEPS * self._effort * math.sqrt(train.size)
        first = start(_RECIPE, seen, heights, train, levels, inputs.real, room, rng, OUTPUTS)
        best = train_perceptron(
            *first, likelihood, data, train, merit, _RECIPE, math.ceil(steps if parents else steps / 4), rng
        )
        arrays |= unpack_perceptron(best, inputs.real, inputs.codes)
        return arrays | {name: arrays[name][: levels or None] for name in ("last", "bias")}
