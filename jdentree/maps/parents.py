"""How a column reads its parents: from a sheet that has a vector for each view of each column."""

from collections.abc import Callable, Sequence
from typing import Annotated, NamedTuple

import numpy as np

from jdentree.maps.views import PLACE, VALUE
from jdentree.runtime.arrays import Numbers, clip, library, take
from jdentree.runtime.pytree import pytree
from jdentree.runtime.stacks import Table

VIEWS = PLACE + 1  # all that a child may read: the three views, and the place

Sheet = tuple[Annotated[Numbers, "vectors rows"], ...]
"""The fields of `Scaled`: the values of all columns, and the others of those that have a scale.

Vectors are numbered through the parts. The first may hold them all, and on NumPy it must.
XLA joins arrays on just one core.
"""


def source_of(parent: Numbers, view: Numbers) -> Numbers:
    """A number for one view of a column's first, second, ... parent, in the order of `parent_axes`."""
    return (VIEWS * parent + view).astype(np.int32)


def read(part: Annotated[Numbers, "vectors rows"], vector: Numbers) -> Annotated[Numbers, "... rows"]:
    """XLA would read a lone vector by a slice, and then not vectorise the reader's loop. So it gets two."""
    if (xp := library(part, vector)) is np or vector.size > 1:
        return take(part, vector)
    return take(part, xp.stack([vector, vector]))[0]


@pytree
class _Through:
    table: "Table | _Through"
    first: Table

    def __getitem__(self, index: Numbers) -> Numbers:
        return self.table[self.first[index]]


class Parents(NamedTuple):
    sheet: Sheet
    vector: Table | _Through  # of the sheet, for each source
    hidden_by: Table | _Through | None = (
        None  # the column that is one where the source counts as blank, or -1
    )

    def among(self, sources: Table) -> "Parents":
        """For a reader of only some, each of whose own sources is one of these."""
        return Parents(
            self.sheet, _Through(self.vector, sources), self.hidden_by and _Through(self.hidden_by, sources)
        )

    def __getitem__(self, source: Annotated[Numbers, "... 1"]) -> Annotated[Numbers, "... rows"]:
        """Values or places."""
        return self._read(lambda table: table[source][..., 0], (VALUE, PLACE))

    def by_member(self, sources: Annotated[Numbers, "... count"]) -> Annotated[Numbers, "... count rows"]:
        """In any of the three views, with the members of a stack on the first axis."""
        return self._read(lambda table: table[sources.T[..., None]][..., 0].T, range(PLACE))

    def _read(self, look_up: Callable[[Table | _Through], Numbers], views: Sequence[int]) -> Numbers:
        vector, parts = look_up(self.vector), self.sheet[:VIEWS]
        if (xp := library(vector, *parts)) is np:
            parts = parts[:1]
        found = read(parts[0], xp.minimum(vector, len(parts[0]) - 1))
        for view in views[1:] if len(parts) > 1 else ():
            within = vector - sum(map(len, parts[:view]))
            some = read(parts[view], clip(within, 0, len(parts[view]) - 1))
            found = xp.where(within[..., None] < 0, found, some)
        if self.hidden_by is None:
            return found
        flag = look_up(self.hidden_by)
        return xp.where((flag[..., None] >= 0) & (take(parts[0], xp.maximum(flag, 0)) == 1), np.nan, found)
