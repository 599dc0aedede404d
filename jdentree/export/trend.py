"""A trend as text, and what it hands to its tree."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from jdentree.conditional import Conditional
from jdentree.export.averages import Pool
from jdentree.export.shape import plain, show
from jdentree.factors.number_tree import NumberTree
from jdentree.factors.scorer import Scorer
from jdentree.maps.link import Link
from jdentree.maps.parents import Parents
from jdentree.maps.terms import TERM_ARRAYS, Term
from jdentree.maps.trends import TREND
from jdentree.maps.views import NORMAL, SOFT, VALUE
from jdentree.model import parts_of
from jdentree.runtime.arrays import Arrays
from jdentree.runtime.blocks import Block, over_rows
from jdentree.runtime.stacks import member
from jdentree.tables.column import Column, Discrete
from jdentree.trees.axes import columns_in

_VIEWS = {VALUE: "{}", SOFT: "softlog({})", NORMAL: "normal({})"}


def _term(column: Column, view: int, term: Term) -> tuple[str, float]:
    """A term's words, and what one unit of them adds to it."""
    name = plain(column.name)
    if term.low == term.high:
        return f"[{name} is missing]", term.fill
    if isinstance(column, Discrete):
        return f"[{name} = {plain(column.levels[round(term.centre)])}]", -term.scale
    cut = show(column, column.encoded(term.centre)) if view == VALUE else f"{term.centre:.3g}"
    if term.fold:
        return f"[{name} = {cut}]", -term.scale * term.step
    words = _VIEWS[view].format(name)
    if term.centre in (term.low, term.high):
        words = f"{'max' if term.centre == term.low else 'min'}({words}, {cut})"
    return words, term.scale


def _sums(trend: Arrays, part: str, parents: Sequence[Column], unit: float) -> list[str]:
    """One for each output, with the largest terms first."""
    sources, table, weights, _ = (trend[f"{part}/{name}"] for name in TERM_ARRAYS)
    terms = [
        _term(parents[j], view, Term(*row))
        for (j, view), row in zip(sources.tolist(), table.tolist(), strict=True)
    ]
    return [
        " ".join(
            f"{own[i] * terms[i][1] * unit:+.3g} {terms[i][0]}" for i in np.argsort(-np.abs(own)) if own[i]
        )
        for own in weights.T
    ]


def _prediction(scorer: Scorer, x: Block) -> Block:
    """[1, rows]: the trend's location, as the tree that stands on it reads it."""
    group = member(scorer.groups[0], 0)
    trend = cast(NumberTree, group.packed).trend.part
    assert trend
    return trend.predict(Parents(scorer.sheet(x), group.parents)).coordinate()[None]


def tree_inputs(model: Conditional, trend: Arrays, cells: Pool, count: int) -> list[np.ndarray]:
    """Each input of the tree on a trend, in `count` rows of the model's parents."""
    parts = parts_of(model)
    _, parents = columns_in(parts.columns, parts.scopes[0])
    inputs = {j: cells[column.name] for j, column in enumerate(parents)}
    if TREND in trend["tree_parents"]:
        centred = [column.centred(cells[column.name]) for column in parents]
        rows = np.column_stack([*centred, np.zeros(count)])
        inputs[TREND] = np.asarray(over_rows(_prediction, parts.scorer, rows), float)[:, 0]
    return [inputs[j] for j in trend["tree_parents"]]


def trend_lines(trend: Arrays, target: Column, parents: Sequence[Column]) -> list[str]:
    """Constants are left out. `parents` are in the order of `parent_axes`."""
    if isinstance(target, Discrete):
        sums = zip(target.levels, _sums(trend, "logits", parents, 1.0), strict=True)
        return [f"Trend of the logit of {plain(label)}: {terms}" for label, terms in sums if terms]
    (location,) = _sums(trend, "location", parents, 1 / Link.of(trend["link"].tolist()).gain)
    (spread,) = _sums(trend, "spread", parents, 1.0)
    effects = (f"+ an effect of each {plain(parents[j].name)}" for j in trend["lookup_parents"])
    viewed = _VIEWS[trend["view"][0]].format(plain(target.name))
    return [
        f"Trend of {viewed}: {' '.join([location, *effects]).strip()}",
        f"Trend of the log of its spread: {spread or 'none'}",
    ]
