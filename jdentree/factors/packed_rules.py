"""A continuous column that keeps rules, as it is scored: from its parents to the outcomes of each row."""

from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Bool, Float, Int

from jdentree.factors.protocol import Distribution, OverLabels, OverNumbers, Packed
from jdentree.factors.ruled_numbers import Ends, Rest, RuledNumbers, Span
from jdentree.maps.formulas import ROUNDING, Formula, Grid
from jdentree.maps.packed_scale import PackedScale
from jdentree.maps.parents import TARGET, Parents, source_of
from jdentree.maps.views import PLACE, VALUE
from jdentree.runtime.arrays import Numbers, clip, fixed, is_code, leading, library, or_one
from jdentree.runtime.forms import stored
from jdentree.runtime.loops import total
from jdentree.runtime.pytree import Static, pytree
from jdentree.runtime.shapes import BoolPerRow, IntPerColumn, PerColumn, PerRow
from jdentree.runtime.stacks import Table

NO_VALUE = np.float32(1e30)  # in a lookup, for a label that fixes none

_FLAT = 1e-4  # what is spread evenly between two bounds, beside the rest's mass there, which may be none


@pytree
class Inner:
    """A conditional that reads some of the column's parents."""

    packed: Packed
    sources: Table  # the column's source for each of this conditional's

    def given(self, parents: Parents, scale: PackedScale | None) -> Distribution:
        return self.packed.given(parents._replace(renumbered=self.sources), scale)


class Lookup(NamedTuple):
    """The centred value that each label of one parent gives the column."""

    source: IntPerColumn
    levels: PerColumn
    values: Table  # and one more, for a blank or an unseen label

    @staticmethod
    def of(parent: Int[Numbers, ""], values: Float[np.ndarray, " levels"]) -> "Lookup":
        table = Table(np.append(values, NO_VALUE))
        return Lookup(source_of(parent, VALUE), np.float32(len(values)), table)

    def read(self, parents: Parents) -> tuple[PerRow, BoolPerRow]:
        """Each row's value, or zero, and whether it has one."""
        code = parents.read(self.source)
        xp = library(code)
        value = self.values[stored(xp.where(is_code(code, self.levels), code, self.levels).astype(np.int32))]
        known = xp.abs(value) < NO_VALUE
        return xp.where(known, value, 0), known


class Clauses(NamedTuple):
    """The equations come first, then the rest's shift, and then the bounds."""

    sources: Int[Numbers, " parents *members"]
    grids: Float[Numbers, "fields parents *members"]  # the `Grid` of each parent
    grid: Float[Numbers, " fields *members"]  # and of the target
    formula: Formula
    tolerance: Float[Numbers, " clauses *members"]
    side: Float[Numbers, " clauses *members"]  # 1 for a lower bound, -1 for an upper one, and 0 for padding
    # Of each outcome, where the parent `coded` is not within `code`, and where it is:
    odds: Float[Numbers, "2 outcomes *members"]
    coded: Int[Numbers, "*members"]
    code: Float[Numbers, " 2 *members"]
    room: Float[Numbers, "*members"]  # a usual distance between the target's values


class _Results(NamedTuple):
    """What the formula of each clause gives in some rows."""

    value: Float[Numbers, " clauses *rows"]
    error: Float[Numbers, " clauses *rows"]  # how far float32 may be off
    reach: Float[Numbers, " clauses *rows"]  # that and the clause's tolerance
    start: Float[Numbers, " clauses *rows"]  # the interval of the values that are recorded within that reach
    stop: Float[Numbers, " clauses *rows"]
    known: Bool[Numbers, " clauses *rows"]  # whether there is an answer

    def span(self, i: int, odds: PerRow, ends: Ends, step: PerColumn) -> Span:
        """The outcome of equation `i`, unless the bounds leave under a quarter of it."""
        xp = library(odds)
        first, last = self.start[i], self.stop[i]
        start, stop = clip(first, *ends), clip(last, *ends)
        allowed = self.known[i] & (stop - start > (last - first) / 4)
        # Float32 rounds the ends of a span that is a few floats wide, and differently on each route.
        blurred = (self.error[i] > 2 * step) & (start == first) & (stop == last)
        width = xp.where(blurred, 2 * self.reach[i], stop - start)
        return Span(start, stop, width, xp.where(allowed, odds, 0))


@pytree
class PackedRules(Packed):
    equations: Static[int]
    clauses: Clauses
    stray: PerColumn  # the probability of such a value
    gate: Inner | None  # of labels, which are the outcomes
    rest: Inner | None
    scale: PackedScale | None  # of the rest
    lookup: Lookup | None = None  # which stands for the first equation's formula

    def given(self, parents: Parents, scale: PackedScale) -> RuledNumbers:
        """Works out each formula, and then the outcomes that the bounds leave."""
        clauses, count = fixed(self.clauses), self.equations
        grid = Grid(*clauses.grid)
        results = self._results(clauses, grid, parents)
        low, high = ends = self._ends(clauses, results, scale)
        odds = self._odds(clauses, parents)
        spans = [results.span(i, odds[i], ends, grid.step) for i in range(count)]
        xp = library(low)
        if not (self.rest and self.scale):
            return _mixture(scale, self.stray, spans, None, xp.zeros_like(low))

        inner = cast(OverNumbers, self.rest.given(parents, self.scale))
        shift = grid._replace(anchor=0.0).nearest(results.value[count])
        rest = Rest.of(inner, self.scale, shift, ends if self._bounded else None)
        share = xp.where(results.known[count] & (low < high), odds[count], 0)
        if self._bounded:
            start = xp.where(xp.isinf(low), xp.where(xp.isinf(high), 0, high) - clauses.room, low)
            stop = xp.where(xp.isinf(high), start + clauses.room, high)
            flat = _FLAT / (_FLAT + rest.mass)
            spans.append(Span(start, stop, stop - start, share * flat))
            share = share * (1 - flat)
        return _mixture(scale, self.stray, spans, rest, share)

    def _results(self, clauses: Clauses, grid: Grid, parents: Parents) -> _Results:
        grids = Grid(*clauses.grids)
        x, usable = map(stored, grids.read(parents.read(clauses.sources)))
        line, product, error, known = clauses.formula.parts(
            x[:, None], usable[:, None], grids.origin[:, None]
        )
        value = stored(line + product)
        reach = stored(clauses.tolerance + error)
        if self.lookup:
            entry, has_entry = fixed(self.lookup).read(parents)
            first = leading(np.arange(len(value)) == 0, entry)
            value = value + first * entry
            reach = reach + first * abs(entry) * ROUNDING
            known = known & (has_entry | ~first)
        return _Results(value, error, reach, grid.start(value - reach), grid.stop(value + reach), known)

    def _ends(self, clauses: Clauses, results: _Results, scale: PackedScale) -> Ends:
        """The tightest of each row's bounds, and of the column's."""
        xp = library(results.value)
        low, high = (xp.zeros_like(results.value[0]) + end for end in scale.support)
        for i in range(self.equations + 1, len(clauses.side)):
            known, side, start, stop = results.known[i], clauses.side[i], results.start[i], results.stop[i]
            low = xp.where(known & (side > 0) & (start > low), start, low)
            high = xp.where(known & (side < 0) & (stop < high), stop, high)
        return low, high

    def _odds(self, clauses: Clauses, parents: Parents) -> Float[Numbers, " outcomes *rows"]:
        """Numbers in proportion to the probability of each equation's outcome, and then of the rest."""
        coded = parents.read(clauses.coded)
        is_coded = (coded >= clauses.code[0]) & (coded <= clauses.code[1])
        odds = library(coded).where(is_coded, *clauses.odds[::-1])
        if self.gate:
            odds = odds * cast(OverLabels, self.gate.given(parents, None)).probs()[: len(odds)]
        return odds

    @property
    def _parts(self) -> list[Inner]:
        return [part for part in (self.gate, self.rest) if part]

    @property
    def _bounded(self) -> bool:
        return len(self.clauses.side) > self.equations + 1

    @property
    def key(self) -> Hashable:
        inner = (part and part.packed.key for part in (self.gate, self.rest))
        return self.equations, self._bounded, self.clauses.formula.powers is None, not self.lookup, *inner

    def in_turn(self, rows: Float[Numbers, "... rows"]) -> bool:
        return any(part.packed.in_turn(rows) for part in self._parts)

    @property
    def sources(self) -> list[int]:
        inner = [int(part.sources.entries[i]) for part in self._parts for i in part.packed.sources if i >= 0]
        return [source_of(np.int32(TARGET), PLACE), *inner]

    @property
    def row_bytes(self) -> int:
        terms = len(self.clauses.sources) * len(self.clauses.side)
        return 256 + 16 * terms + sum(part.packed.row_bytes for part in self._parts)

    @property
    def rough(self) -> "PackedRules":
        gate, rest = (part and replace(part, packed=part.packed.rough) for part in (self.gate, self.rest))
        return replace(self, gate=gate, rest=rest)


def _mixture(
    scale: PackedScale, stray: PerColumn, spans: list[Span], rest: Rest | None, odds: PerRow
) -> RuledNumbers:
    """Scales the shares of the spans, and the `odds` of the rest, to what `stray` leaves.

    In a row where no outcome is possible, every value is a stray.
    """
    xp = library(odds)
    by_field = zip(*spans or [Span._make([0 * odds] * len(Span._fields))], strict=True)
    start, stop, width, shares = (stored(xp.stack(list(map(stored, parts)))) for parts in by_field)
    shares = xp.where(stop > start, shares, 0)
    whole = total(shares) + odds
    unit = xp.where(whole > 0, (1 - stray) / or_one(whole), 0)
    # A span that has no share becomes the unit interval, which keeps its arithmetic finite.
    start, stop, width = (xp.where(shares > 0, *pair) for pair in ((start, 0), (stop, 1), (width, 1)))
    spanned = Span(start, stop, width, shares * unit)
    return RuledNumbers(scale, xp.where(whole > 0, stray, 1), spanned, rest, odds * unit)
