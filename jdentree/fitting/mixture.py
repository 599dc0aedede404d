"""Learns the clusters of a table, by which the anomaly score measures how far a row is from the others."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy.cluster.vq import kmeans, vq

from jdentree.fitting.times import moving_on
from jdentree.inference.anomalies.clusters import NUMBER, Clusters, Features
from jdentree.runtime.arrays import room_for
from jdentree.tables.column import Column, Discrete
from jdentree.trees.dataset import Dataset

Rows = Float[np.ndarray, "rows columns"]  # centred

_ROWS = 8192  # the most that are read
_CLUSTERS = 64  # more find no more anomalies, and would cost more than a log-density
_NUMBERS, _LABELS = 256, 8  # the most features of each kind, for the same reason
_ROWS_EACH = 10  # on average; a cluster's variances also lean on those of all, by so many rows
_LEAST_ROWS, _LEAST_SHARE = 5, 0.005  # of a cluster that is kept, so that a few odd rows stay odd
_LINEAR = 3.0  # deviations from its mean, within which a number's scale is nearly linear
_LABEL_WIDTH = 2 * _LINEAR  # so that another label is as far as half a deviation
_RIDGE = 0.03  # of the mean variance within clusters, so that no exact relation takes over the distance
_LEAST_VARIANCE = 1e-4  # under which float32 would lose a distance
_PENALTY = 0.7  # of what a mixture's density would charge, since k-means makes sizes noisy


def _features(columns: Sequence[Column], rows: Rows) -> Features | None:
    """Numbers, and the labels that split the rows most evenly. Times are left out, since they move on."""
    numbers, labels = [], []
    for j, (column, cells) in enumerate(zip(columns, rows.T, strict=True)):
        if not len(cells := cells[~np.isnan(cells)]):
            continue
        if isinstance(column, Discrete):
            codes, counts = np.unique(cells, return_counts=True)
            own = [(j, code, n / len(cells), _LABEL_WIDTH) for code, n in zip(codes, counts, strict=True)]
            labels += own if len(own) > 2 else own[1:]  # of two labels, one says all
        elif not column.span:
            bulk = cells.clip(*np.quantile(cells, [_LEAST_SHARE, 1 - _LEAST_SHARE]))
            numbers.append((j, NUMBER, bulk.mean(), _LINEAR * max(bulk.std(), column.noise, 1e-30)))
    labels.sort(key=lambda label: abs(label[2] - 0.5))
    if not (chosen := numbers[:: len(numbers) // _NUMBERS + 1] + labels[:_LABELS]):
        return None
    place, code, centre, width = np.array(chosen, np.float32).T[..., None]
    return Features(place[:, 0].astype(np.int32), code.astype(np.int32), centre, width)


def _mixture(features: Features, points: Float[np.ndarray, "rows features"], cluster: np.ndarray) -> Clusters:
    """The Gaussians of points whose clusters are known."""
    _, cluster, sizes = np.unique(cluster, return_inverse=True, return_counts=True)
    members, sizes = cluster == np.arange(len(sizes))[:, None], sizes[:, None]
    means = members @ points / sizes
    residuals = points - means[cluster]

    spreads, axes = np.linalg.eigh(residuals.T @ residuals / len(points))
    whitening = axes / np.sqrt(spreads + _RIDGE * spreads.mean() + _LEAST_VARIANCE) @ axes.T
    squares = (residuals @ whitening) ** 2
    variances = (members @ squares + _ROWS_EACH * max(squares.mean(), 0.1)) / (sizes + _ROWS_EACH)
    penalties = _PENALTY * (np.log(variances).sum(axis=1, keepdims=True) - 2 * np.log(sizes))

    # Clusters repeat up to a fixed number, so that models share programs.
    repeated = np.resize(np.arange(len(sizes)), room_for(len(sizes), _CLUSTERS))
    arrays = (
        whitening,
        means[repeated] @ whitening,
        variances[repeated],
        penalties[repeated] - penalties.min(),
    )
    return Clusters(features, *(array.astype(np.float32) for array in arrays))


def clusters_at(columns: Sequence[Column], centres: Rows) -> Clusters | None:
    """Round clusters of one size at these centres, which are all that files of formats 2 and 3 have."""
    if not (features := _features(columns, centres.astype(float))):
        return None
    return _mixture(features, np.asarray(features(centres.T), float).T, np.arange(len(centres)))


def clusters_of(dataset: Dataset) -> Clusters | None:
    """By k-means on a sample of the training rows. None if they are too few, or have no features."""
    columns, rng = dataset.columns, np.random.default_rng([dataset.seed, 4])
    chosen = rng.permutation(np.arange(len(dataset.encoded))[dataset.row_weights.thinned()])[:_ROWS]
    rows = np.column_stack([column.centred(dataset.encoded[chosen, j]) for j, column in enumerate(columns)])
    rows = np.where(moving_on(dataset), np.nan, rows.clip(-1e30, 1e30))
    if len(rows) < _ROWS_EACH or not (features := _features(columns, rows)):
        return None
    points = np.nan_to_num(features(rows.T).T)
    start = points[: min(len(rows) // _ROWS_EACH + 1, _CLUSTERS)]  # SciPy reads a lone number as a count
    cluster = vq(points, kmeans(points, start, thresh=3e-4)[0])[0]
    kept = np.bincount(cluster)[cluster] >= max(_LEAST_ROWS, _LEAST_SHARE * len(rows))
    return _mixture(features, points[kept], cluster[kept])
