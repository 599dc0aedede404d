"""A conditional's tree as indented text."""

from collections.abc import Iterator

import numpy as np

from jdentree.conditional import Conditional
from jdentree.export.arcs import graph_text, require_model
from jdentree.export.rules import inner_models, rule_lines
from jdentree.export.shape import MISSING, Shape, plain, show, typical_row
from jdentree.export.trend import trend_lines
from jdentree.factors.factor import Factor
from jdentree.factors.on_trend import without_trend
from jdentree.factors.registry import KINDS
from jdentree.maps.box import BITS
from jdentree.model import Parts, parts_of
from jdentree.network import Network
from jdentree.runtime.arguments import check_count
from jdentree.runtime.graphs import Scope
from jdentree.tables.column import Discrete
from jdentree.tables.columns import Columns
from jdentree.trees.axes import columns_in
from jdentree.trees.boxes import LEAF, half_width

_LABELS = 3  # shown for a discrete target
_NEGLIGIBLE = 0.02  # a change in a share of the trend's distribution, or in a label's factor
_FACTORS = "The tree multiplies those probabilities by these factors, before they are scaled to sum to one:"
_TYPICAL = "Figures are the whole model's with other parents at typical values; a row's may be far from them."
_SHARES = "The tree gives the share of the trend's distribution that lies below the target:"

Line = tuple[int, str, int | None]  # its depth, its test, and its node if the text goes no deeper


def _branches(shape: Shape, node: int) -> list[tuple[str, int]]:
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
    for test, child in _branches(shape, node):
        child = _skip_missing(shape, child)
        ends = shape.splits.axis[child] == LEAF or depth == deepest
        yield depth, test, child if ends else None
        if not ends:
            yield from _lines(shape, child, depth + 1, deepest)


def _summaries(model: Conditional, shape: Shape, nodes: list[int]) -> list[str]:
    """The model's answer in the middle of each node's box; a parent that was not split is typical."""
    given, target = np.tile(typical_row(model), (len(nodes), 1)), parts_of(model).target
    for axis, column in enumerate(shape.axes):
        if axis != shape.target:
            centre = shape.splits.boxes.centre[nodes, axis]
            j = axis - (axis > shape.target) if shape.trend else model.inputs.index(column.name)
            whole = np.isin(centre, [2 ** (BITS - 1), 2 ** (BITS - 1 - shape.routed(axis))])
            given[:, j] = np.where(whole, given[:, j], shape.values(axis, centre))
    if isinstance(target, Discrete):
        form, unit = ("{} x{:.2f}", len(target.levels)) if shape.trend else ("{} {:.0%}", 1)
        return [
            ", ".join(
                form.format(plain(target.levels[i]), probs[i] * unit) for i in np.argsort(-probs)[:_LABELS]
            )
            for probs in np.asarray(model.probs(given))
        ]
    quantiles = np.asarray(model.quantile(np.array([[0.5], [0.05], [0.95]]), given), float).T
    return ["median {}, 90% from {} to {}".format(*(show(target, x) for x in row)) for row in quantiles]


def _tree_alone(model: Conditional, shape: Shape) -> Conditional:
    """The tree that stands on a trend, as a model of its own axes."""
    (factor,) = parts_of(model).factors
    structure, arrays = factor.structure, without_trend(factor.arrays)[0]
    tree = Factor.of(KINDS[structure.kind], arrays, structure.family, structure.uniform)
    parents = [column for axis, column in enumerate(shape.axes) if axis != shape.target]
    scope = Scope(len(parents), tuple(range(len(parents))))
    return Conditional(Parts.of(Columns([*parents, shape.axes[shape.target]]), [scope], [tree]))


def _adds_nothing(tree: Conditional, shape: Shape) -> bool:
    """Whether the tree on a trend has no splits to list, and is all but flat."""
    if shape.splits.axis[0] != LEAF:
        return False
    if isinstance(target := parts_of(tree).target, Discrete):
        change = np.asarray(tree.probs(typical_row(tree))) * len(target.levels) - 1
    else:
        shares = np.linspace(0.01, 0.99, 99)
        change = np.asarray(tree.quantile(shares, typical_row(tree))) - shares
    return bool(np.abs(change).max() < _NEGLIGIBLE)


def text(model: Conditional | Network, *, max_depth: int | None = 4) -> str:
    """The tree's splits, and the target's distribution in the middle of each branch.

    A trend comes first, as its terms without constants. For an ensemble the splits are those of its first
    density tree, and the distributions are the whole ensemble's, with the parents that a branch does not
    split at their median or commonest label. A network gives its arcs, with the strengths of `edges`.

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
    head = [plain(repr(model)), *rule_lines(model)]
    if parts_of(model).factors[0].rules:
        inner = (f"{caption}\n{text(own, max_depth=max_depth)}" for caption, own in inner_models(model))
        return "\n".join([*head, *inner])
    shape = Shape.of(model)
    if shape.trend:
        parts = parts_of(model)
        head += trend_lines(shape.trend, *columns_in(parts.columns, parts.scopes[0]))
        model = _tree_alone(model, shape)
        if _adds_nothing(model, shape):
            return "\n".join([*head, "The tree adds next to nothing to the trend."])
        head.append(_FACTORS if isinstance(parts.target, Discrete) else _SHARES)
    tree = shape.splits
    lines = [(1, "everywhere", 0)] if tree.axis[0] == LEAF else list(_lines(shape, 0, 1, max_depth))
    nodes = [node for _, _, node in lines if node is not None]
    found = (
        _summaries(model, shape, nodes)
        if shape.masses is None
        else [f"{share:.2%} of the mass" for share in shape.masses[nodes]]
    )
    below = tree.sum_up((tree.axis == LEAF).astype(np.int64))
    ends: dict[int | None, str] = {
        n: f": {end}" + f" ({below[n]:,} cells)" * bool(below[n] > 1)
        for n, end in zip(nodes, found, strict=True)
    }
    if shape.caption and model.parents:  # the splits are not all that the model reads
        head.append(_TYPICAL)
    head += filter(None, [shape.caption])
    return "\n".join(
        head + [f"{'|  ' * (depth - 1)}{test}{ends.get(node, '')}" for depth, test, node in lines]
    )
