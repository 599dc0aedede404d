"""One pass down the graph over many completions of each row, which draws some cells and scores others.

NumPy visits each column in just the rows that need it. A trace visits all rows, and takes like columns
in one loop, so that its program does not grow with their number.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import zip_longest
from types import ModuleType
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jdentree.factors.schedule import Schedule
from jdentree.factors.scorer import Scorer
from jdentree.inference.equations import implied
from jdentree.inference.numerics import NEVER, put
from jdentree.inference.shapes import CellMask, Cells, CellSlots, Draws, Edges, Points, Terms
from jdentree.inference.span import Span
from jdentree.inference.sweep import Node, Sweep, in_short_blocks
from jdentree.maps.parents import VIEWS
from jdentree.maps.views import VALUE, Cell
from jdentree.runtime.arrays import Numbers, fixed, library, padded
from jdentree.runtime.blocks import Block, Function, in_numpy, on_host_columns, over_rows
from jdentree.tables.clock import Clock, views_of

# The fields of every `Cell`. NumPy has a list, in which a column that no draw changes stands once.
Sheet = Float[Numbers, "columns fields rows draws"]

_BLOCK_BYTES = 2**25  # of the temporaries of one column on NumPy


class Roles(NamedTuple):
    """What to do with each cell. One without a role keeps the value that its row has.

    In a trace, a role that no cell has is a NumPy array, so that nothing is compiled for it.
    """

    given: Bool[Numbers, "rows ..."]  # its point is a value
    placed: Bool[Numbers, "rows ..."]  # its point is a place on its scale, or among its labels' shares
    drawn: Bool[Numbers, "rows ..."]  # its point is the uniform to draw it with
    scored: Bool[Numbers, "rows ..."]

    def of_column(self, j: Int[Numbers, ""], real: Bool[Numbers, ""]) -> "Roles":
        """Those of one column's cells; none unless it is `real`."""
        return Roles(*(role[:, j] & real if library(role) is library(j) else role[:, 0] for role in self))


class _Step(NamedTuple):
    """The column that a pass has come to."""

    like: int  # a column that differs from it only in its arrays; on NumPy, itself
    column: Int[Numbers, ""]


class _State(NamedTuple):
    """What a pass has worked out so far."""

    sheet: Sheet
    values: Points
    terms: Float[Numbers, "columns rows draws"]


def _cells_of_numbers(scorer: Scorer, x: Block) -> Block:
    """From the values of all continuous columns to the fields of their cells, one field after another."""
    assert scorer.scales
    return library(x).concatenate(scorer.scales.cell(x))


@dataclass(frozen=True)
class Particles:
    """Some centred rows of a network, whose known cells are measured once for all passes."""

    sweep: Sweep
    rows: Cells
    known: Float[Numbers, "fields rows columns"]

    @staticmethod
    def of(sweep: Sweep, rows: Cells) -> "Particles":
        """Missing cells are NaN."""
        known = library(rows).stack(Cell.plain(rows))
        if len(numbers := np.flatnonzero(sweep.levels == 0)):
            cells = over_rows(_cells_of_numbers, sweep.scorer, rows[:, numbers])
            by_field = cells.reshape(len(rows), len(known), -1).swapaxes(0, 1)
            known = put(known, (..., numbers), by_field)
        return Particles(sweep, rows, known)

    @property
    def xp(self) -> ModuleType:
        return library(self.rows)

    @property
    def missing(self) -> CellMask:
        return self.xp.isnan(self.rows)

    @property
    def rough(self) -> "Particles":
        """As `Sweep.rough`."""
        return Particles(self.sweep.rough, fixed(self.rows), fixed(self.known))

    def __getitem__(self, chosen: Bool[np.ndarray, " rows"]) -> "Particles":
        return Particles(self.sweep, self.rows[chosen], self.known[:, chosen])

    def _apply(
        self,
        function: Function[Node],
        step: _Step,
        chosen: Bool[Numbers, " rows"],
        into: Float[Numbers, "outputs rows draws"],
        own: Sequence[Draws],
        parents: Sequence[Draws] = (),
    ) -> Float[Numbers, "outputs rows draws"]:
        """Puts a column's `function` of its `own` vectors and its `parents` in the `chosen` rows of `into`.

        On NumPy that is changed in place, and the other rows cost nothing.
        """
        if isinstance(chosen, np.ndarray) and not chosen.any():
            return into
        xp, sweep, j, draws = self.xp, self.sweep, step.like, into.shape[2]
        inputs = [*own, *parents]
        height = len(own) + sweep.sources * bool(parents)  # alike for all columns, which then share programs
        if xp is not np:
            members = xp.asarray(np.array(sweep.positions, np.int32)[:, 1])
            node = replace(sweep.node(j), number=members[step.column])
            block = xp.stack([xp.broadcast_to(x, into.shape[1:]).ravel() for x in inputs])
            found = in_short_blocks(function, node, padded(block, height))
            return xp.where(chosen[:, None], found.reshape(into.shape), into)
        rows, nodes = np.flatnonzero(chosen), sweep.numpy_nodes
        size = _BLOCK_BYTES // nodes[j].row_bytes(False) if nodes else len(rows) * draws
        for some in np.array_split(rows, min(-(-len(rows) * draws // size), len(rows))):
            block = np.empty((len(inputs), len(some), draws), np.float32)
            for vector, x in zip(block, inputs, strict=True):
                vector[:] = x[some]
            block = block.reshape(len(block), -1)
            if nodes and draws <= size:  # or else even one row must be cut into blocks
                found = in_numpy(function, nodes[j], block)
            else:
                found = on_host_columns(function, sweep.node(j), block, sweep.work, height)
            into[:, some] = found.reshape(-1, len(some), draws)
        return into

    def _parents(self, step: _Step, sheet: Sheet) -> list[Draws]:
        """The views of a column's parents, as it sees them. A root reads one too, and ignores it."""
        vectors, child = [], step.like
        reads = self.sweep.reads[child]
        columns = self.xp.asarray(self.sweep.read)[step.column]
        if self.xp is np:  # which needs no padding
            columns = columns[: len(reads)]
        for column, (parent, part) in zip_longest(columns, reads, fillvalue=(-1, None)):
            views = sheet[column][:VIEWS]
            if part is not None:
                views = Clock.of(self.sweep.columns[parent])(views[VALUE])[views_of(part)]
            if mask := self.sweep.masks[child].get(parent):
                applies = self.missing[:, child, None] | (not mask.if_missing)
                hidden = (sheet[mask.indicator][VALUE] == 1) & applies
                views = self.xp.where(hidden[None], np.nan, views)
            vectors += list(views)
        return vectors or [self.xp.zeros_like(self.rows[:, :1])]

    def _propose(
        self, step: _Step, roles: Roles, points: Draws, parents: list[Draws], edges: Edges | None
    ) -> Float[Numbers, "2 rows draws"]:
        """The values that a column's points stand for, and their log weights, but for a scale's slope."""
        xp = self.xp
        found = xp.stack([points, xp.zeros_like(points)])
        if not self.sweep.levels[step.like]:
            found = self._apply(Node.values, step, roles.placed, found, [points])
        elif edges is not None:
            own = edges[step.column]
            code = xp.searchsorted(own[1:], xp.where(roles.placed[:, None], points, 0))
            labels = xp.stack([code.astype(np.float32), -xp.log(xp.diff(own)[code])])
            found = xp.where(roles.placed[:, None], labels, found)
        return self._apply(Node.draw, step, roles.drawn, found, [points], parents)

    def _span(self, j: int, sampled: Bool[Numbers, " rows"], sheet: Sheet, goals: list[Draws]) -> Span | None:
        """Where a `sampled` cell would keep the most trusted equation whose other cells are there by now."""
        xp, span = self.xp, None
        for equation in self.sweep.equations:
            if j in equation.parents and j not in self.sweep.allowed:
                so_far = {i: sheet[i][VALUE] for i in equation.grids}
                cells = {i: xp.where(xp.isnan(x), goals[i], x) for i, x in so_far.items()}
                span = Span.of(equation, j, cells, sampled, span)
        return span

    def run(
        self, roles: Roles, points: Points, slot: CellSlots, edges: Edges | None = None
    ) -> tuple[Points, Terms]:
        """One pass, parents first.

        Args:
            roles: What to do with each cell.
            points: For each draw, what a cell with a role is made from.
            slot: Where each such cell has its points.
            edges: How labels are placed, if any are.

        Returns:
            The points, with values in the slots of cells that have a role; and each column's log weight.
        """
        xp, sweep, (count, _, draws) = self.xp, self.sweep, points.shape
        goals = implied(sweep.equations, self.rows.T[..., None])  # what the cells still to come must be
        weighed = roles.scored.any(axis=1)  # a row that is only drawn keeps its equations by itself

        def visit(like: int, state: _State, number: Int[Numbers, ""]) -> tuple[_State, None]:
            """Of the column `number`, which is `like` this one. Padding, which is -1, has no roles."""
            step = _Step(like, xp.where(number < 0, like, number)[()])
            j, (sheet, values, terms) = step.column, state
            own = roles.of_column(j, number >= 0)
            varied, scored = own.given | own.placed | own.drawn, own.scored[:, None]
            parents, cells, log_weight = self._parents(step, sheet), sheet[j], np.float32(0)

            if xp is not np or varied.any():  # make values of its points
                at = np.arange(count, dtype=np.int32), slot[:, j]
                u, placed = points[at], own.placed[:, None]
                span = self._span(like, (own.placed | own.drawn) & weighed, sheet, goals)
                x, log_weight = self._propose(step, own, span.rest(u) if span else u, parents, edges)
                if span:
                    x, log_weight, solved = span.apply(u, x, log_weight)
                    placed, scored = placed & ~solved, scored | solved
                cells = cells.repeat(draws // cells.shape[2], axis=2)
                cells = self._apply(Node.cells, step, varied, cells, [x])
                log_weight = log_weight - xp.where(placed, Cell(*cells).log_slope, 0)
                sheet = put(sheet, j, cells)
                values = put(values, at, xp.where(varied[:, None], x, values[at]))

            density = xp.zeros((1, count, draws), np.float32)
            density = self._apply(Node.score, step, scored.any(axis=1), density, cells, parents)[0]
            term = xp.maximum(xp.where(scored, density, 0) + log_weight, NEVER)
            return _State(sheet, values, put(terms, j, terms[j] + term)), None

        def one_round(state: _State, turns: Schedule) -> tuple[_State, None]:
            for columns, own in zip(sweep.schedule, turns, strict=True):
                state, _ = jax.lax.scan(partial(visit, int(columns.max())), state, own.ravel())
            return state, None

        known = self.known.transpose(2, 0, 1)[..., None]
        terms = xp.zeros((len(known), count, draws), np.float32)
        if xp is np:
            state, has_role = _State(list(known), points.copy(), terms), np.any(roles, axis=(0, 1))
            for j in filter(has_role.take, sweep.order):
                state, _ = visit(j, state, j)
        else:
            state = _State(known.repeat(draws, axis=3), points, terms)
            state, _ = jax.lax.scan(one_round, state, sweep.schedule)
        return state.values, state.terms.swapaxes(0, 1)
