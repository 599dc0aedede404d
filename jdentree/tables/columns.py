"""A model's columns in order, and the conversion of rows between tables, arrays and kernels."""

from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jdentree.runtime.arguments import as_numbers
from jdentree.runtime.arrays import Values, as_result, is_code, is_traced, on_host
from jdentree.runtime.messages import listed
from jdentree.runtime.workers import in_threads
from jdentree.tables import frames
from jdentree.tables.column import Column, Discrete
from jdentree.tables.encoder import Encoder
from jdentree.tables.frames import Rows, Table

MAX_CELLS = 2**31 - 1  # kernels index the cube with int32


class Columns(tuple[Column, ...]):
    """What the package works with. Users see it through a `Schema`."""

    @cached_property
    def _hash(self) -> int:
        return super().__hash__()

    def __hash__(self) -> int:  # jit hashes it on every call
        return self._hash

    def __reduce__(self) -> tuple[type, tuple[tuple[Column, ...]]]:  # a hash does not outlive its process
        return Columns, (tuple(self),)

    @cached_property
    def names(self) -> tuple[Hashable, ...]:
        return tuple(column.name for column in self)

    def place(self, name: Hashable, role: str = "column") -> int:
        """The number of the column that has this name. `role` is what an error calls it."""
        if name not in self.names:
            raise ValueError(f"unknown {role} {name!r}; the columns are {listed(self.names, 30)}")
        return self.names.index(name)

    def select(self, places: Iterable[int]) -> "Columns":
        return Columns(self[j] for j in places)

    def encode(self, table: Table) -> Float[np.ndarray, "rows columns"]:
        """The table in float64, with each column contiguous. It warns of unseen labels."""
        encoder = Encoder(self, self.names, table)
        encoded = np.empty((len(self), encoder.count))

        def write(part: slice) -> None:
            encoder.write(part, encoded[:, part])

        if len(encoder.parts) == 1:
            write(encoder.parts[0])
        else:
            list(in_threads(write, encoder.parts))
        encoder.warn_of_unseen_labels()
        return encoded.T

    def encode_only(self, places: Sequence[int], table: Table) -> Float[np.ndarray, "rows columns"]:
        """As `encode`, for a table that need have only the columns at `places`. The others are missing."""
        cells = self.select(places).encode(table)
        encoded = np.full((len(cells), len(self)), np.nan)
        encoded[:, list(places)] = cells
        return encoded

    def decode(self, array: ArrayLike) -> pd.DataFrame:
        """Encoded rows [..., columns] as a table, with the leading axes flattened."""
        rows = np.asarray(self.array(array), np.float64)
        rows = rows.reshape(int(np.prod(rows.shape[:-1])), len(self))
        return pd.DataFrame({c.name: c.decode(rows[:, j]) for j, c in enumerate(self)})

    def array(self, array: object) -> Float[Values, "*rows columns"]:
        """`array`, checked to have one entry per column on its last axis."""
        if isinstance(array, pd.Series):
            raise TypeError(
                "a Series is ambiguous as rows; pass a table, such as frame.iloc[[i]], or an array"
            )
        found = as_numbers(array, "rows must be a table, or an array from schema.encode")
        if found.shape[-1:] != (len(self),):
            raise ValueError(
                f"expected an array [..., {len(self)}] with the columns {listed(self.names)}, "
                f"but got shape {found.shape}"
            )
        return found

    def encoded(self, rows: Rows) -> Float[Values, "*rows columns"]:
        """A table or an array, as an array."""
        return self.encode(rows) if frames.is_table(rows) else self.array(rows)

    @cached_property
    def is_shifted(self) -> bool:
        """Whether centred values differ from encoded ones."""
        return bool(self.shift.any())

    @cached_property
    def shift(self) -> Float[np.ndarray, " columns"]:
        """Encoded values less centred ones."""
        return np.array([column.shift for column in self])

    def centre(self, encoded: Float[Values, "*rows columns"]) -> Float[Values, "*rows columns"]:
        """Encoded rows as the scorer takes them. Codes are checked, unless they are traced."""
        host = on_host(encoded)
        discrete = {j: column for j, column in enumerate(self) if isinstance(column, Discrete)}
        if discrete and not is_traced(encoded):
            suspects = host if host is not None else _wrong_codes(encoded, discrete)
            for j, column in discrete.items():
                column.check(suspects[..., j])
        if not self.is_shifted:
            return encoded
        if host is not None:
            return host - self.shift
        return encoded - jnp.broadcast_to(self.shift, encoded.shape)

    def uncentre(self, centred: Float[Values, "*cells"]) -> Float[Array, "*cells"]:
        """The inverse of `centre`, as a result for users. One column needs no axis of its own."""
        if self.is_shifted:
            centred = centred + np.broadcast_to(self.shift.astype(np.float32).squeeze(), centred.shape)
        return as_result(centred)


def _wrong_codes(
    encoded: Float[Values, "*rows columns"], discrete: dict[int, Discrete]
) -> Float[np.ndarray, "1 columns"]:
    """Sums up rows on a device in one: each discrete column has a cell that is no code, or else zero."""
    codes = np.zeros(encoded.shape[-1], np.float32)
    for j, column in discrete.items():
        codes[j] = len(column.levels) + 1  # the last is for unseen labels
    with jax.core.eval_context():  # a trace that merely closes over the rows is left out of it
        return np.asarray(_largest_wrong(encoded, codes))[None]


@jax.jit
def _largest_wrong(
    encoded: Float[Array, "*rows columns"], codes: Float[Array, " columns"]
) -> Float[Array, " columns"]:
    """Each column's largest cell that is neither missing nor one of so many `codes`; zero if it has none."""
    rows = tuple(range(encoded.ndim - 1))
    wrong = ~is_code(encoded, codes) & ~jnp.isnan(encoded)
    largest = jnp.where(wrong, encoded, -jnp.inf).max(axis=rows, initial=-jnp.inf)
    return jnp.where(wrong.any(axis=rows), largest, 0)
