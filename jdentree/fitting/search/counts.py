"""Weighs moves on a graph by grids of counts. Sets of parents with like grids are scored in batches."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np

from jdentree.fitting.search import grid
from jdentree.fitting.search.grid import CODE_BITS, Bits
from jdentree.fitting.search.tier import LEAST_ROWS, TREE_NOISE, Informs, Move
from jdentree.fitting.trends.design import FEW_LEVELS
from jdentree.maps.box import BITS
from jdentree.runtime.arrays import Values
from jdentree.runtime.graphs import Scope
from jdentree.runtime.workers import in_threads
from jdentree.trees.dataset import Dataset

_CHILD_BITS, _LABEL_BITS = 4, 6  # of a continuous child, and at most of a discrete one
_PARENT_BITS = 3, 6  # the least and the most of a continuous parent
_USUAL_BITS, _MOST_BITS = 13, 16  # of a whole grid
_FINE_BITS = 8  # of a column alone
_CHANCE = 1.5  # nats
_PRIOR_ROWS = 1.3  # of a label, for each of the first three bits of its child; about what a tree adds
# A joint tree spends its splits on what the parents tell of each other. For each nat of that, it loses about
# this many nats and its own gain, over the square root of its rows.
_REDUNDANCY = 0.8
_FINER = 0.12  # a real tree outgains a grid by about this share for each nat, as the grid's bins fill up
_BATCH = 2**19  # boxes and rows, so that they stay in a CPU's cache
_BEFORE_COMPILING = 1000  # batches of one shape; NumPy does so many while their program would be paid off


class _Query(NamedTuple):
    child: int
    parents: tuple[int, ...]
    needed: frozenset[int]  # the columns that a row must have to count


def _label_codes(labels: np.ndarray, levels: int) -> np.ndarray:
    """Leading bits tell the commonest labels apart first, so a coarse grid pools rare ones with those."""
    rank = np.argsort(np.argsort(-np.bincount(labels, minlength=levels), kind="stable"))
    return sum((rank >> bit & 1) << (CODE_BITS - 1 - bit) for bit in range(CODE_BITS))[labels]  # type: ignore[index]


class Counts:
    """No set is scored twice. As in a `Tier`, rows that lack a parent count only if it `informs`."""

    def __init__(self, dataset: Dataset, rows: int, informs: Informs) -> None:
        self._cube, self._rows, self._informs = dataset.cube, rows, informs
        self._present, self._weights = dataset.cube.present[:, :rows], dataset.cube.weights[:rows]
        self._gappy = set(np.flatnonzero(~self._present.all(axis=1)).tolist())
        self._levels: list[int] = dataset.cube.levels.tolist()
        self._gains: dict[_Query, float] = {}
        self._sizes: dict[frozenset[int], float] = {}
        self._batches = defaultdict[Bits, int](int)

    def on(self, dataset: Dataset, informs: Informs | None = None) -> "Counts":
        """With what it knows so far, for a dataset that has further columns."""
        counts = Counts(dataset, self._rows, informs or self._informs)
        counts._gains = dict(self._gains)
        return counts

    @cached_property
    def _codes(self) -> np.ndarray:
        tracks = zip(self._cube.points.codes[:, : self._rows], self._levels, strict=True)
        found = [_label_codes(codes, n) if n else codes >> (BITS - CODE_BITS) for codes, n in tracks]
        return np.array(found, np.int32)

    @cached_property
    def _on_device(self) -> jax.Array:
        return jax.device_put(self._codes)

    def _query(self, scope: Scope, others: Iterable[int] = ()) -> _Query:
        """On the rows that would count with the `others` as parents too."""
        if not self._gappy:
            return _Query(*scope, frozenset())
        gappy = self._gappy & {scope.child, *scope.parents, *others}
        return _Query(
            *scope, frozenset(j for j in gappy if j == scope.child or not self._informs(j, scope.child))
        )

    def _counted(self, needed: frozenset[int]) -> np.ndarray:
        return (self._present[list(needed)].all(axis=0) * self._weights.each).astype(np.float32)

    def _size(self, needed: frozenset[int]) -> float:
        if needed not in self._sizes:
            self._sizes[needed] = float(self._counted(needed).sum())
        return self._sizes[needed]

    def _axes(self, query: _Query) -> tuple[Bits, list[int]]:
        """The shape of a set's grid, and the track on each axis."""
        tracks = [query.child, *(j if j in query.needed else self._cube.as_input[j] for j in query.parents)]
        bits = [max(self._levels[t] - 1, 1).bit_length() if self._levels[t] else 0 for t in tracks]
        bits[0] = min(bits[0], _LABEL_BITS) or _CHILD_BITS
        each = min(max((_USUAL_BITS - sum(bits)) // max(bits.count(0), 1), _PARENT_BITS[0]), _PARENT_BITS[1])
        bits = [min(size, CODE_BITS) or each for size in bits]
        while sum(bits) > _MOST_BITS and max(bits[1:]) > 0:
            bits[bits.index(max(bits[1:]), 1)] -= 1
        parents = sorted(zip(bits[1:], tracks[1:], strict=True))
        return (bits[0], *(size for size, _ in parents)), [tracks[0], *(track for _, track in parents)]

    def _score(self, queries: Iterable[_Query]) -> None:
        by_shape, batches = defaultdict[Bits, list[tuple[_Query, list[int]]]](list), []
        for query in dict.fromkeys(queries):
            if not query.parents:
                self._gains[query] = 0.0
            elif query not in self._gains:
                bits, tracks = self._axes(query)
                by_shape[bits].append((query, tracks))
        for bits, alike in by_shape.items():
            room = max(_BATCH // (2 ** (sum(bits) + len(bits) - 1) + self._weights.rows), 1)
            self._batches[bits] += len(starts := range(0, len(alike), room))
            compiled = self._batches[bits] > _BEFORE_COMPILING
            batches += [(bits, alike[i : i + room], room * compiled) for i in starts]
        for found in in_threads(lambda batch: self._batch(*batch), batches):
            self._gains |= found

    def _batch(self, bits: Bits, batch: list[tuple[_Query, list[int]]], room: int) -> dict[_Query, float]:
        """A compiled program takes `room` sets. If that is zero, NumPy does the work."""
        queries, tracks = zip(*batch, *batch[:1] * (room - len(batch)), strict=True)
        weights: Values | None = None
        if self._gappy or self._weights.uneven is not None:
            weights = np.array([self._counted(query.needed) for query in queries])
        run, codes = (grid.compiled_best_trees, self._on_device) if room else (grid.best_trees, self._codes)
        nats, redundancy = map(np.asarray, run(codes, weights, np.array(tracks, np.int32).T, bits))
        rows = np.array([max(self._size(query.needed), 1) for query in queries])
        has_numbers = ~self._cube.levels[np.array(tracks)].all(axis=1)
        gains = nats / rows - has_numbers * redundancy * (_REDUNDANCY + nats / rows) / np.sqrt(rows)
        for i, query in enumerate(queries):
            gains[i] = max(
                [gains[i], *(self._by_lookup(query, keys) / rows[i] for keys in self._keys(query))]
            )
        gains *= 1 + _FINER * gains.clip(0)
        return dict(zip(queries, gains.tolist(), strict=True))

    def _keys(self, query: _Query) -> set[tuple[int, ...]]:
        """Each parent of many labels, and if there is one, all the discrete parents together."""
        keys: set[tuple[int, ...]] = {(j,) for j in query.parents if self._levels[j] > FEW_LEVELS}
        discrete = tuple(j for j in query.parents if self._levels[j])
        is_filled = math.prod(self._levels[j] for j in discrete) <= self._weights.rows
        return {*keys, discrete} if keys and is_filled else keys

    def _by_lookup(self, query: _Query, keys: tuple[int, ...]) -> float:
        """The nats by which the other rows with a row's labels tell its child's bin.

        A grid charges for each of its boxes, and so misses what hundreds of small labels tell.
        """
        bits, tracks = self._axes(query._replace(parents=keys))
        bins, weights = self._codes[query.child] >> (CODE_BITS - bits[0]), self._counted(query.needed)
        labels = np.ravel_multi_index(
            self._cube.points.codes[tracks[1:], : self._rows], self._cube.levels[tracks[1:]]
        )
        together, alike, usual = (
            np.bincount(x, weights)[x] for x in (labels << bits[0] | bins, labels, bins)
        )
        prior = min(bits[0], 3) * _PRIOR_ROWS
        usual = (usual + 0.5) / (weights.sum() + 1)
        told = ((together - weights).clip(0) / usual + prior) / ((alike - weights).clip(0) + prior)
        return float(weights @ np.log(told))

    def _pairs(self, move: Move, graph: Sequence[tuple[int, ...]]) -> list[tuple[_Query, _Query]]:
        """Each scope after the move and before it, both on the same rows."""
        return [
            (
                self._query(scope, graph[scope.child]),
                self._query(Scope(scope.child, graph[scope.child]), scope.parents),
            )
            for scope in move.scopes
        ]

    def learn(self, moves: Iterable[Move], graph: Sequence[tuple[int, ...]]) -> None:
        self._score(query for move in moves for pair in self._pairs(move, graph) for query in pair)

    def gain(self, move: Move, graph: Sequence[tuple[int, ...]]) -> tuple[float, float]:
        pairs = self._pairs(move, graph)
        rows = [self._size(after.needed) for after, _ in pairs]
        if min(rows) < LEAST_ROWS / 4:
            return -np.inf, 0.0
        return sum(self._gains[a] - self._gains[b] for a, b in pairs), TREE_NOISE + _CHANCE / min(rows)

    def gains(self, scopes: Sequence[Scope]) -> list[float]:
        """The nats per row by which each scope is ahead of its child alone."""
        self._score(queries := list(map(self._query, scopes)))
        return [self._gains[query] for query in queries]

    def unevenness(self, column: int) -> float:
        """The nats per row by which a tree of a continuous column alone is ahead of the uniform."""
        weights = self._counted(frozenset([column]))
        return grid.unevenness(self._codes[column], weights, _FINE_BITS) / max(float(weights.sum()), 1)
