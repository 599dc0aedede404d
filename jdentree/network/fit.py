"""From a table to a fitted model."""

import sys
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from jax.sharding import Mesh
from tqdm import tqdm

from jdentree.columns import tables
from jdentree.columns.infer import Bounds, infer_schema
from jdentree.columns.schema import as_numbers
from jdentree.conditionals.conditional import Conditional
from jdentree.conditionals.fitting import Family, Trainer
from jdentree.conditionals.learner import Learner, as_learner
from jdentree.conditionals.protocol import Factor
from jdentree.conditionals.settings import check_count
from jdentree.conditionals.workers import devices_of
from jdentree.ensemble.fitting import Assembly
from jdentree.network.graph import as_names, read_graph, topological_order
from jdentree.network.network import Network
from jdentree.network.search import Climb
from jdentree.network.settings import TREE_PARENTS, Search, Step
from jdentree.network.widen import narrow, widen

_QUIET_SECONDS = 3  # a shorter fit shows no progress bar
_LOG_PACE = {"delay": 30, "mininterval": 30, "maxinterval": 60}  # when stderr goes to a file
_BRIEF_SEARCH = Search(max_rounds=1, compare_rows=3000)  # an ensemble needs little more than an order


def _as_table(table: Any) -> tuple[Any, bool]:
    """Also says whether it was an array, whose columns are named 0, 1, 2, ..."""
    if tables.is_table(table):
        return table, False
    array = np.asarray(
        as_numbers(table, "expected a data frame, a dict of columns or a 2-D array of numbers")
    )
    if array.ndim != 2:
        raise ValueError(f"an array to fit must have the shape [rows, columns], not {array.shape}")
    return pd.DataFrame(array), True


def _as_search(search: Search | None, default: Search) -> Search:
    if not isinstance(search, Search | None):
        raise TypeError(f"`search` must be a Search, not {search!r}")
    return search or default


@contextmanager
def _trainer(
    table: Any,
    names: Sequence[Hashable] | None,
    discrete: Any,
    bounds: Any,
    seed: int,
    mesh: Mesh | None,
    progress: bool,
) -> Iterator[Trainer]:
    check_count("seed", seed, 0)
    devices = devices_of(mesh)
    if not isinstance(bounds, Mapping | None):
        raise TypeError(f"`bounds` must be a dict from columns to (low, high) pairs, not {bounds!r}")
    table, positional = _as_table(table)
    discrete, bounds = as_names(discrete, "`discrete`"), bounds or {}
    tables.read(table, [*discrete, *bounds])
    columns = tables.read(table, names)
    schema = infer_schema(columns, discrete, bounds, positional)
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    pace = {"delay": _QUIET_SECONDS, "mininterval": 0.1} if watched else _LOG_PACE
    with tqdm(desc="Growing", unit=" trees", leave=False, disable=not progress, **pace) as bar:
        yield Trainer(schema, schema.encode(columns), seed, devices, bar.update)


def _tree_cap(search: Search, learner: Learner) -> int:
    cap = TREE_PARENTS if search.max_parents is None else search.max_parents
    return min(cap, TREE_PARENTS) if learner.kind == "ensemble" else cap


def _fit_families(
    trainer: Trainer,
    learner: Learner,
    climb: Climb,
    families: list[Family],
    earlier: list[list[int]],
    most: int | None,
) -> tuple[list[Family], Sequence[Factor]]:
    """An ensemble also takes parents from the columns that are `earlier` than its own."""
    if learner.kind != "ensemble":
        return families, trainer.fit(learner, families)
    bags = [narrow(climb.screen, family) for family in families]
    pairs = zip(families, earlier, strict=True)
    families = [
        widen(trainer, climb.screen, family, free, climb.forbidden, most) if free else family
        for family, free in pairs
    ]
    return families, Assembly(trainer, learner, families, bags).fit()


def fit(
    table: Any,
    *,
    graph: Mapping[Hashable, Iterable[Hashable]] | None = None,
    learner: Learner | str = "approximate",
    search: Search | None = None,
    discrete: Iterable[Hashable] = (),
    bounds: Mapping[Hashable, Bounds] | None = None,
    seed: int = 0,
    mesh: Mesh | None = None,
    progress: bool = True,
) -> Network:
    """Learns a Bayesian network of density trees over the columns of a table.

    Args:
        table: A pandas, polars or pyarrow frame, a dict of columns, or a 2-D array.
        graph: Each column's parents; columns that it does not name have none. By default it is learned.
        learner: The kind of the final conditionals, by name or with its settings.
        search: How the graph is learned.
        discrete: Columns of numbers that are really labels.
        bounds: (low, high) for columns that cannot go beyond; None leaves a side open.
        seed: The same seed and table give the same model.
        mesh: Devices to deal the batches of trees to. If they span processes, all must make the same call.
        progress: Whether a long fit shows a progress bar on stderr.
    """
    learner = as_learner(learner)
    if graph is not None and search is not None:
        raise ValueError("give `graph` or `search`, not both; Search(required=...) extends a partial graph")
    search = _as_search(search, _BRIEF_SEARCH if learner.kind == "ensemble" else Search())
    steps: tuple[Step, ...] = ()
    with _trainer(table, None, discrete, bounds, seed, mesh, progress) as trainer:
        columns = range(len(trainer.schema))
        climb = Climb(trainer, search, columns, _tree_cap(search, learner))
        if graph is None:
            parents, steps = climb.run()
            order = topological_order(parents)
            earlier = [order[: order.index(j)] for j in columns]
        else:
            parents, earlier = read_graph(graph, trainer.schema), [[] for _ in columns]
        families = [Family(*family) for family in enumerate(parents)]
        families, factors = _fit_families(trainer, learner, climb, families, earlier, search.max_parents)
    return Network(trainer.schema, tuple(family.parents for family in families), steps, tuple(factors))


def fit_conditional(
    table: Any,
    target: Hashable,
    inputs: Iterable[Hashable] | None = None,
    *,
    learner: Learner | str = "ensemble",
    search: Search | None = None,
    discrete: Iterable[Hashable] = (),
    bounds: Mapping[Hashable, Bounds] | None = None,
    seed: int = 0,
    mesh: Mesh | None = None,
    progress: bool = True,
) -> Conditional:
    """Learns the distribution of `target` given `inputs`, which are by default all other columns.

    With more inputs than `search.max_parents` allows, it chooses among them. The other arguments are
    those of `fit`.
    """
    learner, search = as_learner(learner), _as_search(search, Search())
    if not isinstance(target, Hashable):
        raise TypeError(f"`target` must be one column's name, not {target!r}")
    if inputs is None:
        inputs = [name for name in tables.read(_as_table(table)[0]) if name != target]
    inputs = as_names(inputs, "`inputs`")
    if target in inputs:
        raise ValueError(f"the target {target!r} cannot also be an input")
    if stray := [arc for arc in search.required if arc[1] != target]:
        raise ValueError(f"a required arc must end in the target {target!r}, and {stray[0]!r} does not")
    with _trainer(table, [*inputs, target], discrete, bounds, seed, mesh, progress) as trainer:
        child, cap = len(inputs), _tree_cap(search, learner)
        climb = Climb(trainer, search, [child], cap)
        allowed = [j for j in range(child) if (j, child) not in climb.forbidden]
        family = Family(child, climb.run()[0][child] if len(allowed) > cap else tuple(allowed))
        (family,), (factor,) = _fit_families(trainer, learner, climb, [family], [allowed], search.max_parents)
    return Conditional(
        trainer.schema._select(range(child)), trainer.schema._select([child]), family.parents, factor
    )
