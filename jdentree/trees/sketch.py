"""The shape of a fitted tree, for text and pictures."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jdentree.runtime.arrays import Arrays
from jdentree.tables.column import Column
from jdentree.trees.forest import Forest


class Sketch(NamedTuple):
    axes: list[Column]
    target: int
    splits: Forest  # what to list as text
    masses: Float[np.ndarray, " nodes"] | None  # each node's share of the rows, if the target is split too
    boxes: Int[np.ndarray, "boxes axes"]  # the centres of what to outline
    regions: Int[np.ndarray, "boxes axes"]  # those of the regions in which each of the boxes applies
    caption: str = ""
    trend: Arrays | None = None  # what the tree stands on; its target is then what that leaves
