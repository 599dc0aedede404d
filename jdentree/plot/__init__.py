"""Pictures of models. Each takes a matplotlib Axes as `ax`, or makes one, and returns it."""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError(
        'pictures need matplotlib: pip install matplotlib, or the extra "jdentree[plot]"'
    ) from error

from jdentree.plot.checks import calibration, samples
from jdentree.plot.densities import density, heatmap
from jdentree.plot.graphs import graph
from jdentree.plot.reports import comparison

__all__ = ["calibration", "comparison", "density", "graph", "heatmap", "samples"]
