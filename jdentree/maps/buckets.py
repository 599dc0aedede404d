"""Finds a value's piece of a scale, nearly always by a single look-up."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jdentree.runtime.arrays import Numbers, clip, fixed, library, starts_of
from jdentree.runtime.loops import Count, last_passed
from jdentree.runtime.pytree import pytree
from jdentree.runtime.shapes import IntPerRow, PerColumn, PerRow
from jdentree.runtime.stacks import Table

_LISTED = 3  # borders that a bucket holds itself
_MOST_BUCKETS = 2**15


class _Spacing(NamedTuple):
    """Buckets are even within about `width` of the centre, and grow with the distance beyond that."""

    centre: PerColumn
    width: PerColumn

    def position(self, x: PerRow) -> IntPerRow:
        """A whole number that rises with `x`, alike on every device: a float's bits are nearly its log."""
        xp = library(x)
        bits = (xp.abs(x - self.centre) + self.width).view(np.int32) - self.width.view(np.int32)
        return xp.where(x < self.centre, -bits, bits)


def _bucket_width(positions: Int[np.ndarray, " borders"]) -> int:
    """The greatest width of the buckets that leaves none with more borders than it lists."""
    return int((positions[_LISTED:] - positions[:-_LISTED]).min(initial=2**30))


def _best_spacing(borders: Float[np.ndarray, " borders"]) -> _Spacing:
    """A spacing around the middle border or the most crowded one, whichever takes fewer buckets."""
    crowded = borders[np.r_[borders[_LISTED:] - borders[:-_LISTED], np.inf].argmin()]
    middle = borders[len(borders) // 2]
    spread = np.median(np.abs(borders - middle))
    choices = [(middle, spread), *((crowded, spread / 16**power) for power in range(5))]

    def buckets(spacing: _Spacing) -> float:
        positions = spacing.position(borders).astype(np.int64)
        return np.ptp(positions) / (_bucket_width(positions) + 0.5)

    return min((_Spacing(centre, np.float32(max(width, 1e-30))) for centre, width in choices), key=buckets)


@pytree
class Buckets:
    """An index into a rising table of where pieces start, whose last entry is infinite."""

    table: Table  # for each bucket, the last piece that starts before it and the bits of the next few starts
    spacing: _Spacing
    # The shift from a position to its bucket, the first and the last bucket, and the last piece:
    limits: Int[Numbers, " 4 *members"]
    halvings: Count  # among the borders that the fullest bucket cannot list

    @staticmethod
    def of(starts: Float[np.ndarray, " pieces"]) -> "Buckets":
        spacing = _best_spacing(starts[1:-1])
        positions = spacing.position(starts[1:-1]).astype(np.int64)
        finest = int(np.ptp(positions) // _MOST_BUCKETS).bit_length()
        shift = max(_bucket_width(positions).bit_length() - 1, finest)
        buckets = positions >> shift
        counts = np.bincount(buckets - buckets[0])
        before = starts_of(counts).astype(np.int32)[:, None]
        listed = starts.take(before + 1 + np.arange(_LISTED), mode="clip").view(np.int32)
        limits = np.array([shift, buckets[0], buckets[-1], len(starts) - 1], np.int32)
        halvings = Count.of(int(max(counts.max() - _LISTED, 0)).bit_length(), 0)
        return Buckets(Table(np.hstack([before, listed])), spacing, limits, halvings)

    def find(self, starts: Table, x: PerRow) -> IntPerRow:
        """The last piece that starts at or under `x`, or else the first."""
        shift, first, last, end = self.limits
        x, starts, spacing = fixed((x, starts, self.spacing))
        bucket = clip(spacing.position(x) >> shift, first, last) - first
        piece, *listed = self.table.fields(bucket)
        for bits in listed:
            piece = piece + (bits.view(np.float32) <= x)
        return last_passed(lambda piece: starts[piece] <= x, piece, end, self.halvings)
