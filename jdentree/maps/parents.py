"""How a column reads its parents: from a sheet that has a vector for each view of each column."""

from collections.abc import Callable
from typing import Annotated, NamedTuple

import numpy as np

from jdentree.maps.views import PLACE
from jdentree.runtime.arrays import Numbers, library, take
from jdentree.runtime.stacks import Table

VIEWS = PLACE + 1  # all that a child may read: the three views, and the place


def source_of(parent: Numbers, view: Numbers) -> Numbers:
    """A number for one view of a column's first, second, ... parent, in the order of `parent_axes`."""
    return (VIEWS * parent + view).astype(np.int32)


class Parents(NamedTuple):
    sheet: Annotated[Numbers, "vectors rows"]
    vector: Table  # of the sheet, for each source
    hidden_by: Table | None = None  # the vector that is one where the source counts as blank, or -1

    def __getitem__(self, source: Annotated[Numbers, "... 1"]) -> Annotated[Numbers, "... rows"]:
        return self._read(lambda table: table[source][..., 0])

    def by_member(self, sources: Annotated[Numbers, "... count"]) -> Annotated[Numbers, "... count rows"]:
        """With the members of a stack on the first axis."""
        return self._read(lambda table: table[sources.T[..., None]][..., 0].T)

    def _read(self, look_up: Callable[[Table], Numbers]) -> Numbers:
        found = take(self.sheet, look_up(self.vector))
        if self.hidden_by is None:
            return found
        xp, flag = library(found), look_up(self.hidden_by)
        return xp.where((flag[..., None] >= 0) & (take(self.sheet, xp.maximum(flag, 0)) == 1), np.nan, found)
