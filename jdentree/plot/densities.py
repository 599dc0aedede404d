"""Pictures of a conditional's density."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import PowerNorm

from jdentree.conditional import Conditional, given_array
from jdentree.export.shape import Shape, require_conditional, typical_row
from jdentree.model import parts_of
from jdentree.plot.axes import DATA, MODEL, canvas, label_axis
from jdentree.runtime.arrays import Values
from jdentree.runtime.messages import listed
from jdentree.tables import frames
from jdentree.tables.column import Column, Continuous, Discrete
from jdentree.tables.frames import Rows, Table
from jdentree.trees.boxes import WHOLE, half_width

_PIXELS = 320


def _one_row(rows: Values) -> np.ndarray:
    if rows.shape[:-1] not in ((), (1,)):
        raise ValueError(f"`given` must be one row, not {rows.shape[:-1]}; use frame.iloc[[i]]")
    return np.array(rows, float).reshape(rows.shape[-1])


def _edges(column: Column) -> np.ndarray:
    """The borders of the pixels over a column's bulk, encoded."""
    if isinstance(column, Discrete):
        return np.arange(len(column.levels) + 1) - 0.5
    return column.encoded(np.linspace(column.unit.low, column.unit.high, _PIXELS + 1))


def _spans(shape: Shape, axis: int | None, centre: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """[2, boxes]: where boxes begin and end on one axis of the picture."""
    whole = edges[[0, -1], None]
    if axis is None or isinstance(shape.axes[axis], Discrete):
        return np.where(centre == WHOLE, whole, [centre - 0.5, centre + 0.5])
    ends = shape.values(axis, np.array([centre - half_width(centre), centre + half_width(centre)]))
    return np.where(np.isnan(ends), whole[1], ends).clip(*whole)


def _draw_cells(ax: Axes, model: Conditional, parent: Column, row: np.ndarray) -> None:
    shape = Shape.of(model)
    axis = next((a for a, column in enumerate(shape.axes) if column.name == parent.name), None)
    across, up = shape.outlines(axis, dict(zip(model.inputs, row, strict=True))).T
    x = _spans(shape, axis, across, _edges(parent))
    y = _spans(shape, shape.target, up, _edges(parts_of(model).target))
    corners = np.stack([x[[0, 1, 1, 0]].T, y[[0, 0, 1, 1]].T], axis=-1)
    outlines = PolyCollection(
        list(corners), facecolors="none", edgecolors="white", linewidths=0.4, alpha=0.45
    )
    ax.add_collection(outlines, autolim=False)


def _draw_trend(ax: Axes, model: Conditional, rows: np.ndarray, along: int) -> None:
    """The median and the 90% interval of the trend alone, which is the model with a uniform tree."""
    (factor,) = parts_of(model).factors
    uniform = replace(factor, structure=replace(factor.structure, uniform=1.0))
    alone = Conditional(parts_of(model).with_factors([uniform]))
    for q, style in ((0.05, ":"), (0.5, "-"), (0.95, ":")):
        ax.plot(rows[:, along], alone.quantile(q, rows), style, color="white", lw=0.8, alpha=0.7)


def heatmap(
    model: Conditional,
    parent: Hashable | None = None,
    given: Table | None = None,
    *,
    cells: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """The target's density against one parent.

    Args:
        model: A conditional, such as `net[column]`.
        parent: The parent on the horizontal axis; by default the first.
        given: A table of one row that fixes any of the other parents; the rest take a typical value.
        cells: Whether to outline the tree's leaves, or for an ensemble those of its first density tree. A
            tree on a trend shows the trend's median and 90% interval instead.
        ax: Where to draw; by default a new figure.

    Returns:
        The Axes.
    """
    require_conditional(model)
    parent = model.parents[0] if parent is None and model.parents else parent
    if parent not in model.parents:
        known = f"its parents are {listed(model.parents)}" if model.parents else "it has none"
        raise ValueError(f"{parent!r} is not a parent of {model.target!r}; {known}")
    columns, along, target = parts_of(model).inputs, model.inputs.index(parent), parts_of(model).target
    row = typical_row(model)
    if given is not None:
        present = frames.read(given)
        if not (fixed := [j for j, name in enumerate(model.inputs) if name in present]):
            raise ValueError(f"`given` has none of the inputs {listed(model.inputs)}")
        unknown = [name for name in present if name not in (*model.inputs, model.target)]
        if unknown and (free := [name for name in model.parents if name not in (*present, parent)]):
            raise ValueError(f"`given` has the unknown {listed(unknown)} and lacks {listed(free)}")
        row[fixed] = _one_row(columns.select(fixed).encode(given))
    across, up = _edges(columns[along]), _edges(target)
    rows = np.tile(row, (len(across) - 1, 1))
    rows[:, along] = (across[1:] + across[:-1]) / 2
    if isinstance(target, Discrete):
        values, name = np.asarray(model.probs(rows)).T, "probability"
    else:  # a pixel's mean density, so that no spike falls between two
        values, name = np.diff(np.asarray(model.cdf(up[:, None], rows)), axis=0) / (up[1] - up[0]), "density"
    ax, top = canvas(ax), max(np.quantile(values, 0.998), values.max() / 20)
    extent = across[0], across[-1], up[0], up[-1]
    norm = PowerNorm(0.5, 0, top)
    image = ax.imshow(
        values.clip(0), "magma", norm, aspect="auto", origin="lower", extent=extent, interpolation="nearest"
    )
    ax.figure.colorbar(image, ax=ax, label=name)
    if cells and not parts_of(model).factors[0].structure.on_trend:
        _draw_cells(ax, model, columns[along], row)
    elif cells and isinstance(target, Continuous):
        _draw_trend(ax, model, rows, along)
        ax.set(xlim=extent[:2], ylim=extent[2:])
    label_axis(ax.xaxis, columns[along])
    label_axis(ax.yaxis, target)
    return ax


def _curve(ax: Axes, model: Conditional, row: np.ndarray, observed: float) -> None:
    first, low, high, last = np.asarray(model.quantile(np.array([0.003, 0.05, 0.95, 0.997]), row), float)
    first, last = np.fmin(first, observed), np.fmax(last, observed)
    edges = np.linspace(1.04 * first - 0.04 * last, 1.04 * last - 0.04 * first, 2 * _PIXELS + 1)
    y = (edges[1:] + edges[:-1]) / 2
    height = np.diff(np.asarray(model.cdf(edges, row))).clip(0) / np.diff(edges)
    ax.plot(y, height, color=MODEL, label="predicted")
    ax.fill_between(
        y, height, where=(y >= low) & (y <= high), color=MODEL, alpha=0.2, lw=0, label="90% interval"
    )
    ax.set(ylabel="density", ylim=(0, None))


def density(model: Conditional, given: Rows | None = None, *, ax: Axes | None = None) -> Axes:
    """The distribution that is predicted for one row.

    Args:
        model: A conditional, such as `net[column]`.
        given: One row of inputs. If it has the target too, that value is marked.
        ax: Where to draw; by default a new figure.

    Returns:
        The Axes.
    """
    require_conditional(model)
    row, observed = _one_row(given_array(model, given)), np.nan
    if frames.is_table(given) and model.target in frames.read(given):
        observed = float(model.target_schema.encode(given)[0, 0])
    ax, observed = canvas(ax), observed if np.isfinite(observed) else np.nan
    if isinstance(parts_of(model).target, Continuous):
        _curve(ax, model, row, observed)
    else:
        probs = np.asarray(model.probs(row))
        ax.bar(range(len(probs)), probs, color=MODEL, label="predicted")
        ax.set_ylabel("probability")
    if not np.isnan(observed):
        ax.axvline(observed, color=DATA, label="observed")
    label_axis(ax.xaxis, parts_of(model).target)
    ax.legend(frameon=False)
    return ax
