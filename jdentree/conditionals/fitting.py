"""Fits many families at once: sorts them into batches of one layout and grows those on all cores."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from jdentree.columns.cube import Cube
from jdentree.columns.schema import Schema
from jdentree.conditionals.blocks import in_threads
from jdentree.conditionals.factor import Factor, arrange, parent_axes
from jdentree.conditionals.kinds import grow_trees
from jdentree.conditionals.learner import Learner
from jdentree.conditionals.unpacked import unpack
from jdentree.trees.boxes import Layout, Members
from jdentree.trees.space import Space

R = TypeVar("R")

_BATCH_ROWS = 100_000  # rows times trees: enough to fill the kernels, few enough to stay near the cache


class Family(NamedTuple):
    """A column and its parents, by position."""

    child: int
    parents: tuple[int, ...]


def _members(rows: Sequence[np.ndarray]) -> Members:
    return Members(np.concatenate(rows), np.repeat(np.arange(len(rows)), [len(part) for part in rows]))


@dataclass(frozen=True)
class Trainer:
    schema: Schema
    cube: Cube
    advance: Callable[[int], object]  # told of each batch of trees that is done

    def rows(self, column: int) -> np.ndarray:
        return np.flatnonzero(self.cube.present[column])

    def _axes(self, family: Family) -> tuple[Layout, list[int]]:
        columns = self.schema._columns
        layout, _, _ = arrange(columns[family.child], [columns[j] for j in family.parents])
        tracks = self.cube.as_input[parent_axes(columns, family.parents)].tolist()
        tracks.insert(layout.target, family.child)
        return layout, tracks

    def _in_batches(
        self, families: Sequence[Family], rows: int, work: Callable[[Space, list[Family]], Iterable[R]]
    ) -> Iterator[tuple[Family, R]]:
        by_layout = defaultdict(list)
        for family in families:
            by_layout[self._axes(family)[0]].append(family)
        batches = []
        for layout, alike in sorted(by_layout.items(), reverse=True):
            count = min(len(alike), -(-len(alike) * rows // _BATCH_ROWS))
            batches += [(layout, alike[i::count]) for i in range(count)]

        def run(batch: tuple[Layout, list[Family]]) -> list[tuple[Family, R]]:
            layout, alike = batch
            space = Space.over(self.cube, layout, np.array([self._axes(family)[1] for family in alike]))
            return list(zip(alike, work(space, alike), strict=True))

        for results in in_threads(run, batches):
            self.advance(len(results))
            yield from results

    def fit(self, learner: Learner, families: Sequence[Family]) -> list[Factor]:
        """Each family's conditional, from all the rows in which its child is present."""
        columns = self.schema._columns

        def work(space: Space, batch: list[Family]) -> Iterator[Factor]:
            members = _members([self.rows(family.child) for family in batch])
            trees = unpack(learner, grow_trees(learner, space, members), members)
            for (child, parents), arrays in zip(batch, trees, strict=True):
                axes = columns[child], [columns[j] for j in parents]
                yield Factor.pack(arrays, learner.kind, learner._family, learner.uniform_share, *axes)

        factors = dict(self._in_batches(families, self.cube.present.shape[1], work))
        return [factors[family] for family in families]

    def validate(
        self, learner: Learner, families: Sequence[Family], rows: int, folds: int, parts: int
    ) -> Iterator[tuple[Family, np.ndarray]]:
        """Each family's log-likelihood of held-out rows, on the unit cube and conditioned exactly.

        The child's first `rows` rows are cut into `parts`, and the first `folds` are held out in turn.
        """

        def work(space: Space, batch: list[Family]) -> Iterator[np.ndarray]:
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
            yield from np.split(
                scores.astype(np.float32), np.cumsum(list(map(len, held)))[folds - 1 : -1 : folds]
            )

        return self._in_batches(families, min(rows, self.cube.present.shape[1]) * folds, work)
