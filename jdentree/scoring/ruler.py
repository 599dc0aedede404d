"""A column's scale as kernels take it: from centred values to places in [0, 1], and back."""

from functools import partial
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdentree.maps.box import LAST, TAIL_POWER
from jdentree.maps.views import Views
from jdentree.runtime.arrays import clip, room_for, take
from jdentree.runtime.forms import apart, repeat
from jdentree.runtime.pytree import Shelved, Static, pytree
from jdentree.tables.column import Column, Continuous

_COUNTED = 4  # halvings that a search makes at once


class _Rows(NamedTuple):
    """An entry for each piece. The first and the last stand for the tails, as wide as their reach."""

    knot: Array  # where it starts
    height: Array
    slope: Array
    log_slope: Array
    end: Array
    moment: Array  # the integral of the value less `centre`, from the middle place to its start


class _Ends(NamedTuple):
    low: Array
    high: Array
    below: Array  # the tails' masses
    above: Array
    down: Array  # their reach
    up: Array
    log_down: Array  # the log of their slopes at a distance of one from their poles
    log_up: Array
    last: Array  # the float before `high`
    centre: Array
    soft_centre: Array  # the fields of its Views
    soft_width: Array
    margin: Array


@pytree
class Ruler:
    """It is padded to a few sizes, so that columns share kernels."""

    rows: Shelved[_Rows]
    limits: Annotated[Array, "fields"]
    halvings: Array
    most_halvings: Static[int]

    def _search(self, table: Array, x: Array) -> Array:
        """The last entry that is at most `x`, or the first.

        Evenly spaced entries are counted first, since comparing with all of them costs less than one gather.
        """
        left = jnp.maximum(self.halvings - _COUNTED, 0)

        def halve(turn: Array, index: Array) -> Array:
            step = (1 << left) >> (turn + 1)
            return jnp.where(take(table, index + step) <= x, index + step, index)

        posts = apart(lambda: take(table, jnp.arange(1, 2**_COUNTED, dtype=jnp.int32) << left))
        start = sum(((post <= x).astype(jnp.int32) for post in posts), jnp.int32(0)) << left
        return repeat(left, self.most_halvings - _COUNTED, halve, start)

    @staticmethod
    def of(column: Column) -> "Ruler | None":
        if not isinstance(column, Continuous) or (scale := column.scale) is None:
            return None
        inner, masses = scale.knots.astype(np.float64), scale.masses.astype(np.float64)
        knots = np.concatenate([inner[:1] - scale.reach[0], inner, inner[-1:] + scale.reach[1]])
        heights = np.concatenate([[0], scale.heights, [1]]).astype(np.float32).astype(np.float64)
        widths = np.concatenate([scale.reach[:1], scale.widths, scale.reach[1:]])
        middle = np.searchsorted(heights, 0.5)
        areas = np.diff(heights) * (knots[:-1] + widths / 2 - np.float32(knots[middle]))
        moments = np.concatenate([-np.cumsum(areas[:middle][::-1])[::-1], [0], np.cumsum(areas[middle:])])
        log_slopes = np.log(np.maximum(masses, 1e-300) / widths)
        rows = np.array(
            [knots[:-1], heights[:-1], np.diff(heights) / widths, log_slopes, knots[1:], moments[:-1]]
        )
        spare = room_for(len(masses), 128, 4) - len(masses)
        rows = np.column_stack([rows, np.tile(_Rows._make([np.inf, 2, 0, 0, 0, 0]), (spare, 1)).T])
        tails, last = masses[[0, -1]], np.nextafter(scale.knots[-1], np.float32(-np.inf))
        logs = np.where(
            tails > 0, np.log(TAIL_POWER * tails + 1e-300) + TAIL_POWER * np.log(scale.reach), -np.inf
        )
        ends = [*inner[[0, -1]], *masses[[0, -1]], *scale.reach, *logs, last, knots[middle], *scale.views]
        halvings: Any = np.int32((len(masses) - 1).bit_length())
        limits: Any = np.array(ends, np.float32)
        return jax.device_put(
            Ruler(_Rows(*rows.astype(np.float32)), limits, halvings, (rows.shape[1] - 1).bit_length())
        )

    @property
    def _rows(self) -> _Rows:
        return jax.lax.stop_gradient(self.rows)

    @property
    def ends(self) -> _Ends:
        return _Ends(*jax.lax.stop_gradient(self.limits))

    @property
    def views(self) -> Views:
        return Views(*self.ends[-len(Views._fields) :])

    @property
    def support(self) -> tuple[Array, Array]:
        ends = self.ends
        return jnp.where(ends.below > 0, -jnp.inf, ends.low), jnp.where(ends.above > 0, jnp.inf, ends.high)

    def forward(self, x: Array) -> tuple[Array, Array]:
        """Each value's place, and the log of the map's slope there: -inf past a bound, and zero for NaN."""
        u, log_slope = apart(partial(self._within, x))
        ends, finite = self.ends, jnp.where(jnp.isfinite(x), x, self.ends.low)
        under, over = x < ends.low, x > ends.high
        mass, reach = jnp.where(under, ends.below, ends.above), jnp.where(under, ends.down, ends.up)
        distance = jnp.abs(finite - clip(finite, ends.low, ends.high))
        near = jnp.where(jnp.isinf(x), 0, reach / (reach + clip(distance, 0.0, 1e6 * reach)))
        tail = jnp.where(under, ends.log_down, ends.log_up) - (TAIL_POWER + 1) * jnp.log(reach + distance)
        log_slope = jnp.where(under | over, jnp.where(jnp.isinf(x), -jnp.inf, tail), log_slope)
        u = jnp.where(under, mass * near**TAIL_POWER, jnp.where(over, 1 - mass * near**TAIL_POWER, u))
        return jnp.where(jnp.isnan(x), x, u), jnp.where(jnp.isnan(x), 0, log_slope)

    def _within(self, x: Array) -> tuple[Array, Array]:
        rows, ends = self._rows, self.ends
        x = jnp.where((x >= ends.low) & (x <= ends.high), x, ends.low)
        piece = self._search(rows.knot, jnp.minimum(jax.lax.stop_gradient(x), ends.last))
        u = take(rows.height, piece) + (x - take(rows.knot, piece)) * take(rows.slope, piece)
        return u, take(rows.log_slope, piece)

    def _linear(self, u: Array) -> tuple[Array, Array]:
        """The piece that holds each place, and the value there if the tails were linear."""
        rows = self._rows
        piece = self._search(rows.height, jnp.minimum(jax.lax.stop_gradient(u), LAST))
        knot, slope, end = (take(table, piece) for table in (rows.knot, rows.slope, rows.end))
        x = knot + (u - take(rows.height, piece)) / jnp.where(slope > 0, slope, 1)
        # On the very border, a value would round to its neighbour's.
        least, most = jnp.nextafter(knot, end), jnp.nextafter(end, knot)
        return piece, x + jax.lax.stop_gradient(jnp.minimum(jnp.maximum(x, least), most) - x)

    def inverse(self, u: Array) -> Array:
        """The value at each place; always finite, and within the bounds."""
        ends, u = self.ends, jnp.clip(u, (1 - LAST) / 2, LAST)
        under, over = u < ends.below, 1 - u < ends.above
        ratio = jnp.where(under, ends.below / u, jnp.where(over, ends.above / (1 - u), 1))
        stretch = jnp.expm1(jnp.log(ratio) / TAIL_POWER)
        inside = jnp.clip(apart(lambda: self._linear(u)[1]), ends.low, ends.high)
        return jnp.where(
            under, ends.low - ends.down * stretch, jnp.where(over, ends.high + ends.up * stretch, inside)
        )

    def averages(self, edges: Annotated[Array, "... edges"]) -> Annotated[Array, "... edges-1"]:
        """The mean value, less `ends.centre`, between each pair of rising places."""
        rows, centre, edges = self._rows, self.ends.centre, jnp.clip(edges, 0, 1)
        piece, x = self._linear(edges)
        (first, last), (low, high), (start, stop) = (
            (a[..., :-1], a[..., 1:]) for a in (piece, x - centre, edges)
        )
        after = jnp.minimum(first + 1, last)
        total = (
            (take(rows.height, after) - start) * (low + (take(rows.end, first) - centre)) / 2
            + (take(rows.moment, last) - take(rows.moment, after))
            + (stop - take(rows.height, last)) * (high + (take(rows.knot, last) - centre)) / 2
        )
        return jnp.where(
            first == last, (low + high) / 2, jnp.clip(total / jnp.maximum(stop - start, 1e-30), low, high)
        )
