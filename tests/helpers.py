"""Tables and quadrature that the tests share."""

from contextlib import contextmanager
from dataclasses import replace
from itertools import pairwise

import jax
import numpy as np
import pandas as pd
import pytest

import jdentree as jd
from jdentree.fitting.scales.learn import with_scales
from jdentree.model import parts_of
from jdentree.runtime.forms import package_modes
from jdentree.tables.infer import infer_columns
from jdentree.tables.row_weights import RowWeights
from jdentree.trees.boxes import LEAF, Boxes, Split
from jdentree.trees.forest import Forest

MIXED_GRAPH = {"y": ["x"], "label": ["x", "y"]}
RELEASED_KINDS = "cart", "stratified", "joint", "conditionalized", "approximate", "ensemble"  # in tests/saved
QUICK = jd.Learner("ensemble", effort=0.4)


def on_numpy(function, *arguments):
    with np.errstate(all="ignore"):
        return function(*arguments)


def jitted(function, *arguments):
    with package_modes():
        return jax.jit(function)(*arguments)


ON_BOTH = pytest.mark.parametrize("run", [on_numpy, jitted])


def slow(*values, **options):
    return pytest.param(*values, marks=pytest.mark.slow, **options)


# For a test of the fixture `either` that takes long with the ensemble.
SLOW_ENSEMBLE = pytest.mark.parametrize("either", ["net", slow("ensemble")], indirect=True)


def mixed_table(rows, seed=0):
    """y is bimodal given x, and the label depends on both."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=rows)
    y = np.sin(2 * x) + rng.choice([-1.5, 1.5], rows) + 0.3 * rng.normal(size=rows)
    label = np.array(["a", "b", "c"])[(x + 0.5 * rng.normal(size=rows) > 0).astype(int) + (y > 1)]
    return pd.DataFrame({"x": x, "y": y, "label": label})


def real_line(cells, scale=1.0, centre=0.0, reach=8.0):
    """The edges, midpoints and widths of cells that are fine near the centre and reach far into the tails."""
    edges = centre + scale * np.sinh(np.linspace(-reach, reach, cells + 1))
    return edges, (edges[1:] + edges[:-1]) / 2, np.diff(edges)


def largest_gap(samples, grid, cdf):
    """The Kolmogorov distance between samples and a cdf given on a grid."""
    return np.abs(np.searchsorted(np.sort(samples), grid) / len(samples) - cdf).max()


def shaken(model, scale, seed=0):
    """The model with noise added to all its params."""
    rng = np.random.default_rng(seed)
    return model.with_params(
        jax.tree.map(lambda a: np.asarray(a) + scale * rng.normal(size=a.shape), model.params)
    )


@contextmanager
def compilations():
    """A list that gains an item for each compilation."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def arrays_of(model):
    """A conditional's arrays, as docs/format.md lists them."""
    return parts_of(model).factors[0].arrays


def random_tree(levels, seed, depth=9):
    rng, boxes, splits = np.random.default_rng(seed), Boxes.roots(np.array([levels])), []
    while len(boxes):
        axis = rng.integers(len(levels), size=len(boxes))
        spent = (np.array(levels)[axis] > 0) & (boxes.centre[np.arange(len(boxes)), axis] >= 0)
        stop = spent | (rng.random(len(boxes)) < len(splits) / depth)
        splits.append(Split(boxes, np.where(stop, LEAF, axis)))
        boxes = splits[-1].children
    return Forest.of(splits)


def leaf_boxes(axes, levels):
    """(low, high) of each leaf of a tree saved breadth first; a discrete axis runs over its codes."""
    queue, leaves = [(np.zeros(len(levels)), np.maximum(levels, 1).astype(float))], []
    for axis in axes:
        low, high = queue.pop(0)
        if axis < 0:
            leaves.append((low, high))
            continue
        cuts = np.linspace(low[axis], high[axis], (levels[axis] or 2) + 1)
        on_axis = np.arange(len(levels)) == axis
        queue += [(np.where(on_axis, a, low), np.where(on_axis, b, high)) for a, b in pairwise(cuts)]
    return np.array(leaves).transpose(1, 0, 2)


def drawn(net, rows=20_000, **options):
    return net.schema.decode(net.sample(jax.random.key(0), (rows,), **options))


def column_of(values, flat=False, **settings):
    """One column as `fit` describes it, without growing any tree."""
    cells = {"x": pd.Series(values)}
    columns = infer_columns(cells, (), settings, False, ())
    encoded = columns.encode(cells)
    return with_scales(columns, encoded, RowWeights(len(encoded)), flat)[0]


def from_scale(column, rows=100_000):
    """Cells at evenly spaced places of a column's scale."""
    return column.decode(column.encoded(column.scale.inverse((np.arange(rows) + 0.5) / rows)))


def unspread(model):
    """Without its copula, so that no query compiles or runs the mixture over unknown inputs."""
    return type(model)(replace(parts_of(model), copula=None))


def office_times(rows, first, days, zone=None, unit="s", seed=0):
    """Spread evenly from 8:00 to 18:00 by the local clock."""
    rng = np.random.default_rng([seed, 7])
    hours = 24 * rng.integers(0, days, rows) + rng.uniform(8, 18, rows)
    return pd.Series(pd.Timestamp(first) + pd.to_timedelta(hours, "h").floor(unit)).dt.tz_localize(zone)
