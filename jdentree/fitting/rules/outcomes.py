"""Turns a column's clauses into its rules, and into its inner columns: the gate and the rest."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from jdentree.factors.factor import Factor
from jdentree.factors.learner import Learner
from jdentree.factors.registry import KINDS
from jdentree.factors.ruled import PARTS, Role, Ruled, Rules, gate_column
from jdentree.fitting.rules.clauses import LEAST_REPEATS, Clause, Recorded
from jdentree.fitting.rules.verdict import verdict_of
from jdentree.fitting.scales.learn import with_scales
from jdentree.fitting.search.tier import LEAST_ROWS
from jdentree.runtime.arrays import in_folder
from jdentree.runtime.graphs import Scope
from jdentree.tables.clock import in_digits
from jdentree.tables.column import Column, Continuous
from jdentree.tables.columns import Columns
from jdentree.tables.continuous import continuous
from jdentree.trees.axes import parent_axes
from jdentree.trees.dataset import Dataset

_UNSEEN = 0.05  # imaginary rows, for an outcome that no row had
# Of a column's spread, by whether it is a time: if its distance from a bound has less, the rest is of that.
_TIGHT = {False: 0.3, True: 0.6}


def _as_rules(recorded: Recorded, clauses: Sequence[Clause], coded: int | None) -> Rules:
    """They read the table's columns. Their odds and shares are still to be counted."""
    clauses = sorted(clauses, key=lambda clause: clause.role)
    numbers = (j for clause in clauses for j in clause.parents if j in recorded.columns)
    reads, lookup = sorted({*numbers, *(() if coded is None else [coded])}), clauses[0].lookup
    code, constants = np.array([1.0, 0.0]), np.array([clause.constant for clause in clauses])
    if coded is not None:
        column, value = recorded.columns[coded], recorded.common[coded][0]
        code = value - column.origin + np.array([-1, 1]) * code_reach(column, value)
    terms = [[(clause.slopes.get(j, 0), clause.powers.get(j, 0)) for clause in clauses] for j in reads]
    slopes, powers = np.reshape(terms, (-1, len(clauses), 2)).transpose(2, 0, 1)
    return Rules(
        reads=np.array(reads, np.int32),
        ranges=np.array([recorded.ranges[j] for j in reads], np.float32).reshape(-1, 2).T,
        roles=np.array([clause.role for clause in clauses], np.int32),
        slopes=slopes.astype(np.float32),
        powers=powers.astype(np.int32),
        gain=np.array([clause.gain for clause in clauses], np.float32),
        constant=np.array([constants, constants - constants.astype(np.float32)], np.float32),
        tolerance=np.array([clause.tolerance for clause in clauses], np.float32),
        kept=np.ones(len(clauses), np.float32),
        odds=np.ones((2, 1), np.float32),
        coded=np.array([-1 if coded is None else reads.index(coded)], np.int32),
        code=code.astype(np.float32),
        key=np.array(list(lookup), np.int32),
        lookup=np.array(list(lookup.values()), np.float32).ravel(),
    )


def code_reach(column: Continuous, code: float) -> float:
    """How far from a repeated value its draws lie."""
    spike = int(column.spike_at(np.array(code - column.origin)))
    return (
        column.noise / 2 if spike < 0 else np.abs(column.spike_edges[:, spike] - code + column.origin).max()
    )


def _shift(recorded: Recorded, child: int, clauses: Sequence[Clause]) -> Clause:
    """A plain sum that the column keeps close to, if it has one, or else its origin."""
    column = recorded.columns[child]
    none = Clause(Role.SHIFT, {}, column.origin)
    if in_digits(column):
        return none

    def spread(shift: Clause) -> float:
        return np.ptp(np.nanquantile(recorded.x[child] - shift(recorded.x), [0.1, 0.9]))

    whole = (c for c in clauses if c.is_plain_sum and all(map(recorded.is_whole, c.slopes)))
    best = min((Clause(Role.SHIFT, clause.slopes) for clause in whole), key=spread, default=none)
    return (
        best if best is not none and spread(best) < _TIGHT[recorded.is_time(child)] * spread(none) else none
    )


def _range(recorded: Recorded, child: int, has_equation: bool) -> list[Clause]:
    """The scale of a shifted rest knows nothing of the column's range. Times and equations may pass it."""
    column = recorded.columns[child]
    ends = (
        (column.smallest, column.largest)
        if has_equation or recorded.is_time(child)
        else recorded.edges(child)
    )
    return [
        Clause(role, {}, end)
        for role, end in zip((Role.AT_LEAST, Role.AT_MOST), ends, strict=True)
        if np.isfinite(end)
    ]


def _with_rest(
    dataset: Dataset, recorded: Recorded, child: int, clauses: list[Clause], coded: int | None
) -> tuple[Rules, Continuous | None]:
    """The rules with their shift, and the column of the rest. A few rows off an equation are strays."""
    column, shift = recorded.columns[child], _shift(recorded, child, clauses)
    rules = _as_rules(recorded, [*clauses, shift], coded)
    cells, rest = verdict_of(rules, child, dataset).rest, replace(column, offset=column.origin)
    has_equation = len(rules.key) or (rules.relations < rules.equations).any()
    if (~np.isnan(cells)).sum() < (LEAST_ROWS if has_equation else 1):
        return rules, None
    if shift.slopes:
        rest = continuous(column.name, pd.Series(cells), "number", (None, None), False)
        more = shift._replace(constant=rest.origin), *_range(recorded, child, rules.equations > 0)
        rules = _as_rules(recorded, [*clauses, *more], coded)
        cells = verdict_of(rules, child, dataset).rest
    rest = replace(rest, step=column.step, noise=column.noise, missing_route=False)
    repeats, hides_ties = {}, column.noise > 1.001 * column.step
    if hides_ties and not shift.slopes:  # then they stay hidden
        repeats[rest.name] = pd.Series(cells).duplicated().to_numpy() & (column.spike_at(cells) < 0)
    scaled = with_scales(
        Columns([rest]), cells[:, None], dataset.row_weights, keep_step=True, repeats=repeats
    )
    return rules, cast(Continuous, scaled[0])


class RuledColumn(NamedTuple):
    """A column with rules, before the conditionals of its inner columns are fitted."""

    child: int
    rules: Rules
    stray: float  # the probability of a value that breaks them
    gate: Column | None
    rest: Continuous | None
    parents: tuple[int, ...] = ()  # all of the column's, once those of its inner columns are known

    @staticmethod
    def of(
        dataset: Dataset, recorded: Recorded, child: int, clauses: list[Clause], coded: int | None
    ) -> "RuledColumn":
        """Counts how the rows keep these clauses. `coded` is a parent whose code changes the odds."""
        rules, rest = _with_rest(dataset, recorded, child, clauses, coded)
        verdict, count, weights = verdict_of(rules, child, dataset), rules.equations, dataset.row_weights.each
        outcomes = count + (rest is not None)
        on = np.zeros(len(weights), bool)
        if coded is not None:
            x = dataset.columns[coded].centred(dataset.encoded[:, coded])
            on = (x >= rules.code[0]) & (x <= rules.code[1])
        odds = np.array([
            np.bincount(verdict.outcome[rows], weights[rows], count + 1)[:outcomes]
            for rows in (verdict.choosing & ~on, verdict.choosing & on)
        ])  # fmt: skip
        gated = coded is None and outcomes > 1 and odds[0].min() >= LEAST_REPEATS
        judged = verdict.known[np.arange(len(rules.roles)) != count].any(axis=0)
        strays = weights @ (judged & ((verdict.outcome < 0) | (verdict.outcome >= outcomes)))
        rules = rules._replace(
            kept=(verdict.kept @ weights / np.maximum(verdict.known @ weights, 1e-30)).astype(np.float32),
            odds=(np.ones_like(odds) if gated else odds + _UNSEEN).astype(np.float32),
        )
        stray = (strays + _UNSEEN) / (weights @ judged + 1)
        return RuledColumn(
            child, rules, stray, gate_column(dataset.columns[child], outcomes) if gated else None, rest
        )

    @property
    def inner(self) -> dict[str, Column]:
        return {name: column for name, column in zip(PARTS, (self.gate, self.rest), strict=True) if column}

    def cells(self, dataset: Dataset) -> list[np.ndarray]:
        """Of its inner columns, encoded."""
        verdict, outcomes = verdict_of(self.rules, self.child, dataset), self.rules.odds.shape[1]
        gate = np.where(verdict.choosing & (verdict.outcome < outcomes), verdict.outcome, np.nan)
        found = {"gate": gate, "rest": verdict.rest}
        return [found[name] for name in self.inner]

    def factor(self, inner: Mapping[str, tuple[Scope, Factor]], columns: Columns, learner: Learner) -> Factor:
        """The column's conditional, from the fitted ones of its `inner` columns."""
        place = {j: i for i, j in enumerate(parent_axes(columns, self.parents))}
        rules = self.rules._asdict()
        rules |= {name: np.array([place[j] for j in rules[name]], np.int32) for name in ("reads", "key")}
        arrays = in_folder("rules", rules) | {"shares": np.array([1 - self.stray, self.stray], np.float32)}
        for name, (own, factor) in inner.items():
            chosen = np.array([place[j] for j in parent_axes(columns, own.parents)], np.int32)
            arrays |= in_folder(name, factor.arrays) | {f"{name}_parents": chosen}
        if self.rest and self.rest.scale:
            arrays |= in_folder("scale", self.rest.scale.arrays)
        form = Ruled(
            learner.kind, *(inner[name][1].structure.format if name in inner else None for name in PARTS)
        )
        return Factor.of(form, arrays, KINDS[learner.kind].family(learner), learner.uniform_share)


def with_inner(dataset: Dataset, ruled: Sequence[RuledColumn], recorded: Dataset) -> Dataset:
    """With the inner columns of each after the table's. Cells that were guessed have no part in them."""
    if not (inner := [column for one in ruled for column in one.inner.values()]):
        return dataset
    encoded = np.column_stack([dataset.encoded, *(cells for one in ruled for cells in one.cells(recorded))])
    guessed = None if dataset.guessed is None else np.pad(dataset.guessed, ((0, 0), (0, len(inner))))
    return replace(dataset, columns=Columns([*dataset.columns, *inner]), encoded=encoded, guessed=guessed)


def owners_of(ruled: Sequence[RuledColumn], count: int) -> list[int]:
    """The table's column for each of those of `with_inner`."""
    return [*range(count), *(one.child for one in ruled for _ in one.inner)]
