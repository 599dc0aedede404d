"""The tables of a comparison, end to end, with each column as numbers. No model has a say in this."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated

import numpy as np
import pandas as pd

from jdentree.runtime.messages import listed, warn
from jdentree.tables import frames, iso, numbers
from jdentree.tables.column import factorize
from jdentree.tables.frames import Table

_LEAST_ROWS = 10
_KEY_ROWS, _KEY_SHARE = 20, 0.95  # text with this share of distinct cells is a key, or free text
_BINS, _LABELS = 8, 16


@dataclass(frozen=True, eq=False)
class Pooled:
    """One column of all the tables."""

    name: Hashable
    values: Annotated[np.ndarray, "rows"]  # NaN for a blank; a label is its rank, commonest first
    quantity: numbers.Quantity | None  # None for labels
    labels: tuple[Hashable, ...] = ()

    @cached_property
    def blank(self) -> np.ndarray:
        return np.isnan(self.values)

    @cached_property
    def codes(self) -> np.ndarray:
        """Zero for a blank, and otherwise the rank among distinct values, from one."""
        return np.where(self.blank, 0, np.unique(self.values, return_inverse=True)[1] + 1)

    @cached_property
    def places(self) -> np.ndarray:
        """Ranks between zero and one, and a half for a blank."""
        counts = np.bincount(self.codes[~self.blank], minlength=1)
        return np.where(self.blank, 0.5, ((counts.cumsum() - counts / 2) / max(counts.sum(), 1))[self.codes])

    @cached_property
    def bins(self) -> np.ndarray:
        """A few groups: equally full ranges, or the commonest labels and the rest; and the blanks."""
        found = np.floor(self.places * _BINS) if self.quantity else np.minimum(self.values, _LABELS)
        return np.unique(np.where(self.blank, -1, found), return_inverse=True)[1]

    def show(self, value: float) -> str:
        if self.quantity in (None, "number"):
            return f"{value:.7g}" if self.quantity else repr(self.labels[int(value)])
        return str(
            pd.Timedelta(value, "s") if self.quantity == "duration" else np.datetime64(round(value), "s")
        )


def _pool(name: Hashable, parts: list[pd.Series]) -> Pooled | None:
    """The first part that is not empty decides the kind. None if it is a key."""
    first = next((part for part in parts if part.notna().any()), parts[0])
    if not (quantity := numbers.quantity_of(first)):
        index, labels = factorize(first, name)
        if labels and (form := iso.form_of(labels)):
            quantity = "zoned time" if iso.split(form)[1] else "time"
        elif len(labels) >= max(_KEY_SHARE * (index >= 0).sum(), _KEY_ROWS):
            return None
    if quantity:
        values = np.concatenate([numbers.to_floats(part, quantity, name) for part in parts])
        return Pooled(name, values.clip(-1e100, 1e100), quantity)
    index, labels = factorize(pd.concat([part.astype(object) for part in parts]), name)
    order = np.argsort(-np.bincount(index[index >= 0]), kind="stable")
    return Pooled(name, np.append(np.argsort(order), np.nan)[index], None, tuple(labels[i] for i in order))


def pool(tables: Mapping[str, Table]) -> tuple[list[Pooled], list[int]]:
    """The columns of the first table, and the length of each. `tables` are by the names of arguments."""
    cells = {role: frames.read(table) for role, table in tables.items()}
    sizes = [len(next(iter(own.values()), ())) for own in cells.values()]
    for role, size in zip(cells, sizes, strict=True):
        if size < _LEAST_ROWS:
            raise ValueError(f"`{role}` has {size} rows, and a comparison needs {_LEAST_ROWS}")
    real, found, keys = next(iter(cells.values())), [], []
    for name in real:
        if (column := _pool(name, [own[name] for own in cells.values() if name in own])) is None:
            keys.append(name)
        elif lacking := [role for role, own in cells.items() if name not in own]:
            raise ValueError(
                f"`{lacking[0]}` has no column {name!r}; its columns are {listed(cells[lacking[0]])}"
            )
        else:
            found.append(column)
    if not found:
        raise ValueError(f"every column is like an id ({listed(keys)}), so there is nothing to compare")
    if keys:
        warn(f"column {listed(keys)} has a new label in nearly every row, like an id, so it is not compared")
    for role, own in cells.items():
        if extra := [name for name in own if name not in real]:
            warn(f"column {listed(extra)} of `{role}` is not in the real table, so it is not compared")
    return found, sizes
