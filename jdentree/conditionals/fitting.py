"""Fits many families at once: sorts them into batches of one layout and deals those to the devices."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jdentree.columns.cube import Cube, Points
from jdentree.columns.schema import Schema
from jdentree.conditionals import workers
from jdentree.conditionals.factor import Factor, arrange, parent_axes
from jdentree.conditionals.kinds import grow_trees
from jdentree.conditionals.learner import Learner
from jdentree.conditionals.unpacked import Arrays, unpack
from jdentree.trees.boxes import Layout, Members
from jdentree.trees.space import Space

_BATCH_ROWS = 150_000  # rows times trees: enough to fill the kernels, few enough to stay near the cache


class Family(NamedTuple):
    """A column and its parents, by position."""

    child: int
    parents: tuple[int, ...]


def _members(rows: Sequence[np.ndarray]) -> Members:
    return Members(np.concatenate(rows), np.repeat(np.arange(len(rows)), [len(part) for part in rows]))


class Trainer:
    def __init__(
        self, schema: Schema, cube: Cube, devices: list[Any], advance: Callable[[int], object]
    ) -> None:
        """`advance` is told how many trees each finished batch had."""
        self.schema, self.cube, self._devices, self._advance = schema, cube, devices, advance
        local = filter(workers.is_local, devices)
        self._cubes = {device: replace(cube, points=Points.on(device, cube.points.codes)) for device in local}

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
        dealt = [(self._devices[i % len(self._devices)], batch) for i, batch in enumerate(batches)]

        def run(job: tuple[Any, list[int]]) -> dict[int, Arrays]:
            device, batch = job
            space = Space.over(self._cubes[device], axes[batch[0]][0], np.array([axes[i][1] for i in batch]))
            return dict(zip(batch, work(space, [families[i] for i in batch]), strict=True))

        results: dict[int, Arrays] = {}
        for done in workers.in_threads(
            run, [job for job in dealt if job[0] in self._cubes], len(self._cubes)
        ):
            self._advance(len(done))
            results |= done
        if len(self._cubes) < len(self._devices):
            results = workers.share(results)
        return [results[place] for place in range(len(families))]

    def fit(self, learner: Learner, families: Sequence[Family]) -> list[Factor]:
        """Each family's conditional, from all the rows in which its child is present."""

        def work(space: Space, batch: list[Family]) -> Iterable[Arrays]:
            members = _members([self.rows(family.child) for family in batch])
            return unpack(learner, grow_trees(learner, space, members), members)

        def pack(tree: tuple[Family, Arrays]) -> Factor:
            ((child, parents), arrays), columns = tree, self.schema._columns
            axes = columns[child], [columns[j] for j in parents]
            return Factor.pack(arrays, learner.kind, learner._family, learner.uniform_share, *axes)

        trees = self._in_batches(families, self.cube.present.shape[1], work)
        return list(workers.in_threads(pack, list(zip(families, trees, strict=True))))

    def validate(
        self, learner: Learner, families: Sequence[Family], rows: int, folds: int, parts: int
    ) -> list[np.ndarray]:
        """Each family's log-likelihood of held-out rows, on the unit cube and conditioned exactly.

        The child's first `rows` rows are cut into `parts`, and the first `folds` are held out in turn.
        """

        def work(space: Space, batch: list[Family]) -> Iterable[Arrays]:
            train, held = [], []
            for family in batch:
                used = self.rows(family.child)[:rows]
                part = np.arange(len(used)) * parts // len(used)
                train += [used[part != fold] for fold in range(folds)]
                held += [used[part == fold] for fold in range(folds)]
            space, asked = space.repeat(folds), _members(held)
            density = grow_trees(learner, space, _members(train)).conditional(asked)
            uniform = 1 / np.maximum(space.levels[asked.owner, space.layout.target], 1)
            scores = np.log((1 - learner.uniform_share) * density + learner.uniform_share * uniform)
            ends = np.cumsum(list(map(len, held)))[folds - 1 : -1 : folds]
            return ({"scores": part} for part in np.split(scores.astype(np.float32), ends))

        results = self._in_batches(families, min(rows, self.cube.present.shape[1]) * folds, work)
        return [result["scores"] for result in results]
