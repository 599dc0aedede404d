"""A continuous column that keeps rules, as a file holds it. It is not in the paper."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jdentree.factors.kind import SHARES, Constraint, Format, Tensors, single_leaf
from jdentree.factors.on_trend import unit_column
from jdentree.factors.packed_rules import Clauses, Inner, Lookup, PackedRules
from jdentree.factors.registry import format_of
from jdentree.maps.formulas import Formula, Grid
from jdentree.maps.packed_scale import PackedScale
from jdentree.maps.parents import VIEWS, source_of
from jdentree.maps.scale import Scale
from jdentree.maps.sigmoid import Sigmoid
from jdentree.maps.views import VALUE
from jdentree.runtime.arrays import Arrays, folder, in_folder, padded
from jdentree.runtime.messages import counted
from jdentree.runtime.stacks import Table
from jdentree.runtime.validity import Shapes, check_shapes, check_sums, require
from jdentree.tables.column import Column, Continuous, Discrete
from jdentree.trees.axes import parent_axes
from jdentree.trees.leaves.protocol import LeafFamily
from jdentree.trees.sketch import Sketch

ALWAYS = 0.99  # a rule that so many of the rows keep counts as one that always holds
PARTS = "gate", "rest"
# For each part that is there, its kind and the sigmoid of its trend.
PartKinds = tuple[tuple[str, Sigmoid | None] | None, ...]


class Role(IntEnum):
    """What a clause says of the target and its formula. Clauses are sorted by it."""

    EQUAL = 0
    SHIFT = 1  # the rest is of their difference
    AT_LEAST = 2
    AT_MOST = 3


def grid_of(column: Continuous, low: float = -np.inf, high: float = np.inf) -> Grid:
    """The centred values that a column can record, of which those from `low` to `high` are computed with."""
    anchor = math.remainder(column.anchor - column.origin, column.step) if column.step else 0.0
    return Grid(column.step, anchor, column.origin, column.smallest - column.origin, low, high)


def fineness(column: Column) -> float:
    """How many values its range has room for. An equation is best solved for its finest column."""
    assert isinstance(column, Continuous)
    return (column.unit.high - column.unit.low) / column.noise if column.noise else np.inf


def gate_column(target: Column, outcomes: int) -> Discrete:
    """The inner column whose labels are a ruled column's outcomes."""
    levels = tuple(range(outcomes))
    return Discrete(
        name=target.name, dtype="int64", levels=levels, ordered=False, typical=0, missing_route=False
    )


class Rules(NamedTuple):
    """A column's clauses. Formulas take and give plain values."""

    reads: Int[np.ndarray, " columns"]  # among its parents
    ranges: Float[np.ndarray, "2 columns"]  # as for a `Grid`
    roles: Int[np.ndarray, " clauses"]
    slopes: Float[np.ndarray, "columns clauses"]
    powers: Int[np.ndarray, "columns clauses"]
    gain: Float[np.ndarray, " clauses"]
    constant: Float[np.ndarray, "2 clauses"]  # a sum, since one float32 is too coarse for a time
    tolerance: Float[np.ndarray, " clauses"]
    kept: Float[np.ndarray, " clauses"]  # the share of the training rows that keep each
    odds: Float[np.ndarray, "2 outcomes"]
    coded: Int[np.ndarray, " 1"]  # among `reads`; -1 if no parent's code changes the odds
    code: Float[np.ndarray, " 2"]
    key: Int[np.ndarray, " keys"] = np.zeros(0, np.int32)  # the parent, if any, whose label fixes it
    lookup: Float[np.ndarray, " levels"] = np.zeros(0, np.float32)  # the first clause's centred values

    @property
    def equations(self) -> int:
        return int((self.roles == Role.EQUAL).sum())

    @property
    def relations(self) -> Int[np.ndarray, " relations"]:
        """The clauses that tie the column to others."""
        reads_any = self.slopes.any(axis=0) | self.powers.any(axis=0)
        return np.flatnonzero((self.roles != Role.SHIFT) & reads_any)

    @property
    def size(self) -> int:
        """The number of rules."""
        return len(self.relations) + len(self.key) + int(self.coded[0] >= 0)

    def grids(self, parents: Sequence[Column]) -> Grid:
        grids = [grid_of(parents[j], *ends) for j, ends in zip(self.reads, self.ranges.T, strict=True)]
        return Grid(*np.array(grids, np.float64).reshape(-1, len(Grid._fields)).T)

    def centred(self, target: Column, parents: Sequence[Column]) -> Formula:
        """The formulas for centred values. The shift's includes the origin of the rest."""
        constant = self.constant.sum(axis=0, dtype=np.float64) + self.grids(parents).origin @ self.slopes
        return Formula(self.slopes, self.powers, self.gain, constant - target.origin)

    def packed(self, target: Continuous, parents: Sequence[Column]) -> Clauses:
        """As they are scored. Rules that read no parent get one of no weight, so that no array is empty."""
        assert target.scale
        room = max(len(self.reads), 1)
        slopes, _, gain, constant = self.centred(target, parents)
        powers = padded(self.powers, room).astype(np.float32) if self.powers.any() else None
        sources = source_of(padded(self.reads, room), VALUE)
        return Clauses(
            sources=sources,
            grids=padded(np.array(self.grids(parents), np.float32).T, room).T,
            grid=np.array(grid_of(target), np.float32),
            formula=Formula(padded(slopes, room), powers, gain, constant.astype(np.float32)),
            tolerance=self.tolerance,
            side=np.float32(self.roles == Role.AT_LEAST) - np.float32(self.roles == Role.AT_MOST),
            odds=self.odds,
            coded=sources[self.coded[0]],
            code=self.code,
            room=np.float32(max(target.step, np.median(target.scale.widths))),
        )

    def check(self, parents: Sequence[Column], has_rest: bool) -> None:
        """Raises unless all that scoring trusts is true of rules from a file."""
        columns, clauses = len(self.reads), len(self.roles)
        outcomes = self.equations + has_rest
        labels = {j: len(column.levels) for j, column in enumerate(parents) if isinstance(column, Discrete)}
        levels = [labels[j] for j in self.key.ravel()[:1].tolist() if j in labels and self.equations]
        floats: Shapes = dict.fromkeys(("gain", "tolerance", "kept"), (clauses,))
        floats |= {"slopes": (columns, clauses), "constant": (2, clauses), "ranges": (2, columns)}
        floats |= {"odds": (2, outcomes), "code": (2,), "lookup": (sum(levels),)}
        whole: Shapes = {"reads": (columns,), "roles": (clauses,), "powers": (columns, clauses)}
        check_shapes(self._asdict(), floats, whole | {"coded": (1,), "key": (len(levels),)})

        sound = (np.diff(self.roles) >= 0).all() and np.isin(self.roles, list(Role)).all() and outcomes > 0
        sound &= (self.roles == Role.SHIFT).sum() == 1 and (np.abs(self.powers) <= 2).all()
        sound &= (self.odds >= 0).all() and (self.tolerance >= 0).all()
        require(sound and -1 <= self.coded[0] < columns, "a column's rules are not valid")
        numbers = [j for j in range(len(parents)) if j not in labels]
        require(np.isin(self.reads, numbers).all(), "a rule reads what is no continuous parent")


class Ruled(Format):
    """The gate chooses among the outcomes, and the rest is one of them. A column may do without either."""

    def __init__(self, name: str, gate: Format | None, rest: Format | None) -> None:
        self.name, self._forms = name, dict(zip(PARTS, (gate, rest), strict=True))

    @staticmethod
    def of(name: str, parts: PartKinds) -> "Ruled":
        return Ruled(name, *(part and format_of(*part) for part in parts))

    @property
    def parts(self) -> PartKinds:
        return tuple((form.name, form.sigmoid) if form else None for form in self._forms.values())

    def inner(self, arrays: Tensors) -> Iterator[tuple[str, Format, Tensors]]:
        """The name, the format and the arrays of each part that is there."""
        return ((name, form, folder(arrays, name)) for name, form in self._forms.items() if form)

    def columns(
        self, arrays: Tensors, name: str, target: Column, parents: Sequence[Column]
    ) -> tuple[Column, list[Column]]:
        """The target and parents of an inner conditional."""
        chosen = [parents[j] for j in arrays[f"{name}_parents"]]
        if name == "gate":
            return gate_column(target, arrays["rules/odds"].shape[1]), chosen
        return replace(unit_column(target.name), scale=Scale.read(folder(arrays, "scale"))), chosen

    def pack(
        self, arrays: Tensors, family: LeafFamily, uniform: float, target: Column, parents: Sequence[Column]
    ) -> PackedRules:
        assert isinstance(target, Continuous)
        inner, scale = dict.fromkeys(PARTS), None
        for name, form, of_part in self.inner(arrays):
            child, chosen = self.columns(arrays, name, target, parents)
            sources = source_of(np.pad(arrays[f"{name}_parents"], (0, 1))[:, None], np.arange(VIEWS))
            inner[name] = Inner(form.pack(of_part, family, uniform, child, chosen), Table(sources.ravel()))
            if isinstance(child, Continuous) and child.scale:
                scale = PackedScale.of(child.scale)
        rules = Rules(**folder(arrays, "rules"))
        lookup = Lookup.of(rules.key[0], rules.lookup) if len(rules.key) else None
        clauses, stray = rules.packed(target, parents), arrays["shares"][1]
        return PackedRules(rules.equations, clauses, stray, inner["gate"], inner["rest"], scale, lookup)

    def constraints(self, arrays: Tensors, family: LeafFamily) -> dict[str, Constraint]:
        found = {"shares": SHARES}
        for name, form, of_part in self.inner(arrays):
            found |= in_folder(name, form.constraints(of_part, family))
        return found

    def describe(self, arrays: Tensors, family: LeafFamily) -> str:
        count = Rules(**folder(arrays, "rules")).size
        words = [counted(count, "rule")] if count else []
        words += [form.describe(of_part, family) for _, form, of_part in self.inner(arrays)]
        return "; ".join(words) or "fixed shares"

    def check(self, arrays: Arrays, family: LeafFamily, target: Column, parents: Sequence[Column]) -> None:
        require(isinstance(target, Continuous) and target.scale, "a column without a scale has rules")
        Rules(**folder(arrays, "rules")).check(parents, bool(self._forms["rest"]))
        shares = arrays["shares"]
        check_shapes({"shares": shares}, {"shares": (2,)})
        check_sums(shares, shares.sum(), "shares")
        require(shares[1] > 0, "a column's rules are not valid")
        for name, form, of_part in self.inner(arrays):
            chosen = arrays[f"{name}_parents"].tolist()
            known = all(type(j) is int and 0 <= j < len(parents) for j in chosen)
            require(known and chosen == parent_axes(parents, chosen), f"a {name} reads no parent")
            form.check(dict(of_part), family, *self.columns(arrays, name, target, parents))

    def sketch(self, arrays: Arrays, target: Column, parents: Sequence[Column]) -> Sketch:
        return single_leaf(target, [])
