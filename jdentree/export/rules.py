"""A model's rules in words, and the conditionals within a column that has some."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import cast

import numpy as np
from jaxtyping import Float, Int

from jdentree.conditional import Conditional
from jdentree.export.shape import plain, show
from jdentree.factors.factor import Factor
from jdentree.factors.ruled import Role, Ruled, Rules
from jdentree.maps.box import UnitMap
from jdentree.maps.formulas import Grid
from jdentree.model import Model, Parts, parts_of
from jdentree.runtime.messages import counted
from jdentree.tables.column import Column, Continuous, Discrete
from jdentree.tables.numbers import TIMES
from jdentree.trees.axes import columns_in

Term = tuple[float, str]  # a number with its sign, and the words for its size

OTHER = "another value"  # the outcome of a gate in which no equation holds

_UNITS = {"day": 86400, "hour": 3600, "minute": 60, "second": 1}
_SIGNS = {Role.EQUAL: "=", Role.AT_LEAST: ">=", Role.AT_MOST: "<="}


def _cell(column: Continuous, value: float) -> str:
    """A plain value as the column would hold it."""
    return show(column, value - column.offset, 7).removesuffix(" 00:00:00")


def _number(size: float, step: float = 0.0) -> str:
    """To seven digits, which is what float32 holds, or more if it takes more to resolve the step."""
    digits = max(7, int(np.log10(size / step)) + 2) if size and step else 7
    return f"{float(f'{size:.{digits}g}'):.15g}"


def _duration(seconds: str) -> str:
    """In the largest unit of which it is a whole number."""
    unit = next((unit for unit, size in _UNITS.items() if float(seconds) % size == 0), "second")
    return counted(float(seconds) / _UNITS[unit], unit)


def _share(kept: float) -> str:
    """With as many decimals as it takes to tell it from all."""
    return next((f"{kept:.{n}%}" for n in range(1, 5) if round(100 * kept, n) < 100), "100.0%")


def _product(gain: float, powers: Int[np.ndarray, " columns"], columns: Sequence[Continuous]) -> Term:
    """As in "2 * mass / height^2"."""
    above, below = list[str](), list[str]()
    for column, power in zip(columns, powers.tolist(), strict=True):
        if power:
            (above if power > 0 else below).append(plain(column.name) + "^2" * (abs(power) > 1))
    if abs(gain) != 1 or not above:
        above.insert(0, _number(abs(gain)))
    return gain, " / ".join([" * ".join(above), *below])


def _multiple(slope: float, column: Continuous, target: Continuous) -> Term:
    """One column's term of a sum, as in "1.5 hours", "seconds / 60" or "nights * 1 day"."""
    size, whole, name = abs(slope), round(float(f"{1 / abs(slope):.6g}")), plain(column.name)
    if column.quantity == "number" != target.quantity:
        return slope, f"{name} * {_duration(_number(size))}"
    if whole >= 60 and abs(size * whole - 1) < 1e-6:
        return slope, f"{name} / {whole}"
    return slope, name if size == 1 else f"{_number(size)} {name}"


def _sum(terms: Sequence[Term]) -> str:
    """What is added comes first."""
    signed = (f"{'-' if sign < 0 else '+'} {words}" for sign, words in terms if sign)
    return " ".join(sorted(signed, key=lambda words: words[0] == "-")).removeprefix("+ ")


def _read(rules: Rules, parents: Sequence[Column]) -> list[Continuous]:
    """The parents that formulas read."""
    return [cast(Continuous, parents[j]) for j in rules.reads]


def _constant(
    value: float, slopes: Float[np.ndarray, " columns"], read: Sequence[Continuous], target: Continuous
) -> Term:
    """A time if the formula's other times do not cancel, and otherwise a duration or a number."""
    size = _number(abs(value), target.step)
    if target.quantity == "number":
        return value, size
    signed = [(1, target), *zip((-slopes).tolist(), read, strict=True)]
    times = [(sign, column) for sign, column in signed if sign and column.quantity in TIMES]
    if abs(left := sum(sign for sign, _ in times)) == 1:
        return left, _cell(times[0][1], left * np.copysign(float(size), value))
    return value, _duration(size)


def _on_step(
    constant: float, slopes: Float[np.ndarray, " columns"], grids: Grid, target: Continuous
) -> float:
    """If every term moves by whole steps of the target, rounding the result just moves the constant."""
    if not target.step or not grids.step[slopes != 0].all():
        return constant
    steps = slopes * grids.step / target.step
    if not np.allclose(steps, np.rint(steps), rtol=1e-7, atol=0):
        return constant
    result = constant + slopes @ (grids.origin + grids.anchor)
    moved = constant - math.remainder(result - target.anchor, target.step)
    return moved if abs(moved) > 1e-4 * target.step else 0.0


def _formula(rules: Rules, i: int, target: Column, parents: Sequence[Column]) -> str:
    """The right side of clause `i`, in words."""
    assert isinstance(target, Continuous)
    if i == 0 and len(rules.key):
        return f"that of its {plain(parents[rules.key[0]].name)}"
    read, constant = _read(rules, parents), float(rules.constant[:, i].sum(dtype=float))
    slopes, powers = rules.slopes[:, i], rules.powers[:, i]
    terms = [_multiple(*pair, target) for pair in zip(slopes.tolist(), read, strict=True) if pair[0]]
    if powers.any():
        terms.insert(0, _product(float(rules.gain[i]), powers, read))
    elif not terms:
        return _cell(target, constant)
    elif rules.roles[i] == Role.EQUAL:
        constant = _on_step(constant, slopes, rules.grids(parents), target)
    return _sum([*terms, _constant(constant, slopes, read, target)])


def rule_lines(model: Model) -> list[str]:
    """Each rule, with the share of the training rows that keep it."""
    parts, lines = parts_of(model), []
    for scope, factor in zip(parts.scopes, parts.factors, strict=True):
        if (rules := factor.rules) is None:
            continue
        target, parents = factor.columns(parts.columns, scope)
        for i in [0] * len(rules.key) + rules.relations.tolist():
            words = f"{plain(target.name)} {_SIGNS[rules.roles[i]]} {_formula(rules, i, target, parents)}"
            lines.append(f"  {words}  ({_share(float(rules.kept[i]))} of rows)")
        if rules.coded[0] >= 0:
            other = _read(rules, parents)[rules.coded[0]]
            words = f"{plain(other.name)} = {_cell(other, rules.code.mean(dtype=float) + other.origin)}"
            rows = np.rint(rules.odds)  # without the fraction of a row that each outcome is granted
            kept = (rows[1, 0] + rows[0, 1:].sum()) / rows.sum()
            own = f"{plain(target.name)} = {_formula(rules, 0, target, parents)}"
            lines.append(f"  {own} just where {words}  ({_share(float(kept))} of rows)")
    return ["Rules:", *lines] if lines else []


def inner_models(model: Conditional) -> Iterator[tuple[str, Conditional]]:
    """The gate and the rest, if there are any, each with a caption."""
    parts = parts_of(model)
    (factor,), (target, parents) = parts.factors, columns_in(parts.columns, parts.scopes[0])
    form, rules = factor.structure.format, factor.rules
    assert isinstance(form, Ruled) and rules and isinstance(target, Continuous)
    count = rules.equations
    for name, inner, arrays in form.inner(factor.arrays):
        child, chosen = form.columns(factor.arrays, name, target, parents)
        if isinstance(child, Discrete):
            levels = [*(_formula(rules, i, target, parents) for i in range(count)), OTHER]
            child = replace(child, levels=tuple(levels[: len(child.levels)]))
            caption = "Which value it takes:"
        else:
            assert child.scale
            origin, slopes = float(rules.constant[:, count].sum(dtype=float)), rules.slopes[:, count]
            signed = [(1.0, target), *zip((-slopes).tolist(), _read(rules, parents), strict=True)]
            words = _sum([_multiple(*pair, target) for pair in signed if pair[0]])
            words += " (seconds)" * bool(slopes.any() and target.quantity != "number")
            child = replace(
                child if slopes.any() else target, name=words, scale=child.scale, origin=origin,
                offset=origin, unit=UnitMap(child.scale.knots[0], child.scale.knots[-1], 0.1, 0.1),
            )  # fmt: skip
            caption = "Its other values:" if count else "Within those bounds:"
        alone = Factor.of(inner, dict(arrays), factor.structure.family, factor.structure.uniform)
        yield caption, Conditional(Parts.conditional(chosen, child, alone))
