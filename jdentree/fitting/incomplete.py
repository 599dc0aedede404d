"""Fills a table's scattered gaps with draws before it is fitted, since a trend needs whole rows.

Blanks that say something about their row stay blank.
"""

from dataclasses import replace

import jax
import numpy as np

from jdentree.fitting.search.blanks import BlankPattern
from jdentree.fitting.search.keys import keys_of, lookup_features
from jdentree.fitting.trends.design import FEW_LEVELS, views_of
from jdentree.fitting.trends.stepwise import covariance
from jdentree.maps.views import SOFT
from jdentree.network import Network, filled_in
from jdentree.runtime.hosts import ALONE
from jdentree.tables.column import Continuous
from jdentree.tables.recorded import as_recorded
from jdentree.tables.row_weights import RowWeights
from jdentree.trees.dataset import Dataset

_LEAST_ROWS = 0.1  # the share of the rows that must have a gap
_MOST_MISSING = 0.5  # of a column; more draws would pass for evidence
_MOST_WORK = 2**30  # rows times columns squared
_SWEEPS = 30
_FARTHEST = 1e30
_DRAWS = 64


def scattered(dataset: Dataset) -> list[int]:
    """The columns whose gaps are to be filled."""
    missing = ~dataset.cube.present
    if (
        len(missing) < 2
        or missing.size * len(missing) > _MOST_WORK
        or missing.any(axis=0).mean() < _LEAST_ROWS
    ):
        return []
    pattern = BlankPattern(dataset.columns, dataset.cube)
    chosen = pattern.gappy[~pattern.says.any(axis=1) & (missing[pattern.gappy].mean(axis=1) <= _MOST_MISSING)]
    return chosen.tolist() if missing[chosen].any(axis=0).mean() >= _LEAST_ROWS else []


def without_routes(dataset: Dataset, chosen: list[int]) -> Dataset:
    """Trees need no branch for the blanks of these columns."""
    columns = enumerate(dataset.columns)
    return dataset.with_columns([replace(c, missing_route=False) if j in chosen else c for j, c in columns])


def _chained(z: np.ndarray, gaps: dict[int, np.ndarray], weights: RowWeights) -> None:
    """Draws the gaps of some features [features, rows] again and again, each from its line on the others."""
    # The ridge keeps the lines from explaining a column by chance, where rows are few.
    rng, ridge = np.random.default_rng(0), (1e-7 + (len(z) / weights.size) ** 2) * np.eye(len(z))
    for _ in range(_SWEEPS):
        mean, precision = weights.mean(z), np.linalg.inv(covariance(z, weights.uneven) + ridge)
        for i, rows in gaps.items():
            error = ((precision[i] @ z)[rows] - precision[i] @ mean) / precision[i, i]
            z[i, rows] += rng.standard_normal(len(rows)) / np.sqrt(precision[i, i]) - error


def by_lines(dataset: Dataset, chosen: list[int]) -> Dataset:
    """With numbers drawn by chained regressions, each moved to the nearest value that its column has.

    Lines miss other shapes, so these cells are marked as guessed, as are the labels that stay blank.
    """
    encoded, features, places = dataset.encoded.copy(), list[np.ndarray](), dict[int, int]()
    for j, (column, cells) in enumerate(zip(dataset.columns, encoded.T, strict=True)):
        if isinstance(column, Continuous):
            places[j] = len(features)
            features.append(views_of(column, column.centred(cells).clip(-_FARTHEST, _FARTHEST))[SOFT])
        elif len(column.levels) <= FEW_LEVELS:
            features += [np.where(np.isnan(cells), np.nan, cells == k) for k in range(1, len(column.levels))]
    if numbers := [j for j in chosen if j in places]:
        z = np.array(features)
        missing, z = np.isnan(z), z - np.nanmean(z, axis=1, keepdims=True)
        z /= np.nanstd(z, axis=1, keepdims=True) + 1e-30
        keys = {j: encoded[:, j] for j in keys_of(dataset.cube)}
        z = np.nan_to_num(np.vstack([z, *lookup_features(z[[places[j] for j in numbers]], keys).values()]))
        _chained(z, {places[j]: np.flatnonzero(missing[places[j]]) for j in numbers}, dataset.row_weights)
        for j in numbers:
            gaps, x = missing[places[j]], z[places[j]]
            order = np.flatnonzero(~gaps)[np.argsort(x[~gaps])]
            encoded[gaps, j] = encoded[order[np.searchsorted((x[order[1:]] + x[order[:-1]]) / 2, x[gaps])], j]
    guessed = np.isnan(dataset.encoded) & np.isin(range(encoded.shape[1]), chosen)
    return replace(dataset, encoded=encoded, guessed=guessed)


def share_by_lines(share: Dataset, sample: Dataset, chosen: list[int]) -> Dataset:
    """`by_lines` for one host's rows. The lines also read a `sample` of all hosts' rows."""
    count, encoded = len(share.encoded), np.concatenate([share.encoded, sample.encoded])
    weights = RowWeights.of(np.concatenate([share.row_weights.each, sample.row_weights.each]))
    both = by_lines(replace(share, encoded=encoded, row_weights=weights, hosts=ALONE), chosen)
    assert both.guessed is not None
    return replace(share, encoded=both.encoded[:count], guessed=both.guessed[:count])


def by_network(net: Network, dataset: Dataset, chosen: list[int]) -> Dataset:
    columns, encoded = dataset.columns, dataset.encoded.copy()
    rows = np.flatnonzero(np.isnan(encoded[:, chosen]).any(axis=1))
    key = jax.random.key(dataset.seed % 2**31)
    drawn = filled_in(net, np.asarray(columns.centre(encoded[rows])), key, _DRAWS)
    for j in chosen:
        column, cells = columns[j], drawn[:, j]
        if isinstance(column, Continuous):
            cells = column.encoded(as_recorded(column, cells))
        encoded[rows, j] = np.where(np.isnan(encoded[rows, j]), cells, encoded[rows, j])
    return replace(dataset, encoded=encoded)
