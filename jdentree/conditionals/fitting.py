"""Fits many families at once: sorts them into batches of one layout and deals those to the devices."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jdentree.columns.column import Column
from jdentree.columns.cube import Points, make_cube
from jdentree.columns.schema import Schema
from jdentree.conditionals import workers
from jdentree.conditionals.factor import TreeFactor, arrange, parent_axes
from jdentree.conditionals.kinds import grow_trees
from jdentree.conditionals.learner import Learner
from jdentree.conditionals.unpacked import Arrays, unpack
from jdentree.trees.boxes import Layout, Members
from jdentree.trees.fitted import Fitted
from jdentree.trees.space import Space

_BATCH_ROWS = 150_000  # rows times trees: enough to fill the kernels, few enough to stay near the cache


class Family(NamedTuple):
    """A column and its parents, by position."""

    child: int
    parents: tuple[int, ...]


def _members(rows: Sequence[np.ndarray]) -> Members:
    return Members(np.concatenate(rows), np.repeat(np.arange(len(rows)), [len(part) for part in rows]))


def _held_out(learner: Learner, fitted: Fitted, rows: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Each tree's log-likelihood of its rows, on the unit cube and conditioned exactly."""
    space, asked, share = fitted.likelihood.space, _members(rows), learner.uniform_share
    uniform = 1 / np.maximum(space.levels[asked.owner, space.layout.target], 1)
    scores = np.log((1 - share) * fitted.conditional(asked) + share * uniform)
    return np.split(scores.astype(np.float32), np.cumsum(list(map(len, rows)))[:-1])


class Trainer:
    def __init__(
        self,
        schema: Schema,
        encoded: np.ndarray,
        seed: int,
        devices: list[Any],
        advance: Callable[[int], object],
    ) -> None:
        """`advance` is told how many trees each finished batch had."""
        self.schema, self.encoded, self.seed, self._devices, self._advance = (
            schema,
            encoded,
            seed,
            devices,
            advance,
        )
        self.cube = cube = make_cube(schema, encoded, seed)
        local = filter(workers.is_local, devices)
        self._cubes = {device: replace(cube, points=Points.on(device, cube.points.codes)) for device in local}

    def with_columns(self, columns: Sequence[Column]) -> "Trainer":
        """The same rows in the same order, under other unit maps."""
        return Trainer(Schema(tuple(columns)), self.encoded, self.seed, self._devices, self._advance)

    def rows(self, column: int) -> np.ndarray:
        return np.flatnonzero(self.cube.present[column])

    def _axes(self, family: Family) -> tuple[Layout, list[int]]:
        columns = self.schema._columns
        layout, _, _ = arrange(columns[family.child], [columns[j] for j in family.parents])
        tracks = self.cube.as_input[parent_axes(columns, family.parents)].tolist()
        tracks.insert(layout.target, family.child)
        return layout, tracks

    def _in_batches(
        self, families: Sequence[Family], rows: int, work: Callable[[Space, list[Family]], Iterable[Arrays]]
    ) -> list[Arrays]:
        """The batches do not depend on the devices, so neither does the model."""
        axes, by_layout = list(map(self._axes, families)), defaultdict(list)
        for place, (layout, _) in enumerate(axes):
            by_layout[layout].append(place)
        batches = []
        for _, alike in sorted(by_layout.items(), reverse=True):
            count = min(len(alike), -(-len(alike) * rows // _BATCH_ROWS))
            batches += [alike[i::count] for i in range(count)]

        def run(device: Any, batch: list[int]) -> Iterable[Arrays]:
            space = Space.over(self._cubes[device], axes[batch[0]][0], np.array([axes[i][1] for i in batch]))
            return work(space, [families[i] for i in batch])

        return self.deal(batches, run)

    def deal(
        self, batches: Sequence[list[int]], work: Callable[[Any, list[int]], Iterable[Arrays]]
    ) -> list[Arrays]:
        """Calls `work(device, batch)` on batches of the numbers 0, 1, ..., and gives each number's result."""
        dealt = [(self._devices[i % len(self._devices)], batch) for i, batch in enumerate(batches)]
        mine, results = [job for job in dealt if job[0] in self._cubes], dict[int, Arrays]()
        for done in workers.in_threads(
            lambda job: dict(zip(job[1], work(*job), strict=True)), mine, len(self._cubes)
        ):
            self._advance(len(done))
            results |= done
        if len(self._cubes) < len(self._devices):
            results = workers.share(results)
        return [results[place] for place in range(len(results))]

    def grow(
        self, learner: Learner, families: Sequence[Family], folds: Mapping[int, tuple[np.ndarray, np.ndarray]]
    ) -> list[Arrays]:
        """Each family's tree, from the first rows given for its child. "scores" validates the second."""

        def work(space: Space, batch: list[Family]) -> Iterable[Arrays]:
            train, held = zip(*(folds[family.child] for family in batch), strict=True)
            fitted = grow_trees(learner, space, members := _members(train))
            trees = zip(unpack(learner, fitted, members), _held_out(learner, fitted, held), strict=True)
            return (tree | {"scores": scores} for tree, scores in trees)

        return self._in_batches(families, self.cube.present.shape[1], work)

    def fit(self, learner: Learner, families: Sequence[Family]) -> list[TreeFactor]:
        """Each family's conditional, from all the rows in which its child is present."""

        def work(space: Space, batch: list[Family]) -> Iterable[Arrays]:
            members = _members([self.rows(family.child) for family in batch])
            return unpack(learner, grow_trees(learner, space, members), members)

        def pack(tree: tuple[Family, Arrays]) -> TreeFactor:
            ((child, parents), arrays), columns = tree, self.schema._columns
            axes = columns[child], [columns[j] for j in parents]
            return TreeFactor.pack(arrays, learner.kind, learner._family, learner.uniform_share, *axes)

        trees = self._in_batches(families, self.cube.present.shape[1], work)
        return list(workers.in_threads(pack, list(zip(families, trees, strict=True))))

    def validate(
        self, learner: Learner, families: Sequence[Family], rows: int, folds: int, parts: int
    ) -> list[np.ndarray]:
        """Each family's log-likelihood of held-out rows, on the unit cube.

        The child's first `rows` rows are cut into `parts`, and the first `folds` are held out in turn.
        """

        def work(space: Space, batch: list[Family]) -> Iterable[Arrays]:
            train, held = [], []
            for family in batch:
                used = self.rows(family.child)[:rows]
                part = np.arange(len(used)) * parts // len(used)
                train += [used[part != fold] for fold in range(folds)]
                held += [used[part == fold] for fold in range(folds)]
            scores = _held_out(learner, grow_trees(learner, space.repeat(folds), _members(train)), held)
            return ({"scores": np.concatenate(scores[i : i + folds])} for i in range(0, len(scores), folds))

        results = self._in_batches(families, min(rows, self.cube.present.shape[1]) * folds, work)
        return [result["scores"] for result in results]
