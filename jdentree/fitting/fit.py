"""`fit` and `fit_conditional`: their arguments, checked. `stages` has the fit itself."""

from collections.abc import Hashable, Iterable, Mapping
from itertools import chain

from jax.sharding import Mesh

from jdentree.conditional import Conditional
from jdentree.factors.learner import Learner, as_learner
from jdentree.fitting.prepare import Options, as_table, dataset_of
from jdentree.fitting.search.settings import Search
from jdentree.fitting.shares import check_alike
from jdentree.fitting.stages import Aim, fit_last_column, fit_network
from jdentree.fitting.weights import WeightsLike
from jdentree.network import Network
from jdentree.runtime.arguments import as_names
from jdentree.runtime.graphs import Graph, check_acyclic
from jdentree.runtime.hosts import hosts_for
from jdentree.runtime.messages import listed
from jdentree.tables import frames
from jdentree.tables.columns import Columns
from jdentree.tables.continuous import Bounds
from jdentree.tables.frames import Rows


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
        options = Options(discrete, bounds, weights, seed, mesh, progress, hosts)
        with dataset_of(table, None, needed, learner, options) as (dataset, learner):
            columns = dataset.columns
            places = tuple(columns.place(name, "column in `given`:") for name in given)
            if len(places) == len(columns):
                raise ValueError("every column is in `given`, so there is nothing to model")
            stated = None if graph is None else _read_graph(named, columns)
            return fit_network(dataset, Aim(learner, search, stated, places))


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
            inputs = [name for name in frames.read(as_table(table)[0]) if name != target]
        inputs = as_names(inputs, "`inputs`")
        if target in inputs:
            raise ValueError(f"the target {target!r} cannot also be an input")
        if stray := [arc for arc in search.required if arc[1] != target]:
            raise ValueError(f"a required arc must end in the target {target!r}, and {stray[0]!r} does not")
        names = [*inputs, target]
        needed = {target, *chain(*search.required)} if offered else names
        check_alike(hosts, target=target, inputs=None if offered else inputs, search=vars(search))
        options = Options(discrete, bounds, weights, seed, mesh, progress, hosts)
        with dataset_of(table, names, needed, learner, options) as (dataset, learner):
            return fit_last_column(dataset, learner, search)
