"""A model's rules in words, and the conditionals within a column that has some."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from jdentree.conditional import Conditional
from jdentree.export.shape import plain, show
from jdentree.factors.factor import Factor
from jdentree.factors.ruled import Role, Ruled, Rules
from jdentree.maps.box import UnitMap
from jdentree.model import Model, Parts, parts_of
from jdentree.runtime.graphs import Scope
from jdentree.tables.column import Column, Continuous, Discrete
from jdentree.tables.columns import Columns
from jdentree.trees.axes import columns_in

_SIGNS = {Role.EQUAL: "=", Role.AT_LEAST: ">=", Role.AT_MOST: "<="}


def _cell(column: Column, value: float) -> str:
    assert isinstance(column, Continuous)
    return show(column, value - column.offset, 7)


def _product(gain: float, powers: np.ndarray, names: Sequence[str]) -> str:
    above, below = (
        [
            name + "^2" * (abs(power) > 1)
            for name, power in zip(names, powers.tolist(), strict=True)
            if power * side > 0
        ]
        for side in (1, -1)
    )
    return " / ".join([" * ".join([f"{gain:.6g}"] * (gain != 1 or not above) + above), *below])


def _sum(constant: float, slopes: np.ndarray, names: Sequence[str]) -> str:
    def term(slope: float, name: str) -> str:
        size, whole = abs(slope), round(float(f"{1 / abs(slope):.6g}"))
        words = f"{name} / {whole}" if whole >= 60 and abs(size * whole - 1) < 1e-6 else f"{size:.6g} {name}"
        return f"{'-' if slope < 0 else '+'} {name if size == 1 else words}"

    terms = [term(slope, name) for slope, name in zip(slopes.tolist(), names, strict=True) if slope]
    terms += [f"{'-' if constant < 0 else '+'} {abs(constant):.6g}"] * bool(constant)
    return " ".join(sorted(terms, key=lambda words: words[0] == "-")).removeprefix("+ ")


def _formula(rules: Rules, i: int, target: Column, parents: Sequence[Column]) -> str:
    names, constant = (
        [plain(parents[j].name) for j in rules.reads],
        float(rules.constant[:, i].sum(dtype=float)),
    )
    slopes, powers = rules.slopes[:, i], rules.powers[:, i]
    if powers.any():
        names, slopes = [_product(float(rules.gain[i]), powers, names), *names], np.append(1, slopes)
    return _sum(constant, slopes, names) if slopes.any() else _cell(target, constant)


def rule_lines(model: Model) -> list[str]:
    """Each rule, with the share of the training rows that keep it."""
    parts, lines = parts_of(model), []
    for scope, factor in zip(parts.scopes, parts.factors, strict=True):
        if (rules := factor.rules) is None:
            continue
        target, parents = columns_in(parts.columns, scope)
        for i in rules.relations:
            words = f"{plain(target.name)} {_SIGNS[rules.roles[i]]} {_formula(rules, i, target, parents)}"
            lines.append(f"  {words}  ({rules.kept[i]:.1%} of rows)")
        if rules.coded[0] >= 0:
            other = parents[rules.reads[rules.coded[0]]]
            words = f"{plain(other.name)} = {_cell(other, rules.code.mean(dtype=float) + other.origin)}"
            kept = (rules.odds[1, 0] + rules.odds[0, 1:].sum()) / rules.odds.sum()
            own = f"{plain(target.name)} = {_formula(rules, 0, target, parents)}"
            lines.append(f"  {own} just where {words}  ({kept:.1%} of rows)")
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
            levels = [*(_formula(rules, i, target, parents) for i in range(count)), "another value"]
            caption, child = (
                "Which value it takes:",
                replace(child, levels=tuple(levels[: len(child.levels)])),
            )
        else:
            assert child.scale
            origin, slopes = float(rules.constant[:, count].sum(dtype=float)), rules.slopes[:, count]
            names = [plain(column.name) for column in (target, *(parents[j] for j in rules.reads))]
            words = _sum(0, np.append(1, -slopes), names)
            child = replace(
                child if slopes.any() else target, name=words, scale=child.scale, origin=origin,
                offset=origin, unit=UnitMap(child.scale.knots[0], child.scale.knots[-1], 0.1, 0.1),
            )  # fmt: skip
            caption = "Its other values:" if count else "Within those bounds:"
        alone = Factor.of(inner, dict(arrays), factor.structure.family, factor.structure.uniform)
        yield (
            caption,
            Conditional(
                Parts.of(Columns([*chosen, child]), [Scope(len(chosen), tuple(range(len(chosen))))], [alone])
            ),
        )
