"""One pass down the graph over many completions of each row, which draws some cells and scores others."""

from collections.abc import Sequence
from copy import copy
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jdentree.inference.numerics import NEVER, Matrix, fixed, library, on_rows
from jdentree.inference.sweep import Sweep, Turn
from jdentree.maps.box import UnitMap
from jdentree.runtime.blocks import Vectors
from jdentree.runtime.graphs import topological_order
from jdentree.scoring.protocol import Mapped, Parents, Scorer
from jdentree.scoring.units import at_place, measure, target_of
from jdentree.tables.column import Discrete
from jdentree.trees.axes import parent_axes

Cells = Annotated[Matrix, "rows columns"]
Measured = Annotated[Matrix, "5 rows draws"]  # the fields of `Mapped`, and a log that goes with them
_VIEWS = len(Mapped._fields)


def _parents(vectors: Vectors) -> Parents:
    return tuple(Mapped(*vectors[i : i + _VIEWS]) for i in range(0, len(vectors), _VIEWS))


def _given(turn: Turn, vectors: Vectors) -> list[Array]:
    """With what the column's scale adds to its scorer's log-density."""
    own, slopes = measure(turn.ruler, vectors[0])
    return [*own, slopes[0] if slopes and not turn.scorer.by_value else jnp.zeros_like(own.value)]


def _placed(turn: Turn, vectors: Vectors) -> list[Array]:
    """With what makes its scorer's log-density that of the place."""
    if turn.ruler is None:
        x, log_slope = _in_box(np.array(turn.column.unit, np.float32), vectors[0])  # type: ignore[union-attr]
        return [*Mapped.plain(x), -log_slope]
    own = at_place(turn.ruler, vectors[0])
    return [
        *own,
        -measure(turn.ruler, own.value)[1][0] if turn.scorer.by_value else jnp.zeros_like(own.value),
    ]


@jax.jit
def _in_box(unit: Array, u: Array) -> tuple[Array, Array]:
    x = UnitMap(*unit).inverse(u)
    return x, UnitMap(*unit).forward(x)[1]


def _drawn(turn: Turn, vectors: Vectors) -> list[Array]:
    own, log_mass = turn.draw_allowed(vectors[0], _parents(vectors[1:]))
    return [*own, log_mass]


def _scored(scorer: Scorer, vectors: Vectors) -> list[Array]:
    return [scorer.log_prob(vectors[0], _parents(vectors[1:]))]


class Roles(NamedTuple):
    """What to do with each cell. One without a role keeps the value that its row has.

    In a trace, a role that is a NumPy array is known, so no kernel is compiled for columns that lack it.
    """

    given: Cells  # its point is a value
    placed: Cells  # its point is a place on its scale, or among its labels' shares
    drawn: Cells  # its point is the uniform to draw it with
    scored: Cells


class Particles:
    """Some rows of a network, whose cells are measured once for all passes."""

    def __init__(self, sweep: Sweep, rows: Cells) -> None:
        self.sweep, self.rows, self._xp = sweep, rows, library(rows)
        self.missing, every = self._xp.isnan(rows), self._xp.ones(len(rows), bool)
        self.known: list[Measured] = [
            on_rows(
                Partial(_given, turn),
                every,
                [rows[:, j, None]],
                self._xp.zeros((5, len(rows), 1), np.float32),
            )
            for j, turn in enumerate(sweep.turns)
        ]

    @property
    def rough(self) -> "Particles":
        made = copy(self)
        made.sweep, made.rows, made.known = self.sweep.rough, fixed(self.rows), fixed(self.known)
        return made

    def _seen_by(self, child: int, found: list[Measured]) -> list[Matrix]:
        """The views of its parents."""
        vectors, masks = [], {mask.parent: mask for mask in self.sweep.masks[child]}
        for j in parent_axes(self.sweep.columns, self.sweep.parents[child]):
            views = found[j][: 1 if self.sweep.turns[j].ruler is None else _VIEWS]
            if mask := masks.get(j):
                hidden = (found[mask.indicator][0] == 1) & (
                    self.missing[:, child, None] | (not mask.if_missing)
                )
                views = self._xp.where(hidden[None], np.nan, views)
            vectors += list(views) * (_VIEWS // len(views))
        return vectors

    def _own(self, j: int, roles: Roles, points: Matrix, parents: list[Matrix], edges: Any) -> Measured:
        xp, turn = self._xp, self.sweep.turns[j]
        own = xp.repeat(self.known[j], points.shape[1], axis=2)
        if isinstance(turn.column, Discrete):
            code, log_share = points, xp.zeros_like(points)
            if edges is not None:
                index = xp.searchsorted(edges[1:-1], points)
                code = xp.where(roles.placed[:, j, None], index.astype(np.float32), points)
                log_share = xp.where(roles.placed[:, j, None], xp.log(xp.diff(edges))[index], 0)
            chosen = (roles.given | roles.placed)[None, :, j, None]
            own = xp.where(chosen, xp.stack([code] * _VIEWS + [-log_share]), own)
        else:
            own = on_rows(Partial(_given, turn), roles.given[:, j], [points], own)
            own = on_rows(Partial(_placed, turn), roles.placed[:, j], [points], own)
        return on_rows(Partial(_drawn, turn), roles.drawn[:, j], [points, *parents], own)

    def run(
        self, roles: Roles, points: Annotated[Matrix, "rows slots draws"], slot: Cells,
        edges: Sequence[Any] | None = None,
    ) -> tuple[Annotated[Matrix, "rows slots draws"], Annotated[Matrix, "rows columns draws"]]:  # fmt: skip
        """The value in each slot, and the log weight that each column adds.

        A cell with a role has its points in its `slot`. `edges` are those of an `Outline`.
        """
        xp, found, (count, slots, draws) = self._xp, list(self.known), points.shape
        rows, varied = xp.arange(count), roles.given | roles.placed | roles.drawn
        values, terms = xp.zeros_like(points), [xp.zeros((count, draws), np.float32)] * len(found)
        for j in topological_order(self.sweep.graph):
            if xp is np and not (varied[:, j].any() or roles.scored[:, j].any()):
                continue
            scorer, parents = self.sweep.turns[j].scorer, self._seen_by(j, found)
            if slots and (xp is jnp or varied[:, j].any()):
                found[j] = self._own(j, roles, points[rows, slot[:, j]], parents, edges and edges[j])
                if xp is np:
                    values[varied[:, j], slot[varied[:, j], j]] = found[j][0, varied[:, j]]
                else:
                    values = values.at[rows, slot[:, j]].add(xp.where(varied[:, j, None], found[j][0], 0))
            inputs = [target_of(scorer, Mapped(*found[j][:_VIEWS])), *parents]
            term = on_rows(
                Partial(_scored, scorer), roles.scored[:, j], inputs, xp.zeros((1, count, draws), np.float32)
            )
            counted = (roles.scored | roles.drawn)[:, j, None]
            terms[j] = xp.maximum(term[0] + xp.where(counted, found[j][-1], 0), NEVER)
        return values, xp.stack(terms, axis=1)
