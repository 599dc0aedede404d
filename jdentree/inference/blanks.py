"""Which cells are blank: a binary column, its indicator, for each column that had blanks in training.

Indicators are numbered after the columns. They are no part of a network's density, which is that of
complete rows, so only `sample(missing=True)` and `impute` read them.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jdentree.factors.factor import Factor
from jdentree.factors.packing import pack
from jdentree.inference.sweep import Mask, Sweep
from jdentree.runtime.arrays import Values, library, on_host
from jdentree.runtime.graphs import Scope
from jdentree.runtime.pytree import Static, pytree
from jdentree.tables.column import Column, Discrete
from jdentree.tables.columns import Columns


class Blank(NamedTuple):
    """The name of an indicator."""

    column: Hashable


def indicator_of(column: Column) -> Discrete:
    """The binary column that says where this one is blank."""
    return Discrete(
        name=Blank(column.name),
        dtype="bool",
        levels=(False, True),
        ordered=False,
        typical=0,
        missing_route=False,
    )


@pytree
class Blanks:
    """The conditionals of a network's indicators."""

    columns: Static[tuple[int, ...]] = ()  # those that have an indicator
    scopes: Static[tuple[Scope, ...]] = ()
    telling: Static[tuple[tuple[int, int], ...]] = ()  # arcs whose child differs if the parent is blank
    factors: tuple[Factor, ...] = ()

    def extend(self, columns: Columns) -> Columns:
        """A network's columns, followed by the indicators."""
        return Columns([*columns, *(indicator_of(columns[j]) for j in self.columns)])

    @property
    def informative(self) -> bool:
        """Whether a blank says anything about any value."""
        return bool(self.telling) or any(scope.parents for scope in self.scopes)

    def sweep(
        self, columns: Columns, scopes: Sequence[Scope], factors: Sequence[Factor], imputing: bool
    ) -> Sweep:
        """A network's, with the indicators. A parent that is blank at random keeps its drawn value."""
        hidden = {
            (parent, child): len(columns) + self.columns.index(parent) for parent, child in self.telling
        }
        masks = tuple(dict[int, Mask]() for _ in (*scopes, *self.scopes))
        for (parent, child), indicator in hidden.items():
            masks[child][parent] = Mask(indicator, imputing and child < len(columns))
        columns, scopes, factors = self.extend(columns), (*scopes, *self.scopes), (*factors, *self.factors)
        scorer, positions = pack(columns, scopes, factors, hidden)
        return replace(Sweep.of(columns, scopes, factors, scorer, positions), masks=masks)

    def mark(self, rows: Float[Values, "*rows columns"]) -> Float[Values, "*rows marked"]:
        """The rows with their indicators appended."""
        if (host := on_host(rows)) is not None:
            rows = host
        xp = library(rows)
        indicators = xp.isnan(rows[..., np.array(self.columns, int)])
        return xp.concatenate([rows, indicators.astype(rows.dtype)], axis=-1)

    def hide(self, marked: Float[Values, "*rows marked"]) -> Float[Values, "*rows columns"]:
        """The inverse of `mark`: a cell is NaN where its indicator is one."""
        width = marked.shape[-1] - len(self.columns)
        indicator = np.zeros(width, int)  # zero for a column without one
        indicator[list(self.columns)] = width + np.arange(len(self.columns))
        is_blank = (marked[..., indicator] == 1) & (indicator > 0)
        return library(marked).where(is_blank, np.nan, marked[..., :width])
