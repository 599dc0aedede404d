"""What all pictures share: a canvas, plain text, and axes in a column's own units."""

from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis
from matplotlib.ticker import FuncFormatter, MaxNLocator

from jdentree.export.shape import show
from jdentree.tables.column import Column, Discrete

MODEL, DATA = "#1f6fb2", "#d9541e"

_MOST_TICKS = 30


def canvas(ax: Axes | None, size: tuple[float, float] = (6.4, 4.2)) -> Axes:
    if not isinstance(ax, Axes | None):
        raise TypeError(f"`ax` must be a matplotlib Axes, not {type(ax).__name__}")
    return ax or pyplot.figure(figsize=size, layout="constrained").add_subplot()


def plain(text: object) -> str:
    """Keeps matplotlib from reading mathematics into a name or a label."""
    return str(text).replace("$", r"\$")


def label_axis(axis: Axis, column: Column) -> None:
    """For an axis that holds the column's encoded values."""
    axis.set_label_text(plain(column.name))
    if isinstance(column, Discrete):
        codes = range(0, len(column.levels), -(-len(column.levels) // _MOST_TICKS))
        labels = [plain(column.levels[code]) for code in codes]
        axis.set_ticks(codes, labels)
    elif column.quantity != "number" or column.offset:
        axis.set_major_locator(MaxNLocator(4))
        axis.set_major_formatter(FuncFormatter(lambda value, _: show(column, value)))
        labels = [show(column, column.typical)] * 4
    else:
        axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
        return
    if isinstance(axis, XAxis) and sum(map(len, labels)) > 50:
        axis.set_tick_params(labelrotation=30 if len(labels) < 8 else 90)
