"""Fits a network to a table with many scattered gaps, by stochastic EM: fill them with draws, and fit again.

A tree learns little from a row that lacks a parent. Blanks that say something about their row stay blank.
"""

import warnings
from dataclasses import replace

import jax
import numpy as np

from jdentree.factors.learner import Learner
from jdentree.factors.registry import KINDS
from jdentree.fitting.search.blanks import BlankPattern
from jdentree.fitting.search.settings import Search
from jdentree.fitting.structure import fit_network
from jdentree.network import Network, filled_in
from jdentree.runtime.graphs import Graph
from jdentree.tables.column import Continuous
from jdentree.tables.recorded import as_recorded
from jdentree.trees.trainer import Trainer

_LEAST_ROWS = 0.1  # the share of the rows that must have a gap, for it to be worth three fits
_MOST_MISSING = 0.5  # of a column; more draws would pass for evidence
_MOST_CELLS = 500_000  # in the rows with a gap; a larger table has evidence enough, and is slow to fill
_REFITS = 2
_DRAWS = 512


def _scattered(trainer: Trainer) -> list[int]:
    """The columns whose gaps are to be filled."""
    missing = ~trainer.cube.present
    if missing.any(axis=0).mean() < _LEAST_ROWS:
        return []
    pattern = BlankPattern(trainer.columns, trainer.cube)
    chosen = pattern.gappy[~pattern.says.any(axis=1) & (missing[pattern.gappy].mean(axis=1) <= _MOST_MISSING)]
    rows = missing[chosen].any(axis=0)
    return chosen.tolist() if rows.mean() >= _LEAST_ROWS and rows.sum() * len(missing) <= _MOST_CELLS else []


def _filled(net: Network, trainer: Trainer, chosen: list[int], number: int) -> np.ndarray:
    columns, encoded = trainer.columns, trainer.encoded.copy()
    rows = np.flatnonzero(np.isnan(encoded[:, chosen]).any(axis=1))
    key = jax.random.fold_in(jax.random.key(trainer.seed % 2**31), number)
    drawn = filled_in(net, np.asarray(columns.centre(encoded[rows])), key, _DRAWS)
    for j in chosen:
        column = columns[j]
        own = (
            column.encoded(as_recorded(column, drawn[:, j]))
            if isinstance(column, Continuous)
            else drawn[:, j]
        )
        encoded[rows, j] = np.where(np.isnan(encoded[rows, j]), own, encoded[rows, j])
    return encoded


def fit_incomplete(trainer: Trainer, learner: Learner, search: Search, graph: Graph | None) -> Network:
    """The gaps are filled by single trees, which are many times faster than an ensemble."""
    if learner.paper or len(trainer.columns) < 2 or not (chosen := _scattered(trainer)):
        return fit_network(trainer, learner, search, graph, trainer)
    whole = (
        replace(own, missing_route=False) if j in chosen else own for j, own in enumerate(trainer.columns)
    )
    recorded = trainer.with_columns(list(whole))
    first = replace(learner, kind=KINDS[learner.kind].tree.name, effort=1.0)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        for number in range(_REFITS):
            net = fit_network(trainer, first, search, graph, recorded if number else trainer)
            trainer = recorded.with_columns(recorded.columns, _filled(net, recorded, chosen, number))
    return fit_network(trainer, learner, search, graph, recorded)
