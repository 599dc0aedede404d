"""One pass down the graph over many completions of each row, which draws some cells and scores others."""

from collections.abc import Sequence
from copy import copy
from typing import Annotated, NamedTuple

import numpy as np

from jdentree.factors.scorer import FIELDS
from jdentree.inference.equations import implied
from jdentree.inference.numerics import NEVER
from jdentree.inference.sweep import Node, Sweep
from jdentree.maps.parents import VIEWS
from jdentree.maps.views import Cell
from jdentree.runtime.arrays import Numbers, fixed, library, padded
from jdentree.runtime.blocks import Function, compiled, in_numpy, on_host_columns
from jdentree.tables.clock import Clock, views_of
from jdentree.tables.column import Discrete

Cells = Annotated[Numbers, "rows columns"]
Measured = Annotated[Numbers, "FIELDS+1 rows draws"]  # as a `Node` gives them

_BLOCK_BYTES = 2**25  # of the temporaries of one column on NumPy
_SOLVED = 0.5, 0.9  # the least and the most of the points that are spent where an equation holds


class Roles(NamedTuple):
    """What to do with each cell. One without a role keeps the value that its row has.

    In a trace, a role that is a NumPy array is known, so no kernel is compiled for columns that lack it.
    """

    given: Cells  # its point is a value
    placed: Cells  # its point is a place on its scale, or among its labels' shares
    drawn: Cells  # its point is the uniform to draw it with
    scored: Cells


class Span(NamedTuple):
    """An interval of a cell's values, and the share of the points that go there: [rows, draws or 1]."""

    start: Numbers
    stop: Numbers
    share: Numbers
    mirror: Numbers  # unless it is NaN, half of them go to this less the interval: the other root of a square


class Particles:
    """Some rows of a network, whose cells are measured once for all passes."""

    def __init__(self, sweep: Sweep, rows: Cells) -> None:
        self.sweep, self.rows, self._xp = sweep, rows, library(rows)
        self.missing, every = self._xp.isnan(rows), self._xp.ones(len(rows), bool)
        none = self._xp.zeros((FIELDS + 1, len(rows), 1), np.float32)
        self.known: list[Measured] = [
            self._apply(Node.of_values, j, every, [rows[:, j, None]], none.copy())
            for j in range(rows.shape[1])
        ]

    def _apply(
        self,
        function: Function[Node],
        j: int,
        chosen: Numbers,
        inputs: Sequence[Numbers],
        into: Numbers,
        height: int = 1,
    ) -> Numbers:
        """Puts a column's `function` of `inputs` [rows, draws or 1] in the `chosen` rows of `into`.

        That is [outputs, rows, draws]. On a table it is changed in place, and the other rows cost nothing.
        """
        xp, sweep, draws = self._xp, self.sweep, into.shape[2]
        if isinstance(chosen, np.ndarray) and not chosen.any():
            return into
        if xp is not np:
            block = padded(xp.stack([xp.broadcast_to(x, into.shape[1:]).ravel() for x in inputs]), height)
            found = compiled(function, sweep.node(j), block)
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

    @property
    def rough(self) -> "Particles":
        made = copy(self)
        made.sweep, made.rows, made.known = self.sweep.rough, fixed(self.rows), fixed(self.known)
        return made

    def __getitem__(self, chosen: Numbers) -> "Particles":
        made = copy(self)
        made.rows, made.missing = self.rows[chosen], self.missing[chosen]
        made.known = [cells[:, chosen] for cells in self.known]
        return made

    def _seen_by(self, child: int, found: list[Measured]) -> list[Numbers]:
        """The views of its parents."""
        vectors, masks = [], {mask.parent: mask for mask in self.sweep.masks.get(child, ())}
        for j, part in self.sweep.reads[child]:
            views = found[j][: 1 if isinstance(column := self.sweep.columns[j], Discrete) else VIEWS]
            if part is not None:
                views = Clock.of(column)(views[0])[views_of(part)]
            if mask := masks.get(j):
                hidden = (found[mask.indicator][0] == 1) & (
                    self.missing[:, child, None] | (not mask.if_missing)
                )
                views = self._xp.where(hidden[None], np.nan, views)
            vectors += list(views) * (VIEWS // len(views))
        return vectors or [self._xp.zeros_like(self.known[child][0])]  # a root reads one too, and ignores it

    def _varied(
        self, j: int, roles: Roles, points: Numbers, parents: list[Numbers], edges: Numbers
    ) -> Measured:
        xp, cells = self._xp, self._xp.repeat(self.known[j], points.shape[1], axis=2)
        if isinstance(self.sweep.columns[j], Discrete):
            code, log_share = points, xp.zeros_like(points)
            if edges is not None:
                index = xp.searchsorted(edges[1:-1], points)
                code = xp.where(roles.placed[:, j, None], index.astype(np.float32), points)
                log_share = xp.where(roles.placed[:, j, None], xp.log(xp.diff(edges))[index], 0)
            chosen = (roles.given | roles.placed)[:, j, None]
            cells = xp.where(chosen, xp.stack([*Cell.plain(code), -log_share]), cells)
        else:
            cells = self._apply(Node.of_values, j, roles.given[:, j], [points], cells)
            cells = self._apply(Node.of_places, j, roles.placed[:, j], [points], cells)
        return self._apply(Node.draw, j, roles.drawn[:, j], [points, *parents], cells, 1 + self.sweep.sources)

    def _span(self, j: int, roles: Roles, found: list[Measured], goals: list[Numbers]) -> Span | None:
        """Where a cell that is sampled would keep an equation whose other cells are there by now."""
        xp, span, weighed = self._xp, None, roles.scored.any(axis=1, keepdims=True)
        for equation in self.sweep.equations:
            if j in equation.parents and j not in self.sweep.allowed:
                cells = {i: xp.where(xp.isnan(found[i][0]), goals[i], found[i][0]) for i in equation.grids}
                start, stop = equation.span(j, cells)
                there = (stop > start) & (roles.placed | roles.drawn)[:, j, None] & weighed
                own = (
                    start,
                    stop,
                    *np.array([np.clip(equation.share, *_SOLVED), equation.mirror(j)], np.float32),
                )
                pairs = zip(own, span or np.zeros(len(own), np.float32), strict=True)
                span = Span(*(xp.where(there, new, old) for new, old in pairs))
        return span

    def _solved(self, j: int, span: Span, points: Numbers, elsewhere: Measured) -> Measured:
        """The first share of the points covers the span, and the others all but the span."""
        xp, (start, stop, share, mirror), inside = self._xp, span, (span.share > 0) & (points < span.share)
        each = xp.where(inside, xp.where(xp.isnan(mirror), share, share / 2), 1)
        root, part = xp.divmod(points / each, 1)
        x = start + (stop - start) * (0.01 + 0.98 * part)
        x = xp.where(inside & (root > 0) & (each < share), mirror - x, x)
        cells = self._apply(Node.of_values, j, inside.any(axis=1), [x], xp.zeros_like(elsewhere))
        either = xp.fmax(elsewhere[0], mirror - elsewhere[0])
        within = (share > 0) & (either >= start) & (either <= stop)
        outside = xp.where(within, NEVER, elsewhere[-1] - xp.log1p(-share))
        weight = xp.log(xp.where(inside, stop - start, 1) / each)
        return xp.concatenate(
            [xp.where(inside[None], cells, elsewhere)[:-1], xp.where(inside, weight, outside)[None]]
        )

    def run(
        self, roles: Roles, points: Annotated[Numbers, "rows slots draws"], slot: Cells,
        edges: Sequence[Numbers] | None = None,
    ) -> tuple[Annotated[Numbers, "rows slots draws"], Annotated[Numbers, "rows columns draws"]]:  # fmt: skip
        """The value in each slot, and the log weight that each column adds.

        A cell with a role has its points in its `slot`. `edges` are those of an `Outline`.
        """
        xp, found, (count, slots, draws) = self._xp, list(self.known), points.shape
        rows, varied = xp.arange(count), roles.given | roles.placed | roles.drawn
        values, terms = xp.zeros_like(points), [xp.zeros((count, draws), np.float32)] * len(found)
        goals = implied(self.sweep.equations, [cells[0] for cells in found])
        for j in self.sweep.order:
            if xp is np and not (varied[:, j].any() or roles.scored[:, j].any()):
                continue
            parents, scored = self._seen_by(j, found), roles.scored[:, j, None]
            if slots and (xp is not np or varied[:, j].any()):
                own, span = points[rows, slot[:, j]], self._span(j, roles, found, goals)
                others = (
                    own
                    if span is None
                    else xp.where(span.share > 0, (own - span.share).clip(1e-6) / (1 - span.share), own)
                )
                found[j] = self._varied(j, roles, others, parents, edges and edges[j])
                if span is not None:
                    found[j], scored = (
                        self._solved(j, span, own, found[j]),
                        scored | (span.share > 0) & (own < span.share),
                    )
                if xp is np:
                    values[varied[:, j], slot[varied[:, j], j]] = found[j][0, varied[:, j]]
                else:
                    values = values.at[rows, slot[:, j]].add(xp.where(varied[:, j, None], found[j][0], 0))
            inputs, none = [*found[j][:FIELDS], *parents], xp.zeros((1, count, draws), np.float32)
            term = self._apply(Node.score, j, scored.any(axis=1), inputs, none, FIELDS + self.sweep.sources)[
                0
            ]
            term = term if scored.shape[1] == 1 else xp.where(scored, term, 0)
            counted = (roles.scored | roles.drawn)[:, j, None]
            terms[j] = xp.maximum(term + xp.where(counted, found[j][-1], 0), NEVER)
        return values, xp.stack(terms, axis=1)
