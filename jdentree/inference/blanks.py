"""Which cells are blank: a binary column, its indicator, for each column that had blanks in training.

Indicators are numbered after the columns. They are no part of a network's density, which is that of
complete rows, so only `sample(missing=True)` and `impute` read them.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jdentree.factors.factor import Factor
from jdentree.factors.packing import pack
from jdentree.inference.sweep import Mask, Sweep
from jdentree.runtime.arrays import Values, on_host
from jdentree.runtime.graphs import Scope
from jdentree.runtime.pytree import Static, pytree
from jdentree.tables.column import Column, Discrete
from jdentree.tables.columns import Columns


class Blank(NamedTuple):
    """The name of an indicator."""

    column: Hashable


def indicator_of(column: Column) -> Discrete:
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
    columns: Static[tuple[int, ...]] = ()  # those that have an indicator
    scopes: Static[tuple[Scope, ...]] = ()
    telling: Static[tuple[tuple[int, int], ...]] = ()  # arcs whose child differs if the parent is blank
    factors: tuple[Factor, ...] = ()

    def extend(self, columns: Columns) -> Columns:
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
        masks: dict[int, tuple[Mask, ...]] = {}
        for (parent, child), indicator in hidden.items():
            masks[child] = (*masks.get(child, ()), Mask(parent, indicator, imputing and child < len(columns)))
        columns, scopes, factors = self.extend(columns), (*scopes, *self.scopes), (*factors, *self.factors)
        return replace(
            Sweep.of(columns, scopes, factors, *pack(columns, scopes, factors, hidden)), masks=masks
        )

    def mark(self, rows: Values) -> Values:
        """Rows [..., columns] with their indicators appended."""
        xp = np if (host := on_host(rows)) is not None else jnp
        rows = rows if host is None else host
        return xp.concatenate(
            [rows, xp.isnan(rows[..., np.array(self.columns, int)]).astype(rows.dtype)], axis=-1
        )

    def hide(self, marked: Values) -> Values:
        """The inverse of `mark`."""
        xp, first = np if isinstance(marked, np.ndarray) else jnp, marked.shape[-1] - len(self.columns)
        flag = np.arange(first)
        flag[list(self.columns)] = first + np.arange(len(self.columns))
        return xp.where((marked[..., flag] == 1) & (flag >= first), np.nan, marked[..., :first])
