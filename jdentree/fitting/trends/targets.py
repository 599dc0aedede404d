"""The views in which a continuous target may have its trend."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jdentree.fitting.scales.pieces import EMPTY_ROWS
from jdentree.maps.link import Link
from jdentree.maps.scale import Scale
from jdentree.maps.views import NORMAL
from jdentree.tables.column import Continuous

FINEST = 2.0**-18  # of the largest value; float32 cannot hold a relation more closely

_ROUGH = 0.002  # of the rows in spikes, or ten times that of the range in gaps
_LARGE = 0.15  # of the rows
_PEAK = 2.5  # times the density beside it


class Target(NamedTuple):
    view: int
    link: Link
    y: Float[np.ndarray, " rows"]  # what the link takes: values, or places
    log_slope: Float[np.ndarray, " rows"]  # what brings a density of `y` onto the places


def views_for(column: Continuous, scale: Scale) -> tuple[int, ...]:
    """Only the normal view keeps a column's spikes. None suits a large one, whose density it would tilt."""
    density = np.pad(scale.masses[1:-1] / scale.widths, 1)
    peaks = column.narrow & (density[1:-1] > _PEAK * np.maximum(density[:-2], density[2:]))
    if scale.masses[1:-1][peaks].max(initial=0) > _LARGE:
        return ()
    # The other views blur values by the finest step, which must not span much of the column.
    blurred = np.diff(scale.forward(scale.knots + finest_step(column) * np.array([[0], [1]])), axis=0).max()
    return (NORMAL,) if scale.masses[1:-1][peaks].sum() > _ROUGH or blurred > _LARGE else column.views


def has_gaps(scale: Scale, rows: float) -> bool:
    return bool(
        scale.widths[scale.masses[1:-1] * rows < 10 * EMPTY_ROWS].sum() > 10 * _ROUGH * scale.widths.sum()
    )


def finest_step(column: Continuous) -> float:
    assert column.scale
    return FINEST * float(np.abs(column.scale.knots[[0, -1]]).max())


def target_in(view: int, column: Continuous, x: np.ndarray) -> Target:
    """`x` has the column's dequantised values, with NaN for missing ones."""
    assert column.scale
    scale, rows = column.scale, np.count_nonzero(~np.isnan(x))
    (low, high), masses = scale.knots[[0, -1]].tolist(), scale.masses[[0, -1]]
    # A tail is only as long as it is likely, as in the scale itself.
    shares = np.clip(scale.reach * np.minimum(2 * rows * masses, 1) / (high - low), 1e-5, 0.3) * (masses > 0)
    link = Link.of([low, high, *shares.tolist(), *scale.views.tolist(), 0.0, 1.0, 1.0, 0.0, 0.0])
    if view != NORMAL and column.step < finest_step(column):
        x = x + finest_step(column) * np.random.default_rng(0).uniform(-0.5, 0.5, len(x))
        x = x.clip(*link.box.support)
    y = column.place(x) if view == NORMAL else x
    h = link.chain(view).forward(y[~np.isnan(y)])[0]
    link = link._replace(shift=h.mean(), gain=1 / max(h.std(), 1e-4 * np.ptp(link.ends(view))))
    link = Link.of(np.array(link.numbers, np.float32).tolist())
    if view == NORMAL:
        return Target(view, link, y, np.zeros(len(x)))
    # A lone outlier lies in the tails of both, which then cancel.
    inside = x.clip(low, high)
    return Target(
        view, link, y, link.box.forward(inside)[1] - link.box.forward(x)[1] - scale.log_slope(inside)
    )
