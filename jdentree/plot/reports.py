"""The picture of a comparison."""

import numpy as np
from matplotlib.axes import Axes

from jdentree.analysis.comparison import Comparison, worst
from jdentree.plot.axes import DATA, MODEL, canvas, plain

_BARS = 6  # of each kind
_LETTERS = 48


def comparison(report: Comparison, *, ax: Axes | None = None) -> Axes:
    """The worst rules, columns and pairs as bars, with a tick where chance alone would end each.

    Args:
        report: What `jdentree.compare` gave.
        ax: Where to draw; by default a new figure.

    Returns:
        The Axes.
    """
    if not isinstance(report, Comparison):
        raise TypeError(f"expected the report of jdentree.compare, not {type(report).__name__}")
    ax, names = canvas(ax, (8, 5.4)), list[str]()
    rules = report.rules.assign(distance=report.rules.share, chance=np.nan)
    kinds = ("rule", rules, DATA), ("column", report.columns, MODEL), ("pair", report.pairs, "#6a9f58")
    for kind, found, colour in kinds:
        if len(found := worst(found, _BARS)):
            places = len(names) + np.arange(len(found))
            ax.barh(places, found.distance, color=colour, label=kind)
            ticks = ax.scatter(found.chance, places, marker="|", s=150, color="black", zorder=2)
            names += [plain(name[:_LETTERS] + "..." * (len(name) > _LETTERS)) for name in found.index]
    ticks.set_label("chance")
    ax.set_yticks(range(len(names)), names)
    near = "" if report.nearer is None else f", nearer {report.nearer:.2f}"
    title = f"Detection {report.detection:.2f}{near} (0.5 is ideal)"
    ax.set(
        xlabel="distance, or share of rows that break the rule", ylim=(len(names) - 0.4, -0.6), title=title
    )
    ax.legend(frameon=False)
    return ax
