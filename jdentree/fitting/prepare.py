"""The first stages of a fit, which turn a user's table into the dataset that all later stages read."""

import sys
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from jax.sharding import Mesh
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from jdentree.factors.learner import Learner
from jdentree.factors.registry import KINDS
from jdentree.fitting.clusters import with_aligned_clusters
from jdentree.fitting.copies import without_copies
from jdentree.fitting.plan import SAMPLE_ROWS
from jdentree.fitting.scales.learn import with_scales, with_typical
from jdentree.fitting.shares import (
    check_alike,
    pooled,
    sample_weights,
    sampled,
    shared_weights,
    with_extremes,
)
from jdentree.fitting.weights import WeightsLike, counted_rows, read_weights, weight_column
from jdentree.runtime.arguments import as_names, as_numbers, check_count
from jdentree.runtime.hosts import ALONE, Hosts
from jdentree.runtime.workers import devices_of, is_local, unlocked_property, working_on
from jdentree.tables import frames
from jdentree.tables.columns import Columns
from jdentree.tables.continuous import Bounds
from jdentree.tables.frames import Cells, Rows, Table
from jdentree.tables.infer import check_size, infer_columns
from jdentree.tables.keys import Repeats, record_keys, record_numbers, repeats_of_records
from jdentree.tables.row_weights import RowWeights
from jdentree.trees.dataset import Dataset

_QUIET_SECONDS = 3  # a shorter fit shows no progress bar
_LOG_PACE = {"delay": 30, "mininterval": 30, "maxinterval": 60}  # when stderr goes to a file


def as_table(table: Rows, names: Sequence[Hashable] | None = None) -> tuple[Table, bool]:
    """Also says whether it was an array, whose columns are named 0, 1, 2, ..."""
    if frames.is_table(table) or getattr(table, "ndim", 0) == 2:  # before it is copied
        rows, width = frames.shape(table) if frames.is_table(table) else np.shape(table)  # type: ignore[arg-type]
        check_size(width if names is None else len(names), rows)
    if frames.is_table(table):
        return frames.by_column(table), False
    array = np.asarray(
        as_numbers(table, "expected a data frame, a dict of columns or a 2-D array of numbers")
    )
    if array.ndim != 2:
        raise ValueError(f"an array to fit must have the shape [rows, columns], not {array.shape}")
    return pd.DataFrame(array), True


@dataclass(frozen=True)
class Options:
    """The arguments that `fit` and `fit_conditional` share, and whose meaning they describe."""

    discrete: Iterable[Hashable]
    bounds: Mapping[Hashable, Bounds] | None
    weights: WeightsLike
    seed: int
    mesh: Mesh | None
    progress: bool
    hosts: Hosts

    def check(self, learner: Learner) -> None:
        check_count("seed", self.seed, 0)
        if self.hosts is not ALONE and KINDS[learner.kind].tree.name != learner.kind:
            raise ValueError(
                f"the kind {learner.kind!r} cannot be fitted on sharded rows; "
                "give a tree, such as 'approximate'"
            )
        if self.hosts is not ALONE and self.mesh is not None:
            raise ValueError(
                "give `mesh` or `sharded`, not both: a mesh deals out trees, and needs all the rows"
            )
        if not isinstance(self.bounds, Mapping | None):
            raise TypeError(f"`bounds` must be a dict from columns to (low, high) pairs, not {self.bounds!r}")


@dataclass(frozen=True)
class _Share:
    """This process's rows as the user gave them, which for one process are all."""

    cells: Cells
    weights: RowWeights
    discrete: list[Hashable]
    hosts: Hosts

    @unlocked_property
    def sample(self) -> tuple[Cells, RowWeights]:
        """What columns are described by: a sample of all hosts' rows, or for one host all of them."""
        if not self.hosts.several:
            return self.cells, self.weights
        rows = sampled(self.weights.rows, SAMPLE_ROWS, self.hosts)
        return pooled(self.cells, rows, self.discrete, self.hosts), sample_weights(
            self.weights, rows, self.hosts
        )


def _weighted_cells(
    table: Table,
    names: Sequence[Hashable] | None,
    needed: Collection[Hashable],
    weights: WeightsLike,
    hosts: Hosts,
) -> tuple[Cells, RowWeights]:
    """The columns to model and the weights, both without the rows that weigh nothing.

    The rows of a table of counts are repeated.
    """
    cells = frames.read(table, names)
    each = read_weights(weights, table, max(map(len, cells.values()), default=0), hosts)
    for name in weight_column(weights, table):
        if name in needed:
            raise ValueError(
                f"column {name!r} holds the weights, so it is not modelled; "
                "to model it too, give `weights` its numbers and not its name"
            )
        cells.pop(name, None)
    if not hosts.several and (counts := counted_rows(weights, table, len(each))) is not None:
        rows = np.repeat(np.arange(len(each)), counts)
        cells, each = {name: series.iloc[rows] for name, series in cells.items()}, each[rows] / counts[rows]
        each = (each / each.max()).round(6).clip(1e-6)  # all ones, if the counts were whole
    elif not each.all():
        cells, each = {name: series.iloc[each > 0] for name, series in cells.items()}, each[each > 0]
    return cells, shared_weights(each, hosts)


def _without_copies(share: _Share, columns: Columns, encoded: np.ndarray) -> tuple[_Share, np.ndarray]:
    """With each host's copies of a row merged into one row that has their weight."""
    hosts, found = share.hosts, without_copies(columns, encoded, share.weights.each)
    if not any(hosts.gather(found is not None)):
        return share, encoded
    kept, each = found or (np.arange(len(encoded)), share.weights.each)
    weights = shared_weights(each / max(hosts.gather(each.max(initial=0))), hosts)
    cells = {name: series.iloc[kept] for name, series in share.cells.items()}
    return replace(share, cells=cells, weights=weights), np.asfortranarray(encoded[kept])


def _scaled(
    columns: Columns, encoded: np.ndarray, weights: RowWeights, learner: Learner, repeats: Repeats
) -> Columns:
    """The columns with their typical values, and with scales unless the paper's boxes serve."""
    columns = with_typical(columns, encoded, weights)
    if learner.paper:
        return columns
    kind = KINDS[learner.kind]
    columns = with_scales(columns, encoded, weights, kind.flat_scales, repeats=repeats)
    return with_aligned_clusters(columns, weights.size) if kind.joint and kind.tree is kind else columns


def _counting_records(learner: Learner, repeats: Repeats) -> Learner:
    """With `min_rows` counted in records. A leaf would otherwise close in on one record, and give it away."""
    if learner.paper or not repeats:
        return learner
    rows_each = max(1 / (1 - repeat.mean()) for repeat in repeats.values())
    return replace(learner, min_rows=round(learner.min_rows * rows_each))


def _progress_bar(shown: bool) -> tqdm:
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    pace = {"delay": _QUIET_SECONDS, "mininterval": 0.1} if watched else _LOG_PACE
    return tqdm(desc="Growing", unit=" trees", leave=False, disable=not shown, **pace)


@contextmanager
def dataset_of(
    table: Rows,
    names: Sequence[Hashable] | None,
    needed: Collection[Hashable],
    learner: Learner,
    options: Options,
) -> Iterator[tuple[Dataset, Learner]]:
    """The table's rows, ready to be fitted, and the learner as it suits them.

    Only the columns in `names` are read, or all if that is None. Those that are `needed` stay, even if they
    look like keys.
    """
    options.check(learner)
    hosts, seed, devices = options.hosts, options.seed, devices_of(options.mesh)
    table, positional = as_table(table, names)
    discrete, bounds = as_names(options.discrete, "`discrete`"), options.bounds or {}
    frames.read(table, [*discrete, *bounds])
    unweighted = options.weights is None
    check_alike(
        hosts,
        table=positional,
        learner=learner,
        discrete=discrete,
        bounds=bounds,
        weights=unweighted,
        seed=seed,
    )
    needed = {*needed, *discrete, *bounds}
    share = _Share(*_weighted_cells(table, names, needed, options.weights, hosts), discrete, hosts)

    # The schema: each column's type, labels and recording step
    cells, weights = share.sample
    check_size(len(cells), weights.rows)
    records = hosts.once(lambda: record_keys(cells, weights.rows, needed))
    schema = hosts.once(lambda: infer_columns(cells, discrete, bounds, positional, needed, records))
    encoded = schema.encode(share.cells)

    # Copies of rows and of records, which would vouch for each other
    if not learner.paper:
        share, encoded = _without_copies(share, schema, encoded)
    cells, weights = share.sample
    repeats = repeats_of_records(records, cells, weights.rows)

    # The scales
    rows, weights = with_extremes(schema, cells, weights) if hosts.several else (encoded, weights)
    columns = hosts.once(lambda: _scaled(schema, rows, weights, learner, repeats))

    with (
        _progress_bar(options.progress and not hosts.index) as bar,
        working_on(next(filter(is_local, devices))),
        threadpool_limits(1, "blas"),  # a fit has threads of its own, against which those would spin
    ):
        dataset = Dataset(columns, encoded, seed, devices, bar.update, share.weights, hosts=hosts)
        if records and not hosts.several:
            key = max(records, key=lambda key: (key.identifies, len(key.fixed)))
            dataset.record = record_numbers(key, share.cells, len(encoded))
        yield dataset, _counting_records(learner, repeats)
