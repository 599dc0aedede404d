"""What a trend predicts from a column's parents: sums of a few terms, each a simple function of one view."""

from collections.abc import Mapping, Sequence
from typing import Annotated, NamedTuple

import numpy as np

from jdentree.maps.link import Link, Prediction
from jdentree.maps.parents import Parents, source_of
from jdentree.maps.views import VALUE
from jdentree.runtime.arrays import Numbers, clip, fixed, is_code, library, matmul, padded
from jdentree.runtime.forms import Choice, either
from jdentree.runtime.stacks import Table, against_rows

LARGEST = 1e6  # of a weight; no sum of such terms overflows
TERM_ARRAYS = "sources", "terms", "weights", "bias"
TREND = -1  # among a tree's parents, the trend's own prediction

_ROOM = 8  # terms are padded to a multiple of this


class Term(NamedTuple):
    """`(clip(x, low, high) - centre) * scale`, which is a line or a hinge. Folded, it marks one value."""

    low: Numbers
    high: Numbers
    centre: Numbers
    scale: Numbers = 1.0
    fill: Numbers = 0.0  # the term itself where the cell is missing
    fold: Numbers = 0.0  # one to take the absolute value
    top: Numbers = 1e38  # any greater code is an unseen label, and counts as missing
    step: Numbers = 0.0  # unless zero, x is first rounded to `anchor` plus a multiple of this
    anchor: Numbers = 0.0

    def __call__(self, x: Numbers) -> Numbers:
        xp = library(x)

        def rounded() -> Numbers:
            return (
                self.anchor + xp.rint((x - self.anchor) / xp.where(self.step > 0, self.step, 1)) * self.step
            )

        known = x <= xp.where(self.top < 1e37, self.top, np.inf)  # false for NaN
        t = (
            clip(xp.where(known, either(self.step > 0, rounded, lambda: x), 0), self.low, self.high)
            - self.centre
        )
        return xp.where(known, either(self.fold > 0, lambda: xp.abs(t), lambda: t) * self.scale, self.fill)


class Terms(NamedTuple):
    """A weighted sum for each output. It is padded with terms of no weight."""

    source: Annotated[Numbers, "terms"]
    fields: Annotated[Numbers, "fields terms"]
    weights: Annotated[Numbers, "outputs terms"]
    bias: Annotated[Numbers, "outputs"]

    @staticmethod
    def of(*sums: Sequence[Numbers]) -> "Terms":
        """From the `TERM_ARRAYS` of some sums in a file. A term that they share is worked out once."""
        terms = [np.column_stack([source_of(*sources.T), table]) for sources, table, *_ in sums]
        distinct, number = np.unique(np.concatenate(terms), axis=0, return_inverse=True)
        distinct = padded(distinct, max(-(-len(distinct) // _ROOM), 1) * _ROOM).astype(np.float32)
        numbers = np.split(number.ravel(), np.cumsum(list(map(len, terms)))[:-1])
        placed = (np.eye(len(distinct), dtype=np.float32)[some] for some in numbers)
        weights = [matmul(arrays[2].T, places) for arrays, places in zip(sums, placed, strict=True)]
        weights, bias = (
            library(*parts).concatenate(parts) for parts in (weights, [arrays[3] for arrays in sums])
        )
        return Terms(distinct[:, 0].astype(np.int32), distinct[:, 1:].T, weights, bias)

    def __call__(self, parents: Parents) -> Annotated[Numbers, "outputs ... rows"]:
        term = Term(*fixed(self.fields).swapaxes(0, -2)[..., None])
        return (matmul(self.weights, term(parents.by_member(self.source))) + self.bias[..., None]).swapaxes(
            0, -2
        )


class Trend(NamedTuple):
    """That of a continuous column."""

    terms: Terms  # of the location and of the log of the spread
    view: Choice
    link: Annotated[Numbers, "fields"]
    lookups: Annotated[Numbers, "parents 3"]  # a parent with many labels: its source, first effect and levels
    effects: Table

    @staticmethod
    def of(arrays: Mapping[str, Numbers], levels: Sequence[int]) -> "Trend":
        """`levels` are those of the parents that are looked up."""
        view = arrays["view"][0]
        link = np.append(
            arrays["link"],
            Link.of(arrays["link"].tolist()).settled(view, arrays.get("reach", (-np.inf, np.inf)))[
                -len(Link._field_defaults) :
            ],
        )
        sums = ([arrays[f"{part}/{name}"] for name in TERM_ARRAYS] for part in ("location", "spread"))
        lookups = [source_of(arrays["lookup_parents"], VALUE), np.cumsum(levels) - levels, levels]
        effects = Table(padded(arrays["lookups"], sum(levels) + 1))
        return Trend(
            Terms.of(*sums), Choice.of(view), link.astype(np.float32), np.array(lookups, np.int32).T, effects
        )

    def __call__(self, parents: Parents) -> Prediction:
        (location, log_spread), xp = self.terms(parents), library(self.link)
        view, link, lookups, effects = against_rows(self[1:], self.link.ndim > 1)
        for source, first, levels in lookups:  # a missing or an unseen label has no effect
            seen = is_code(code := parents[source], levels)
            location = location + xp.where(seen, effects[first + xp.where(seen, code, 0).astype(np.int32)], 0)
        return Prediction.of(view, Link.of(fixed(link)), location, log_spread)
