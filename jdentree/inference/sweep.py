"""A network as inference takes it: a column at a time, each scored or drawn in just the rows that need it."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jdentree.factors.factor import Factor, uniform_shares
from jdentree.factors.protocol import Distribution, OverLabels, OverNumbers
from jdentree.factors.schedule import Position, Schedule, schedule_of
from jdentree.factors.scorer import FIELDS, Group, Scorer
from jdentree.inference.equations import Equation, equations_of, solving_graph
from jdentree.maps.box import LAST
from jdentree.maps.parents import VIEWS, Parents
from jdentree.maps.views import Cell
from jdentree.runtime.arrays import Numbers, Values, clip, fixed, library, padded
from jdentree.runtime.blocks import Block, Function, T, compiled, over_rows, takes_numpy
from jdentree.runtime.forms import FEW_ROWS, is_for_cpu
from jdentree.runtime.graphs import Graph, Scope, topological_order
from jdentree.runtime.pytree import Static, pytree
from jdentree.runtime.stacks import Table, member, stack
from jdentree.tables.clock import Source
from jdentree.tables.column import Discrete
from jdentree.tables.columns import Columns

KERNELS = 128  # a sweep stays on NumPy for this many times a score's cells: it has more programs to compile
_TREE_BYTES = 1024  # about the most that a tree needs for a row; an ensemble's is more, as is its time


class Mask(NamedTuple):
    """A child sees one of its parents as blank wherever the column `indicator` is one."""

    indicator: int
    if_missing: bool  # but only where its own cell is missing, so that a known one weighs the parent


def in_short_blocks(function: Function[T], operand: T, block: Block) -> Block:
    """`function` of a traced block, in the form that compiles fastest.

    A CPU's form splits the loops over a long block into many kernels. Inference has several copies of the
    scorer in one program, so it takes blocks that are too short for that, at about the same speed.
    """
    if not is_for_cpu():
        return compiled(function, operand, block)
    short = block.reshape(len(block), -1, math.gcd(block.shape[1], FEW_ROWS // 2)).swapaxes(0, 1)
    return jax.lax.collapse(jax.lax.map(partial(compiled, function, operand), short).swapaxes(0, 1), 1)


@pytree
class Node:
    """One column of a scorer. Its number is an array, so all columns of a group share their programs.

    Each method maps a block of vectors to another.
    """

    discrete: Static[bool]
    scorer: Scorer  # with its group alone
    number: Int[Numbers, ""]  # in that group
    allowed: Float[Numbers, " entries"] | None  # evidence: the ends of an interval, or a mask of labels

    def row_bytes(self, together: bool) -> int:
        return 256 + self.scorer.groups[0].packed.row_bytes

    @property
    def on_numpy(self) -> bool:
        return self.scorer.on_numpy

    @cached_property
    def _group(self) -> Group:
        return member(self.scorer.groups[0], self.number)

    @cached_property
    def _scale(self) -> Any:
        return self.scorer.scale_of(self._group)

    def _given(self, parents: Block) -> Distribution:
        in_turn = Table(library(parents).arange(len(parents), dtype=np.int32))
        return self._group.packed.given(Parents(parents, in_turn), self._scale)

    def cells(self, x: Float[Numbers, "1 rows"]) -> Float[Numbers, "fields rows"]:
        """From values to the fields of their `Cell`."""
        return library(x).stack(Cell.plain(x[0]) if self.discrete else self._scale.cell(x[0]))

    def values(self, places: Float[Numbers, "1 rows"]) -> Float[Numbers, "2 rows"]:
        """From places on a continuous column's scale to its values, with log weights of zero."""
        return padded(self._scale.inverse(places[0])[None], 2)

    def score(self, block: Float[Numbers, "vectors rows"]) -> Float[Numbers, "1 rows"]:
        """From the fields of a `Cell`, followed by the views of its parents, to its log-density."""
        return self._given(block[FIELDS:]).log_prob(Cell(*block[:FIELDS]))[None]

    def draw(self, block: Float[Numbers, "vectors rows"]) -> Float[Numbers, "2 rows"]:
        """From uniforms, followed by the views of the parents, to draws among the `allowed` values.

        The second vector is the log-probability of those values.
        """
        xp, u = library(block), block[0]
        distribution = self._given(block[1:])
        if self.allowed is None:
            x, mass = distribution.draw(u), xp.ones_like(u)
        elif self.discrete:
            probs = cast(OverLabels, distribution).probs()
            mask = padded(self.allowed, len(probs))[:, None]
            running = (probs * mask).cumsum(axis=0)
            mass = running[-1]
            x = ((running >= u * mass) & (mask > 0)).argmax(axis=0).astype(np.float32)
        else:
            numbers = cast(OverNumbers, distribution)
            low, high = (numbers.cdf(self._scale.cell(xp.zeros_like(u) + end)) for end in self.allowed)
            mass = xp.maximum(high - low, 0)
            x = clip(numbers.quantile(clip(low + u * mass, 1 - LAST, LAST)), *self.allowed)
        return xp.stack([x, xp.log(mass)])


@dataclass(frozen=True)
class Sweep:
    """A network's scorer, with what inference must know of its columns, its graph and any evidence."""

    columns: Columns
    parents: Graph
    scorer: Scorer
    positions: tuple[Position, ...]
    uniform: Float[np.ndarray, " columns"]  # each column's weight of the uniform distribution
    equations: tuple[Equation, ...]
    reads: tuple[list[Source], ...]  # the sources of each column's conditional
    masks: tuple[Mapping[int, Mask], ...]  # for each child, by parent
    allowed: Mapping[int, np.ndarray] = field(default_factory=dict)  # as for a `Node`
    cut: frozenset[int] = frozenset()  # set by an intervention, so that nothing is inferred from them
    cells: int = 0  # the size of the whole job, which decides whether compiling pays

    @staticmethod
    def of(
        columns: Columns, scopes: Sequence[Scope], factors: Sequence[Factor], scorer: Scorer,
        positions: tuple[Position, ...],
    ) -> "Sweep":  # fmt: skip
        """That of a network whose `scorer` and `positions` come from `pack`, without masks or evidence."""
        graph = tuple(scope.parents for scope in scopes)
        equations = equations_of(columns, scopes, factors)
        reads = tuple(factor.sources(columns, own) for own, factor in zip(graph, factors, strict=True))
        masks: tuple[dict[int, Mask], ...] = ({},) * len(graph)
        return Sweep(columns, graph, scorer, positions, uniform_shares(factors), equations, reads, masks)

    @cached_property
    def levels(self) -> Int[np.ndarray, " columns"]:
        """The number of each column's labels; zero for a continuous one."""
        return np.array(
            [len(own.levels) if isinstance(own, Discrete) else 0 for own in self.columns], np.int32
        )

    @cached_property
    def graph(self) -> Graph:
        """All that each column depends on: its parents and their indicators, unless it is `cut`."""
        return tuple(
            () if j in self.cut else (*parents, *(mask.indicator for mask in self.masks[j].values()))
            for j, parents in enumerate(self.parents)
        )

    @cached_property
    def families(self) -> Float[np.ndarray, "columns children"]:
        """One where the child's density reads the column, as it does its own."""
        found = np.eye(len(self.graph), dtype=np.float32)
        for child, parents in enumerate(self.graph):
            found[list(parents), child] = 1
        return found

    @cached_property
    def order(self) -> list[int]:
        """The columns, parents first."""
        return topological_order(solving_graph(self.graph, self.equations))

    @cached_property
    def schedule(self) -> Schedule:
        """Such an order as loops of fixed length, each over columns that differ only in their arrays."""
        solved = {j for equation in self.equations for j in equation.parents}
        loops: dict[Hashable, int] = {}
        positions = {}
        for j, (group, _) in enumerate(self.positions):
            reads_times = any(part is not None for _, part in self.reads[j])
            alone = j in solved or j in self.allowed or self.masks[j] or reads_times
            positions[j] = Position(loops.setdefault((group, j if alone else None), len(loops)), j)
        return schedule_of(dict(enumerate(solving_graph(self.graph, self.equations))), positions)

    @cached_property
    def read(self) -> Int[np.ndarray, "columns sources"]:
        """The column of each source of each conditional, padded with zeros."""
        return stack([np.array([j for j, _ in own], np.int32) for own in self.reads])

    @property
    def bound(self) -> Bool[np.ndarray, " columns"]:
        """Which columns have evidence other than one value."""
        return np.isin(range(len(self.columns)), list(self.allowed))

    @cached_property
    def sources(self) -> int:
        """The most vectors that a column reads of its parents."""
        return VIEWS * max(1, *map(len, self.reads))

    @property
    def rough(self) -> "Sweep":
        """With a cheaper scorer and without gradients, for adapting a proposal."""
        return replace(self, scorer=fixed(self.scorer.rough))

    def node(self, j: int) -> Node:
        """That of one column."""
        group, number = self.positions[j]
        alone = replace(self.scorer, groups=(self.scorer.groups[group],), schedule=(), clocks=())
        return Node(bool(self.levels[j]), alone, np.int32(number), self.allowed.get(j))

    @property
    def work(self) -> int:
        """The job's `cells`, counted as those of trees."""
        return self.cells * max(max(group.packed.row_bytes for group in self.scorer.groups) // _TREE_BYTES, 1)

    @cached_property
    def numpy_nodes(self) -> list[Node] | None:
        """Each column's, unless the job is worth compiling for. They keep what they have looked up."""
        if not takes_numpy(self.scorer, self.work):
            return None
        on_host = replace(self, scorer=jax.tree.map(np.asarray, self.scorer))
        return list(map(on_host.node, range(len(self.columns))))

    def draw(self, uniforms: Float[Values, "*rows columns"]) -> Float[Values, "*rows columns"]:
        """Centred rows from the network, without any evidence."""
        return over_rows(Scorer.sample, self.scorer, uniforms)
