"""All that growing does to rows. Everything else in this package works on boxes, which are far fewer.

There are two forms. `DeviceRows` stay on an accelerator, and the host sees a number or two for each box.
`HostRows` serve a CPU, where NumPy sorts by radix and needs no padding.
"""

from typing import Annotated, Any, Protocol, Self

import numpy as np

from jdentree.trees.boxes import Boxes, Split
from jdentree.trees.forest import Forest
from jdentree.trees.leaves.multinomial import Prior
from jdentree.trees.leaves.protocol import LeafFamily
from jdentree.trees.space import Space

ByBox = Annotated[np.ndarray, "boxes"]
ByRow = Annotated[Any, "rows"]  # an array wherever the rows are, and padded as they are
LeafParams = Annotated[Any, "boxes params"]  # likewise


def stride_for(share: float) -> int:
    """A row is held out where a 16-bit counter that rises by this much wraps."""
    return int(np.clip(np.ceil(share * 2**16), 1, 2**16 - 1))


class Placed(Protocol):
    """Points of a space, and the boxes that own them. The rows of one box are adjacent, and in random order.

    `moved` and `reach` give rows that are not adjacent, which can only be evaluated.
    """

    @property
    def space(self) -> Space: ...

    def __len__(self) -> int: ...

    def listed(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's number and its box, on the host."""

    def fetch(self, values: ByRow) -> np.ndarray: ...

    def at(self, table: ByBox) -> ByRow:
        """Each row's own entry."""

    def counts(self, boxes: int) -> ByBox: ...

    def total(self, boxes: int, values: ByRow | None = None) -> ByBox:
        """The weighted sum of the rows' values in each box; without values, the sum of their weights."""

    def tally(self, boxes: int) -> tuple[ByBox, ByBox]:
        """The sum of the weights in each box, and that of their squares."""

    def log_total(self, boxes: int, logs: ByRow) -> ByBox:
        """`total`, from logarithms to a logarithm."""

    def where(self, keep: ByBox) -> Self: ...

    def every(self, first: int, step: int) -> Self: ...

    def hold_out(self, share: float, phase: int = 0) -> tuple[Self, Self]:
        """The rows to train on, and `share` of each box's rows, evenly spaced; `phase` shifts which."""

    def route(self, split: Split) -> Self:
        """The rows of the split boxes, handed to their children."""

    def settle(self, forest: Forest) -> Self:
        """From the roots to the leaves, which are numbered as in `forest.leaves`."""

    def moved(self, boxes: Boxes, to: ByBox) -> Self:
        """With the rows of box `i` in box `to[i]` of other boxes."""

    def copied(self, source: np.ndarray) -> Self:
        """Box `i` has copies of the rows of box `source[i]`."""

    def reach(self, forest: Forest) -> Self:
        """From the roots, a copy of each row in every leaf that lies over its parents."""

    def normalised(self, logs: ByRow) -> ByRow:
        """Shifted so that they are the logs of shares among the copies of each row."""

    def mixed(self, boxes: Boxes, logs: ByRow, rows: int) -> Annotated[np.ndarray, "rows"]:
        """For each row that was copied, the exponential of `logs` at the copy whose box holds its target."""

    def fit(
        self, boxes: Boxes, family: LeafFamily, passes: int, most_rows: int | None, prior: float
    ) -> LeafParams: ...

    def evaluate(self, boxes: Boxes, params: LeafParams, family: LeafFamily) -> tuple[ByRow, ByRow]:
        """Each row's log marginal density in its box, and that of the last continuous axis given the rest.

        Both treat the box as the unit cube.
        """

    def log_frequency(self, boxes: Boxes, train: Self, axis: int, prior: Prior) -> ByRow:
        """Of each row's label, among those of `train` in its box; zero in a box of one label.

        They are counted on the spot, since tables of them would be mostly empty.
        """
