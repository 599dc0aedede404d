"""The recipes that make experts differ, and where each one starts: at a sparse linear regression."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int, Num

from jdentree.factors.ensemble.expert import HIDDEN, Perceptron
from jdentree.factors.ensemble.gaussians import OUTPUTS, SHIFT, SPREAD
from jdentree.factors.ensemble.inputs import EMBEDDING
from jdentree.factors.ensemble.rows import Examples
from jdentree.factors.ensemble.warp import Warp, rank_warp, smooth_warp
from jdentree.runtime.arrays import Numbers, room_for
from jdentree.tables.column import Continuous
from jdentree.tables.row_weights import RowWeights

_ROWS = 30_000  # the most that a start reads
_RIDGE = 0.01  # of whitening, which would otherwise blow up the noise in nearly equal features
_LABEL_PRIOR = 10  # imaginary rows at the overall mean, in a label's first features


class Recipe(NamedTuple):
    residual: bool  # a smooth warp less a linear regression, or else the rank warp
    whiten: bool  # finds small differences between like parents, but blurs which parents matter
    rate: float
    decay: float
    dropout: float
    sparsity: float  # the price of reading a feature, in nats
    length: float = 1.0  # its share of the planned steps
    hidden: int = HIDDEN
    outputs: int = OUTPUTS  # of the head, for each warp of a continuous target


RECIPES = (
    Recipe(residual=False, whiten=True, rate=0.012, decay=0.1, dropout=0.1, sparsity=0.0),
    Recipe(residual=True, whiten=True, rate=0.012, decay=0.1, dropout=0.05, sparsity=1.0),
    Recipe(residual=False, whiten=False, rate=0.008, decay=0.2, dropout=0.2, sparsity=10.0, length=0.35),
)


class Preconditioner(NamedTuple):
    """The coordinates that gradient steps are taken in. They are folded into the finished weights."""

    basis: Float[Numbers, "features features"]
    unit: Float[Numbers, " outputs"]
    direct: Float[Numbers, " features"]
    bias: Float[Numbers, " outputs"]


class Start(NamedTuple):
    """Where training begins."""

    recipe: Recipe
    perceptron: Perceptron
    conditioner: Preconditioner


def _select(
    x: Float[np.ndarray, "rows features"], z: Float[np.ndarray, " rows"], rows: RowWeights
) -> list[int]:
    """Forward selection. A feature must gain more than the luckiest of as many useless ones would."""
    both = np.column_stack([x, z]).astype(np.float64)
    both = rows.times(rows.centred(both.T), 0.5).T
    left, chosen = both.T @ both, list[int]()
    floor, price = 1e-7 * np.diag(left) + 1e-12, 2 * np.log(x.any(axis=0).sum() + 1) + 2
    while len(chosen) < rows.size // 5:
        spare = np.diag(left)
        explained = np.where(spare > floor, left[-1] ** 2 / np.maximum(spare, floor), 0)[:-1]
        best = int(explained.argmax())
        unexplained = max(spare[-1] - explained[best], floor[-1])
        if explained[best] * (rows.size - len(chosen) - 2) <= price * unexplained:
            break
        chosen.append(best)
        left = left - np.outer(left[best], left[best]) / left[best, best]
    return chosen


def predictors(examples: Examples, target: Continuous) -> Float[np.ndarray, "rows chosen"]:
    """The features that a regression needs, in the first of the thinned rows."""
    x, rows = examples.features.numbers.T, examples.weights
    chosen = _select(x[:_ROWS], target.unit.forward(examples.y[:_ROWS])[0], rows[:_ROWS])
    return x[rows.thinned()][:_ROWS, chosen]


def choose_warp(recipe: Recipe, examples: Examples, target: Continuous) -> Warp:
    """The recipe's warp. The training that follows mends what thinning weighted rows gets wrong."""
    y = examples.y[examples.weights.thinned()]
    return smooth_warp(y, predictors(examples, target), target) if recipe.residual else rank_warp(y, target)


def _embedding(
    codes: Int[np.ndarray, "labels rows"],
    target: Num[np.ndarray, " rows"],
    rows: RowWeights,
    size: int,
    rng: np.random.Generator,
) -> Float[np.ndarray, "size width"]:
    """Labels with like targets start near each other, so that networks and trees treat them as a group."""
    if target.dtype.kind == "f":
        rank = (2 * np.argsort(np.argsort(target)) + 1) / len(target) - 1
        moments = np.polynomial.legendre.legvander(rank, EMBEDDING // 2)[:, 1:]
    else:
        moments = rng.standard_normal((target.max() + 1, EMBEDDING // 2))[target]
    moments = rows.times(rows.centred(moments.T)).T / (np.sqrt(rows.variance(moments.T)) + 1e-6)
    slot, row = np.nonzero(codes >= 0)
    counts = np.bincount(codes[slot, row], rows.each[row], size)[:, None]
    sums = np.column_stack([np.bincount(codes[slot, row], moment[row], size) for moment in moments.T])
    apart = rng.standard_normal(sums.shape) * counts / (counts + rows.size / 10)  # only for common labels
    return np.column_stack([sums / (counts + _LABEL_PRIOR), apart])


def _mixture_start(
    residual: bool,
    x: Float[np.ndarray, "rows features"],
    z: Float[np.ndarray, " rows"],
    rows: RowWeights,
    conditioner: Preconditioner,
) -> None:
    """Fills in the regression, and Gaussians that cover its residuals."""
    chosen = _select(x, z, rows) if residual else []
    count = len(conditioner.bias) // 3  # of the Gaussians
    design = np.column_stack([x[:, chosen], np.ones(len(z))])
    slopes = np.linalg.lstsq(rows.times(design.T, 0.5).T, rows.times(z, 0.5))[0]
    left = z - design @ slopes
    deviation = max(float(np.sqrt(rows.variance(left))), 1e-5, rows.size**-3.0)
    spread = deviation * (rows.size + len(slopes)) / max(rows.size - len(slopes), 1)
    conditioner.direct[chosen], conditioner.unit[SHIFT] = slopes[:-1], spread
    conditioner.bias[[SHIFT, SPREAD]] = slopes[-1], np.log(spread)
    steps = rows.quantile(left / spread, np.linspace(0, 1, 2 * count + 1).clip(0.01, 0.99))
    widths = np.maximum(1.2 * np.diff(steps[::2]), max(0.02, 1.2 * rows.size**-0.2 * (rows.size < 1000)))
    conditioner.bias[-2 * count :] = np.concatenate([0.9 * steps[1::2], np.log(widths)])


def start(
    recipe: Recipe, examples: Examples, target: Num[np.ndarray, "*warps rows"], rng: np.random.Generator
) -> Start:
    """`target` has the codes of labels, or the heights under one warp or several.

    The head has the recipe's `outputs` for each warp, and the first is regressed on the features.
    """
    rows, levels, real, hidden = examples.weights, examples.levels, examples.inputs.real, recipe.hidden
    x, heights = examples.features.numbers[:, :_ROWS].T, np.atleast_2d(target)
    outputs = room_for(levels, 8) if levels else recipe.outputs * len(heights)
    conditioner = Preconditioner(
        np.diag(real * 1.0), np.ones(outputs), np.zeros(len(real)), np.zeros(outputs)
    )
    if recipe.whiten:
        variances, axes = np.linalg.eigh((x.T @ x).astype(np.float64) / len(x))
        conditioner.basis[: x.shape[1], : x.shape[1]] = (axes / np.sqrt(variances.clip(0) + _RIDGE)) @ axes.T
        conditioner.basis[~real] = 0
    if levels:
        conditioner.bias[:levels] = np.log(np.bincount(target, rows.uneven, levels) + 0.5)
        conditioner.bias[levels:] = -1e4  # padding, so that targets share kernels
        conditioner.unit[levels:] = 0
    else:
        units, biases = (array.reshape(len(heights), -1) for array in (conditioner.unit, conditioner.bias))
        for i, z in enumerate(heights[:, :_ROWS]):
            of_warp = conditioner._replace(unit=units[i], bias=biases[i])
            _mixture_start(recipe.residual and not i, x, z, rows[:_ROWS], of_warp)
    perceptron = Perceptron(
        embedding=_embedding(examples.features.codes, heights[0], rows, examples.inputs.embedding_room, rng),
        first=rng.standard_normal((hidden, len(real))) / np.sqrt(max(real.sum(), 1)),
        first_bias=rng.standard_normal(hidden) / 2,
        second=rng.standard_normal((hidden, hidden)) / np.sqrt(hidden),
        second_bias=np.zeros(hidden),
        last=np.zeros((outputs, hidden)),
        direct=np.zeros(len(real)),
        bias=np.zeros(outputs),
    )
    return Start(recipe, *jax.tree.map(np.float32, (perceptron, conditioner)))
