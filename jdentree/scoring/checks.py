"""Checks on the parts of a saved tree that several kinds have. Each failure is a ValueError."""

from typing import Annotated

import numpy as np

from jdentree.columns.unit import BITS
from jdentree.leaves import FAMILIES
from jdentree.leaves.protocol import LeafFamily
from jdentree.runtime.arrays import Arrays, spread, starts_of
from jdentree.runtime.validity import Shapes, require
from jdentree.trees.boxes import Layout, half_width
from jdentree.trees.forest import Forest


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


def check_pointers(arrays: Arrays, layout: Layout, centre: Annotated[np.ndarray, "leaves axes"]) -> None:
    """The pieces of each region must cover a continuous target's axis exactly once, in order."""
    sizes, leaf = arrays["sizes"], arrays["leaf"]
    require(sizes.min() > 0, "a region has no leaves")
    require(leaf.min() >= 0 and leaf.max() < len(centre), "a pointer is out of range")
    if not layout.discrete_target:
        centre = centre[leaf, layout.target].astype(np.int64)
        widths = 2 * half_width(centre)
        in_place = starts_of(widths) == (spread(sizes)[0] << BITS) + centre - widths // 2
        require(in_place.all() and widths.sum() == len(sizes) << BITS, "a region's leaves do not tile it")
