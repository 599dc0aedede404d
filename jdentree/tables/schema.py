"""What users see of a model's columns."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Annotated

import numpy as np
import pandas as pd
from jax.typing import ArrayLike

from jdentree.tables.column import Discrete
from jdentree.tables.columns import Columns
from jdentree.tables.frames import Table


@dataclass(frozen=True, repr=False)
class Schema:
    """The names, kinds and labels of a model's columns, in the order that its arrays have them.

    A model makes its own: see `Network.schema` and `Conditional.schema`.
    """

    _columns: Columns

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
    def offset(self) -> Annotated[np.ndarray, "columns"]:
        """What `encode` subtracts from each column: zero unless float32 would lose its detail."""
        return np.array([column.offset for column in self._columns], np.float64)

    def encode(self, table: Table) -> Annotated[np.ndarray, "rows columns"]:
        """Turns a table into the array that models take under `jit`.

        Args:
            table: Its columns are matched by name, and extra ones are ignored.

        Returns:
            float64 [rows, columns]: numbers minus `offset`, labels as codes, and NaN for missing cells.
        """
        return self._columns.encode(table)

    def decode(self, array: ArrayLike) -> pd.DataFrame:
        """Turns encoded rows, such as samples, into a table.

        Args:
            array: [..., columns]; the leading axes are flattened.

        Returns:
            A frame with the training table's names, labels and dtypes. Numbers are rounded as they were
            recorded, and a column that was never negative stays so.
        """
        return self._columns.decode(array)
