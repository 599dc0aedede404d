"""Solves a network's equations for missing cells, which no search by chance would hit on."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jdentree.factors.factor import Factor
from jdentree.factors.ruled import ALWAYS, grid_of
from jdentree.maps.formulas import ROUNDING, Formula, Grid
from jdentree.runtime.arrays import Numbers, fixed, leading, library
from jdentree.runtime.graphs import Scope
from jdentree.tables.column import Column, Continuous
from jdentree.trees.axes import columns_in, parent_axes

Cells = Sequence[Numbers] | Mapping[int, Numbers]  # centred, by column; NaN where unknown


class Equation(NamedTuple):
    """That a sum and a product of the `parents` give the `child`."""

    child: int
    parents: list[int]
    formula: Formula
    grids: dict[int, Grid]
    tolerance: float
    share: float  # of the training rows that kept it

    def span(self, j: int, cells: Cells) -> tuple[Numbers, Numbers]:
        """The interval in which one of its columns keeps it, given the others. It may be empty or NaN."""
        xp, known, values = library(*(cells[i] for i in self.grids)), [], []
        for i, x in zip(self.grids, xp.broadcast_arrays(*(fixed(cells[i]) for i in self.grids)), strict=True):
            value, sound = self.grids[i].read(x)
            values.append(value)
            known.append(sound | (i == j))
        y, own, (slopes, powers, gain, constant) = values.pop(), np.equal(self.parents, j), self.formula
        others = Formula(leading(slopes * ~own, y), leading(powers * ~own, y), gain, constant)
        origins = leading(np.array([self.grids[i].origin for i in self.parents], np.float32), y)
        line, product, error, sound = others.parts(xp.stack(values), xp.stack(known[:-1]), origins)
        reach, sound = self.tolerance + error, sound & known[-1]
        if j == self.child:
            ends = [line + product + side * reach for side in (-1, 1)]
        else:
            reach, slope, power = (
                reach + ROUNDING * xp.abs(y - line),
                float(slopes @ own),
                float(powers @ own),
            )
            ends = [y - line + side * reach for side in (-1, 1)]
            with np.errstate(all="ignore"):
                ends = [
                    (end - product) / slope
                    if slope
                    else (end / product) ** (1 / power) - self.grids[j].origin
                    for end in ends
                ]
        start, stop = self.grids[j].start(xp.minimum(*ends)), self.grids[j].stop(xp.maximum(*ends))
        sound &= xp.isfinite(start) & xp.isfinite(stop)
        return xp.where(sound, start, np.nan), xp.where(sound, stop, np.nan)

    def solved(self, j: int, cells: Cells) -> Numbers:
        start, stop = self.span(j, cells)
        return (start + stop) / 2


def equations_of(
    columns: Sequence[Column], scopes: Sequence[Scope], factors: Sequence[Factor]
) -> tuple[Equation, ...]:
    found = []
    for scope, factor in zip(scopes, factors, strict=True):
        if (rules := factor.rules) is None:
            continue
        (target, parents), axes = columns_in(columns, scope), parent_axes(columns, scope.parents)
        assert isinstance(target, Continuous)
        whole, grids = rules.centred(target, parents), np.array(rules.grids(parents), np.float32).T
        for i in rules.relations[rules.relations < rules.equations]:
            used = np.flatnonzero((rules.slopes[:, i] != 0) | (rules.powers[:, i] != 0))
            formula = Formula(
                rules.slopes[used, i],
                np.float32(rules.powers[used, i]),
                rules.gain[i],
                np.float32(whole.constant[i]),
            )
            own = {axes[rules.reads[k]]: Grid(*grids[k]) for k in used}
            both = own | {scope.child: Grid(*np.array(grid_of(target), np.float32))}
            found.append(
                Equation(scope.child, list(own), formula, both, rules.tolerance[i], float(rules.kept[i]))
            )
    return tuple(found)


def implied(equations: Sequence[Equation], cells: Sequence[Numbers]) -> list[Numbers]:
    """With the missing cells that follow from the others by equations that always hold."""
    found, sure = list(cells), [equation for equation in equations if equation.share >= ALWAYS]
    shared = Counter(j for equation in equations for j in equation.grids)
    for equation in sure * 2:
        for j in (j for j in equation.grids if shared[j] > 1):
            found[j] = library(found[j]).where(
                library(found[j]).isnan(found[j]), equation.solved(j, found), found[j]
            )
    return found


def reconciled(equations: Sequence[Equation], rows: Numbers, missing: Numbers) -> Numbers:
    """The medians of several missing cells need not keep an equation, so one of them is worked out."""
    xp, cells, loose = library(rows), list(rows.T), list(missing.T)
    sure = [equation for equation in equations if equation.share >= ALWAYS]
    for equation in sure * 2:  # a cell that is alone in one is settled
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
