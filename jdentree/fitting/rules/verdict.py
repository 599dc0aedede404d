"""Sorts a column's rows by the outcomes of its rules, which gives the cells of its gate and its rest."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jdentree.factors.packed_rules import NO_VALUE
from jdentree.factors.ruled import Role, Rules, grid_of
from jdentree.maps.formulas import ROUNDING
from jdentree.tables.column import Continuous
from jdentree.trees.dataset import Dataset


class Verdict(NamedTuple):
    """On each row of a table."""

    kept: Bool[np.ndarray, "clauses rows"]
    known: Bool[np.ndarray, "clauses rows"]  # whether it has the column and what the formula needs
    outcome: Int[np.ndarray, " rows"]  # the first equation that holds, or else their number; -1 out of bounds
    choosing: Bool[np.ndarray, " rows"]  # whether every outcome was possible
    rest: Float[np.ndarray, " rows"]  # the centred column less its shift, or NaN if that is not the outcome


class _Formulas(NamedTuple):
    value: Float[np.ndarray, "clauses rows"]  # centred
    error: Float[np.ndarray, "clauses rows"]  # how far the scorer's rounding may move it
    sound: Bool[np.ndarray, "clauses rows"]  # whether the row has what it needs


def _worked_out(rules: Rules, target: Continuous, dataset: Dataset) -> _Formulas:
    columns = dataset.columns
    grids = rules.grids(columns)
    x, known = grids.read(dataset.encoded[:, rules.reads] - columns.shift[rules.reads])
    formula = jax.tree.map(lambda array: array[..., None], rules.centred(target, columns))
    line, product, error, sound = formula.parts(x.T[:, None], known.T[:, None], grids.origin[:, None, None])
    for key in rules.key:  # a lookup stands for the first formula
        entry = np.append(rules.lookup, NO_VALUE)[np.nan_to_num(dataset.encoded[:, key], nan=-1).astype(int)]
        line[0], error[0], sound[0] = entry, ROUNDING * np.abs(entry), np.abs(entry) < NO_VALUE
    return _Formulas(line + product, error, sound)


def verdict_of(rules: Rules, child: int, dataset: Dataset) -> Verdict:
    """What a column's rules make of each row. Their `reads` must be places among the dataset's columns."""
    target, roles = dataset.columns[child], rules.roles[:, None]
    assert isinstance(target, Continuous)
    equations, shift, bounds = slice(rules.equations), rules.equations, slice(rules.equations + 1, None)
    value, error, sound = _worked_out(rules, target, dataset)
    grid, reach = grid_of(target), rules.tolerance[:, None] + error
    y = grid.nearest(target.centred(dataset.encoded[:, child]))
    has_value = ~np.isnan(y)

    # The values that each clause allows, and those that all bounds do
    starts = np.where(sound & (roles != Role.AT_MOST), grid.start(value - reach), -np.inf)
    stops = np.where(sound & (roles != Role.AT_LEAST), grid.stop(value + reach), np.inf)
    low, high = starts[bounds].max(axis=0, initial=-np.inf), stops[bounds].min(axis=0, initial=np.inf)

    kept = sound & (y >= starts) & (y <= stops)
    outcome = np.where((y >= low) & (y <= high), np.vstack([kept[equations], has_value]).argmax(axis=0), -1)
    choosing = (sound & (value >= low) & (value <= high))[equations].all(axis=0) & (outcome >= 0)
    rest = y - grid._replace(anchor=0).nearest(value[shift])
    if target.step:  # differences that are equal but for their last bits are made so
        rest = rest.round(4 - int(np.floor(np.log10(target.step))))
    rest = np.where((outcome == rules.equations) & sound[shift], rest, np.nan)
    return Verdict(kept, sound & has_value, outcome, choosing, rest)
