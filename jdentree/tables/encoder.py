"""Turns a table into numbers a part at a time, which bounds memory and lets threads share the work."""

from collections.abc import Hashable, Sequence

import numpy as np
from jaxtyping import Float

from jdentree.runtime.messages import listed, warn
from jdentree.tables import frames
from jdentree.tables.column import Column, Unseen

_PART_CELLS = 2**21  # the most in a part: enough to outweigh the calls to pandas, which threads take in turn
_LEAST_PART_ROWS = 2**13


def _part_rows(width: int) -> int:
    """The rows in a part: a power of two, so that it divides into the scorer's blocks without padding."""
    most = max(_PART_CELLS // max(width, 1), _LEAST_PART_ROWS)
    return 1 << (most.bit_length() - 1)


class Encoder:
    """Encodes one table. Its parts may be encoded in any order, and by several threads at once.

    Attributes:
        count: The table's length.
        parts: Consecutive slices that cover its rows. There is at least one.
    """

    def __init__(self, columns: Sequence[Column], names: Sequence[Hashable], table: frames.Table) -> None:
        table = frames.by_column(table)
        self._columns, self._table = columns, table
        self._unseen: dict[int, list[Unseen]] = {}  # of each column, by the first row of a part
        self._record = frames.record(table, names)
        self.count, self._cells = (1, []) if self._record else frames.sliceable_columns(table, names)
        size = _part_rows(len(columns))
        starts = range(0, max(self.count, 1), size)
        self.parts = [slice(start, min(start + size, self.count)) for start in starts]

    def write(self, part: slice, out: Float[np.ndarray, "columns rows"]) -> None:
        """Writes the encoded cells of one of `parts` to `out`, an array of float32 or float64."""
        unseen: list[Unseen] = [{} for _ in self._columns]
        if self._record:
            out[:, 0] = self._encode_record(self._record, unseen)
        else:
            for column, cells, labels, row in zip(self._columns, self._cells, unseen, out, strict=True):
                series = frames.as_series(frames.sliced(cells, part), column.name)
                column.encode(series, labels, out=row)
        if any(unseen):
            self._unseen[part.start] = unseen

    def _encode_record(self, record: list[object], unseen: list[Unseen]) -> list[float]:
        """Encodes a single row. Only cells that need it become a Series, which is a hundred times slower."""
        encoded = []
        for column, cell, labels in zip(self._columns, record, unseen, strict=True):
            number = column.encode_plain(cell)
            if number is None:
                series = frames.as_series(self._table[column.name], column.name)
                number = column.encode(series, labels)[0]
            encoded.append(number)
        return encoded

    def warn_of_unseen_labels(self) -> None:
        """Warns once for each column that had any, in the parts that have been written."""
        if not self._unseen:
            return
        parts = [self._unseen[start] for start in sorted(self._unseen)]
        for j, column in enumerate(self._columns):
            if labels := dict.fromkeys(label for unseen in parts for label in unseen[j]):
                warn(
                    f"column {column.name!r} has labels not seen in training, which score below any seen "
                    f"label, or as a conditional's input count as unknown: {listed(labels)}"
                )
