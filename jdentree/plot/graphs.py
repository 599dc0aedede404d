"""A picture of the graph."""

from collections.abc import Hashable
from graphlib import TopologicalSorter
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from jdentree.conditional import Conditional
from jdentree.export.arcs import Edge, columns_of, edges, weights
from jdentree.network import Network
from jdentree.plot.axes import MODEL, canvas, plain
from jdentree.runtime.arguments import check_count
from jdentree.runtime.arrays import Numbers
from jdentree.runtime.messages import counted
from jdentree.tables.frames import Rows

Places = dict[Hashable, tuple[float, int]]
Style = dict[str, Any]  # keywords for matplotlib

_BENDS = (0, 0.12, -0.12, 0.25, -0.25, 0.4, -0.4)
_LAYER_INCHES = 0.75
_MOST_NUMBERED = 40  # arcs
_NUMBER: Style = {
    "ha": "center", "va": "center", "fontsize": "x-small", "zorder": 7,
    "bbox": {"boxstyle": "round,pad=0.1", "facecolor": "white", "edgecolor": "none", "alpha": 0.8},
}  # fmt: skip


def _places(parents: dict[Hashable, list[Hashable]]) -> Places:
    """Each column one layer below its lowest parent, and as near as it can be to under its parents."""
    layers: dict[Hashable, int] = {}
    for name in TopologicalSorter(parents).static_order():
        layers[name] = max((layers[parent] + 1 for parent in parents[name]), default=0)
    places: Places = {}
    for layer in range(max(layers.values()) + 1):
        names = [name for name in layers if layers[name] == layer]
        names.sort(key=lambda name: sum(places[p][0] / len(parents[name]) for p in parents[name]))
        sway = 0.3 * (layer % 3 - 1) if len(names) < 3 else 0  # keeps a chain's long arcs off its nodes
        places |= {name: ((i + 0.5 + sway) / len(names), layer) for i, name in enumerate(names)}
    return places


def _inches(place: tuple[float, int], width: float) -> complex:
    return complex(place[0] * width, -place[1] * _LAYER_INCHES)


def _along(start: complex, end: complex, bend: float, t: Numbers) -> Numbers:
    """The point at a share `t` of an arc."""
    control = (start + end) / 2 - 1j * bend * (end - start)
    return (1 - t) ** 2 * start + 2 * t * (1 - t) * control + t**2 * end


def _bend(places: Places, parent: Hashable, child: Hashable, width: float) -> float:
    """The least curvature at which an arc clears the other nodes, or else comes closest to that."""
    inches = {name: _inches(place, width) for name, place in places.items()}
    start, end, t = inches.pop(parent), inches.pop(child), np.linspace(0, 1, 40)[:, None]
    halves = np.array([0.2 + 0.045 * len(str(name)) for name in inches])

    def clearance(bend: float) -> float:
        gap = _along(start, end, bend, t) - np.array(list(inches.values()))
        return np.maximum(np.abs(gap.real) / halves, np.abs(gap.imag) / 0.22).min(initial=1)

    return max(_BENDS, key=clearance)


def _strongest(arcs: list[Edge], most: int | None) -> list[Edge]:
    by_child: dict[Hashable, list[Edge]] = {}
    for arc in sorted(arcs, key=lambda arc: -arc[2]["strength"]):
        by_child.setdefault(arc[1], []).append(arc)
    return [arc for incoming in by_child.values() for arc in incoming[:most]]


def _style(weight: float) -> Style:
    return {"linewidth": 0.5 + 3 * weight, "color": str(0.7 - 0.55 * weight)}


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
    names, measured = columns_of(model), table is not None or isinstance(model, Network)
    alike = [(name, names[-1], {"strength": 1e-4}) for name in names[:-1]]
    every = edges(model, table) if measured else alike
    arcs = _strongest(every, strongest if measured else None)
    places = _places({name: [arc[0] for arc in arcs if arc[1] == name] for name in names})
    layers = [layer for _, layer in places.values()]
    width = max(6, 1.6 * max(map(layers.count, layers)))
    ax = canvas(ax, (width, 1.5 + _LAYER_INCHES * max(layers)))
    box = {"boxstyle": "round,pad=0.35", "facecolor": "aliceblue", "edgecolor": MODEL}
    labels = {
        name: ax.text(*place, plain(name), ha="center", va="center", bbox=box, zorder=4)
        for name, place in places.items()
    }
    for (parent, child, data), weight in zip(arcs, weights(arcs), strict=True):
        ends = {"patchA": labels[parent].get_bbox_patch(), "patchB": labels[child].get_bbox_patch()}
        bend = _bend(places, parent, child, width)
        arrow = {"arrowstyle": "-|>", "connectionstyle": f"arc3,rad={bend}", **ends, **_style(weight)}
        ax.annotate("", places[child], places[parent], arrowprops=arrow, zorder=5 + weight)
        if measured and len(arcs) <= _MOST_NUMBERED:
            start, end = (_inches(places[name], width) for name in (parent, child))
            at = _along(start, end, bend, 0.55)
            ax.text(at.real / width, -at.imag / _LAYER_INCHES, f"{data['strength']:.2f}", **_NUMBER)
    if measured and arcs:
        top, hidden = max(1e-3, *(arc[2]["strength"] for arc in arcs)), len(every) - len(arcs)
        keys = [Line2D([], [], label=f"{top * weight**2:.2g}", **_style(weight)) for weight in (1, 0.5, 0.15)]
        title = "nats lost if the parent is shuffled"
        title += f"; {counted(hidden, 'weaker arc')} not drawn" * bool(hidden)
        where: Style = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "ncols": 3}
        ax.legend(handles=keys, title=title, frameon=False, fontsize="small", title_fontsize="small", **where)
    ax.set(xlim=(0, 1), ylim=(max(layers) + 0.5, -0.5))
    ax.set_axis_off()
    return ax
