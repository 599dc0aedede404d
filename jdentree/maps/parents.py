"""How a column reads its parents: from a sheet that has a vector of rows for each view of each column."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, Num

from jdentree.maps.views import PLACE
from jdentree.runtime.arrays import Numbers, library, take
from jdentree.runtime.stacks import Chosen, Table, member

VIEWS = PLACE + 1  # all that a child may read: the three views, and the place
TARGET = -1  # in the place of a parent's number, the column itself

Sheet = Float[Numbers, "_vectors rows"]


def source_of(
    parent: Num[Numbers, "*#sources"], view: Int[Numbers, "*#sources"]
) -> Int[Numbers, "*#sources"]:
    """A number for one view of a column's first, second, ... parent, in the order of `parent_axes`."""
    return (VIEWS * parent + view).astype(np.int32)


class Parents(NamedTuple):
    """Where a column's parents lie in a sheet."""

    sheet: Sheet
    vector: Table  # of the sheet, for each source
    hidden_by: Table | None = None  # the vector that is one where a source counts as blank, or -1
    renumbered: Table | None = None  # for a conditional that reads only some: the column's source for each

    def picked(self, number: Chosen) -> "Parents":
        """For some members of a stack, which share the sheet."""
        return Parents(self.sheet, *member(self[1:], number))

    def read(self, source: Int[Numbers, "*sources 1"]) -> Float[Numbers, "*sources rows"]:
        """These sources in every row; NaN where one is blank."""
        if self.renumbered:
            source = self.renumbered[source]
        found = take(self.sheet, self.vector[source][..., 0])
        if self.hidden_by is None:
            return found
        xp = library(found)
        indicator = self.hidden_by[source]
        blank = take(self.sheet, xp.maximum(indicator[..., 0], 0)) == 1
        return xp.where((indicator >= 0) & blank, np.nan, found)
