"""What users see of a model's columns."""

from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from jax.typing import ArrayLike
from jaxtyping import Float, Shaped

from jdentree.tables import numbers
from jdentree.tables.column import Column, Continuous, Discrete
from jdentree.tables.columns import Columns
from jdentree.tables.equations import Equation, made_exact
from jdentree.tables.frames import Table


@dataclass(frozen=True, repr=False)
class Schema:
    """The names, kinds and labels of a model's columns, in the order that its arrays have them.

    A model makes its own: see `Network.schema` and `Conditional.schema`.
    """

    _columns: Columns
    _equations: tuple[Equation, ...] = field(default=(), compare=False)

    def __len__(self) -> int:
        return len(self._columns)

    def __repr__(self) -> str:
        kinds = (f"{len(c.levels)} levels" if isinstance(c, Discrete) else c.quantity for c in self._columns)
        return f"Schema({', '.join(f'{n!r}: {kind}' for n, kind in zip(self.names, kinds, strict=True))})"

    @property
    def names(self) -> tuple[Hashable, ...]:
        """The name of each column."""
        return self._columns.names

    @property
    def levels(self) -> dict[Hashable, tuple[Hashable, ...]]:
        """The labels of each discrete column, in the order of their codes."""
        return {c.name: c.levels for c in self._columns if isinstance(c, Discrete)}

    @property
    def array_offset(self) -> Float[np.ndarray, " columns"]:
        """What `encode` subtracts from each column: zero unless float32 would lose its detail."""
        return np.array([column.offset for column in self._columns], np.float64)

    @property
    def offset(self) -> Float[np.ndarray, " columns"]:
        """`array_offset`, if that is all zero. Otherwise it is refused, lest it be added twice."""
        if self.array_offset.any():
            raise ValueError(
                "`mean`, `quantile` and `sample` answer a table in its own units, so add no offset to them; "
                "for encoded arrays use `array_offset`"
            )
        return self.array_offset

    def encode(self, table: Table) -> Float[np.ndarray, "rows columns"]:
        """Turns a table into the array that models take under `jit`.

        Args:
            table: Its columns are matched by name, and extra ones are ignored.

        Returns:
            float64 [rows, columns]: numbers minus `array_offset`, labels as codes, and NaN for blanks.
        """
        return self._columns.encode(table)

    def decode(self, array: ArrayLike) -> pd.DataFrame:
        """Turns encoded rows, such as samples, into a table.

        Args:
            array: [..., columns]; the leading axes are flattened. A target's schema also takes what a
                conditional gives for a table, and only rounds it.

        Returns:
            A frame with the training table's names, labels and dtypes. Numbers are rounded as they were
            recorded, and a column that was never negative stays so. Equations that float32 rows keep
            to their precision are made exact.
        """
        if len(self) == 1 and _is_plain(self._columns[0], cells := np.ravel(array)):
            array = self.encode({self.names[0]: cells})
        rows = np.asarray(self._columns.array(array))
        if rows.dtype == np.float32 and self._equations:
            rows = rows.reshape(-1, len(self))
            varies = (rows != rows[:1]).any(axis=0) | (len(rows) == 1)  # the others are a sample's evidence
            rows = made_exact(self._columns, self._equations, rows, varies)
        return self._columns.decode(rows)


def _is_plain(column: Column, values: Shaped[np.ndarray, " rows"]) -> bool:
    """Whether values are a conditional's answers for a table, to which `decode` must add no offset.

    Those are times, or numbers that mostly lie around the column's offset and not around zero.
    """
    if not isinstance(column, Continuous):
        return False
    if column.quantity != "number":
        return values.dtype.kind not in "fiu" and numbers.quantity_of(pd.Series(values)) != "number"
    if not column.offset or values.dtype.kind != "f":  # an offset is many times as large as a column is wide
        return False
    return 2 * (np.abs(values / column.offset - 1) < 1 / 4).sum() > np.isfinite(values).sum()
