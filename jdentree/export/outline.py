"""A conditional's tree as indented text."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jdentree.conditional import Conditional
from jdentree.export.arcs import graph_text, require_model
from jdentree.export.averages import DRAWS, Pool, as_inputs, likely_rows, probs, quantiles
from jdentree.export.rules import OTHER, inner_models, rule_lines
from jdentree.export.shape import MISSING, Shape, plain, show
from jdentree.export.trend import tree_inputs, trend_lines
from jdentree.factors.factor import Factor
from jdentree.factors.on_trend import without_trend
from jdentree.factors.registry import KINDS
from jdentree.maps.box import BITS
from jdentree.model import Parts, parts_of
from jdentree.network import Network
from jdentree.runtime.arguments import check_count
from jdentree.tables.clock import Clock
from jdentree.tables.column import Discrete
from jdentree.trees.axes import columns_in
from jdentree.trees.boxes import LEAF, half_width

_LABELS = 3  # shown for a discrete target
_POOL = 2**16  # rows that are shared out among the branches
_FEWEST = 8  # of those in a branch, for its figures to be an average
_FACTORS = "The tree multiplies those probabilities by these factors, before they are scaled to sum to one:"
_AVERAGED = "Figures are the whole model's, on average over its parents as they go together in each branch."
_NO_COPULA = "It has no figures, since it lacks a record of how its parents go together; fit it again."
_SHARES = "The tree gives the share of the trend's distribution that lies below the target:"

Line = tuple[int, str, int | None]  # its depth, its test, and its node if the text goes no deeper


def _branches(shape: Shape, node: int) -> list[tuple[str, int]]:
    """The test in words, and the node, of each child of a node."""
    tree, axis, cut = shape.splits, shape.splits.axis[node], shape.splits.cut[node]
    column, name = shape.axes[axis], plain(shape.axes[axis].name)
    if isinstance(column, Discrete):
        tests = [*(f"{name} = {plain(label)}" for label in column.levels), f"{name} is missing"]
    elif shape.routed(axis) and cut == 2 ** (BITS - 1):
        tests = [f"{name} is present", f"{name} is missing"]
    else:
        digits = max(4, int(np.log10(2**BITS / half_width(cut))) + 2)  # enough to tell it from the cuts above
        value = show(column, float(shape.values(axis, cut)), digits)
        tests = [f"{name} < {value}", f"{name} >= {value}"]
    return [(test, tree.child[node] + i) for i, test in enumerate(tests[: tree.arity[node]])]


def _skip_missing(shape: Shape, node: int) -> int:
    """All missing cells lie at one point, so a split among them has one live branch."""
    tree = shape.splits
    while (axis := tree.axis[node]) != LEAF and shape.routed(axis) and tree.cut[node] > 2 ** (BITS - 1):
        node = tree.child[node] + (tree.cut[node] <= MISSING)
    return node


def _lines(shape: Shape, node: int, depth: int, deepest: int | None) -> Iterator[Line]:
    """A line for each branch below a node, down to the depth `deepest`."""
    for test, child in _branches(shape, node):
        child = _skip_missing(shape, child)
        ends = shape.splits.axis[child] == LEAF or depth == deepest
        yield depth, test, child if ends else None
        if not ends:
            yield from _lines(shape, child, depth + 1, deepest)


def _summary(model: Conditional, cells: Pool, on_trend: bool) -> str:
    """The target's distribution over some rows."""
    rows, target = as_inputs(model, cells, DRAWS if model.parents else 1), parts_of(model).target
    if isinstance(target, Discrete):
        form, unit = ("{} x{:.2f}", len(target.levels)) if on_trend else ("{} {:.0%}", 1)
        shares = probs(model, rows)
        likeliest = np.argsort(-shares)[:_LABELS]
        return ", ".join(form.format(plain(target.levels[i]), shares[i] * unit) for i in likeliest)
    found = quantiles(model, [0.5, 0.05, 0.95], rows)
    return "median {}, 90% from {} to {}".format(*(show(target, x) for x in found))


def _summaries(model: Conditional, shape: Shape, nodes: list[int], pool: Pool) -> Iterator[str]:
    """For each node, the target's distribution over those rows of the pool that lie in its box."""
    axes = [axis for axis in range(len(shape.axes)) if axis != shape.target]
    names = {axis: j if shape.trend else shape.axes[axis].name for j, axis in enumerate(axes)}
    codes = {axis: shape.codes(axis, pool[name]) for axis, name in names.items()}
    for centre in shape.splits.boxes.centre[nodes]:
        inside, present = np.arange(_POOL), dict(pool)
        for axis, name in names.items():
            if shape.is_missing(axis, centre[axis]):
                del present[name]
            else:
                inside = inside[shape.holds(axis, centre[axis], codes[axis][inside])]
        cells = {name: values[inside] for name, values in present.items()}
        yield _summary(model, cells, bool(shape.trend)) if len(inside) >= _FEWEST else "too rare for figures"


def _tree_alone(model: Conditional, shape: Shape) -> Conditional:
    """The tree that stands on a trend, as a model of its own axes.

    Its inputs are named by number, since a column may be called "trend" too.
    """
    (factor,) = parts_of(model).factors
    structure, arrays = factor.structure, without_trend(factor.arrays)[0]
    tree = Factor.of(KINDS[structure.kind], arrays, structure.family, structure.uniform)
    axes = [column for axis, column in enumerate(shape.axes) if axis != shape.target]
    parents = [replace(column, name=j) for j, column in enumerate(axes)]
    return Conditional(Parts.conditional(parents, shape.axes[shape.target], tree))


def _split_lines(model: Conditional, shape: Shape, pool: Pool | None, max_depth: int | None) -> Iterator[str]:
    """The splits, each of whose ends has its figures and its number of cells."""
    tree = shape.splits
    cells_below = tree.sum_up((tree.axis == LEAF).astype(np.int64))
    lines = [(1, "everywhere", 0)] if tree.axis[0] == LEAF else list(_lines(shape, 0, 1, max_depth))
    ends = [node for _, _, node in lines if node is not None]
    summaries = _summaries(model, shape, ends, pool or {})  # each is worked out when it is asked for
    for depth, text, node in lines:
        if node is not None:
            if shape.masses is not None:
                text += f": {shape.masses[node]:.2%} of the mass"
            elif pool is not None:
                text += f": {next(summaries)}"
            if cells_below[node] > 1:
                text += f" ({cells_below[node]:,} cells)"
        yield "|  " * (depth - 1) + text


def _without_equation(gate: Conditional, pool: Pool) -> Pool:
    """The pool, drawn again in proportion to each row's chance that none of a column's equations holds."""
    chance = np.asarray(gate.probs(as_inputs(gate, pool, _POOL)), float)[:, -1]
    chosen = np.random.default_rng(0).choice(_POOL, _POOL, p=chance / chance.sum())
    return {name: values[chosen] for name, values in pool.items()}


def _as_read(model: Conditional, pool: Pool | None) -> tuple[Conditional, Pool | None]:
    """A model with the parts of a time that it reads as inputs of their own, and the pool with those."""
    parts = parts_of(model)
    (factor,), (scope,) = parts.factors, parts.scopes
    target, inputs = factor.columns(parts.columns, scope)
    for (j, part), column in zip(factor.sources(parts.columns, scope.parents), inputs, strict=True):
        if pool and part is not None:
            time = parts.columns[j]
            pool = pool | {column.name: Clock.of(time)(time.centred(pool[time.name]))[part]}
    return Conditional(Parts.conditional(inputs, target, factor.reading(None))), pool


def _outline(model: Conditional, pool: Pool | None, max_depth: int | None) -> Iterator[str]:
    """The lines of `text`. `pool` has likely rows of the parents, unless the model has no copula."""
    parts = parts_of(model)
    yield from (plain(repr(model)), *rule_lines(model))
    if parts.factors[0].structure.reads is not None:
        model, pool = _as_read(model, pool)
        parts = parts_of(model)
    if parts.factors[0].rules:
        for caption, own in inner_models(model):
            yield from (caption, *_outline(own, pool, max_depth))
            if pool and OTHER in own.target_schema.levels.get(own.target, ()):
                pool = _without_equation(own, pool)
        return
    shape = Shape.of(model)
    if shape.trend:
        yield from trend_lines(shape.trend, *columns_in(parts.columns, parts.scopes[0]))
        yield _FACTORS if isinstance(parts.target, Discrete) else _SHARES
        if pool is not None:
            pool = dict(enumerate(tree_inputs(model, shape.trend, pool, _POOL)))
        model = _tree_alone(model, shape)
    if pool is None and shape.masses is None:
        yield _NO_COPULA
    elif shape.caption and model.parents:  # the splits are not all that the model reads
        yield _AVERAGED
    yield from filter(None, [shape.caption])
    yield from _split_lines(model, shape, pool, max_depth)


def text(model: Conditional | Network, *, max_depth: int | None = 4) -> str:
    """The tree's splits, and the target's distribution in each branch.

    A branch's figures average over the parents as they go together in it. A trend comes first, as its terms
    without constants. For an ensemble the splits are those of its first density tree, and the figures are the
    whole ensemble's. A network gives its arcs, with the strengths of `edges`.

    Args:
        model: A conditional, such as `net[column]`, or a network.
        max_depth: How many splits deep to go; None for all.

    Returns:
        Indented lines.
    """
    require_model(model)
    check_count("max_depth", max_depth, 1, optional=True)
    if isinstance(model, Network):
        return "\n".join([graph_text(model), *rule_lines(model)])
    pool: Pool | None = {}
    if model.parents:
        pool = likely_rows(parts_of(model), {}, _POOL) if parts_of(model).copula else None
    return "\n".join(_outline(model, pool, max_depth))
