"""Multiple imputation: several completions of a table, which differ as much as its gaps are in doubt."""

import warnings
from collections.abc import Hashable, Iterable, Mapping
from functools import partial
from typing import TypeAlias

import jax
import numpy as np
import pandas as pd
from jax.sharding import Mesh

from jdentree.analysis.tilt import COMPLETIONS, tilted_draw
from jdentree.factors.learner import Learner
from jdentree.fitting.fit import fit
from jdentree.fitting.search.settings import Search
from jdentree.fitting.weights import WeightsLike, read_weights
from jdentree.joint import filled_columns
from jdentree.model import parts_of
from jdentree.network import Network
from jdentree.runtime.arguments import as_names, check_count
from jdentree.runtime.forms import package_modes
from jdentree.tables import frames
from jdentree.tables.continuous import Bounds
from jdentree.tables.frames import Table

_FEW_GAPS = 0.2  # of a column; with more, each table would take after the one before

Filled: TypeAlias = pd.DataFrame | dict[Hashable, pd.Series]


def _with_columns(frame: pd.DataFrame, filled: Filled, names: Iterable[Hashable]) -> pd.DataFrame:
    found = frame.copy()
    for name in names:
        found[name] = filled[name]
    return found


@package_modes()
def _drawn(net: Network, frame: pd.DataFrame, weights: np.ndarray, seed: int) -> Filled:
    """The columns that have gaps, filled by a network that was fitted to the frame with these weights."""
    parts = parts_of(net)
    rows = np.asarray(parts.columns.centre(parts.columns.encode(frame)))
    fills, gaps = tilted_draw(parts, rows, weights, jax.random.key(seed)), np.isnan(rows)
    return filled_columns(net, frame, rows, gaps.any(axis=1), fills, gaps.any(axis=0))


def imputations(
    table: Table,
    m: int = 5,
    *,
    columns: Iterable[Hashable] | None = None,
    graph: Mapping[Hashable, Iterable[Hashable]] | None = None,
    learner: Learner | str = "approximate",
    search: Search | None = None,
    discrete: Iterable[Hashable] = (),
    bounds: Mapping[Hashable, Bounds] | None = None,
    weights: WeightsLike = None,
    seed: int = 0,
    mesh: Mesh | None = None,
    progress: bool = True,
) -> list[pd.DataFrame]:
    """Fills a table's gaps `m` times, for pooling by Rubin's rules.

    The graph is learned once. Each table then comes from a model of its own, which is fitted with the weights
    of a Bayesian bootstrap, so that the tables also differ by what is unsure about the model. Relations that
    are too weak for the graph are restored as linear ones.

    Args:
        table: A pandas, polars or pyarrow frame, or a dict of columns.
        m: How many tables to give.
        columns: The columns to fill; by default all. Blanks in the others stay blank.
        graph: As for `fit`.
        learner: As for `fit`.
        search: As for `fit`.
        discrete: As for `fit`.
        bounds: (low, high) for columns whose filled cells must not go beyond.
        weights: As for `fit`.
        seed: On a CPU, the same seed and table give the same tables.
        mesh: As for `fit`.
        progress: Whether long fits show a progress bar on stderr.

    Returns:
        A list of pandas frames, whose other cells are as they were.
    """
    check_count("m", m, 1)
    frame, discrete = frames.as_frame(table), as_names(discrete, "`discrete`")
    wanted = list(frames.read(frame, None if columns is None else as_names(columns, "`columns`")))
    learn = partial(fit, learner=learner, mesh=mesh, progress=progress)
    net = learn(
        frame, graph=graph, search=search, discrete=discrete, bounds=bounds, weights=weights, seed=seed
    )
    gappy = {name for name in net if frame[name].isna().any()}
    if not (wanted := [name for name in wanted if name in gappy]):
        return [frame.copy() for _ in range(m)]

    refit = partial(learn, graph=net.graph, discrete=discrete, bounds=bounds)
    # A column with few gaps that say nothing is fitted as the last model filled it, as in data augmentation.
    silent = (column.name for column in parts_of(net).columns if not column.missing_route)
    few = [name for name in silent if name in gappy and frame[name].isna().mean() <= _FEW_GAPS]
    survey, rng, found = read_weights(weights, frame, len(frame)), np.random.default_rng(seed), []
    start, *seeds = rng.integers(2**31, size=m + 1).tolist()
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # the first fit gave all that matter
        filled: Filled = net.impute(frame, jax.random.key(start), draws=COMPLETIONS, columns=few)
        for own in seeds:
            bootstrap = survey * np.random.default_rng([own, 1]).exponential(size=len(frame))
            model = refit(_with_columns(frame, filled, few)[list(net)], weights=bootstrap, seed=own)
            filled = _drawn(model, frame, bootstrap, own)
            found.append(_with_columns(frame, filled, wanted))
    return found
