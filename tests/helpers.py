"""Tables and quadrature that the tests share."""

from contextlib import contextmanager

import jax
import numpy as np
import pandas as pd

import jdentree as jd

MIXED_GRAPH = {"y": ["x"], "label": ["x", "y"]}
QUICK = jd.Learner("ensemble", effort=0.4)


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
