"""Solves a network's equations for missing cells, which no search by chance would hit on."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jdentree.factors.factor import Factor
from jdentree.factors.ruled import ALWAYS, fineness, grid_of
from jdentree.maps.formulas import ROUNDING, Formula, Grid
from jdentree.maps.scale import Scale
from jdentree.runtime.arrays import Numbers, fixed, folder, leading, library
from jdentree.runtime.graphs import Graph, Scope, with_arcs
from jdentree.tables.column import Column, Continuous
from jdentree.trees.axes import columns_in, parent_axes

Vector = Float[Numbers, "*#rows"]  # the centred cells of one column; NaN where unknown
ByColumn = Sequence[Vector] | Mapping[int, Vector]
Term = tuple[Grid, float, float]  # a parent's grid, slope and power

_USUAL = np.array([0.002, 0.998])  # the quantiles of a column's distance from a parent that are aimed at
_CLOSE = 0.05  # of the column's range; a search finds a wider target by itself
_PASSES = 2  # over the equations; one that is solved in the first may settle another


class Equation(NamedTuple):
    """That a sum and a product of the `parents` give the `child`, to within the `tolerance`."""

    child: int
    parents: list[int]  # the most finely recorded last
    formula: Formula
    grids: dict[int, Grid]  # of the parents, and then the child
    tolerance: float
    share: float  # of the training rows that kept it; zero if it only guides the search
    signed: frozenset[int] = frozenset()  # the parents that are squared, and can be negative

    def span(self, j: int, cells: ByColumn) -> tuple[Vector, Vector]:
        """The interval in which one of its columns keeps it, given the others. It may be empty or NaN.

        Of a square, this is the positive root.
        """
        own_cells = [fixed(cells[i]) for i in self.grids]
        xp, known, values = library(*own_cells), [], []
        for i, x in zip(self.grids, xp.broadcast_arrays(*own_cells), strict=True):
            value, sound = self.grids[i].read(x)
            values.append(value)
            known.append(sound | (i == j))
        y, own = values.pop(), np.equal(self.parents, j)
        slopes, powers, gain, constant = self.formula
        others = Formula(leading(slopes * ~own, y), leading(powers * ~own, y), gain, constant)
        origins = leading(np.array([self.grids[i].origin for i in self.parents], np.float32), y)
        line, product, error, sound = others.parts(xp.stack(values), xp.stack(known[:-1]), origins)
        reach, sound = self.tolerance + error, sound & known[-1]
        sides = leading(np.array([-1, 1], np.float32), y)
        if j == self.child:
            ends = line + product + sides * reach
        else:
            left = y - line + sides * (reach + ROUNDING * xp.abs(y - line))
            if slope := float(slopes @ own):  # it is a term of the sum
                ends = (left - product) / slope
            else:
                with np.errstate(all="ignore"):
                    ends = (left / product) ** (1 / float(powers @ own)) - self.grids[j].origin
        start, stop = self.grids[j].start(xp.minimum(*ends)), self.grids[j].stop(xp.maximum(*ends))
        sound &= xp.isfinite(start) & xp.isfinite(stop)
        return xp.where(sound, start, np.nan), xp.where(sound, stop, np.nan)

    @property
    def terms(self) -> dict[int, Term]:
        """By parent."""
        slopes, powers = np.array(self.formula[:2]).tolist()
        return {j: (self.grids[j], slopes[i], powers[i]) for i, j in enumerate(self.parents)}

    def mirror(self, j: int) -> float:
        """What a centred value and the other root of its square add up to; NaN if there is no other."""
        return -2 * float(self.grids[j].origin) if j in self.signed else np.nan

    def solved(self, j: int, cells: ByColumn) -> Vector:
        """The middle of the `span`. A root keeps the sign that its cell has, and is unknown if that is."""
        start, stop = self.span(j, cells)
        value, half = (start + stop) / 2, self.mirror(j) / 2
        return half + library(value).sign(cells[j] - half) * (value - half) if j in self.signed else value


def _equation(
    columns: Sequence[Column], child: int, terms: Mapping[int, Term], gain: float,
    constant: float, tolerance: float, share: float,
) -> Equation:  # fmt: skip
    """That `child` is the sum of the terms with a slope, `gain` times the others' product, and a constant."""
    target, parents = columns[child], sorted(terms, key=lambda j: fineness(columns[j]))
    assert isinstance(target, Continuous)
    slopes, powers = np.array([terms[j][1:] for j in parents], np.float32).T
    grids = {j: terms[j][0] for j in parents} | {child: Grid(*np.array(grid_of(target), np.float32))}
    signed = frozenset(j for j in parents if abs(terms[j][2]) == 2 and grids[j].least + grids[j].origin < 0)
    formula = Formula(slopes, powers, np.float32(gain), np.float32(constant))
    return Equation(child, parents, formula, grids, float(tolerance), share, signed)


def _of_column(columns: Sequence[Column], scope: Scope, factor: Factor) -> Iterator[Equation]:
    """A column's equations.

    If it has none but keeps close to a parent, as an end does to its start, then that as a loose one.
    """
    if (rules := factor.rules) is None:
        return
    (target, parents), axes = columns_in(columns, scope), parent_axes(columns, scope.parents)
    assert isinstance(target, Continuous)
    whole, grids = rules.centred(target, parents), np.array(rules.grids(parents), np.float32).T

    def terms(i: int) -> dict[int, Term]:
        used = np.flatnonzero((rules.slopes[:, i] != 0) | (rules.powers[:, i] != 0))
        return {axes[rules.reads[k]]: (Grid(*grids[k]), rules.slopes[k, i], rules.powers[k, i]) for k in used}

    exact, shift = rules.relations[rules.relations < rules.equations].tolist(), rules.equations
    for i in exact:
        numbers = rules.gain[i], whole.constant[i], rules.tolerance[i], float(rules.kept[i])
        yield _equation(columns, scope.child, terms(i), *numbers)
    if not exact and terms(shift):
        low, high = Scale.read(folder(factor.structure.arrays, "scale")).inverse(_USUAL)
        if high - low < _CLOSE * (target.unit.high - target.unit.low):
            middle = whole.constant[shift] + (low + high) / 2
            yield _equation(columns, scope.child, terms(shift), 0, middle, (high - low) / 2, 0)


def _chained(columns: Sequence[Column], outer: Equation, inner: Equation) -> Iterator[Equation]:
    """One with the other's formula for a term: `total = a + b + c`, for when `a + b` is missing too."""
    mine, theirs = outer.terms, inner.terms
    slope = mine.pop(inner.child)[1] if inner.child in mine else 0.0
    if slope and not (outer.formula.gain and inner.formula.gain) and mine.keys().isdisjoint(theirs):
        terms = mine | {j: (grid, slope * own, power) for j, (grid, own, power) in theirs.items()}
        gain, constant = (a + slope * b for a, b in zip(outer.formula[2:], inner.formula[2:], strict=True))
        tolerance = outer.tolerance + abs(slope) * inner.tolerance
        yield _equation(columns, outer.child, terms, gain, constant, tolerance, 0)


def equations_of(
    columns: Sequence[Column], scopes: Sequence[Scope], factors: Sequence[Factor]
) -> tuple[Equation, ...]:
    """A network's equations and their chains, in rising order of trust."""
    own = [one for pair in zip(scopes, factors, strict=True) for one in _of_column(columns, *pair)]
    firm = [one for one in own if one.share >= ALWAYS or not one.share]
    chains = [one for outer in own for inner in firm for one in _chained(columns, outer, inner)]
    return tuple(sorted([*chains, *own], key=lambda one: (one.share, -one.tolerance)))


def solving_graph(graph: Graph, equations: Sequence[Equation]) -> list[list[int]]:
    """With arcs that put the finest of an equation's parents last, since the last one is solved for."""
    last = ((j, one.parents[-1]) for one in reversed(equations) for j in one.parents[:-1])
    return with_arcs(graph, last)


def _sure(equations: Sequence[Equation]) -> list[Equation]:
    return [equation for equation in equations if equation.share >= ALWAYS]


def implied(equations: Sequence[Equation], cells: Float[Numbers, "columns rows 1"]) -> list[Vector]:
    """Each column, with the missing cells that follow from the others by equations that always hold."""
    xp, found = library(cells), list(cells)
    shared = Counter(j for equation in equations for j in equation.grids)
    for equation in _sure(equations) * _PASSES:
        for j in (j for j in equation.grids if shared[j] > 1):
            found[j] = xp.where(xp.isnan(found[j]), equation.solved(j, found), found[j])
    return found


def reconciled(
    equations: Sequence[Equation],
    rows: Float[Numbers, "rows columns"],
    missing: Bool[Numbers, "rows columns"],
) -> Float[Numbers, "rows columns"]:
    """Filled rows that keep their equations.

    The medians of several cells that were `missing` need not keep one, so one of them is worked out.
    """
    xp, cells, loose = library(rows), list(rows.T), list(missing.T)
    sure = _sure(equations)
    for equation in sure * _PASSES:  # a cell that is alone in one is settled
        alone = sum(loose[j].astype(np.int32) for j in equation.grids) == 1
        for j in equation.grids:
            loose[j] = loose[j] & ~alone
    for equation in sure:
        done = xp.zeros_like(loose[0])
        for j in reversed(equation.grids):
            value = equation.solved(j, cells)
            mended = ~done & loose[j] & (value >= equation.grids[j].least - equation.grids[j].step / 4)
            cells[j], done, loose[j] = xp.where(mended, value, cells[j]), done | mended, xp.zeros_like(done)
    return xp.stack(cells, axis=1)
