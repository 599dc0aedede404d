"""A continuous column that keeps rules, and the distribution that they give it in some rows.

It is a mixture of outcomes. Each equation has one, the recorded value that it names. The rest is a
conditional of its own, perhaps of the distance from a parent. Orders cut all of these off, and what breaks
the rules is a stray value, which follows the column's scale.
"""

from collections.abc import Hashable
from dataclasses import replace
from functools import reduce
from typing import Annotated, NamedTuple, cast

import numpy as np

from jdentree.factors.protocol import Distribution, OverLabels, OverNumbers, Packed
from jdentree.maps.box import LAST
from jdentree.maps.formulas import ROUNDING, Formula, Grid
from jdentree.maps.packed_scale import PackedScale
from jdentree.maps.parents import TARGET, Parents, source_of
from jdentree.maps.target import OnScale, with_ends
from jdentree.maps.views import PLACE, VALUE, Cell
from jdentree.runtime.arrays import Numbers, clip, fixed, is_code, leading, library
from jdentree.runtime.forms import stored
from jdentree.runtime.implicit import bisect_floats, implicit
from jdentree.runtime.logarithm import log_of_positive
from jdentree.runtime.loops import each, either, total
from jdentree.runtime.pytree import Static, pytree
from jdentree.runtime.stacks import Table

NO_VALUE = np.float32(1e30)  # in a lookup, for a label that fixes none

_FLAT = 1e-4  # what is spread evenly between two bounds, beside the rest's own mass, which may be none
_NEVER = -1e30  # a log that keeps gradients finite
_NODES, _WEIGHTS = (a.astype(np.float32) for a in np.polynomial.legendre.leggauss(48))


@pytree
class Inner:
    """A conditional that reads some of the column's parents."""

    packed: Packed
    sources: Table  # the column's, for each of its own

    def given(self, parents: Parents, scale: PackedScale | None) -> Distribution:
        return self.packed.given(parents.among(self.sources), scale)


class Lookup(NamedTuple):
    """The centred value that each label of one parent gives the column."""

    source: Numbers
    levels: Numbers
    values: Table  # and one more, for a blank or an unseen label

    @staticmethod
    def of(parent: np.ndarray, values: np.ndarray) -> "Lookup":
        table = Table(np.append(values, NO_VALUE))
        return Lookup(source_of(parent, VALUE), np.float32(len(values)), table)

    def read(self, parents: Parents) -> tuple[Numbers, Numbers]:
        """Each row's value, or zero, and whether it has one."""
        code = parents[self.source]
        xp = library(code)
        value = self.values[stored(xp.where(is_code(code, self.levels), code, self.levels).astype(np.int32))]
        known = xp.abs(value) < NO_VALUE
        return xp.where(known, value, 0), known


class Clauses(NamedTuple):
    """The equations come first, then the rest's shift, and then the bounds."""

    sources: Annotated[Numbers, "parents"]
    grids: Annotated[Numbers, "fields parents"]
    grid: Annotated[Numbers, "fields"]  # of the target
    formula: Formula  # its arrays end in an axis of clauses
    tolerance: Annotated[Numbers, "clauses"]
    side: Annotated[Numbers, "clauses"]  # 1 for a lower bound, -1 for an upper one, and 0 for padding
    odds: Annotated[Numbers, "2 outcomes"]  # where the parent `coded` is not within `code`, and where it is
    coded: Numbers
    code: Annotated[Numbers, "2"]
    room: Numbers  # a usual distance between the target's values


@pytree
class PackedRules:
    equations: Static[int]
    clauses: Clauses
    stray: Numbers  # the probability of such a value
    gate: Inner | None  # of labels, which are the outcomes
    rest: Inner | None
    scale: PackedScale | None  # of the rest
    lookup: Lookup | None = None  # which stands for the first equation's formula

    @property
    def _inner(self) -> list[Packed]:
        return [part.packed for part in (self.gate, self.rest) if part]

    @property
    def _bounded(self) -> bool:
        return len(self.clauses.side) > self.equations + 1

    @property
    def key(self) -> Hashable:
        inner = (part and part.packed.key for part in (self.gate, self.rest))
        return self.equations, self._bounded, self.clauses.formula.powers is None, not self.lookup, *inner

    def in_turn(self, rows: Numbers) -> bool:
        return any(packed.in_turn(rows) for packed in self._inner)

    @property
    def sources(self) -> list[int]:
        parts = [part for part in (self.gate, self.rest) if part]
        inner = [
            part.sources.entries[source] for part in parts for source in part.packed.sources if source >= 0
        ]
        return [source_of(np.array(TARGET), PLACE), *inner]

    @property
    def row_bytes(self) -> int:
        terms = len(self.clauses.sources) * len(self.clauses.side)
        return 256 + 16 * terms + sum(packed.row_bytes for packed in self._inner)

    @property
    def on_numpy(self) -> bool:
        return all(packed.on_numpy for packed in self._inner)

    @property
    def rough(self) -> "PackedRules":
        gate, rest = (part and replace(part, packed=part.packed.rough) for part in (self.gate, self.rest))
        return replace(self, gate=gate, rest=rest)

    def given(self, parents: Parents, scale: PackedScale) -> "RuledNumbers":
        """Works out each formula, and then the outcomes that the bounds leave."""
        clauses, stray = fixed(self.clauses), self.stray
        grids, grid, count = Grid(*clauses.grids), Grid(*clauses.grid), self.equations
        x, known = map(stored, grids.read(parents[clauses.sources]))
        line, product, error, sound = clauses.formula.parts(x[:, None], known[:, None], grids.origin[:, None])
        xp, value, reach = library(line), stored(line + product), stored(clauses.tolerance + error)
        if self.lookup:
            entry, has_entry = fixed(self.lookup).read(parents)
            first = leading(np.arange(len(value)) == 0, entry)
            value, reach = value + first * entry, reach + first * xp.abs(entry) * ROUNDING
            sound = sound & (has_entry | ~first)
        starts, stops = grid.start(value - reach), grid.stop(value + reach)
        low, high = (xp.zeros_like(value[0]) + end for end in scale.support)
        for i in range(count + 1, len(value)):
            low = xp.where(sound[i] & (clauses.side[i] > 0) & (starts[i] > low), starts[i], low)
            high = xp.where(sound[i] & (clauses.side[i] < 0) & (stops[i] < high), stops[i], high)

        coded = parents[clauses.coded]
        odds = xp.where((coded >= clauses.code[0]) & (coded <= clauses.code[1]), *clauses.odds[::-1])
        if self.gate:
            odds = odds * cast(OverLabels, self.gate.given(parents, None)).probs()[: len(odds)]
        spans = []
        for i in range(count):
            start, stop = clip(starts[i], low, high), clip(stops[i], low, high)
            allowed = sound[i] & (stop - start > (stops[i] - starts[i]) / 4)
            # Float32 rounds the ends of a span that is a few floats wide, and differently on each route.
            blurred = (error[i] > 2 * grid.step) & (start == starts[i]) & (stop == stops[i])
            width = xp.where(blurred, 2 * reach[i], stop - start)
            spans.append((start, stop, width, xp.where(allowed, odds[i], 0)))
        rest, share = None, xp.zeros_like(low)
        if self.rest and self.scale:
            inner = cast(OverNumbers, self.rest.given(parents, self.scale))
            shift = grid._replace(anchor=0).nearest(value[count])
            rest = Rest.of(inner, self.scale, shift, (low, high) if self._bounded else None)
            share = xp.where(sound[count] & (low < high), odds[count], 0)
            if self._bounded:
                start = xp.where(xp.isinf(low), xp.where(xp.isinf(high), 0, high) - clauses.room, low)
                flat = _FLAT / (_FLAT + rest.mass)
                stop = xp.where(xp.isinf(high), start + clauses.room, high)
                spans.append((start, stop, stop - start, share * flat))
                share = share * (1 - flat)
        by_field = zip(*spans or [(0 * share,) * 4], strict=True)
        start, stop, width, shares = (stored(xp.stack(list(map(stored, parts)))) for parts in by_field)
        shares = xp.where(stop > start, shares, 0)
        whole = total(shares) + share
        unit = xp.where(whole > 0, (1 - stray) / xp.where(whole > 0, whole, 1), 0)
        start, stop, width = (xp.where(shares > 0, *pair) for pair in ((start, 0), (stop, 1), (width, 1)))
        return RuledNumbers(
            scale, xp.where(whole > 0, stray, 1), start, stop, width, shares * unit, rest, share * unit
        )


@pytree
class Rest:
    """A conditional of the target less `shift`, cut off at `ends` if there are any."""

    inner: OverNumbers
    scale: PackedScale
    shift: Numbers
    ends: tuple[Numbers, Numbers] | None
    below: Numbers = 0.0  # its mass under them
    mass: Numbers = 1.0  # and between them

    @staticmethod
    def of(
        inner: OverNumbers, scale: PackedScale, shift: Numbers, ends: tuple[Numbers, Numbers] | None
    ) -> "Rest":
        rest, xp = Rest(inner, scale, shift, ends), library(shift)
        if ends is None:
            return rest

        def mass_under(end: Numbers) -> Numbers:
            """Most rules bound one side alone."""
            at_infinity = (end > 0).astype(np.float32)
            return either(xp.isfinite(end).any(), lambda: rest._uncut(end), lambda: at_infinity)

        below, under = each(mass_under, stored(xp.stack([stored(end) for end in ends])))
        return replace(rest, below=below, mass=xp.where(under - below > 1e-6, under - below, 0))

    def _uncut(self, y: Numbers) -> Numbers:
        return self.inner.cdf(self.scale.cell(stored(y - self.shift)))

    @property
    def _some(self) -> Numbers:
        return library(self.mass).where(self.mass > 0, self.mass, 1)

    def log_prob(self, y: Numbers) -> Numbers:
        xp, found = library(y), self.inner.log_prob(self.scale.cell(stored(y - self.shift)))
        if self.ends is None:
            return found
        return xp.where(
            (y >= self.ends[0]) & (y <= self.ends[1]), stored(found) - log_of_positive(self._some), _NEVER
        )

    def cdf(self, y: Numbers) -> Numbers:
        return (
            self._uncut(y)
            if self.ends is None
            else clip((self._uncut(y) - self.below) / self._some, 0.0, 1.0)
        )

    def draw(self, u: Numbers) -> Numbers:
        if self.ends is None:
            return self.inner.draw(u) + self.shift
        x = self.inner.quantile(clip(self.below + u * self.mass, 1 - LAST, LAST)) + self.shift
        return _inside(x, *self.ends)

    def mean(self) -> Numbers:
        if self.ends is None:
            return self.inner.mean() + self.shift
        u = leading((_NODES + 1) / 2, self.shift) + library(self.shift).zeros_like(self.shift)[None]
        return total(each(self.draw, u) * leading(_WEIGHTS / 2, self.shift))


def _inside(x: Numbers, start: Numbers, stop: Numbers) -> Numbers:
    """On the very border, a value might be recorded as its neighbour."""
    xp = library(x)
    margin = fixed(clip(ROUNDING * xp.abs(x), 0.0, xp.abs(stop - start) / 2))
    return clip(x, start + margin, stop - margin)


def _log(x: Numbers) -> Numbers:
    xp = library(x)
    return xp.where(x > 0, log_of_positive(xp.where(x > 0, x, 1)), _NEVER)


@pytree
class RuledNumbers:
    scale: PackedScale
    stray: Numbers
    start: Annotated[Numbers, "spans ... rows"]  # of the outcomes that are uniform
    stop: Annotated[Numbers, "spans ... rows"]
    width: Annotated[Numbers, "spans ... rows"]
    shares: Annotated[Numbers, "spans ... rows"]
    rest: Rest | None
    share: Numbers  # of the rest

    def log_prob(self, y: Cell) -> Numbers:
        xp = library(y.value)
        possible = xp.isfinite(y.value) & (y.log_slope > -np.inf)
        x = xp.where(possible, y.value, 0)
        inside = (x[None] >= self.start) & (x[None] <= self.stop)
        spans = total(stored(xp.where(inside, self.shares / self.width, 0)))
        logs = [_log(spans), _log(self.stray) + xp.where(possible, y.log_slope, 0)]
        if self.rest:
            logs.append(_log(self.share) + clip(self.rest.log_prob(x), _NEVER, np.inf))
        logs = list(map(stored, logs))
        top = fixed(reduce(xp.maximum, logs))
        found = top + log_of_positive(stored(sum(xp.exp(log - top) for log in logs)))
        return xp.where(possible, found, xp.where(xp.isnan(y.value), np.nan, -np.inf))

    def cdf(self, y: Cell) -> Numbers:
        xp = library(y.value)
        x = xp.where(xp.isnan(y.value), 0, y.value)
        passed = (clip(x[None], self.start, self.stop) - self.start) / (self.stop - self.start)
        found = self.stray * y.place + total(self.shares * passed)
        found = found + self.share * self.rest.cdf(x) if self.rest else found
        low, high = self.scale.support
        return xp.where(y.value >= high, 1, xp.where(y.value <= low, 0, clip(found, 0.0, 1.0)))

    def quantile(self, q: Numbers) -> Numbers:
        return with_ends(lambda q: _quantile(self, q + 0 * self.stray), q, self.scale.support)

    def draw(self, u: Numbers) -> Numbers:
        """The outcomes lie end to end on the unit interval, and each stretches its part back."""
        xp = library(u)

        def within(before: Numbers, share: Numbers) -> Numbers:
            return clip(fixed((u - before) / xp.where(share > 0, share, 1)), 1 - LAST, LAST)

        x, before = self.scale.inverse(within(0, self.stray)), self.stray
        for start, stop, share in zip(self.start, self.stop, self.shares, strict=True):
            drawn = _inside(start + (stop - start) * within(before, share), start, stop)
            x, before = xp.where((u >= before) & (share > 0), drawn, x), before + share
        if self.rest:
            x = xp.where((u >= before) & (self.share > 0), self.rest.draw(within(before, self.share)), x)
        return x

    def mean(self) -> Numbers:
        target, zero = OnScale(self.scale), 0 * self.stray
        found = self.stray * (target.base + target.mean(zero, zero + 1))
        found = found + total(self.shares * (self.start + self.stop) / 2)
        return found + self.share * self.rest.mean() if self.rest else found


def _cdf(numbers: RuledNumbers, y: Numbers) -> Numbers:
    return numbers.cdf(numbers.scale.cell(y))


@implicit(_cdf)
def _quantile(numbers: RuledNumbers, q: Numbers) -> Numbers:
    return bisect_floats(lambda y: _cdf(numbers, y) < q, q)
