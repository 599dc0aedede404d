"""A network as inference takes it: a column at a time, each scored or drawn in just the rows that need it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import jax
import numpy as np

from jdentree.factors.factor import Factor, uniform_shares
from jdentree.factors.protocol import Distribution, OverLabels, OverNumbers
from jdentree.factors.schedule import Position
from jdentree.factors.scorer import FIELDS, Group, Scorer
from jdentree.inference.equations import Equation, equations_of, solving_order
from jdentree.maps.box import LAST
from jdentree.maps.parents import VIEWS, Parents
from jdentree.maps.views import Cell
from jdentree.runtime.arrays import Numbers, Values, clip, fixed, library, padded
from jdentree.runtime.blocks import Block, over_rows, takes_numpy
from jdentree.runtime.graphs import Graph, Scope
from jdentree.runtime.pytree import Static, pytree
from jdentree.runtime.stacks import Table, member
from jdentree.tables.clock import Source
from jdentree.tables.column import Discrete
from jdentree.tables.columns import Columns

KERNELS = 128  # a sweep stays on NumPy for this many times a score's cells: it has more programs to compile
_TREE_BYTES = 1024  # about the most that a tree needs for a row; an ensemble's is more, as is its time


class Mask(NamedTuple):
    """A child sees this parent as blank wherever the column `indicator` is one."""

    parent: int
    indicator: int
    if_missing: bool = False  # but only where its own cell is missing, so that a known one weighs the parent


@pytree
class Node:
    """One column of a scorer. Its number is an array, so all columns of a group share their programs.

    The blocks that it takes end with the views of its parents. Those that it gives are the fields of
    `Cell`, and then a log weight.
    """

    discrete: Static[bool]
    scorer: Scorer  # with its group alone
    number: Numbers
    allowed: Numbers  # evidence: the ends of an interval, a mask of labels, or None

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

    def _cell(self, x: Numbers) -> Cell:
        return Cell.plain(x) if self.discrete else self._scale.cell(x)

    def _given(self, parents: Block) -> Distribution:
        in_turn = Table(library(parents).arange(len(parents), dtype=np.int32))
        return self._group.packed.given(Parents(parents, in_turn), self._scale)

    def of_values(self, x: Block) -> Block:
        return library(x).stack([*self._cell(x[0]), library(x).zeros_like(x[0])])

    def of_places(self, u: Block) -> Block:
        """The weight turns the density of a value into that of its place."""
        cell = self._cell(self._scale.inverse(u[0]))
        return library(u).stack([*cell, -cell.log_slope])

    def score(self, block: Block) -> Block:
        return self._given(block[FIELDS:]).log_prob(Cell(*block[:FIELDS]))[None]

    def draw(self, block: Block) -> Block:
        """From a first vector of uniform numbers. The weight is the probability of what is allowed."""
        xp, u, distribution = library(block), block[0], self._given(block[1:])
        if self.allowed is None:
            x, mass = distribution.draw(u), xp.ones_like(u)
        elif self.discrete:
            probs = cast(OverLabels, distribution).probs()
            running = (probs * (mask := padded(self.allowed, len(probs))[:, None])).cumsum(axis=0)
            x = ((running >= u * running[-1]) & (mask > 0)).argmax(axis=0).astype(np.float32)
            mass = running[-1]
        else:
            numbers = cast(OverNumbers, distribution)
            low, high = (numbers.cdf(self._cell(xp.zeros_like(u) + end)) for end in self.allowed)
            x = clip(numbers.quantile(clip(low + u * (high - low), 1 - LAST, LAST)), *self.allowed)
            mass = xp.maximum(high - low, 0)
        return xp.stack([*self._cell(x), xp.log(mass)])


@dataclass(frozen=True)
class Sweep:
    columns: Columns
    parents: Graph
    scorer: Scorer
    positions: tuple[Position, ...]
    uniform: np.ndarray  # each column's weight of the uniform distribution
    equations: tuple[Equation, ...]
    reads: tuple[list[Source], ...]  # the sources of each column's conditional
    masks: Mapping[int, tuple[Mask, ...]] = field(default_factory=dict)  # by child
    allowed: Mapping[int, np.ndarray] = field(default_factory=dict)  # as for a `Node`
    cells: int = 0  # the size of the whole job, which decides whether compiling pays

    @staticmethod
    def of(
        columns: Columns, scopes: Sequence[Scope], factors: Sequence[Factor], scorer: Scorer,
        positions: tuple[Position, ...],
    ) -> "Sweep":  # fmt: skip
        graph, equations = tuple(scope.parents for scope in scopes), equations_of(columns, scopes, factors)
        reads = tuple(factor.sources(columns, own) for own, factor in zip(graph, factors, strict=True))
        return Sweep(columns, graph, scorer, positions, uniform_shares(factors), equations, reads)

    @cached_property
    def graph(self) -> Graph:
        """All that each column depends on."""
        return tuple(
            (*parents, *(mask.indicator for mask in self.masks.get(j, ())))
            for j, parents in enumerate(self.parents)
        )

    @cached_property
    def families(self) -> np.ndarray:
        """[columns, children]: one where the child's density reads the column, as it does its own."""
        found = np.eye(len(self.graph), dtype=np.float32)
        for child, parents in enumerate(self.graph):
            found[list(parents), child] = 1
        return found

    @cached_property
    def order(self) -> list[int]:
        return solving_order(self.graph, self.equations)

    @property
    def bound(self) -> np.ndarray:
        """Which columns have evidence other than one value."""
        return np.isin(range(len(self.columns)), list(self.allowed))

    @cached_property
    def sources(self) -> int:
        """The vectors that a block has for parents."""
        return VIEWS * max(1, *map(len, self.reads))

    @property
    def rough(self) -> "Sweep":
        """Good enough to steer by, and without gradients."""
        return replace(self, scorer=fixed(self.scorer.rough))

    def node(self, j: int) -> Node:
        group, number = self.positions[j]
        alone = replace(self.scorer, groups=(self.scorer.groups[group],), schedule=(), clocks=())
        return Node(isinstance(self.columns[j], Discrete), alone, np.int32(number), self.allowed.get(j))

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

    def draw(self, uniforms: Values) -> Values:
        """Rows [..., columns] without any evidence."""
        return over_rows(Scorer.sample, self.scorer, uniforms)
