"""The centres of a table's small clusters, which a network's draws blur and its anomaly score needs."""

from typing import Annotated

import numpy as np
from scipy import sparse

from jdentree.tables.column import Column, Discrete
from jdentree.trees.trainer import Trainer

_MOST = 256
_ROWS_EACH = 10
_LEAST_ROWS = 5  # in a cluster that is kept, so that a few odd rows do not become ordinary
_ROWS, _CELLS = 8192, 2**19  # the most that are read
_LABELS = 16  # of a column, that tell rows apart
_STEPS = 8


def _features(column: Column, x: np.ndarray) -> Annotated[np.ndarray, "features rows"]:
    if isinstance(column, Discrete):
        common = np.argsort(-np.bincount(x.astype(int)), kind="stable")[:_LABELS]
        return (x[None] == common[:, None]) * 1.0
    bulk = x.clip(*np.quantile(x, [0.005, 0.995]))
    return ((x - bulk.mean()) / max(bulk.std(), column.noise, 1e-30)).clip(-1e3, 1e3)[None]


def _clusters(x: Annotated[np.ndarray, "rows features"], count: int, rng: np.random.Generator) -> np.ndarray:
    """Each row's cluster, by k-means from Arthur and Vassilvitskii's start."""
    squares, nearest, chosen = (x * x).sum(axis=1), np.full(len(x), 1e30), []
    for u in rng.random(count):
        running = np.cumsum(nearest + 1e-9)
        chosen.append(np.searchsorted(running, u * running[-1]))
        nearest = np.minimum(nearest, (squares - 2 * (x @ x[chosen[-1]]) + squares[chosen[-1]]).clip(0))
    centres = x[chosen]
    for _ in range(_STEPS):
        cluster = np.unique(
            ((centres * centres).sum(axis=1) / 2 - x @ centres.T).argmin(axis=1), return_inverse=True
        )[1]
        members = sparse.csr_array((1 / np.bincount(cluster)[cluster], (cluster, np.arange(len(x)))))
        centres = (members @ x).astype(np.float32)
    return cluster


def centres_of(trainer: Trainer) -> Annotated[np.ndarray, "centres columns"] | None:
    """Centred means, and commonest labels. They repeat up to a fixed number, so that models share kernels."""
    columns, rng = trainer.columns, np.random.default_rng([trainer.seed, 4])
    chosen = rng.permutation(np.arange(len(trainer.encoded))[trainer.row_weights.thinned()])
    chosen = chosen[: min(_ROWS, max(_CELLS // len(columns), 1000))]
    if len(chosen) < _ROWS_EACH:
        return None
    cells = [
        np.nan_to_num(column.centred(x), nan=column.typical).clip(-1e30, 1e30)
        for column, x in zip(columns, trainer.encoded[chosen].T, strict=True)
    ]
    features = np.concatenate(list(map(_features, columns, cells))).T.astype(np.float32)
    cluster = _clusters(features, min(len(chosen) // _ROWS_EACH, _MOST), rng)
    sizes, centres = np.bincount(cluster), []
    for column, x in zip(columns, cells, strict=True):
        if isinstance(column, Discrete):
            centres.append(sparse.csr_array((np.ones(len(x)), (cluster, x.astype(int)))).argmax(axis=1))
        else:
            centres.append(np.bincount(cluster, x) / sizes)
    return np.column_stack(centres)[np.resize(np.flatnonzero(sizes >= _LEAST_ROWS), _MOST)].astype(np.float32)
