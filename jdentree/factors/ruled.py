"""A continuous column that keeps rules, as a file holds it. It is not in the paper."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from enum import IntEnum
from typing import Annotated, NamedTuple

import numpy as np

from jdentree.factors.kind import SHARES, Constraint, Format, Tensors
from jdentree.factors.on_trend import unit_column
from jdentree.factors.packed_rules import Clauses, Inner, Lookup, PackedRules
from jdentree.factors.registry import format_of
from jdentree.maps.formulas import Formula, Grid
from jdentree.maps.packed_scale import PackedScale
from jdentree.maps.parents import VIEWS, source_of
from jdentree.maps.scale import Scale
from jdentree.maps.sigmoid import Sigmoid
from jdentree.maps.views import VALUE
from jdentree.runtime.arrays import Arrays, folder, in_folder
from jdentree.runtime.stacks import Table
from jdentree.runtime.validity import check_shapes, check_sums, require
from jdentree.tables.column import Column, Continuous, Discrete
from jdentree.trees.axes import parent_axes
from jdentree.trees.boxes import LEAF
from jdentree.trees.forest import Forest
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
    anchor = math.remainder(column.anchor - column.origin, column.step) if column.step else 0.0
    return Grid(column.step, anchor, column.origin, column.smallest - column.origin, low, high)


def fineness(column: Column) -> float:
    """How many values its range has room for. An equation is best solved for its finest column."""
    assert isinstance(column, Continuous)
    return (column.unit.high - column.unit.low) / column.noise if column.noise else np.inf


def gate_column(target: Column, outcomes: int) -> Discrete:
    levels = tuple(range(outcomes))
    return Discrete(
        name=target.name, dtype="int64", levels=levels, ordered=False, typical=0, missing_route=False
    )


class Rules(NamedTuple):
    """A column's clauses. Formulas take and give plain values."""

    reads: Annotated[np.ndarray, "columns"]  # among its parents
    ranges: Annotated[np.ndarray, "2 columns"]  # as for a `Grid`
    roles: Annotated[np.ndarray, "clauses"]
    slopes: Annotated[np.ndarray, "columns clauses"]
    powers: Annotated[np.ndarray, "columns clauses"]
    gain: Annotated[np.ndarray, "clauses"]
    constant: Annotated[np.ndarray, "2 clauses"]  # a sum, since one float32 is too coarse for a time
    tolerance: Annotated[np.ndarray, "clauses"]
    kept: Annotated[np.ndarray, "clauses"]  # the share of the training rows that keep each
    odds: Annotated[np.ndarray, "2 outcomes"]
    coded: Annotated[np.ndarray, "1"]  # among `reads`; -1 if no parent's code changes the odds
    code: Annotated[np.ndarray, "2"]
    key: Annotated[np.ndarray, "keys"] = np.zeros(0, np.int32)  # the parent, if any, whose label fixes it
    lookup: Annotated[np.ndarray, "levels"] = np.zeros(0, np.float32)  # the first clause's centred values

    @property
    def equations(self) -> int:
        return int((self.roles == Role.EQUAL).sum())

    @property
    def relations(self) -> np.ndarray:
        """The clauses that tie the column to others."""
        return np.flatnonzero(
            (self.roles != Role.SHIFT) & (self.slopes.any(axis=0) | self.powers.any(axis=0))
        )

    @property
    def size(self) -> int:
        """The number of rules."""
        return len(self.relations) + len(self.key) + int(self.coded[0] >= 0)

    def grids(self, parents: Sequence[Column]) -> Grid:
        grids = [grid_of(parents[j], *ends) for j, ends in zip(self.reads, self.ranges.T, strict=True)]
        return Grid(*np.array(grids, np.float64).reshape(-1, len(Grid._fields)).T)

    def centred(self, target: Column, parents: Sequence[Column]) -> Formula:
        """For centred values. The shift leaves the rest's, whose origin it includes."""
        constant = self.constant.sum(axis=0, dtype=np.float64) + self.grids(parents).origin @ self.slopes
        return Formula(self.slopes, self.powers, self.gain, constant - target.origin)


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
        assert isinstance(target, Continuous) and target.scale
        inner, scale = dict.fromkeys(PARTS), None
        for name, form, own in self.inner(arrays):
            child, chosen = self.columns(arrays, name, target, parents)
            sources = source_of(np.pad(arrays[f"{name}_parents"], (0, 1))[:, None], np.arange(VIEWS))
            inner[name] = Inner(form.pack(own, family, uniform, child, chosen), Table(sources.ravel()))
            if isinstance(child, Continuous) and child.scale:
                scale = PackedScale.of(child.scale)
        rules = Rules(**folder(arrays, "rules"))
        formula, pad = rules.centred(target, parents), ((0, not len(rules.reads)), (0, 0))
        formula = formula._replace(
            slopes=np.pad(formula.slopes, pad),
            powers=np.pad(rules.powers, pad).astype(np.float32) if rules.powers.any() else None,
            constant=formula.constant.astype(np.float32),
        )
        reads = np.pad(rules.reads, pad[0])
        clauses = Clauses(
            source_of(reads, VALUE),
            np.pad(np.array(rules.grids(parents), np.float32), pad[::-1]),
            np.array(grid_of(target), np.float32),
            formula,
            rules.tolerance,
            np.float32(rules.roles == Role.AT_LEAST) - np.float32(rules.roles == Role.AT_MOST),
            rules.odds,
            source_of(reads[rules.coded[0]], VALUE),
            rules.code,
            np.float32(max(target.step, np.median(target.scale.widths))),
        )
        lookup = Lookup.of(rules.key[0], rules.lookup) if len(rules.key) else None
        return PackedRules(
            rules.equations, clauses, arrays["shares"][1], inner["gate"], inner["rest"], scale, lookup
        )

    def constraints(self, arrays: Tensors, family: LeafFamily) -> dict[str, Constraint]:
        found = {"shares": SHARES}
        for name, form, own in self.inner(arrays):
            found |= in_folder(name, form.constraints(own, family))
        return found

    def describe(self, arrays: Tensors, family: LeafFamily) -> str:
        count = Rules(**folder(arrays, "rules")).size
        words = [f"{count} rule{'s' * (count > 1)}"] * (count > 0)
        return (
            "; ".join(words + [form.describe(own, family) for _, form, own in self.inner(arrays)])
            or "fixed shares"
        )

    def check(self, arrays: Arrays, family: LeafFamily, target: Column, parents: Sequence[Column]) -> None:
        require(isinstance(target, Continuous) and target.scale, "a column without a scale has rules")
        own = Rules._field_defaults | folder(arrays, "rules")
        reads, roles = own["reads"], own["roles"]
        size, outcomes = (
            (len(reads), len(roles)),
            int((roles == Role.EQUAL).sum()) + bool(self._forms["rest"]),
        )
        floats = dict.fromkeys(("gain", "tolerance", "kept"), size[1:]) | {"slopes": size, "code": (2,)}
        floats |= {"ranges": (2, size[0]), "constant": (2, size[1]), "odds": (2, outcomes)}
        labels = {j: len(column.levels) for j, column in enumerate(parents) if isinstance(column, Discrete)}
        keys = [labels[j] for j in own["key"].ravel()[:1].tolist() if j in labels and Role.EQUAL in roles]
        whole = {"reads": size[:1], "roles": size[1:], "powers": size, "coded": (1,), "key": (len(keys),)}
        check_shapes(own, floats | {"lookup": (sum(keys),)}, whole)
        check_shapes({"shares": arrays["shares"]}, {"shares": (2,)})
        check_sums(arrays["shares"], arrays["shares"].sum(), "shares")
        sound = (np.diff(roles) >= 0).all() and np.isin(roles, list(Role)).all() and outcomes > 0
        sound &= (roles == Role.SHIFT).sum() == 1 and (np.abs(own["powers"]) <= 2).all()
        sound &= (own["odds"] >= 0).all() and (own["tolerance"] >= 0).all() and arrays["shares"][1] > 0
        require(sound and -1 <= own["coded"][0] < len(reads), "a column's rules are not valid")
        numbers = [j for j, column in enumerate(parents) if isinstance(column, Continuous)]
        require(np.isin(reads, numbers).all(), "a rule reads what is no continuous parent")
        for name, form, inner in self.inner(arrays):
            chosen = arrays[f"{name}_parents"].tolist()
            known = all(type(j) is int and 0 <= j < len(parents) for j in chosen)
            require(known and chosen == parent_axes(parents, chosen), f"a {name} reads no parent")
            form.check(dict(inner), family, *self.columns(arrays, name, target, parents))

    def sketch(self, arrays: Arrays, target: Column, parents: Sequence[Column]) -> Sketch:
        """It has no one tree, so this is a single leaf."""
        leaf = Forest.from_axes(np.zeros(1, np.int64), np.array([LEAF]))
        return Sketch([target], 0, leaf, None, leaf.boxes.centre, leaf.boxes.centre)
