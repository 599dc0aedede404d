"""Fits smooth conditionals: for each column its warps, and then one perceptron."""

import math
from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jdentree.factors.ensemble.expert import Head, Perceptron
from jdentree.factors.ensemble.factor import unpack_perceptron
from jdentree.factors.ensemble.gradient_steps import Likelihood, train_perceptron
from jdentree.factors.ensemble.likelihood import log_likelihood
from jdentree.factors.ensemble.plan import EXPERT_ROWS
from jdentree.factors.ensemble.rows import DeviceRows, ExampleTable, in_parts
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

_RECIPE = Recipe(
    residual=True, whiten=True, rate=0.012, decay=0.1, dropout=0.02, sparsity=1.0, hidden=32, outputs=OUTPUTS
)
_STEPS = 60  # for each unit of the root of the number of rows
_HELD = 0.1
_HELD_ROWS = 4096
_BLUR = 0.1  # a spike's deviation, as a share of the interquartile range of the other values
_WIDEST = 2.0  # asinh of a parent; float32 would round a wider one to visible steps
_TAIL = 1e-3  # its weight in training
_START = 8.0  # heights beyond this have no say in where training starts


def _log_density(head: Head, target: Float[Array, "rows points fields"]) -> Float[Array, " rows"]:
    """Each row of `target` has its `Cells`, and then those of both ends if there are bounds."""
    mixture = Mixture.of(head, _TAIL)
    cells, *ends = (Cells(*fields) for fields in target.transpose(1, 2, 0))
    return mixture.log_density(cells) - (jnp.log(mixture.within(*ends)) if ends else 0)


@partial(jax.jit, static_argnums=0)
def _scores(
    likelihood: Likelihood, perceptron: Perceptron, data: DeviceRows, rows: Int[Array, " rows"]
) -> Float[Array, " rows"]:
    features, target = data.at(rows)
    return likelihood(perceptron.head(perceptron.embed(features)), target)


def _blurred(
    column: Continuous, x: Float[np.ndarray, " rows"], rng: np.random.Generator
) -> Float[np.ndarray, " rows"]:
    """With each spike spread into a bump, which a sampler can find and leave again."""
    spiked, (low, high) = column.spike_at(x) >= 0, column.unit.support
    if not len(rest := x[~spiked & ~np.isnan(x)]):
        return x
    x = x + spiked * _BLUR * np.ptp(np.quantile(rest, [0.25, 0.75])) * rng.standard_normal(len(x))
    return np.where(x < low, 2 * low - x, np.where(x > high, 2 * high - x, x)).clip(low, high)


class SmoothFit:
    def __init__(self, dataset: Dataset, effort: float) -> None:
        self._dataset, self._effort = dataset, effort
        values = dequantised(dataset.columns, dataset.encoded, dataset.seed)
        rng = np.random.default_rng([dataset.seed, 5])
        for j, column in enumerate(dataset.columns):
            if isinstance(column, Continuous) and column.spikes:
                values[j] = _blurred(column, values[j], rng)
        self._table = ExampleTable(
            list(map(as_parent, dataset.columns)), values, dataset.cube.weights, _WIDEST
        )

    def run(self, scopes: Sequence[Scope]) -> list[Arrays]:
        batches = [[i] for i in range(len(scopes))]
        return self._dataset.deal(batches, lambda _, batch: [self._column(*scopes[batch[0]])])

    def _column(self, child: int, parents: Sequence[int]) -> Arrays:
        dataset = self._dataset
        target, parents = dataset.columns[child], tuple(parent_axes(dataset.columns, parents))
        rows = dataset.rows_by_record(child)[:EXPERT_ROWS]
        held = min(int(_HELD * len(rows)), _HELD_ROWS)
        examples = self._table.examples(target, Scope(child, parents), rows, held)
        arrays, y = {"shapes": self._table.shapes(parents)}, examples.y

        likelihood: Likelihood
        if isinstance(target, Continuous):
            warps = fit_warps(y[examples.weights.thinned()], predictors(examples, target), target)
            arrays |= {"warp": warps.numbers, "bumps": warps.bumps}
            warped = warps.at(y.clip(-FARTHEST, FARTHEST))
            goal = np.array(warped, np.float32).T[:, None]
            if (ends := ends_of(warps, target)) is not None:
                goal = np.concatenate([goal, np.broadcast_to(ends, (len(y), *ends.shape))], axis=1)
            likelihood, heights = _log_density, np.array(warped.heights, np.float32).clip(-_START, _START)
        else:
            goal = heights = y.astype(np.int32)
            likelihood = log_likelihood
        data = examples.on_device(goal)

        def merit(perceptron: Perceptron) -> float:
            parts = [
                _scores(likelihood, perceptron, data, part) for part in in_parts(examples.held, np.int32)
            ]
            return examples.merit(examples.of_held(parts))

        rng = np.random.default_rng([dataset.seed, 4, child])
        first = start(_RECIPE, examples.training, heights[..., : examples.known], rng)
        steps = _STEPS * self._effort * math.sqrt(examples.training.weights.size)
        best = train_perceptron(first, examples, data, likelihood, merit, steps, rng)
        return arrays | unpack_perceptron(best, examples.inputs, examples.levels)
