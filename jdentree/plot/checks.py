"""Pictures that hold a model against real rows."""

from collections.abc import Hashable, Iterable

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib.axes import Axes
from scipy.stats import ecdf

from jdentree.conditional import Conditional
from jdentree.export.arcs import by_target, encoded
from jdentree.model import parts_of
from jdentree.network import Network
from jdentree.plot.axes import DATA, MODEL, canvas, label_axis, plain
from jdentree.runtime.arguments import as_names
from jdentree.tables.column import Column, Discrete
from jdentree.tables.columns import Columns
from jdentree.tables.frames import Rows
from jdentree.trees.cube import dequantised

_BINS = np.linspace(-1e-6, 1 + 1e-6, 11)  # of stated probabilities, with room for their rounding
_NAMED = 10  # lines in a legend
_POINTS = 3000
_DRAWS = 20_000


def _noisy(columns: Columns, rows: Float[np.ndarray, "rows columns"]) -> Float[np.ndarray, "rows columns"]:
    """Shuffled and dequantised, since a model's density is that of values before they were rounded."""
    return np.column_stack(dequantised(columns, rows, 0)) + columns.shift


def _reliability(
    model: Conditional, rows: Float[np.ndarray, "rows columns"]
) -> Float[np.ndarray, "2 points"]:
    """Probabilities that the model states, and how often their events occur. The target comes last."""
    parts = parts_of(model)
    rows = _noisy(parts.columns, rows[~np.isnan(rows[:, -1])])
    if not len(rows):
        raise ValueError(f"`table` has no values of {model.target!r}")
    inputs, target = rows[:, :-1], rows[:, -1]
    if isinstance(parts.target, Discrete):
        probs = np.asarray(model.probs(inputs))
        happened = target[:, None] == np.arange(probs.shape[1])
        events = pd.DataFrame({"stated": probs.ravel(), "happened": happened.ravel()}, dtype=float)
        return events.groupby(pd.cut(events.stated, _BINS), observed=True).mean().to_numpy().T
    levels = np.linspace(0, 1, 101)
    return np.array([levels, ecdf(model.cdf(target, inputs)).cdf.evaluate(levels)])


def calibration(model: Network | Conditional, table: Rows, *, ax: Axes | None = None) -> Axes:
    """Stated probability against observed frequency, with a line for each target; the diagonal is ideal.

    For a continuous target the events are "under this quantile", and for a discrete one "this label".

    Args:
        model: A network or a conditional.
        table: Rows that it was not fitted on.
        ax: Where to draw; by default a new figure.

    Returns:
        The Axes.
    """
    children, curves = zip(*((c, _reliability(c, rows)) for c, rows in by_target(model, table)), strict=True)
    ax = canvas(ax, (4.8, 4.6))
    ax.plot([0, 1], [0, 1], color="grey", lw=0.8, ls="--")
    worst = np.argsort([-np.abs(stated - seen).max() for stated, seen in curves])
    for j in worst[_NAMED:]:
        ax.plot(*curves[j], color="lightgrey", lw=0.8)
    named = sorted(worst[:_NAMED])
    lines = [
        ax.plot(*curves[j], marker="o" * isinstance(parts_of(children[j]).target, Discrete), ms=4)[0]
        for j in named
    ]
    ax.legend(lines, [plain(children[j].target) for j in named], frameon=False, fontsize="small")
    ax.set(xlabel="stated probability", ylabel="observed frequency", xlim=(0, 1), ylim=(0, 1), aspect="equal")
    return ax


def _range(column: Column, real: Float[np.ndarray, " rows"]) -> tuple[float, float]:
    """The limits of an axis that shows all but the outliers of a column's real values."""
    if isinstance(column, Discrete):
        return -0.5, len(column.levels) - 0.5
    low, high = np.quantile(real, [0.002, 0.998])
    margin = 0.05 * (high - low) + column.noise
    return low - margin, high + margin


def _drawn(net: Network, table: Rows, count: int) -> Float[np.ndarray, "count columns"]:
    """Encoded samples, in which any given columns are those of the table."""
    if not (given := parts_of(net).given):
        return np.asarray(net.sample(jax.random.key(0), count))
    rows = np.random.default_rng(0).choice(encoded(net, table, given)[:, given], count)
    return np.asarray(net.sample(jax.random.key(0), given=rows))


def samples(
    model: Network, table: Rows, columns: Hashable | Iterable[Hashable], *, ax: Axes | None = None
) -> Axes:
    """Real rows against sampled ones: histograms of one column, or a scatter plot of two.

    Args:
        model: A network.
        table: The real rows.
        columns: One name, or two.
        ax: Where to draw; by default a new figure.

    Returns:
        The Axes.
    """
    if not isinstance(model, Network):
        raise TypeError(f"expected a Network, not {type(model).__name__}")
    one_name = isinstance(columns, Hashable) and columns in model.schema.names
    names = as_names([columns] if one_name else columns, "`columns`")
    if len(names) not in (1, 2):
        raise ValueError(f"`columns` must name one column or two, not {len(names)}")
    whole = parts_of(model).columns
    places = list(map(whole.place, names))
    shown = whole.select(places)
    real = _noisy(shown, encoded(model, table, places)[:, places])
    if not len(real := real[np.isfinite(real).all(axis=1)]):
        raise ValueError("`table` has no rows in which these columns are present")
    count = _DRAWS if len(names) == 1 else min(len(real), _POINTS)
    drawn = _drawn(model, table, count)[:, places]
    limits, ax = list(map(_range, shown, real.T)), canvas(ax)
    is_label = np.array([isinstance(column, Discrete) for column in shown])
    for rows, colour, name in ((real, DATA, "real"), (drawn, MODEL, "sampled")):
        if len(names) == 1:
            bins = round(limits[0][1] + 0.5) if is_label[0] else int(np.clip(len(real) ** 0.5, 10, 80))
            counts, edges = np.histogram(rows, bins, limits[0])
            shares, alpha = counts / len(rows), 0.4 if rows is real else 1
            ax.stairs(shares, edges, color=colour, label=name, fill=rows is real, alpha=alpha, lw=1.5)
            ax.set_ylabel("share of rows")
        else:
            # Labels are spread out: real ones below their code, and sampled ones above it.
            jitter = np.random.default_rng(0).uniform(0.02, 0.4, (count, 2)) * (-1 if rows is real else 1)
            x, y = (rows[:count] + is_label * jitter).T
            ax.scatter(x, y, s=np.clip(4000 / count, 3, 16), color=colour, alpha=0.5, lw=0, label=name)
    ax.set(**dict(zip(("xlim", "ylim"), limits, strict=False)))
    for axis, column in zip((ax.xaxis, ax.yaxis), shown, strict=False):
        label_axis(axis, column)
    ax.legend(frameon=False, markerscale=2)
    return ax
