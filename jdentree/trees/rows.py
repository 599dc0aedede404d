"""Puts rows in boxes, in the form that suits the device."""

from collections.abc import Iterator, Sequence

import numpy as np

from jdentree.runtime.forms import is_for_cpu
from jdentree.trees.boxes import Boxes
from jdentree.trees.device_rows import DeviceRows
from jdentree.trees.host_rows import HostRows
from jdentree.trees.placed import ByBox, Placed
from jdentree.trees.space import Space

_COPIES_AT_ONCE = {True: 2**20, False: 2**22}  # by whether for a CPU; this bounds their memory


def in_boxes(space: Space, boxes: Boxes, row: np.ndarray, sizes: ByBox) -> Placed:
    """Each box takes as many of the rows as its size, in turn."""
    if is_for_cpu():
        return HostRows(space, row, np.repeat(np.arange(len(sizes)), sizes))
    return DeviceRows.of(space, boxes, row, sizes)


def in_roots(space: Space, rows: Sequence[np.ndarray]) -> Placed:
    return in_boxes(space, space.roots, np.concatenate(rows), np.array(list(map(len, rows))))


def in_parts(placed: Placed, copies: ByBox) -> Iterator[tuple[slice, Placed]]:
    """Parts that are small enough for each box's rows to be copied so many times."""
    count = -(-int(placed.counts(len(copies)) @ copies) // _COPIES_AT_ONCE[is_for_cpu()])
    return (
        (slice(first, None, count), placed.every(first, count)) for first in range(min(count, len(placed)))
    )
