"""That time moves on is not odd: a time past the table's last is as likely as its hour and weekday were."""

from collections.abc import Collection, Sequence

import numpy as np
from jaxtyping import Bool, Float

from jdentree.runtime.arrays import Numbers, clip, library, take
from jdentree.runtime.blocks import Block
from jdentree.runtime.pytree import pytree
from jdentree.tables.clock import CYCLES, HOUR, Clock, current_times, in_seconds, year_of
from jdentree.tables.column import Column, Continuous

_HORIZON = 5  # years; a time that is later still is a mistake or a code
_POINTS = 2**15  # of the past, at which its density is averaged
_GOLDEN = 0.6180339887498949  # its multiples fall evenly on every cycle


def _usual(column: Continuous, later: Float[np.ndarray, " times"]) -> Float[np.ndarray, " times"]:
    """For centred times, the log of the past's mean density at that time of the week; NaN off a calendar."""
    past = column.span[0] - column.origin + np.ptp(column.span) * (np.arange(_POINTS) * _GOLDEN % 1)

    def is_kept(x: np.ndarray) -> np.ndarray:
        nearest = column.centred(column.recorded(column.encoded(x)) - column.offset)
        return (np.abs(nearest - x) <= column.step / 2) | (not column.calendar)

    def slot(x: np.ndarray) -> np.ndarray:
        recurs = np.ptp(column.span) >= 2 * CYCLES[:2]
        return (np.array([1, 24]) * recurs @ Clock.of(column)(x.astype(np.float32))[:2]).astype(int)

    past = past[is_kept(past)]
    density = np.exp(column.scale.log_slope(past) if column.scale else column.unit.forward(past)[1])
    sums, counts = (np.bincount(slot(past), weights, 7 * 24) for weights in (density, None))
    means = np.where(counts > 0, sums / np.maximum(counts, 1), density.mean())
    return np.where(is_kept(later), np.log(means + 1e-38)[slot(later)], np.nan)


@pytree
class Future:
    """The years after one column's last time, in cells of even width. Values are centred."""

    chosen: Bool[Numbers, "columns 1"]  # true for that column
    ends: Float[Numbers, " 2"]
    cells: Float[Numbers, " 2"]  # their start and width
    log_density: Float[Numbers, " cells"]  # NaN where the model's density holds

    @staticmethod
    def of(columns: Sequence[Column], tied: Collection[int]) -> tuple["Future", ...]:
        """One for each current time, unless a rule has `tied` it to another, which it then follows."""
        found = []
        for j, column in current_times(columns).items():
            if j not in tied:
                last, width = column.span[1], HOUR / 2 if in_seconds(column) else 1.0
                start = last - last % width * (column.step < width) - column.step / 2 - column.origin
                later = start + np.arange(width / 2, _HORIZON * year_of(column) + column.step, width)
                ends = last + column.step / 2 - column.origin, later[-1] + width / 2
                arrays = (
                    np.array(part, np.float32) for part in (ends, (start, width), _usual(column, later))
                )
                found.append(Future(np.arange(len(columns))[:, None] == j, *arrays))
        return tuple(found)

    def mended(self, log_density: Block, x: Block) -> Block:
        """The cells' log-densities, with the usual one for a later time."""
        xp, (start, width) = library(log_density, x), self.cells
        later = self.chosen & (x > self.ends[0]) & (x < self.ends[1])
        cell = clip(xp.where(later, x - start, 0).sum(axis=0) / width, 0.0, len(self.log_density) - 1)
        usual = take(self.log_density, cell.astype(np.int32))
        return xp.where(later & ~xp.isnan(usual) & (log_density > -np.inf), usual, log_density)
