"""What a model is made of. The package reads it with `parts_of`; to users it is private."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

from jdentree.columns.column import Column
from jdentree.columns.columns import Columns
from jdentree.runtime.graphs import Graph, Scope
from jdentree.runtime.pytree import Static, pytree
from jdentree.scoring.protocol import Factor


class Step(NamedTuple):
    """One move that the search compared with the graph that it had."""

    round: int
    move: str  # "start", "add", "remove", "replace", "reverse" or "hand over"
    parent: Hashable
    child: Hashable
    dropped: Hashable | None  # the parent that gave way, if a column was at its cap
    estimate: float  # the gain by the cheap trees, in nats per row
    gain: float | None  # the gain by the better trees
    error: float | None  # its standard error
    accepted: bool


@pytree
class Parts:
    """A network has a factor for each column. A conditional has one, for its last column."""

    columns: Static[Columns]
    scopes: Static[tuple[Scope, ...]]
    factors: tuple[Factor, ...]
    steps: Static[tuple[Step, ...]] = ()

    @property
    def graph(self) -> Graph:
        return tuple(scope.parents for scope in self.scopes)

    @property
    def target(self) -> Column:
        """Of a conditional."""
        return self.columns[-1]

    @property
    def inputs(self) -> Columns:
        """Of a conditional."""
        return Columns(self.columns[:-1])


@dataclass(frozen=True, eq=False)
class Model:
    _parts: Parts


def parts_of(model: Model) -> Parts:
    return model._parts
