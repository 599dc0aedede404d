"""Corrects an expert's head with oblivious trees, each a Newton step on the log-likelihood."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jdentree.factors.ensemble.expert import BLOCK, DEPTH, Boosted, Expert, Head
from jdentree.factors.ensemble.gaussians import BOOSTED, SHIFT, Gaussians
from jdentree.factors.ensemble.likelihood import Headed, Validation, heads
from jdentree.maps.views import normal_cdf, normal_pdf
from jdentree.runtime.arrays import matmul, take
from jdentree.tables.row_weights import RowWeights

_TRIED = 8  # features that one tree chooses from
_BINS = 32
_WINDOWS = 1024, 8192  # rows that one block of trees learns from
_WINDOW_CELLS = 2**21
_SUBSAMPLE = 0.7
_RATE = 0.2
_PRIOR = 20.0  # imaginary rows in each leaf, which ask for no change
_LEAST_GAIN = 2e-4  # nats a row; a block must be worth its scoring time
_PATIENCE = 2  # blocks without such a gain
_MOMENTS = 3

Slopes = tuple[Float[Array, "boosted rows"], Float[Array, "boosted rows"], Float[Array, "3 rows"]]
"""The gradient, the curvature, and a few residuals of unit variance that splits are chosen by."""


def _mixture_slopes(head: Head, z: Float[Array, " rows"]) -> Slopes:
    """The residuals are Legendre moments of the cdf at the target, which is uniform if the head is right."""
    weight, mean, sharpness = gaussians = Gaussians.of(head)
    r = gaussians.distance(z)
    parts = weight * sharpness * normal_pdf(r)
    share = parts / (parts.sum(axis=0, keepdims=True) + 1e-4)  # an outlier pulls on nothing
    held, pull = share.sum(axis=0, keepdims=True), (share * r * sharpness).sum(axis=0, keepdims=True)
    gradient = [pull, pull * (z - head[SHIFT])[None] - held, share - weight * held]
    reach = (mean - head[SHIFT, None]) * sharpness
    curvature = [(weight * part).sum(axis=0, keepdims=True) for part in (sharpness**2, 4 + 2 * reach**2)]
    u = 2 * (weight * normal_cdf(r)).sum(axis=0) - 1
    moments = jnp.stack([1.73 * u, 0.94 * (3 * u * u - 1), u * (5 * u * u - 3)])
    return jnp.concatenate(gradient), jnp.concatenate([*curvature, weight * (1 - weight)]), moments


def _label_slopes(head: Head, label: Int[Array, " rows"], directions: Float[Array, "3 levels"]) -> Slopes:
    """The residuals are random projections of the gradient."""
    probs = jax.nn.softmax(head, axis=0)
    gradient = (jnp.arange(len(head))[:, None] == label[None]) - probs
    return gradient, probs * (1 - probs), matmul(directions, gradient)


def _choose_tests(
    x: Float[Array, "tried rows"],
    cuts: Float[Array, "tried cuts"],
    residuals: Float[Array, "3 rows"],
    used: Float[Array, " rows"],
) -> tuple[Int[Array, " layers"], Float[Array, " layers"], Int[Array, " rows"]]:
    """Grows one tree on these features. Gives each layer's feature and cut, and each row's leaf."""
    bins = (x[:, None] > cuts[..., None]).sum(axis=1, dtype=jnp.int32)
    place = jnp.arange(_TRIED, dtype=jnp.int32)[:, None] * _BINS + bins
    each = (jnp.concatenate([jnp.ones_like(residuals[:1]), residuals]) * used[None]).T

    def split(leaf: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        totals = jnp.zeros((2 ** (DEPTH - 1) * _TRIED * _BINS, 1 + _MOMENTS), jnp.float32)
        totals = totals.at[leaf[None] * (_TRIED * _BINS) + place].add(each[None], mode="promise_in_bounds")
        # A fast cumulative sum.
        left = matmul(totals.T.reshape(-1, _BINS), jnp.tri(_BINS, dtype=jnp.float32).T)
        left = left.reshape(1 + _MOMENTS, -1, _TRIED, _BINS)
        sides = jnp.concatenate([left, left[..., -1:] - left], axis=1)
        gain = sum((side**2 for side in sides[2:]), sides[1] ** 2) / (sides[0] + _PRIOR)
        feature, cut = jnp.divmod(gain.sum(axis=0)[:, :-1].argmax().astype(jnp.int32), _BINS - 1)
        return 2 * leaf + (bins[feature] > cut), (feature, cuts[feature, cut])

    leaf, tests = jax.lax.scan(split, jnp.zeros_like(bins[0]), length=DEPTH)
    return *tests, leaf


@jax.jit
def grow_block(
    parts: list[Headed],
    used: Float[Array, "trees window"],
    tried: Int[Array, "trees tried"],
    cut_rows: Int[Array, "trees cuts"],
    directions: Float[Array, "trees 3 boosted"],
) -> tuple[Int[Array, "trees layers"], Float[Array, "trees layers"], Float[Array, "trees leaves boosted"]]:
    """The axes, cuts and leaves of a block of trees, from some rows and the choices of `_draw_block`."""
    x, head, target = (jnp.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True))
    continuous = target.dtype.kind == "f"
    head, fixed = jnp.split(head, [BOOSTED if continuous else len(head)])

    def grow(head: Head, draws: tuple[Array, ...]) -> tuple[Head, tuple[Array, Array, Array]]:
        used, tried, cut_rows, directions = draws
        if continuous:
            gradient, curvature, residuals = _mixture_slopes(jnp.concatenate([head, fixed]), target)
        else:
            gradient, curvature, residuals = _label_slopes(head, target, directions)
        offered = take(x, tried)
        feature, cut, leaf = _choose_tests(offered, jnp.sort(offered[:, cut_rows], axis=1), residuals, used)
        member = (leaf[:, None] == jnp.arange(2**DEPTH, dtype=jnp.int32)[None]) * used[:, None]
        gradient, curvature = matmul(gradient, member), matmul(curvature, member)
        prior = _PRIOR * curvature.sum(axis=1, keepdims=True) / jnp.maximum(used.sum(), 1)
        # A rare label or component has almost no curvature.
        leaves = jnp.clip(_RATE * gradient / (curvature + prior + 1e-6), -1, 1).T
        return head + take(leaves, leaf).T, (tried[feature], cut, leaves)

    return jax.lax.scan(grow, head, (used, tried, cut_rows, directions))[1]


def _extended(boosted: Boosted, block: tuple[Array, ...]) -> Boosted:
    axis, cut, leaves = map(np.array, boosted[:3])
    axis[boosted.blocks], cut[boosted.blocks], leaves[boosted.blocks] = block
    return Boosted(axis, cut, leaves, boosted.blocks + 1)


def no_trees(room: int, width: int) -> Boosted:
    """With room for so many blocks, whose leaves add to `width` outputs."""
    shape = room, BLOCK, DEPTH
    leaves = np.zeros((room, BLOCK, 2**DEPTH, width), np.float32)
    return Boosted(np.zeros(shape, np.int32), np.zeros(shape, np.float32), leaves, np.int32(0))


def _draw_block(
    weights: RowWeights, odds: Float[np.ndarray, " features"], width: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """A block's rows and random choices. Cuts are the values of random rows, so each tree has new ones."""
    rows = weights.rows
    size = _WINDOWS[rows > 2 * _WINDOWS[0] and width * _WINDOWS[1] <= _WINDOW_CELLS]
    window = np.resize(rng.permutation(rows)[:size], size)
    used = (np.arange(size) < rows) & (rng.random((BLOCK, size)) < max(_SUBSAMPLE, rows / 2 / size))
    keys = np.argsort(rng.exponential(size=(BLOCK, len(odds))) / np.maximum(odds, 1e-30), axis=1)
    tried = keys[:, np.arange(_TRIED) % np.count_nonzero(odds)]
    cut_rows = rng.integers(size, size=(BLOCK, _BINS - 1))
    directions = rng.normal(size=(BLOCK, _MOMENTS, width))
    each = np.resize(weights[window[:rows]].each, size)
    draws = window, used * each, tried, cut_rows, directions
    return [a.astype(np.float32 if a.dtype.kind == "f" else np.int32) for a in draws]


def boost(
    expert: Expert,
    validation: Validation,
    odds: Float[np.ndarray, " features"],
    blocks: int,
    rng: np.random.Generator,
) -> Expert:
    """Adds at most so many blocks, up to the best on the held-out rows.

    Features are tried in proportion to their `odds`, and to their use so far.
    """
    rows, width = validation.examples.training.weights, expert.boosted.leaves.shape[-1]
    best, top, misses = expert, validation.merit(expert), 0
    for done in range(blocks if odds.any() else 0):
        uses = np.bincount(expert.boosted.axis[:done].ravel(), minlength=len(odds))
        window, *draws = _draw_block(rows, odds + uses / 4, width, rng)
        block = grow_block(heads(expert, validation.data, window), *draws)
        expert = expert._replace(boosted=_extended(expert.boosted, block))
        if (merit := validation.merit(expert)) > top + _LEAST_GAIN:
            best, top, misses = expert, merit, 0
        elif (misses := misses + 1) == _PATIENCE:
            break
    return best
