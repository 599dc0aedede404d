"""A picture of the graph."""

from collections import Counter
from collections.abc import Hashable
from graphlib import TopologicalSorter

import numpy as np
from matplotlib.axes import Axes

from jdentree.conditional import Conditional
from jdentree.export.arcs import Edge, columns_of, edges, strongest_first, weights
from jdentree.network import Network
from jdentree.plot.axes import MODEL, canvas, plain
from jdentree.runtime.arguments import check_count
from jdentree.runtime.messages import counted
from jdentree.tables.frames import Rows

_INCHES_A_COLUMN = 0.42
_MOST_NUMBERED = 40  # arcs; more numbers would hide each other
_NEARER_THE_PARENT = 3, 2  # is where a number goes, since many arcs cross at their middles
_NAME_BOX = {"boxstyle": "round,pad=0.35", "facecolor": "aliceblue", "edgecolor": MODEL}
_NUMBER_BOX = {"boxstyle": "round,pad=0.1", "facecolor": "white", "edgecolor": "none", "alpha": 0.8}


def _places(names: list[Hashable], arcs: list[Edge]) -> dict[Hashable, tuple[float, float]]:
    """The columns from top to bottom, parents first, on the left and the right of an oval in turn.

    A straight arc then crosses no column. A layout in layers would not do, since most learned graphs have
    one column in each.
    """
    parents = {name: [parent for parent, child, _ in arcs if child == name] for name in names}
    places = {}
    for rank, name in enumerate(TopologicalSorter(parents).static_order()):
        down = (rank + 0.5) / len(names)
        side = 1 if rank % 2 else -1
        places[name] = side * np.sin(np.pi * down), 1 - down
    return places


def graph(
    model: Network | Conditional,
    table: Rows | None = None,
    *,
    strongest: int | None = 4,
    ax: Axes | None = None,
) -> Axes:
    """The columns, parents above children. An arc is as heavy as its strength by `jdentree.export.edges`.

    Args:
        model: A network or a conditional.
        table: Rows to measure the arcs on. Without them a network uses its samples, and a conditional's arcs
            are drawn alike.
        strongest: How many arcs to draw into each column; None for all.
        ax: Where to draw; by default a new figure.

    Returns:
        The Axes.
    """
    check_count("strongest", strongest, 1, optional=True)
    names = columns_of(model)
    is_measured = table is not None or isinstance(model, Network)
    if is_measured:
        every = strongest_first(edges(model, table))
    else:
        every, strongest = [(name, names[-1], {"strength": 1e-4}) for name in names[:-1]], None
    arcs, incoming = [], Counter[Hashable]()
    for parent, child, data in every:
        incoming[child] += 1
        if strongest is None or incoming[child] <= strongest:
            arcs.append((parent, child, data))

    ax, places = canvas(ax, (7, 1.5 + _INCHES_A_COLUMN * len(names))), _places(names, arcs)
    for name, (x, y) in places.items():
        ax.text(x, y, plain(name), ha="left" if x > 0 else "right", va="center", bbox=_NAME_BOX)
    for rank, ((parent, child, data), weight) in enumerate(zip(arcs, weights(arcs), strict=True)):
        arrow = {"arrowstyle": "-|>", "shrinkA": 6, "shrinkB": 11, "lw": 0.5 + 3 * weight}
        arrow["color"] = str(0.7 - 0.55 * weight)
        ax.annotate("", places[child], places[parent], arrowprops=arrow, zorder=1 + weight)
        if is_measured and rank < _MOST_NUMBERED:
            x, y = np.average([places[parent], places[child]], axis=0, weights=_NEARER_THE_PARENT)
            ax.text(x, y, f"{data['strength']:.2f}", ha="center", va="center", size=7, bbox=_NUMBER_BOX)
    if is_measured and arcs:
        caption = "nats lost if the parent is shuffled"
        if hidden := len(every) - len(arcs):
            caption += f"; {counted(hidden, 'weaker arc')} not drawn"
        ax.text(0, 0, caption, ha="center", va="top", size="small")
    ax.set(xlim=(-1.3, 1.3), ylim=(0, 1))
    ax.set_axis_off()
    return ax
