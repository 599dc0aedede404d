"""Pictures of a conditional's density."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import PowerNorm

from jdentree.conditional import Conditional, given_array
from jdentree.export.averages import DRAWS, as_inputs, draws, likely_rows, probs, quantiles
from jdentree.export.shape import Shape, require_conditional
from jdentree.model import parts_of
from jdentree.plot.axes import DATA, MODEL, canvas, label_axis
from jdentree.runtime.arrays import Values
from jdentree.runtime.messages import listed
from jdentree.tables import frames
from jdentree.tables.clock import Reading
from jdentree.tables.column import Column, Continuous, Discrete
from jdentree.tables.frames import Rows, Table
from jdentree.trees.boxes import WHOLE, half_width

_PIXELS = 320
_AVERAGED_PIXELS = 128  # fewer, so that each holds enough of the draws

Stated = dict[Hashable, float]  # encoded cells of one row


def _one_row(rows: Float[Values, "*one inputs"]) -> Float[np.ndarray, " inputs"]:
    if rows.shape[:-1] not in ((), (1,)):
        raise ValueError(f"`given` must be one row, not {rows.shape[:-1]}; use frame.iloc[[i]]")
    return np.array(rows, float).reshape(rows.shape[-1])


def _edges(column: Column, pixels: int = _PIXELS) -> Float[np.ndarray, " edges"]:
    """The borders of the pixels over a column's bulk, encoded."""
    if isinstance(column, Discrete):
        return np.arange(len(column.levels) + 1) - 0.5
    return column.encoded(np.linspace(column.unit.low, column.unit.high, pixels + 1))


def _spans(
    shape: Shape, axis: int | None, centre: Int[np.ndarray, " boxes"], edges: Float[np.ndarray, " edges"]
) -> Float[np.ndarray, "2 boxes"]:
    """Where boxes begin and end on one axis of the picture."""
    whole = edges[[0, -1], None]
    if axis is None or isinstance(shape.axes[axis], Discrete):
        return np.where(centre == WHOLE, whole, [centre - 0.5, centre + 0.5])
    ends = shape.values(axis, np.array([centre - half_width(centre), centre + half_width(centre)]))
    return np.where(np.isnan(ends), whole[1], ends).clip(*whole)


def _draw_cells(ax: Axes, model: Conditional, parent: Column, stated: Stated) -> None:
    """Outlines the leaves that hold the `stated` row, on the plane of the target against `parent`."""
    shape = Shape.of(model)
    if any(isinstance(column.name, Reading) for column in shape.axes):  # its leaves recur along the time
        return
    axis = next((a for a, column in enumerate(shape.axes) if column.name == parent.name), None)
    across, up = shape.outlines(axis, stated).T
    x = _spans(shape, axis, across, _edges(parent))
    y = _spans(shape, shape.target, up, _edges(parts_of(model).target))
    corners = np.stack([x[[0, 1, 1, 0]].T, y[[0, 0, 1, 1]].T], axis=-1)
    outlines = PolyCollection(
        list(corners), facecolors="none", edgecolors="white", linewidths=0.4, alpha=0.45
    )
    ax.add_collection(outlines, autolim=False)


def _trend_alone(model: Conditional) -> Conditional:
    """The model with a uniform tree."""
    (factor,) = parts_of(model).factors
    uniform = replace(factor, structure=replace(factor.structure, uniform=1.0))
    return Conditional(parts_of(model).with_factors([uniform]))


def _stated(model: Conditional, parent: Hashable, given: Table | None) -> Stated:
    """The inputs that `given` fixes."""
    if given is None:
        return {}
    present = frames.read(given)
    if not (fixed := [j for j, name in enumerate(model.inputs) if name in present]):
        raise ValueError(f"`given` has none of the inputs {listed(model.inputs)}")
    unknown = [name for name in present if name not in (*model.inputs, model.target)]
    if unknown and (free := [name for name in model.parents if name not in (*present, parent)]):
        raise ValueError(f"`given` has the unknown {listed(unknown)} and lacks {listed(free)}")
    columns = parts_of(model).inputs.select(fixed)
    return dict(zip(columns.names, _one_row(columns.encode(given)), strict=True))


def _rows(model: Conditional, stated: Stated) -> Float[np.ndarray, "rows inputs"]:
    """One row if all parents are stated, and else many, in which the other parents go with those."""
    if not (free := [name for name in model.parents if name not in stated]):
        return as_inputs(model, stated, 1)
    if not parts_of(model).copula:
        raise ValueError(
            f"this model lacks a record of how its parents go together; fix {listed(free)} with `given`, "
            "or fit it again"
        )
    return as_inputs(model, likely_rows(parts_of(model), stated, DRAWS), DRAWS)


def _heights(
    model: Conditional, rows: Float[np.ndarray, "rows inputs"], edges: Float[np.ndarray, " edges"]
) -> Float[np.ndarray, " edges-1"]:
    """Over all the rows, each label's probability, or each pixel's mean density, so that no spike is lost."""
    if isinstance(parts_of(model).target, Discrete):
        return probs(model, rows)
    if len(rows) == 1:
        return np.diff(model.cdf(edges, rows[0])).clip(0) / np.diff(edges)
    return np.histogram(draws(model, rows), edges)[0] / len(rows) / np.diff(edges)


def heatmap(
    model: Conditional,
    parent: Hashable | None = None,
    given: Table | None = None,
    *,
    cells: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """The target's density against one parent, on average over the others as they go with it.

    Args:
        model: A conditional, such as `net[column]`.
        parent: The parent on the horizontal axis; by default the first.
        given: A table of one row that fixes any of the other parents; the rest are averaged over,
            as they go with these and with `parent`.
        cells: Whether to outline the tree's leaves, or for an ensemble those of its first density tree,
            if no parent is averaged over. A tree on a trend shows that trend's median and 90% interval.
        ax: Where to draw; by default a new figure.

    Returns:
        The Axes.
    """
    require_conditional(model)
    parent = model.parents[0] if parent is None and model.parents else parent
    if parent not in model.parents:
        known = f"its parents are {listed(model.parents)}" if model.parents else "it has none"
        raise ValueError(f"{parent!r} is not a parent of {model.target!r}; {known}")
    shown, target = parts_of(model).inputs[model.inputs.index(parent)], parts_of(model).target
    stated = _stated(model, parent, given)
    is_averaged = not set(model.parents) <= {parent, *stated}
    across, up = (_edges(column, _AVERAGED_PIXELS if is_averaged else _PIXELS) for column in (shown, target))
    on_trend = parts_of(model).factors[0].structure.on_trend
    trend = _trend_alone(model) if cells and on_trend and isinstance(target, Continuous) else None
    middles, heights, lines = (across[1:] + across[:-1]) / 2, [], []
    for x in middles:
        rows = _rows(model, stated | {parent: x})
        heights.append(_heights(model, rows, up))
        if trend is not None:
            lines.append(quantiles(trend, [0.05, 0.5, 0.95], rows))

    ax, values = canvas(ax), np.transpose(heights)
    name = "probability" if isinstance(target, Discrete) else "density"
    top = max(np.quantile(values, 0.998), values.max() / 20)  # so that a spike leaves colours for the rest
    extent = across[0], across[-1], up[0], up[-1]
    norm = PowerNorm(0.5, 0, top)
    image = ax.imshow(
        values, "magma", norm, aspect="auto", origin="lower", extent=extent, interpolation="nearest"
    )
    ax.figure.colorbar(image, ax=ax, label=name)
    if cells and not on_trend and not is_averaged:
        _draw_cells(ax, model, shown, stated)
    elif lines:
        for line, style in zip(np.transpose(lines), ":-:", strict=True):
            ax.plot(middles, line, style, color="white", lw=0.8, alpha=0.7)
        ax.set(xlim=extent[:2], ylim=extent[2:])
    label_axis(ax.xaxis, shown)
    label_axis(ax.yaxis, target)
    return ax


def _curve(ax: Axes, model: Conditional, row: Float[np.ndarray, " inputs"], observed: float) -> None:
    """Draws a continuous target's density, over a range that includes any `observed` value."""
    first, low, high, last = np.asarray(model.quantile(np.array([0.003, 0.05, 0.95, 0.997]), row), float)
    first, last = np.fmin(first, observed), np.fmax(last, observed)
    edges = np.linspace(1.04 * first - 0.04 * last, 1.04 * last - 0.04 * first, 2 * _PIXELS + 1)
    y = (edges[1:] + edges[:-1]) / 2
    height = _heights(model, row[None], edges)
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
