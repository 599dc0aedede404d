"""The columns of a model, and the conversion between tables and arrays."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any

import jax
import numpy as np
import pandas as pd

from jdentree.columns import tables
from jdentree.columns.column import Column, Discrete, warn

_PART_CELLS = 2**21


def as_numbers(array: Any, what: str) -> Any:
    """A JAX array as it is, and anything else as a NumPy array of real numbers."""
    if isinstance(array, jax.Array) and array.dtype.kind != "c":
        return array
    try:
        if np.ma.isMaskedArray(array):
            return np.ma.filled(array.astype(np.float64), np.nan)
        found = np.asarray(array)
        if found.dtype.kind in "fiub" or (found.dtype.kind == "O" and found.ndim):
            return found if found.dtype.kind == "f" else found.astype(np.float64)
    except jax.errors.TracerArrayConversionError:
        return jax.numpy.asarray(array)
    except (ValueError, TypeError):
        pass
    raise TypeError(f"{what}, but got {type(array).__name__} that does not convert to real numbers")


@dataclass(frozen=True, repr=False)
class Schema:
    """The names, kinds and labels of a model's columns, in the order that its arrays have them."""

    _columns: tuple[Column, ...]

    @cached_property
    def _hash(self) -> int:
        return hash(self._columns)

    def __hash__(self) -> int:  # jit hashes it on every call
        return self._hash

    def __getstate__(self) -> dict[str, Any]:  # a hash does not outlive its process
        return {"_columns": self._columns}

    def __len__(self) -> int:
        return len(self._columns)

    def __repr__(self) -> str:
        kinds = (f"{len(c.levels)} levels" if isinstance(c, Discrete) else c.quantity for c in self._columns)
        return f"Schema({', '.join(f'{n!r}: {kind}' for n, kind in zip(self.names, kinds, strict=True))})"

    @property
    def names(self) -> tuple[Hashable, ...]:
        return tuple(column.name for column in self._columns)

    @property
    def levels(self) -> dict[Hashable, tuple[Hashable, ...]]:
        """The labels of each discrete column, in the order of their codes."""
        return {c.name: c.levels for c in self._columns if isinstance(c, Discrete)}

    @property
    def offset(self) -> Annotated[np.ndarray, "columns"]:
        """What `encode` subtracts from each column: zero unless float32 would lose its detail."""
        return np.array([column.offset for column in self._columns], np.float64)

    def encode(self, table: Any) -> Annotated[np.ndarray, "rows columns"]:
        """A table as float64: numbers minus `offset`, labels as codes, and NaN for missing cells."""
        count, parts = self._encode_parts(table)
        encoded = np.empty((len(self), count)).T
        for rows, part in parts:
            encoded[rows] = part
        return encoded

    def _encode_parts(self, table: Any) -> tuple[int, Iterator[tuple[slice, np.ndarray]]]:
        """The table's length, and slices of it encoded one at a time so that memory stays bounded."""
        size = max(_PART_CELLS // max(len(self), 1) // 4096, 2) * 4096
        count, parts = tables.parts(table, self.names, size)

        def encode() -> Iterator[tuple[slice, np.ndarray]]:
            unseen: list[dict[Hashable, None]] = [{} for _ in self._columns]
            for number, part in enumerate(parts):
                found, first = tables.read(part, self.names), number * size
                encoded = np.empty((len(self), min(size, count - first)))
                for row, column, labels in zip(encoded, self._columns, unseen, strict=True):
                    row[:] = column.encode(found[column.name], labels)
                yield slice(first, first + size), encoded.T
            for name, labels in zip(self.names, unseen, strict=True):
                if labels:
                    warn(
                        f"column {name!r} has labels not seen in training, which score below any seen label: "
                        f"{tables.listed(labels)}"
                    )

        return count, encode()

    def decode(self, array: Any) -> pd.DataFrame:
        """An array [rows, columns] as a table with the training table's names, labels and dtypes.

        Numbers are rounded as they were recorded, and a column that was never negative stays so.
        """
        rows = np.asarray(self._array(array), np.float64)
        rows = rows.reshape(int(np.prod(rows.shape[:-1])), len(self))
        return pd.DataFrame({c.name: c.decode(rows[:, j]) for j, c in enumerate(self._columns)})

    def _index(self, name: Hashable, role: str = "column") -> int:
        if name not in self.names:
            raise ValueError(f"unknown {role} {name!r}; the columns are {tables.listed(self.names, 30)}")
        return self.names.index(name)

    def _select(self, indices: Sequence[int]) -> "Schema":
        return Schema(tuple(self._columns[j] for j in indices))

    def _array(self, array: Any) -> Any:
        """`array`, checked to have one entry per column on its last axis."""
        if isinstance(array, pd.Series):
            raise TypeError(
                "a Series is ambiguous as rows; pass a table, such as frame.iloc[[i]], or an array"
            )
        array = as_numbers(array, "rows must be a table, or an array from schema.encode")
        if array.shape[-1:] != (len(self),):
            raise ValueError(
                f"expected an array [..., {len(self)}] with the columns {tables.listed(self.names)}, "
                f"but got shape {array.shape}"
            )
        return array
