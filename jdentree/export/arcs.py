"""A model's arcs, with how much each one matters."""

from collections.abc import Hashable, Iterator, Sequence

import jax
import numpy as np
from jaxtyping import Float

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
    """The names of the nodes of a model's graph."""
    require_model(model)
    return list(model) if isinstance(model, Network) else [*model.parents, model.target]


def encoded(
    model: Network | Conditional, table: Rows, needed: Sequence[int]
) -> Float[np.ndarray, "rows columns"]:
    """A table, of which only the `needed` columns are read, or an array, as encoded rows.

    A conditional's columns are its inputs and then its target.
    """
    columns = parts_of(model).columns
    if frames.is_table(table):
        return columns.encode_only(needed, table)
    return np.asarray(columns.array(table), float).reshape(-1, len(columns))


def by_target(
    model: Network | Conditional, table: Rows
) -> Iterator[tuple[Conditional, Float[np.ndarray, "rows columns"]]]:
    """Each of a model's conditionals, with the encoded rows of its inputs and its target."""
    names = columns_of(model)
    parts = parts_of(model)
    rows = encoded(model, table, list(map(parts.columns.place, names)))
    if isinstance(model, Conditional):
        yield model, rows
    else:
        for j in parts.modelled:
            yield model[names[j]], rows[:, [*parts.graph[j], j]]


def _strengths(model: Conditional, rows: Float[np.ndarray, "rows columns"]) -> Float[np.ndarray, " parents"]:
    """What the mean log-probability loses when each parent in turn is shuffled.

    Once the rows are in random order, rolling a parent by one breaks its link to the rest.
    """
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


def weights(arcs: list[Edge]) -> Float[np.ndarray, " arcs"]:
    """How heavily to draw each arc, from 0 to 1."""
    strength = np.array([max(data["strength"], 0) for _, _, data in arcs])
    return np.sqrt(strength / strength.max(initial=1e-3))


def strongest_first(arcs: list[Edge]) -> list[Edge]:
    return sorted(arcs, key=lambda arc: -arc[2]["strength"])


def graph_text(net: Network) -> str:
    """Each column with its parents, the strongest first."""
    arcs = strongest_first(edges(net))
    size = f"{counted(len(net.schema), 'column')} and {counted(len(arcs), 'arc')}"
    lines = [f"Network of {size}, with the nats lost if a parent is shuffled"]
    width = max(len(plain(name)) for name in net)
    for name in net:
        parents = [f"{plain(parent)} {data['strength']:.2f}" for parent, child, data in arcs if child == name]
        lines.append(f"  {plain(name):{width}} <- {', '.join(parents)}" if parents else f"  {plain(name)}")
    return "\n".join(lines)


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
