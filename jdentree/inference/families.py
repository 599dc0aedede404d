"""A network's conditionals, one at a time, for questions that its scorer does not answer."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jdentree.factors.scorer import Scorer
from jdentree.inference.queries import Method, Query
from jdentree.runtime.blocks import on_host_columns
from jdentree.tables.column import Column
from jdentree.trees.axes import parent_axes

_LONG = 2**20  # rows; for fewer, NumPy is done before this one conditional would have compiled


class Family(NamedTuple):
    """A column and its conditional."""

    column: Column
    parents: tuple[int, ...]  # in the order that the scorer takes them
    scorer: Scorer

    @staticmethod
    def of(columns: Sequence[Column], child: int, parents: Sequence[int], scorer: Scorer) -> "Family":
        return Family(columns[child], tuple(parent_axes(columns, parents)), scorer)

    def ask(
        self,
        method: Method,
        parents: Iterable[Float[np.ndarray, " rows"]],
        values: Float[np.ndarray, " rows"],
    ) -> Float[np.ndarray, "outputs rows"]:
        """A `Query` of the conditional, for centred cells of its parents and of the column itself."""
        block = np.stack([*parents, values])
        return on_host_columns(Query(method), self.scorer, block, block.size * (len(values) > _LONG))


Families = Callable[[int], Family]  # by column
