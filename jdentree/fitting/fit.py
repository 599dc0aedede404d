"""`fit` and `fit_conditional`: from a user's table and arguments to a trainer."""

import sys
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain

import numpy as np
import pandas as pd
from jax.sharding import Mesh
from tqdm import tqdm

from jdentree.conditional import Conditional
from jdentree.factors.learner import Learner, as_learner
from jdentree.factors.registry import KINDS
from jdentree.fitting.clusters import with_aligned_clusters
from jdentree.fitting.copies import without_copies
from jdentree.fitting.plan import SAMPLE_ROWS
from jdentree.fitting.scales.learn import with_scales, with_typical
from jdentree.fitting.search.settings import Search
from jdentree.fitting.shares import (
    Cells,
    check_alike,
    pooled,
    sample_weights,
    sampled,
    shared_weights,
    with_extremes,
)
from jdentree.fitting.stages import fit_last_column, fit_network
from jdentree.fitting.weights import WeightsLike, counted_rows, read_weights, weight_column
from jdentree.network import Network
from jdentree.runtime.arguments import as_names, as_numbers, check_count
from jdentree.runtime.graphs import Graph, check_acyclic
from jdentree.runtime.hosts import ALONE, Hosts, hosts_for
from jdentree.runtime.messages import listed
from jdentree.runtime.workers import devices_of, is_local, working_on
from jdentree.tables import frames
from jdentree.tables.columns import Columns
from jdentree.tables.continuous import Bounds
from jdentree.tables.frames import Rows, Table
from jdentree.tables.infer import check_size, infer_columns
from jdentree.tables.keys import Repeats, record_keys, record_numbers, repeats_of_records
from jdentree.tables.row_weights import RowWeights
from jdentree.trees.trainer import Trainer

_QUIET_SECONDS = 3  # a shorter fit shows no progress bar
_LOG_PACE = {"delay": 30, "mininterval": 30, "maxinterval": 60}  # when stderr goes to a file


def _as_table(table: Rows, names: Sequence[Hashable] | None = None) -> tuple[Table, bool]:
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


def _named_graph(graph: Mapping[Hashable, Iterable[Hashable]]) -> dict[Hashable, list[Hashable]]:
    if not isinstance(graph, Mapping):
        raise TypeError(
            f"`graph` must be a dict from columns to lists of parents, not {type(graph).__name__}"
        )
    return {child: as_names(names, f"the parents of {child!r}") for child, names in graph.items()}


def _read_graph(graph: dict[Hashable, list[Hashable]], columns: Columns) -> Graph:
    parents: list[tuple[int, ...]] = [()] * len(columns)
    for child, names in graph.items():
        own = tuple(columns.place(name, "parent in `graph`:") for name in names)
        parents[columns.place(child, "column in `graph`:")] = own
    check_acyclic(parents, columns.names, "`graph`")
    return tuple(parents)


def _given_names(
    given: Iterable[Hashable], graph: dict[Hashable, list[Hashable]], search: Search
) -> list[Hashable]:
    if frames.is_table(given):
        raise TypeError("`given` must list the names of columns here; their values go to `sample`")
    names = as_names(given, "`given`")
    children = {child for child, parents in graph.items() if parents} | {arc[1] for arc in search.required}
    if both := [name for name in names if name in children]:
        raise ValueError(f"column {listed(both)} is given, so it cannot have parents; remove those arcs")
    return names


def _as_search(search: Search | None) -> Search:
    if not isinstance(search, Search | None):
        raise TypeError(f"`search` must be a Search, not {search!r}")
    return search or Search()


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


def _pooled_sample(
    cells: Cells, weights: RowWeights, discrete: list[Hashable], hosts: Hosts
) -> tuple[Cells, RowWeights]:
    """What columns are described by: a sample of all hosts' rows, or for one host all of them."""
    if not hosts.several:
        return cells, weights
    rows = sampled(weights.rows, SAMPLE_ROWS, hosts)
    return pooled(cells, rows, discrete, hosts), sample_weights(weights, rows, hosts)


def _merged(
    columns: Columns, encoded: np.ndarray, weights: RowWeights, hosts: Hosts
) -> tuple[np.ndarray, RowWeights] | None:
    """The rows that are left of this host's copies, and their weights; None if no host has any."""
    found = without_copies(columns, encoded, weights.each)
    if not any(hosts.gather(found is not None)):
        return None
    kept, each = found or (np.arange(len(encoded)), weights.each)
    return kept, shared_weights(each / max(hosts.gather(each.max(initial=0))), hosts)


def _fitted_to(
    columns: Columns, encoded: np.ndarray, weights: RowWeights, learner: Learner, repeats: Repeats
) -> Columns:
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


@contextmanager
def _trainer(
    table: Rows,
    weights: WeightsLike,
    names: Sequence[Hashable] | None,
    needed: Collection[Hashable],
    learner: Learner,
    discrete: Iterable[Hashable],
    bounds: Mapping[Hashable, Bounds] | None,
    seed: int,
    mesh: Mesh | None,
    progress: bool,
    hosts: Hosts,
) -> Iterator[tuple[Trainer, Learner]]:
    """The table's rows, ready to be fitted, and the learner as it suits them."""
    check_count("seed", seed, 0)
    if hosts is not ALONE and KINDS[learner.kind].tree.name != learner.kind:
        raise ValueError(
            f"the kind {learner.kind!r} cannot be fitted on sharded rows; give a tree, such as 'approximate'"
        )
    if hosts is not ALONE and mesh is not None:
        raise ValueError("give `mesh` or `sharded`, not both: a mesh deals out trees, and needs all the rows")
    devices = devices_of(mesh)
    if not isinstance(bounds, Mapping | None):
        raise TypeError(f"`bounds` must be a dict from columns to (low, high) pairs, not {bounds!r}")
    table, positional = _as_table(table, names)
    discrete, bounds = as_names(discrete, "`discrete`"), bounds or {}
    frames.read(table, [*discrete, *bounds])
    check_alike(
        hosts,
        table=positional,
        learner=learner,
        discrete=discrete,
        bounds=bounds,
        weights=weights is None,
        seed=seed,
    )
    needed = {*needed, *discrete, *bounds}
    cells, row_weights = _weighted_cells(table, names, needed, weights, hosts)
    sample, sample_weight = _pooled_sample(cells, row_weights, discrete, hosts)
    check_size(len(sample), sample_weight.rows)
    records = hosts.once(lambda: record_keys(sample, sample_weight.rows, needed))
    columns = hosts.once(lambda: infer_columns(sample, discrete, bounds, positional, needed, records))
    encoded = columns.encode(cells)
    if not learner.paper and (merged := _merged(columns, encoded, row_weights, hosts)):
        kept, row_weights = merged
        encoded = np.asfortranarray(encoded[kept])
        cells = {name: series.iloc[kept] for name, series in cells.items()}
        sample, sample_weight = _pooled_sample(cells, row_weights, discrete, hosts)
    repeats = repeats_of_records(records, sample, sample_weight.rows)
    if hosts.several:
        columns = hosts.once(
            lambda: _fitted_to(columns, *with_extremes(columns, sample, sample_weight), learner, repeats)
        )
    else:
        columns = _fitted_to(columns, encoded, row_weights, learner, repeats)
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    pace = {"delay": _QUIET_SECONDS, "mininterval": 0.1} if watched else _LOG_PACE
    with (
        tqdm(
            desc="Growing", unit=" trees", leave=False, disable=not progress or hosts.index > 0, **pace
        ) as bar,
        working_on(next(filter(is_local, devices))),
    ):
        trainer = Trainer(columns, encoded, seed, devices, bar.update, row_weights, hosts=hosts)
        if records and not hosts.several:
            key = max(records, key=lambda key: (key.identifies, len(key.fixed)))
            trainer.record = record_numbers(key, cells, len(encoded))
        yield trainer, _counting_records(learner, repeats)


def fit(
    table: Rows,
    *,
    given: Iterable[Hashable] = (),
    graph: Mapping[Hashable, Iterable[Hashable]] | None = None,
    learner: Learner | str = "approximate",
    search: Search | None = None,
    discrete: Iterable[Hashable] = (),
    bounds: Mapping[Hashable, Bounds] | None = None,
    weights: WeightsLike = None,
    seed: int = 0,
    mesh: Mesh | None = None,
    sharded: bool = False,
    progress: bool = True,
) -> Network:
    """Learns a Bayesian network of density trees over the columns of a table.

    Args:
        table: A pandas, polars or pyarrow frame, a dict of columns, or a 2-D array.
        given: Columns that are only read. The others are modelled jointly, given these.
        graph: Each column's parents; columns that it does not name have none. By default it is learned.
        learner: "approximate", "conditionalized", "joint", "stratified" or "cart" for one tree a column,
            "ensemble" for accuracy, "smooth" for gradient samplers, or a `Learner` with settings.
        search: How the graph is learned.
        discrete: Columns of numbers that are really labels.
        bounds: (low, high) for columns that cannot go beyond; None leaves a side open.
        weights: Survey weights: one number a row, or the name of a column, which is then not modelled.
            Only their ratios matter, and zero leaves a row out. In a table of counts they count rows.
        seed: On a CPU, the same seed and table give the same model. A GPU adds in no fixed order, so its
            models may differ from run to run.
        mesh: Devices to deal the batches of trees to. If they span processes, all must make the same call.
        sharded: Whether `table` is only this process's share of the rows. All processes under
            `jax.distributed` must make the same call, and each gets the model of all the rows.
        progress: Whether a long fit shows a progress bar on stderr.

    Returns:
        The network.
    """
    with (hosts := hosts_for(sharded)).together():
        learner = as_learner(learner)
        if graph is not None and search is not None:
            raise ValueError(
                "give `graph` or `search`, not both; Search(required=...) extends a partial graph"
            )
        search = _as_search(search)
        named = {} if graph is None else _named_graph(graph)
        given = _given_names(given, named, search)
        needed = {*given, *named, *chain(*named.values(), *search.required)}
        check_alike(hosts, given=tuple(given), graph=None if graph is None else named, search=vars(search))
        with _trainer(
            table, weights, None, needed, learner, discrete, bounds, seed, mesh, progress, hosts
        ) as (trainer, learner):
            columns = trainer.columns
            places = tuple(columns.place(name, "column in `given`:") for name in given)
            if len(places) == len(columns):
                raise ValueError("every column is in `given`, so there is nothing to model")
            return fit_network(
                trainer, learner, search, None if graph is None else _read_graph(named, columns), places
            )


def fit_conditional(
    table: Rows,
    target: Hashable,
    inputs: Iterable[Hashable] | None = None,
    *,
    learner: Learner | str = "ensemble",
    search: Search | None = None,
    discrete: Iterable[Hashable] = (),
    bounds: Mapping[Hashable, Bounds] | None = None,
    weights: WeightsLike = None,
    seed: int = 0,
    mesh: Mesh | None = None,
    sharded: bool = False,
    progress: bool = True,
) -> Conditional:
    """Learns the distribution of `target` given `inputs`.

    Args:
        table: A pandas, polars or pyarrow frame, a dict of columns, or a 2-D array.
        target: The column to model.
        inputs: The columns that it may depend on; by default all others.
        learner: "ensemble", "smooth", or one tree of the kind "approximate", "conditionalized", "joint",
            "stratified" or "cart", or a `Learner` with settings.
        search: How parents are chosen, if there are more inputs than its `max_parents` allows.
        discrete: Columns of numbers that are really labels.
        bounds: (low, high) for columns that cannot go beyond; None leaves a side open.
        weights: Survey weights: one number a row, or the name of a column, which is then not modelled.
            Only their ratios matter, and zero leaves a row out. In a table of counts they count rows.
        seed: On a CPU, the same seed and table give the same model. A GPU adds in no fixed order, so its
            models may differ from run to run.
        mesh: Devices to share the work, as for `fit`.
        sharded: Whether `table` is only this process's share of the rows, as for `fit`. It needs a tree.
        progress: Whether a long fit shows a progress bar on stderr.

    Returns:
        The conditional.
    """
    with (hosts := hosts_for(sharded)).together():
        learner, search = as_learner(learner), _as_search(search)
        if not isinstance(target, Hashable):
            raise TypeError(f"`target` must be one column's name, not {target!r}")
        offered = inputs is None
        if inputs is None:
            inputs = [name for name in frames.read(_as_table(table)[0]) if name != target]
        inputs = as_names(inputs, "`inputs`")
        if target in inputs:
            raise ValueError(f"the target {target!r} cannot also be an input")
        if stray := [arc for arc in search.required if arc[1] != target]:
            raise ValueError(f"a required arc must end in the target {target!r}, and {stray[0]!r} does not")
        names = [*inputs, target]
        needed = {target, *chain(*search.required)} if offered else names
        check_alike(hosts, target=target, inputs=None if offered else inputs, search=vars(search))
        with _trainer(
            table, weights, names, needed, learner, discrete, bounds, seed, mesh, progress, hosts
        ) as (trainer, learner):
            return fit_last_column(trainer, learner, search)
