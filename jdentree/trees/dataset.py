"""The rows that a fit learns from, and the batches in which its trees are dealt to the devices."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import InitVar, dataclass, replace

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jdentree.runtime import workers
from jdentree.runtime.arrays import Arrays
from jdentree.runtime.forms import form, is_for_cpu
from jdentree.runtime.graphs import Scope
from jdentree.runtime.hosts import ALONE, Hosts
from jdentree.runtime.workers import Device
from jdentree.tables.column import Column
from jdentree.tables.columns import Columns
from jdentree.tables.row_weights import RowWeights
from jdentree.trees.axes import arrange, parent_axes
from jdentree.trees.boxes import Layout
from jdentree.trees.cube import Cube, make_cube, shuffle
from jdentree.trees.forest import Forest
from jdentree.trees.space import Space

# Rows times trees, by whether for a CPU: enough to fill its kernels, and few enough to stay near its cache.
# Sharded rows take the larger number, since each batch waits on collectives of its own.
_BATCH_ROWS = {True: 150_000, False: 2**20}
_LEAST_KEPT = 1 / 3


@dataclass(eq=False, repr=False)
class Dataset:
    """A table as every stage of a fit reads it: its columns, its encoded rows, and those as a cube.

    The cube is shuffled, and the methods give places in it. All other fields keep the table's order.
    A stage that changes the columns or the cells makes another dataset with `replace`.
    """

    columns: Columns
    encoded: Float[np.ndarray, "rows columns"]
    seed: int
    devices: list[Device]
    advance: Callable[[int], object]  # is told how many trees each finished batch had
    row_weights: RowWeights
    guessed: Bool[np.ndarray, "rows columns"] | None = None  # the cells that only stand in for gaps
    hosts: Hosts = ALONE  # if there are several, the rows are this one's share
    record: Int[np.ndarray, " rows"] | None = None  # whose each row is, if records repeat
    known: InitVar[Cube | None] = None  # the cube of the first columns, if they have one already

    def __post_init__(self, known: Cube | None) -> None:
        self.cube = cube = make_cube(
            self.columns, self.encoded, self.seed, self.row_weights, self.hosts, known
        )
        local = filter(workers.is_local, self.devices)
        points = (replace(cube.points, device=device) for device in local)
        self._cubes = {own.device: replace(cube, points=own) for own in points}

    def with_columns(self, columns: Sequence[Column], encoded: np.ndarray | None = None) -> "Dataset":
        """The same rows in the same order, on other grids or with further columns."""
        return replace(self, columns=Columns(columns), encoded=self.encoded if encoded is None else encoded)

    def rows(self, column: int) -> np.ndarray:
        return np.flatnonzero(self.cube.present[column])

    def rows_by_record(self, column: int) -> np.ndarray:
        """Its `rows`, with those of each record together, so that a run of them holds out whole records."""
        rows = self.rows(column)
        if self.record is None:
            return rows
        record = self.record[shuffle(len(self.record), self.seed)[rows]]
        return rows[np.argsort(pd.factorize(record)[0], kind="stable")]

    def rows_for(self, scope: Scope) -> np.ndarray:
        """Those of its child, less the rows in which the scope has a guessed cell, while enough are left."""
        kept = self.cube.present[scope.child]
        if self.guessed is not None:
            least, order = kept.sum() * _LEAST_KEPT, shuffle(len(kept), self.seed)
            for j in scope.child, *scope.parents:
                if (fewer := kept & ~self.guessed[order, j]).sum() >= least:
                    kept = fewer
        return np.flatnonzero(kept)

    def weights(self, column: int, most: int | None = None) -> RowWeights:
        """Those of the column's `rows`, or of the first `most` of them."""
        return self.cube.weights[self.rows(column)[:most]]

    def _axes(self, scope: Scope) -> tuple[Layout, list[int]]:
        columns = self.columns
        layout, _, _ = arrange(columns[scope.child], [columns[j] for j in scope.parents])
        tracks = self.cube.as_input[parent_axes(columns, scope.parents)].tolist()
        tracks.insert(layout.target, scope.child)
        return layout, tracks

    def regions(self, scope: Scope, cells: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Each row's region, in the scope's tree with these `cells`."""
        tracks = self._axes(scope)[1]
        return Forest.from_axes(self.cube.levels[tracks], cells).leaf_of(
            self.cube.points.codes[tracks][:, rows].T
        )

    def in_batches(
        self, scopes: Sequence[Scope], rows: int, work: Callable[[Space, list[Scope]], Iterable[Arrays]]
    ) -> list[Arrays]:
        """Calls `work` on batches of trees of about `rows` rows, and gives each scope's result.

        The batches do not depend on the number of devices, so neither does the model.
        """
        axes, by_layout = list(map(self._axes, scopes)), defaultdict(list)
        for place, (layout, _) in enumerate(axes):
            by_layout[layout].append(place)
        batches, rows = [], max(1, *self.hosts.gather(rows))
        for _, alike in sorted(by_layout.items(), reverse=True):
            count = min(
                len(alike), -(-len(alike) * rows // _BATCH_ROWS[is_for_cpu() and not self.hosts.several])
            )
            batches += [alike[i::count] for i in range(count)]

        def run(device: Device, batch: list[int]) -> Iterable[Arrays]:
            space = Space.over(self._cubes[device], axes[batch[0]][0], np.array([axes[i][1] for i in batch]))
            return work(space, [scopes[i] for i in batch])

        return self.deal(batches, run)

    def deal(
        self, batches: Sequence[list[int]], work: Callable[[Device, list[int]], Iterable[Arrays]]
    ) -> list[Arrays]:
        """Calls `work(device, batch)` on batches of the numbers 0, 1, ..., and gives each number's result."""
        dealt = [(self.devices[i % len(self.devices)], batch) for i, batch in enumerate(batches)]
        mine, results = [job for job in dealt if job[0] in self._cubes], dict[int, Arrays]()

        def run(job: tuple[Device, list[int]]) -> dict[int, Arrays]:
            with workers.working_on(job[0]), form(is_for_cpu() or self.hosts.several):
                return self.hosts.agreed(dict(zip(job[1], work(*job), strict=True)))

        # Sharded rows stay on their hosts, whose collectives must come in one order.
        for done in map(run, mine) if self.hosts.several else workers.in_threads(run, mine, len(self._cubes)):
            self.advance(len(done))
            results |= done
        if len(self._cubes) < len(self.devices):
            shares = Hosts(jax.process_index(), jax.process_count()).gather(results)
            results = {place: arrays for share in shares for place, arrays in share.items()}
        return [results[place] for place in range(len(results))]
