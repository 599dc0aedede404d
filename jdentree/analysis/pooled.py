"""The tables of a comparison, end to end, with each column as numbers. No model has a say in this."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jdentree.runtime.messages import listed, warn
from jdentree.tables import iso, numbers
from jdentree.tables.column import factorize
from jdentree.tables.frames import Cells

Members = Int[np.ndarray, " _"]  # the numbers of one table's rows among the pooled ones

_LEAST_ROWS = 10
_BINS, _LABELS = 8, 16


@dataclass(frozen=True, eq=False)
class Pooled:
    """One column of all the tables."""

    name: Hashable
    values: Float[np.ndarray, " rows"]  # NaN for a blank; a label is its rank, commonest first
    quantity: numbers.Quantity | None  # None for labels
    labels: tuple[Hashable, ...] = ()

    @cached_property
    def blank(self) -> Bool[np.ndarray, " rows"]:
        return np.isnan(self.values)

    @cached_property
    def codes(self) -> Int[np.ndarray, " rows"]:
        """Zero for a blank, and otherwise the rank among distinct values, from one."""
        return pd.factorize(self.values, sort=True)[0] + 1

    @cached_property
    def places(self) -> Float[np.ndarray, " rows"]:
        """Mid-ranks between zero and one, and a half for a blank."""
        ranks = pd.Series(self.values).rank()
        return ((ranks - 0.5) / ranks.count()).fillna(0.5).to_numpy()

    @cached_property
    def bins(self) -> Int[np.ndarray, " rows"]:
        """A few groups: equally full ranges, or the commonest labels and the rest; and the blanks."""
        found = np.floor(self.places * _BINS) if self.quantity else np.minimum(self.values, _LABELS)
        return np.unique(np.where(self.blank, -1, found), return_inverse=True)[1]

    def show(self, value: float) -> str:
        """One of `values` as the table had it."""
        if self.quantity is None:
            return repr(self.labels[int(value)])
        if self.quantity == "number":
            return f"{value:.7g}"
        if self.quantity == "duration":
            return str(pd.Timedelta(value, "s"))
        return str(np.datetime64(round(value), "s"))


def measured(cells: pd.Series, name: Hashable) -> numbers.Quantity | None:
    """What a column measures, with ISO text as times; None if it holds labels."""
    return numbers.quantity_of(cells) or iso.quantity_of(iso.form_of(factorize(cells, name)[1]))


def _pooled(name: Hashable, parts: list[pd.Series]) -> Pooled:
    """One column from its cells in each table. The first table that has any decides its kind."""
    first = next((part for part in parts if part.notna().any()), parts[0])
    if quantity := measured(first, name):
        values = np.concatenate([numbers.to_floats(part, quantity, name) for part in parts])
        return Pooled(name, values.clip(-1e100, 1e100), quantity)
    index, labels = factorize(pd.concat([part.astype(object) for part in parts]), name)
    order = np.argsort(-np.bincount(index[index >= 0]), kind="stable")
    return Pooled(name, np.append(np.argsort(order), np.nan)[index], None, tuple(labels[i] for i in order))


def pool(tables: Mapping[str, Cells], keys: Collection[Hashable]) -> tuple[list[Pooled], list[int]]:
    """The real table's columns but for its `keys`, and each table's length. `tables` are by argument."""
    real, sizes = tables["real"], []
    names = [name for name in real if name not in keys]
    for role, cells in tables.items():
        sizes.append(len(next(iter(cells.values()), ())))
        if sizes[-1] < _LEAST_ROWS:
            raise ValueError(f"`{role}` has {sizes[-1]} rows, and a comparison needs {_LEAST_ROWS}")
        if lacking := [name for name in names if name not in cells]:
            raise ValueError(f"`{role}` has no column {listed(lacking)}; its columns are {listed(cells)}")
        if extra := [name for name in cells if name not in real]:
            warn(f"column {listed(extra)} of `{role}` is not in the real table, so it is not compared")
    if not names:
        raise ValueError(f"every column is like an id ({listed(keys)}), so there is nothing to compare")
    return [_pooled(name, [cells[name] for cells in tables.values()]) for name in names], sizes
