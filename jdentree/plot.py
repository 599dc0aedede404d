"""Pictures of models. Needs matplotlib."""

from collections.abc import Hashable
from graphlib import TopologicalSorter

from jdentree.conditionals.conditional import Conditional
from jdentree.network.network import Network

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
except ImportError as error:
    raise ImportError("pictures need matplotlib: pip install matplotlib") from error

__all__ = ["graph"]


def _places(parents: dict[Hashable, tuple[Hashable, ...]]) -> dict[Hashable, tuple[float, int]]:
    """Each column one layer below its lowest parent, and as near as it can be to under its parents."""
    layers: dict[Hashable, int] = {}
    for name in TopologicalSorter(parents).static_order():
        layers[name] = max((layers[parent] + 1 for parent in parents.get(name, ())), default=0)
    places: dict[Hashable, tuple[float, int]] = {}
    for layer in range(max(layers.values()) + 1):
        names = [name for name in layers if layers[name] == layer]
        names.sort(key=lambda name: sum(places[p][0] / len(parents[name]) for p in parents.get(name, ())))
        sway = 0.4 * (layer % 3 - 1) if len(names) < 3 else 0  # keeps a chain's long arcs off its nodes
        places |= {name: ((i + 0.5 + sway) / len(names), layer) for i, name in enumerate(names)}
    return places


def graph(model: Network | Conditional, ax: Axes | None = None) -> Axes:
    """Draws the columns and the arcs between them, parents above children."""
    parents = model.graph if isinstance(model, Network) else {model.target: model.parents}
    places = _places(parents)
    layers = [layer for _, layer in places.values()]
    if ax is None:
        size = max(6, 1.6 * max(map(layers.count, layers))), 1.5 + 0.7 * max(layers)
        ax = pyplot.figure(figsize=size, layout="constrained").add_subplot()
    box = {"boxstyle": "round,pad=0.35", "facecolor": "aliceblue", "edgecolor": "steelblue"}
    labels = {
        name: ax.text(*place, str(name), ha="center", va="center", bbox=box, parse_math=False, zorder=4)
        for name, place in places.items()
    }
    for child, own in parents.items():
        for parent in own:
            bend = 0.12 * (places[child][1] - places[parent][1] > 1)
            ends = {"patchA": labels[parent].get_bbox_patch(), "patchB": labels[child].get_bbox_patch()}
            arrow = {"arrowstyle": "-|>", "color": "dimgrey", "connectionstyle": f"arc3,rad={bend}", **ends}
            ax.annotate("", places[child], places[parent], arrowprops=arrow, zorder=5)
    ax.set(xlim=(0, 1), ylim=(max(layers) + 0.5, -0.5))
    ax.set_axis_off()
    return ax
