"""What a model is made of. The package reads it with `parts_of`; to users it is private."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax

from jdentree.inference.blanks import Blanks
from jdentree.inference.copula import Copula
from jdentree.runtime.arrays import is_traced
from jdentree.runtime.graphs import Graph, Scope
from jdentree.runtime.pytree import Static, pytree
from jdentree.runtime.sealed import Sealed
from jdentree.scoring.protocol import Factor
from jdentree.scoring.ruler import Ruler
from jdentree.scoring.schedule import Schedule
from jdentree.scoring.units import InUnits, schedule_terms
from jdentree.tables.column import Column
from jdentree.tables.columns import Columns
from jdentree.trees.axes import parent_axes


class Step(NamedTuple):
    """One move that the search compared with the graph that it had."""

    round: int
    move: str  # "start", "add", "remove", "replace", "reverse" or "hand over"
    parent: Hashable
    child: Hashable
    dropped: Hashable | None  # the parent that gave way, if a column was at its cap
    estimate: float | None  # the gain by the cheap trees, in nats per row
    gain: float | None  # the gain by the better trees
    error: float | None  # its standard error
    accepted: bool


@pytree
class Parts:
    """A network has a factor for each column. A conditional has one, for its last column."""

    columns: Static[Columns]
    scopes: Static[tuple[Scope, ...]]
    factors: tuple[Factor, ...]
    rulers: tuple[Ruler | None, ...]
    blanks: Blanks
    steps: Static[tuple[Step, ...]] = ()
    copula: Copula | None = None  # of a network's columns, or of a conditional's parents by `parent_axes`
    centres: Any = None  # [centres, columns]: those of small clusters of a network's training rows
    schedule: Schedule | None = None  # a network's factors again, stacked for `log_prob`
    reading: Static[str] = ""  # how the command line read the training file, as JSON

    @staticmethod
    def of(
        columns: Columns, scopes: Sequence[Scope], factors: Sequence[Factor], blanks: Blanks | None = None,
        steps: Sequence[Step] = (), copula: Copula | None = None, centres: Any = None,
    ) -> "Parts":  # fmt: skip
        """Only a network has `blanks`."""
        rulers = tuple(map(Ruler.of, columns))
        parts = Parts(
            columns,
            tuple(scopes),
            tuple(factors),
            rulers,
            blanks or Blanks(),
            tuple(steps),
            *jax.device_put((copula, centres)),
        )
        return parts if blanks is None else parts.scheduled()

    def scheduled(self) -> "Parts":
        parents = [parent_axes(self.columns, own) for own in self.graph]
        schedule = schedule_terms(self.rulers, [factor.scorer for factor in self.factors], parents)
        return replace(
            self, schedule=jax.tree.map(lambda a: a if is_traced(a) else jax.device_put(a), schedule)
        )

    def with_factors(self, factors: Iterable[Factor]) -> "Parts":
        parts = replace(self, factors=tuple(factors))
        return parts if self.schedule is None else parts.scheduled()

    def in_units(self, number: int) -> InUnits:
        """The scorer of one factor, with the rulers of its columns."""
        child, parents = self.scopes[number]
        rulers = tuple(self.rulers[j] for j in parent_axes(self.columns, parents))
        return InUnits(self.factors[number].scorer, self.rulers[child], rulers)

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


class Model(Sealed):
    _parts: Parts


def parts_of(model: Model) -> Parts:
    return model._parts
