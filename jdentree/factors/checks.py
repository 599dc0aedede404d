"""Checks on the parts of a saved tree that several kinds have. Each failure is a ValueError."""

from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Int

from jdentree.maps.box import BITS
from jdentree.maps.link import LINK_NUMBERS, Link
from jdentree.maps.terms import LARGEST, TERM_ARRAYS, Term
from jdentree.maps.trends import TREND
from jdentree.maps.views import NORMAL
from jdentree.runtime.arrays import Arrays, folder, in_folder, run_places, starts_of
from jdentree.runtime.validity import Shapes, check_shapes, require
from jdentree.tables.column import Column, Continuous, Discrete
from jdentree.trees.axes import Levels
from jdentree.trees.boxes import Layout, half_width
from jdentree.trees.forest import Forest
from jdentree.trees.leaves import FAMILIES
from jdentree.trees.leaves.protocol import AllParams, LeafFamily


def check_params(params: AllParams, family: LeafFamily, axes: int) -> None:
    if axes and family.name in FAMILIES:
        require(FAMILIES[family.name].valid(params, axes), f"`params` are not valid {family.name} leaves")


def read_regions(arrays: Arrays, layout: Layout, levels: Levels) -> Forest:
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


def _check_terms(arrays: Arrays, parents: int) -> None:
    sources, table, weights, bias = (arrays[name] for name in TERM_ARRAYS)
    require(((sources >= 0) & (sources < [parents, NORMAL + 1])).all(), "a trend reads no parent")
    term = Term(*table.astype(np.float64).T)
    reach = np.abs([(term.low - term.centre) * term.scale, (term.high - term.centre) * term.scale, term.fill])
    require((reach < 1e15).all(), "a trend's weights are too large")
    check_weights([weights, bias], "a trend's")


def check_weights(arrays: Iterable[np.ndarray], whose: str) -> None:
    """No sum of weights may overflow."""
    largest = max(np.abs(array).max(initial=0) for array in arrays)
    require(largest <= LARGEST, f"{whose} weights are too large")


def _check_link(trend: Arrays, target: Continuous) -> None:
    link, view = Link.of(trend["link"].tolist()), trend["view"][0]
    low, high, *tails = link.box
    sound = 0 <= view <= NORMAL and target.scale and link.gain > 0 and 0.01 < link.weight <= 4
    sound = sound and low < high and 0 <= min(tails) <= max(tails) < 0.5
    sound = sound and link.views.width > 0 and 1e-7 < link.views.margin < 0.5
    require(sound and 1e-3 < np.ptp(link.ends(view)) < 1e9, "a trend's link is not valid")


def check_trend(trend: Arrays, target: Column, parents: Sequence[Column]) -> None:
    """The arrays under `trend/`, which leaves the tree's to its kind."""
    of_tree = trend["tree_parents"]
    # The sums of terms that a trend has, and how many outputs each gives.
    sums = {"logits": len(target.levels)} if isinstance(target, Discrete) else {"location": 1, "spread": 1}
    shapes: Shapes = {}
    whole: Shapes = {"tree_parents": (of_tree.size,)}
    for part, outputs in sums.items():
        count = len(trend[f"{part}/terms"])
        shapes |= in_folder(
            part, {"terms": (count, len(Term._fields)), "weights": (count, outputs), "bias": (outputs,)}
        )
        whole[f"{part}/sources"] = count, 2
    if isinstance(target, Continuous):
        labels = [parents[j] for j in trend["lookup_parents"] if j >= 0]
        levels = [len(column.levels) for column in labels if isinstance(column, Discrete)]
        shapes |= {"link": (LINK_NUMBERS,), "lookups": (sum(levels),), "reach": (2,)}
        whole |= {"view": (1,), "lookup_parents": (len(levels),)}
    check_shapes(trend, shapes, whole)

    for part in sums:
        _check_terms(folder(trend, part), len(parents))
    first = TREND if isinstance(target, Continuous) else 0
    require(((of_tree >= first) & (of_tree < len(parents))).all(), "a trend's tree reads no parent")
    discrete = [j != TREND and isinstance(parents[j], Discrete) for j in of_tree]
    require(discrete == sorted(discrete), "a trend's tree has its parents out of order")
    if isinstance(target, Continuous):
        _check_link(trend, target)
