"""Checks on the parts of a saved tree that several kinds have. Each failure is a ValueError."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from jdentree.maps.box import BITS
from jdentree.maps.link import LINK_NUMBERS, Link
from jdentree.maps.terms import LARGEST, TERM_ARRAYS, Term
from jdentree.maps.trends import TREND
from jdentree.maps.views import NORMAL
from jdentree.runtime.arrays import Arrays, run_places, starts_of
from jdentree.runtime.validity import Shapes, check_shapes, require
from jdentree.tables.column import Column, Continuous, Discrete
from jdentree.trees.boxes import Layout, half_width
from jdentree.trees.forest import Forest
from jdentree.trees.leaves import FAMILIES
from jdentree.trees.leaves.protocol import LeafFamily


def check_params(params: np.ndarray, family: LeafFamily, axes: int) -> None:
    if axes and family.name in FAMILIES:
        require(FAMILIES[family.name].valid(params, axes), f"`params` are not valid {family.name} leaves")


def read_regions(arrays: Arrays, layout: Layout, levels: np.ndarray) -> Forest:
    regions = Forest.from_axes(levels, arrays["cells"])
    require((regions.axis != layout.target).all(), "a region is split on the target")
    return regions


def pointer_shapes(arrays: Arrays, regions: Forest) -> Shapes:
    pointers = arrays["sizes"].sum(dtype=np.int64)
    return {"cells": (len(regions),), "sizes": (len(regions.leaves),), "leaf": (pointers,)}


def check_pointers(arrays: Arrays, layout: Layout, centre: Int[np.ndarray, "leaves axes"]) -> None:
    """The pieces of each region must cover a continuous target's axis exactly once, in order."""
    sizes, leaf = arrays["sizes"], arrays["leaf"]
    require(sizes.min() > 0, "a region has no leaves")
    require(leaf.min() >= 0 and leaf.max() < len(centre), "a pointer is out of range")
    if not layout.discrete_target:
        centre = centre[leaf, layout.target].astype(np.int64)
        widths = 2 * half_width(centre)
        in_place = starts_of(widths) == (run_places(sizes)[0] << BITS) + centre - widths // 2
        require(in_place.all() and widths.sum() == len(sizes) << BITS, "a region's leaves do not tile it")


def _check_terms(
    sources: Int[np.ndarray, "terms 2"],
    table: Float[np.ndarray, "terms fields"],
    weights: Float[np.ndarray, " weights"],
    parents: int,
) -> None:
    require(((sources >= 0) & (sources < [parents, NORMAL + 1])).all(), "a trend reads no parent")
    term = Term(*table.astype(np.float64).T)
    reach = np.abs([(term.low - term.centre) * term.scale, (term.high - term.centre) * term.scale, term.fill])
    require((reach < 1e15).all() and (np.abs(weights) <= LARGEST).all(), "a trend's weights are too large")


def check_trend(trend: Arrays, target: Column, parents: Sequence[Column]) -> None:
    of_tree = trend["tree_parents"]
    # The sums of terms that a trend has, and how many outputs each gives.
    sums = {"logits": len(target.levels)} if isinstance(target, Discrete) else {"location": 1, "spread": 1}
    shapes: Shapes = {}
    whole: Shapes = {"tree_parents": (of_tree.size,)}
    for part, outputs in sums.items():
        count = len(trend[f"{part}/terms"])
        shapes[f"{part}/terms"] = count, len(Term._fields)
        shapes[f"{part}/weights"] = count, outputs
        shapes[f"{part}/bias"] = (outputs,)
        whole[f"{part}/sources"] = count, 2
    if isinstance(target, Continuous):
        labels = [parents[j] for j in trend["lookup_parents"] if j >= 0]
        levels = [len(column.levels) for column in labels if isinstance(column, Discrete)]
        shapes |= {"link": (LINK_NUMBERS,), "lookups": (sum(levels),), "reach": (2,)}
        whole |= {"view": (1,), "lookup_parents": (len(levels),)}
    check_shapes(trend, shapes, whole)
    for part in sums:
        sources, table, weights, bias = (trend[f"{part}/{name}"] for name in TERM_ARRAYS)
        _check_terms(sources, table, np.append(weights, bias), len(parents))
    first = TREND if isinstance(target, Continuous) else 0
    require(((of_tree >= first) & (of_tree < len(parents))).all(), "a trend's tree reads no parent")
    discrete = [j != TREND and isinstance(parents[j], Discrete) for j in of_tree]
    require(discrete == sorted(discrete), "a trend's tree has its parents out of order")
    if isinstance(target, Continuous):
        link, view = Link.of(trend["link"].tolist()), trend["view"][0]
        sound = 0 <= view <= NORMAL and target.scale and link.gain > 0 and 0.01 < link.weight <= 4
        sound = sound and link.box.low < link.box.high and 0 <= min(link.box[2:]) <= max(link.box[2:]) < 0.5
        sound = sound and link.views.width > 0 and 1e-7 < link.views.margin < 0.5
        require(sound and 1e-3 < np.ptp(link.ends(view)) < 1e9, "a trend's link is not valid")
