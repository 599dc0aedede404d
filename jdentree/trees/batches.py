"""Cuts the fits and evaluations of leaves whose rows are on the host into batches of a few shapes."""

from functools import cache
from typing import Annotated

import jax
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from jdentree.runtime.arrays import padded, run_places, runs
from jdentree.tables.row_weights import within
from jdentree.trees.boxes import Boxes
from jdentree.trees.leaves.em import CHUNK, evaluate_points, fit_chunks
from jdentree.trees.leaves.protocol import LeafFamily
from jdentree.trees.space import Space

_CHUNKS = 768  # a batch should stay in cache; a power of two would make its arrays compete for cache sets
_GROWTH = 8  # a leaf too large for a batch goes in one this many times larger


@cache
def start_params(family: LeafFamily, axes: int) -> np.ndarray:
    if not axes:
        return np.zeros(0, np.float32)
    return np.asarray(jax.jit(family.start, static_argnums=0)(axes), np.float32)


def _frames(space: Space, boxes: Boxes) -> Annotated[np.ndarray, "boxes 2*axes"]:
    """What a kernel needs to place a row in a box."""
    axes = space.layout.continuous
    return np.concatenate([space.start[boxes.tree, :axes], boxes.centre[:, :axes]], axis=1, dtype=np.int32)


def _chunk_weights(weights: np.ndarray, batch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The effective rows of each leaf of a batch, and the weights [chunks, CHUNK] that add up to them."""
    own = weights[batch[:, :CHUNK]] * (np.arange(CHUNK) < batch[:, CHUNK, None])
    leaf = np.repeat(batch[:, CHUNK + 1], CHUNK)
    own = within(own.ravel(), leaf)
    return np.bincount(leaf, own, len(batch)).astype(np.float32), own.astype(np.float32).reshape(-1, CHUNK)


def fit_leaves(
    space: Space, boxes: Boxes, row: np.ndarray, owner: np.ndarray, family: LeafFamily,
    passes: int, most_rows: int | None, prior: float,
) -> Annotated[np.ndarray, "boxes params"]:  # fmt: skip
    """Fits a leaf in each box. All batches are dispatched before the first result is awaited."""
    params = np.tile(start_params(family, space.layout.continuous), (len(boxes), 1))
    if not params.size or not passes or not len(row):
        return params
    start, size = runs(owner)
    box, size = owner[start], np.minimum(size, most_rows or len(row))
    windows = sliding_window_view(padded(row.astype(np.int32), len(row) + CHUNK), CHUNK)
    frames, need = _frames(space, boxes), -(-size // CHUNK)
    settings = np.int32(passes), np.float32(prior)
    pending, smaller, capacity = [], 0, _CHUNKS
    while smaller < need.max():
        leaves = np.flatnonzero((need > smaller) & (need <= capacity))
        run, place = run_places(need[leaves])
        leaf = leaves[run]
        chunks = np.empty((len(run), CHUNK + 2 + frames.shape[1]), np.int32)
        chunks[:, :CHUNK] = windows[start[leaf] + place * CHUNK]
        chunks[:, CHUNK] = size[leaf] - place * CHUNK
        chunks[:, CHUNK + 1] = run
        chunks[:, CHUNK + 2 :] = frames.take(box[leaf], axis=0)
        edges, first = np.append(0, np.cumsum(need[leaves])), 0
        while first < len(leaves):
            last = int(np.searchsorted(edges, edges[first] + capacity, "right")) - 1
            batch = padded(chunks[edges[first] : edges[last]], capacity)
            batch[: edges[last] - edges[first], CHUNK + 1] -= first
            if space.weights is None:
                rows, weights = padded(size[leaves[first:last]].astype(np.float32), capacity), None
            else:
                rows, weights = _chunk_weights(space.weights, batch)
            fitted = fit_chunks(family, space.points.on_device, batch, rows, *settings, weights)
            pending.append((box[leaves[first:last]], fitted))
            first = last
        smaller, capacity = capacity, capacity * _GROWTH
    for index, fitted in pending:
        params[index] = np.asarray(fitted)[: len(index)]
    return params


def evaluate_leaves(
    space: Space, boxes: Boxes, params: np.ndarray, row: np.ndarray, owner: np.ndarray, family: LeafFamily
) -> Annotated[np.ndarray, "2 rows"]:
    result = np.zeros((2, len(row)))
    frames, size = _frames(space, boxes), _CHUNKS * CHUNK
    pending = []
    for first in range(0, len(row), size):
        own, rows = (padded(a[first : first + size], size) for a in (owner, row))
        arguments = rows.astype(np.int32), frames.take(own, axis=0), params.take(own, axis=0)
        pending.append((first, evaluate_points(family, space.points.on_device, *arguments)))
    for first, terms in pending:
        for out, term in zip(result[:, first : first + size], terms, strict=True):
            out[:] = np.asarray(term)[: len(out)]
    return result
