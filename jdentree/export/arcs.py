"""A model's arcs, with how much each one matters."""

from collections.abc import Hashable, Iterator, Sequence

import jax
import numpy as np

from jdentree.conditional import Conditional
from jdentree.export.averages import likely_rows
from jdentree.export.shape import plain
from jdentree.model import parts_of
from jdentree.network import Network, some_rows
from jdentree.runtime.messages import counted
from jdentree.tables import frames
from jdentree.tables.frames import Rows

Edge = tuple[Hashable, Hashable, dict[str, float]]

_ROWS = 2000


def require_model(model: object) -> None:
    if not isinstance(model, Network | Conditional):
        raise TypeError(f"expected a Network or a Conditional, not {type(model).__name__}")


def columns_of(model: Network | Conditional) -> list[Hashable]:
    require_model(model)
    return list(model) if isinstance(model, Network) else [*model.parents, model.target]


def encoded(model: Network | Conditional, table: Rows, names: Sequence[Hashable]) -> np.ndarray:
    """[rows, names] of a table, or of an encoded array. A conditional's has its inputs, then its target."""
    whole = parts_of(model).columns
    places = [whole.place(name) for name in names]
    if frames.is_table(table):
        return whole.select(places).encode(table)
    return np.asarray(whole.array(table), float).reshape(-1, len(whole))[:, places]


def by_target(model: Network | Conditional, table: Rows) -> Iterator[tuple[Conditional, np.ndarray]]:
    """Each conditional with its rows [rows, inputs + 1]. An input that is no parent is NaN."""
    names = columns_of(model)
    cells = dict(zip(names, (rows := encoded(model, table, names)).T, strict=True))
    for child in (
        (model[names[j]] for j in parts_of(model).modelled) if isinstance(model, Network) else [model]
    ):
        own = [cells.get(name, np.full(len(rows), np.nan)) for name in (*child.inputs, child.target)]
        yield child, np.column_stack(own)


def _strengths(model: Conditional, rows: np.ndarray) -> np.ndarray:
    """Once the rows are in random order, rolling a parent by one breaks its link to the rest."""
    rows = np.random.default_rng(0).permutation(rows)[:_ROWS]
    given = np.tile(rows[:, :-1], (len(model.parents) + 1, 1, 1))
    for trial, j in enumerate(parts_of(model).graph[0], 1):
        given[trial, :, j] = np.roll(rows[:, j], 1)
    scores = np.asarray(model.log_prob(rows[:, -1], given), float)
    scores = scores[:, np.isfinite(scores[0])]
    if scores.shape[1] < 2:
        raise ValueError(f"`table` needs at least two values of {model.target!r} to measure its arcs on")
    return (scores[0] - scores[1:]).mean(axis=1)


def _samples(net: Network) -> jax.Array:
    """Rows to measure a network's arcs on, in which any given columns go together as they did."""
    if not (parts := parts_of(net)).given or not parts.copula:
        return some_rows(net, _ROWS)
    cells = likely_rows(parts, {}, _ROWS)
    given = np.column_stack([cells[name] for name in net.given_schema.names])
    return net.sample(jax.random.key(0), given=given)


def edges(model: Network | Conditional, table: Rows | None = None) -> list[Edge]:
    """The arcs, each with what the child's mean log-probability loses when that parent is shuffled.

    Args:
        model: A network or a conditional.
        table: Rows to measure the arcs on, of which up to 2,000 are used. A network by default uses its
            samples.

    Returns:
        (parent, child, {"strength": nats}) for each arc, as `networkx.DiGraph` takes them.
    """
    require_model(model)
    if table is None:
        if not isinstance(model, Network):
            raise TypeError("`table` must give rows to measure the arcs on; only a network can do without")
        table = _samples(model)
    return [
        (parent, child.target, {"strength": float(strength)})
        for child, rows in by_target(model, table)
        if child.parents
        for parent, strength in zip(child.parents, _strengths(child, rows), strict=True)
    ]


def weights(arcs: list[Edge]) -> np.ndarray:
    """How heavily to draw each arc, from 0 to 1."""
    strength = np.array([max(data["strength"], 0) for _, _, data in arcs])
    return np.sqrt(strength / strength.max(initial=1e-3))


def graph_text(net: Network) -> str:
    """Each column with its parents, the strongest first."""
    arcs = sorted(edges(net), key=lambda arc: -arc[2]["strength"])
    parents: dict[Hashable, list[str]] = {name: [] for name in net}
    for parent, child, data in arcs:
        parents[child].append(f"{plain(parent)} {data['strength']:.2f}")
    width = max(len(plain(name)) for name in net)
    lines = [
        f"  {plain(name):{width}} <- {', '.join(own)}" if own else f"  {plain(name)}"
        for name, own in parents.items()
    ]
    size = f"{counted(len(parents), 'column')} and {counted(len(arcs), 'arc')}"
    return "\n".join([f"Network of {size}, with the nats lost if a parent is shuffled", *lines])


def _quoted(name: Hashable) -> str:
    escapes = {"\\": "\\\\", '"': '\\"', "&": "&amp;", "\n": "\\n", "\r": "\\n", "\0": ""}
    return f'"{str(name).translate(str.maketrans(escapes))}"'


def dot(model: Network | Conditional, table: Rows | None = None) -> str:
    """The graph for Graphviz, with the strengths of `edges` as labels and widths.

    Args:
        model: A network or a conditional.
        table: Rows to measure the arcs on, of which up to 2,000 are used. A network by default uses its
            samples.

    Returns:
        Text in the DOT language.
    """
    arcs = edges(model, table)
    number = {name: j for j, name in enumerate(columns_of(model))}
    lines = [f"{j} [label={_quoted(name)}]" for name, j in number.items()]
    for (parent, child, data), weight in zip(arcs, weights(arcs), strict=True):
        style = f'label="{data["strength"]:.2f}", penwidth={0.5 + 3 * weight:.2f}'
        lines.append(f"{number[parent]} -> {number[child]} [{style}]")
    return "digraph {\n  node [shape=box, style=rounded]\n" + "".join(f"  {line}\n" for line in lines) + "}\n"
