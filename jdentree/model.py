"""What a model is made of. The package reads it with `parts_of`; to users it is private."""

import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import field, fields
from typing import Any, NamedTuple, NoReturn

import jax
import numpy as np
from jaxtyping import Float

from jdentree.factors.factor import Factor, Params
from jdentree.factors.given import GIVEN
from jdentree.factors.packing import pack
from jdentree.factors.schedule import Position
from jdentree.factors.scorer import Scorer
from jdentree.inference.anomalies.clusters import Clusters
from jdentree.inference.blanks import Blanks
from jdentree.inference.copula import Copula
from jdentree.inference.sweep import Sweep
from jdentree.runtime.arrays import Numbers, Values, is_traced, on_host
from jdentree.runtime.graphs import Graph, Scope, topological_order
from jdentree.runtime.pytree import Static, pytree
from jdentree.runtime.sealed import Sealed
from jdentree.runtime.workers import device_of, is_cpu
from jdentree.tables.column import Column
from jdentree.tables.columns import Columns
from jdentree.tables.equations import Equation, as_written
from jdentree.trees.axes import parent_axes

_COPIES = 3  # of a sample, at most, while it is drawn: its uniform numbers, itself, and itself with blanks
_MADE = {"columns", "scopes", "factors", "scorer", "positions", "tripwire"}  # anew, by `Parts.of`
_FEW_CELLS = 2**24  # any machine has room for a sample of so many


class Step(NamedTuple):
    """One move that the search compared with the graph that it had."""

    round: int
    move: str  # "start", "add", "remove", "replace" or "reverse"; a file of format 3 may have "hand over"
    parent: Hashable
    child: Hashable
    dropped: Hashable | None  # the parent that gave way, if a column was at its cap
    estimate: float | None  # the gain by the cheap trees, in nats per row
    gain: float | None  # the gain by the better trees
    error: float | None  # its standard error
    accepted: bool


def _last_given_others(parents: int) -> Scope:
    """The scope of a target that follows so many parents."""
    return Scope(parents, tuple(range(parents)))


@pytree
class Parts:
    """A network has a factor for each column. A conditional has one, for its last column."""

    columns: Static[Columns]
    scopes: Static[tuple[Scope, ...]]
    factors: tuple[Factor, ...]  # what is saved
    scorer: Scorer  # and what is scored; a conditional's has the parents, by `parent_axes`, and the target
    positions: Static[tuple[Position, ...]]  # of the factors in the scorer
    blanks: Blanks = field(default_factory=Blanks)
    steps: Static[tuple[Step, ...]] = ()
    copula: Copula | None = None  # of a network's columns, or of a conditional's parents by `parent_axes`
    clusters: Clusters | None = None  # of a network's training rows
    reading: Static[str] = ""  # how the command line read the training file, as JSON
    given: Static[tuple[int, ...]] = ()  # the columns that a network does not model, in the order of arrays
    graph_given: Static[bool] = False  # whether the user stated the arcs, so that they may be causes
    # `with_params` makes it anew, so it has a gradient only if the model itself is differentiated.
    tripwire: Float[Numbers, ""] = np.float32(0)

    @staticmethod
    def of(columns: Columns, scopes: Sequence[Scope], factors: Sequence[Factor], **others: Any) -> "Parts":
        """Packs a factor for each scope into a scorer. `others` are the optional fields."""
        scored, scored_scopes = columns, scopes
        if len(scopes) == 1:  # a conditional's scorer leaves out the inputs that are no parents
            ((child, parents),) = scopes
            scored = columns.select([*parent_axes(columns, parents), child])
            scored_scopes = [_last_given_others(len(parents))]
        parts = Parts(columns, tuple(scopes), tuple(factors), *pack(scored, scored_scopes, factors), **others)
        return parts if is_traced(parts) else jax.device_put(parts)

    @staticmethod
    def conditional(parents: Iterable[Column], target: Column, factor: Factor, **others: Any) -> "Parts":
        """A conditional whose inputs are just its parents."""
        columns = Columns([*parents, target])
        return Parts.of(columns, [_last_given_others(len(columns) - 1)], [factor], **others)

    def with_params(self, params: Sequence[Params]) -> "Parts":
        """With other weights for each factor, which are checked to have its shapes and to be finite."""
        factors = []
        for (child, _), factor, new in zip(self.scopes, self.factors, params, strict=True):
            whose = f"the params for column {self.columns[child].name!r}"
            shapes = dict(factor.structure.shapes)
            if not isinstance(new, dict) or {name: np.shape(array) for name, array in new.items()} != shapes:
                raise ValueError(
                    f"{whose} do not have the structure and shapes of this model's; start from its `params`"
                )
            if not all(host is None or np.isfinite(host).all() for host in map(on_host, new.values())):
                raise ValueError(f"{whose} hold NaN or infinity; try a lower learning rate")
            factors.append(factor.with_params(new) if new else factor)
        return self.with_factors(factors)

    def with_factors(self, factors: Sequence[Factor]) -> "Parts":
        return Parts.of(self.columns, self.scopes, factors, **self._others)

    def with_given(self, given: tuple[int, ...]) -> "Parts":
        """A network, from parts that have a factor for each of the other columns."""
        if not given:
            return self
        found = dict(zip(self.scopes, self.factors, strict=True)) | {Scope(j, ()): GIVEN for j in given}
        scopes, others = sorted(found), self._others | {"given": given}
        return Parts.of(self.columns, scopes, [found[scope] for scope in scopes], **others)

    @property
    def _others(self) -> dict[str, object]:
        """All that `of` does not work out."""
        return {own.name: getattr(self, own.name) for own in fields(self) if own.name not in _MADE}

    @property
    def modelled(self) -> list[int]:
        """The columns of a network that are not given."""
        return [j for j in range(len(self.columns)) if j not in self.given]

    @property
    def given_columns(self) -> Columns:
        """Those of a network that it does not model, in the order of an array `given`."""
        return self.columns.select(self.given)

    def alone(self, number: int) -> "Parts":
        """One factor as a conditional whose inputs are its parents."""
        (child, parents), copula = self.scopes[number], None
        if self.copula is not None and len(self.scopes) > 1:
            copula = self.copula.select(parent_axes(self.columns, parents))
        inputs = self.columns.select(parents)
        return Parts.conditional(inputs, self.columns[child], self.factors[number], copula=copula)

    def sweep(self, with_blanks: bool = False, imputing: bool = False) -> Sweep:
        """A network as inference takes it, perhaps with the indicators of its blanks as further columns."""
        if with_blanks:
            return self.blanks.sweep(self.columns, self.scopes, self.factors, imputing)
        return Sweep.of(self.columns, self.scopes, self.factors, self.scorer, self.positions)

    def equations(self) -> tuple[Equation, ...]:
        """Those that tie a column to its parents, with parents before children."""
        found = []
        for number in topological_order(self.graph) if len(self.scopes) > 1 else [0]:
            if (rules := self.factors[number].rules) is None:
                continue
            child, parents = self.scopes[number]
            read = np.array(parent_axes(self.columns, parents), int)[rules.reads]
            for i in rules.relations[rules.relations < rules.equations]:
                used = (rules.slopes[:, i] != 0) | (rules.powers[:, i] != 0)
                equation = Equation(
                    members=(child, *read[used].tolist()),
                    slopes=(-1.0, *map(as_written, rules.slopes[used, i])),
                    powers=(0, *rules.powers[used, i].tolist()),
                    gain=as_written(rules.gain[i]),
                    constant=float(rules.constant[:, i].sum(dtype=np.float64)),
                )
                found.append(equation)
        return tuple(found)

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


@jax.custom_jvp
def _without_gradient(tripwire: Numbers) -> Numbers:
    return tripwire


@_without_gradient.defjvp
def _refuse_gradient(primals: object, tangents: object) -> NoReturn:
    raise TypeError(
        "a model's own arrays cannot be differentiated, since a step in them would leave no density; "
        "train `model.params` through `model.with_params`, or fix the model with jax.lax.stop_gradient"
    )


class Model(Sealed):
    """What networks and conditionals share: their `Parts`, and checks on how those are used."""

    _parts: Parts

    def _check(self, parts: Parts) -> None:
        if is_traced(parts.tripwire):
            _without_gradient(parts.tripwire)

    @property
    def _equations(self) -> tuple[Equation, ...]:
        return self._kept("equations", self._parts.equations)

    def _check_room(self, key: Values, shape: tuple[int, ...]) -> None:
        """Refuses a sample that the host's memory cannot hold, on which XLA would abort the interpreter."""
        cells = math.prod(shape)
        if not isinstance(cells, int) or cells < _FEW_CELLS or is_traced((key, self._parts.scorer)):
            return
        if is_cpu(device_of(self._parts.scorer)):
            try:
                np.empty((_COPIES, cells), np.float32)  # only reserved, so this takes no time
            except (MemoryError, ValueError):
                raise MemoryError(
                    f"a sample of {cells:,} cells needs {4 * _COPIES * cells / 2**30:,.0f} GiB of memory; "
                    "draw it in parts, each with its own key from jax.random.split"
                ) from None


def parts_of(model: Model) -> Parts:
    return model._parts
