"""Restores to imputations the weak relations that a network leaves out.

A fit drops an arc that it cannot tell from chance, so its draws would pull that slope towards zero. Each row
therefore gets several draws, and one is picked by the ratio of two Gaussian densities of the columns' normal
scores and labels: that of the completed table, over that of the network's own samples. The ratio is one where
the network misses nothing. Every pick is one of its draws, and so keeps its rules.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float
from scipy.special import ndtri, softmax

from jdentree.inference.missing import several_draws
from jdentree.inference.numerics import picks
from jdentree.model import Parts
from jdentree.runtime.draws import uniforms
from jdentree.tables.column import Column, Continuous
from jdentree.tables.recorded import as_recorded

Rows = Float[np.ndarray, "... columns"]  # centred
Features = Float[np.ndarray, "... features"]

COMPLETIONS = 128  # as `draws` of `impute`
_FEWEST, _MOST = 4, 16  # draws of a row to pick from; with few, part of a weak slope stays lost
_CELLS = 2**25  # in all those draws, as far as that range allows
_SAMPLES = 8  # tables of samples, so that their chance error is small beside the table's own
_LEAST_SAMPLE = 1024  # rows in each
_ROUNDS = 12  # of EM; each leaves about the missing share of what was left
_LABELS, _LABEL_ROWS = 16, 30  # the commonest labels are features, if they have so many rows
_TIGHT = 0.05  # of a feature's variance; a closer relation is the network's to find, and is hardly tilted


def _reader(column: Column, cells: np.ndarray) -> Callable[[np.ndarray], Features]:
    """Takes values of a column, whose known `cells` these are, to their normal scores or to dummies."""
    distinct, counts = np.unique(cells[~np.isnan(cells)], return_counts=True)
    if isinstance(column, Continuous):
        scores = ndtri((counts.cumsum() - counts / 2) / counts.sum())
        return lambda x: np.interp(as_recorded(column, x.astype(np.float64)), distinct, scores)[..., None]
    commonest = np.argsort(-counts, kind="stable")[:_LABELS]
    labels = distinct[commonest[counts[commonest] >= _LABEL_ROWS]]
    return lambda x: x[..., None] == labels


def _features(columns: Sequence[Column], rows: Rows, used: Sequence[int]) -> Callable[[Rows], Features]:
    """Takes rows to their features, of which the first is always one."""
    readers = {j: _reader(columns[j], rows[:, j]) for j in used}

    def features(rows: Rows) -> Features:
        parts = [np.ones((*rows.shape[:-1], 1)), *(read(rows[..., j]) for j, read in readers.items())]
        return np.nan_to_num(np.concatenate(parts, axis=-1, dtype=np.float32), copy=False)

    return features


def _products(x: Features, weight: Float[np.ndarray, "..."]) -> Float[np.ndarray, "features features"]:
    """The weighted sum over rows of each product of two features."""
    x = x.reshape(-1, x.shape[-1])
    return ((x.T * weight.ravel().astype(np.float32)) @ x).astype(np.float64)


class _Moments(NamedTuple):
    mean: np.ndarray
    deviation: np.ndarray
    correlation: np.ndarray

    @staticmethod
    def of(products: np.ndarray) -> "_Moments":
        products = products / products[0, 0]
        covariance = products[1:, 1:] - np.outer(products[0, 1:], products[0, 1:])
        deviation = np.sqrt(np.diag(covariance).clip(0) + 1e-4)  # a constant column has none
        return _Moments(products[0, 1:], deviation, covariance / np.outer(deviation, deviation))


def _log_ratio(x: Features, model: _Moments, table: _Moments, rows: int) -> np.ndarray:
    """Of the Gaussian with the table's means and correlations to the model's, but for a constant."""
    variances, axes = np.linalg.eigh(model.correlation)
    whitening, unit = axes / np.sqrt(np.maximum(variances, _TIGHT)), np.eye(len(axes))
    # The model counts as one row for each feature, since few rows fit many features by chance.
    trust = rows / (rows + len(axes))
    precision = np.linalg.inv(
        unit + trust * whitening.T @ (table.correlation - model.correlation) @ whitening
    )
    whitening = whitening / model.deviation[:, None]
    square = whitening @ (unit - precision) @ whitening.T
    slope = whitening @ precision @ whitening.T @ (table.mean - model.mean) - square @ model.mean
    x = x[..., 1:]
    return np.vecdot(x @ (square / 2).astype(np.float32) + slope.astype(np.float32), x)


def tilted_draw(parts: Parts, rows: Rows, weights: Float[np.ndarray, " rows"], key: Array) -> Rows:
    """One completion of each centred row that has a gap. `parts` was fitted to the rows and weights."""
    blanks, width, gappy = parts.blanks, rows.shape[1], np.isnan(rows).any(axis=1)
    draw_key, pick_key, *sample_keys = jax.random.split(key, 2 + _SAMPLES)
    count = int(np.clip(_CELLS // rows[gappy].size, _FEWEST, _MOST))
    marked = np.asarray(blanks.mark(rows[gappy])) if blanks.informative else rows[gappy]
    draws = several_draws(parts.sweep(blanks.informative, True), marked, draw_key, COMPLETIONS, count)

    # A parent whose blanks tell something is hidden from its children in samples, but not when it is filled.
    hidden = {parent for parent, _ in blanks.telling}
    features = _features(parts.columns, rows, [j for j in range(width) if j not in hidden])
    sweep, size = parts.sweep(blanks.informative), max(len(rows), _LEAST_SAMPLE)
    samples = (np.asarray(sweep.draw(uniforms(own, (size, len(sweep.columns))))) for own in sample_keys)
    model = _Moments.of(np.sum([_products(features(own), np.ones(size)) for own in samples], axis=0))

    x, known = features(draws), _products(features(rows[~gappy]), weights[~gappy])
    chances = np.full(draws.shape[:2], 1 / count)
    for _ in range(_ROUNDS):
        table = _Moments.of(known + _products(x, chances * weights[gappy, None]))
        chances = softmax(_log_ratio(x, model, table, int((weights > 0).sum())), axis=1)
    picked = picks(chances, np.asarray(uniforms(pick_key, (len(x), 1))))[:, 0]
    return draws[np.arange(len(x)), picked, :width]
