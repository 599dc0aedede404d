"""What a model knows of one column, and how its cells become numbers and come back."""

import math
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation
from functools import cached_property
from typing import Any, TypeVar, get_args

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Real, Shaped

from jdentree.maps.box import Bend, UnitMap
from jdentree.maps.scale import Scale
from jdentree.maps.views import NORMAL, SOFT, VALUE, Views
from jdentree.runtime.faults import Cure, Fault
from jdentree.runtime.validity import require
from jdentree.tables import iso, numbers, rounding
from jdentree.tables.calendar import CODE_DISTANCE, Calendar
from jdentree.tables.frames import EXACT, is_arrow_text, named_dtype, places_among
from jdentree.tables.numbers import MAX_DECIMALS, Quantity

Number = TypeVar("Number", float, np.ndarray)
Unseen = dict[Hashable, None]  # labels that have no code of their own, in the order of their first rows

MAX_LEVELS = 4096
RARE = "(rare)"  # the last level of a pooled column
ERAS = 8  # the most that a time is cut into
ROUTE_ROWS = 16  # missing cells that it takes to learn a branch for them
_REMEMBERED = 1000  # unseen labels from each part of a table
_PLAIN_NUMBERS = frozenset({int, float, np.int32, np.int64, np.float32, np.float64})
_MANY_SECONDS = 1000  # times that spread wider are predicted to the second, unless recorded more finely


def _is_plain_number(cell: Any) -> bool:
    """Whether a cell is NaN, or a number that no conversion to float64 can change or has changed."""
    return type(cell) in _PLAIN_NUMBERS and not (cell >= EXACT or cell <= -EXACT)


def _meaning(label: Hashable) -> Decimal | str | None:
    """What stays of a number or a truth value when a reader takes it for text, or the reverse."""
    if (text := str(label).strip().lower()) in ("true", "false"):
        return text
    try:
        number = Decimal(text)
    except InvalidOperation:
        return None
    return number if number.is_finite() else None


def unambiguous_codes(keys: Sequence[Hashable]) -> dict[Hashable, int]:
    """The place of each key that occurs just once. None is no key."""
    count = Counter(keys)
    return {key: code for code, key in enumerate(keys) if key is not None and count[key] == 1}


class _Units:
    """Converts between a column's encoded values, less `offset`, and its centred ones, less `origin`."""

    origin: float
    offset: float

    @property
    def shift(self) -> float:
        """Zero unless an array was fitted."""
        return self.origin - self.offset

    def centred(self, encoded: Number) -> Number:
        return encoded - self.shift

    def encoded(self, centred: Number) -> Number:
        return centred + self.shift


@dataclass(frozen=True, kw_only=True)
class Continuous(_Units):
    """A column of numbers or times. `unit` and `typical` are centred."""

    name: Hashable
    dtype: str
    quantity: numbers.Quantity
    origin: float  # zero unless float32 would lose the column's detail
    offset: float  # what arrays count from: `origin`, or zero for a model that was fitted on an array
    unit: UnitMap
    depth: int  # how often a tree may halve this axis
    step: float  # recorded values are `anchor` plus a multiple of it; zero if they are not rounded
    anchor: float
    noise: float  # the width that dequantises a value
    spikes: tuple[float, ...]  # repeated values that rounding to the step would not find
    spike_width: float  # in the linear box
    smallest: float  # decoded values are kept within these two
    largest: float
    typical: float
    missing_route: bool  # whether trees learn a branch of their own for missing cells
    scale: Scale | None = None  # without one, trees see the linear box `unit`
    spike_pieces: tuple[int, ...] = ()  # each spike's piece of the scale
    bend: float = 0.0  # moves the grid of one tree of a bag
    calendar: Calendar | None = None
    text: str = ""  # the form of its cells, if they are times kept as ISO text
    span: tuple[float, ...] = ()  # the first and last of a column of times; beyond them lie only codes
    eras: tuple[float, ...] = ()  # their plain borders, if it is a time that later rows will pass
    decimals: int | None = None  # the places of its cells, if they are Decimals

    @property
    def axis_map(self) -> UnitMap | Bend:
        """The map from places to a tree's axis."""
        return self.unit if self.scale is None else Bend(self.bend)

    def place(self, centred: Float[np.ndarray, "*rows"]) -> Float[np.ndarray, "*rows"]:
        """Where values lie on the column's scale, from 0 to 1. Without a scale they stay as they are."""
        return centred if self.scale is None else self.scale.forward(centred)

    @property
    def narrow(self) -> Bool[np.ndarray, " pieces"]:
        """Which pieces of its scale hold one recorded value."""
        assert self.scale
        found = self.scale.widths < 1.5 * self.noise
        found[list(self.spike_pieces)] = True
        return found

    @property
    def views(self) -> tuple[int, ...]:
        """The views of it that differ: an asinh that is wider than the column is a straight line."""
        assert self.scale
        curved = Views(*self.scale.views).width < self.scale.widths.sum() / 2
        return (NORMAL, VALUE, SOFT) if curved else (NORMAL, VALUE)

    @property
    def listed(self) -> tuple[float, float]:
        """The range of the plain values that are not codes. A calendar lists its days no farther."""
        first, last = self.span or (-np.inf, np.inf)
        return first - CODE_DISTANCE / 2, last + CODE_DISTANCE / 2

    @property
    def limits(self) -> tuple[float, float]:
        """`smallest` and `largest`, centred."""
        return self.smallest - self.origin, self.largest - self.origin

    def to_axis(self, centred: Float[np.ndarray, "*rows"]) -> Float[np.ndarray, "*rows"]:
        """Where values lie on a tree's axis, from 0 to 1."""
        return self.axis_map.forward(self.place(centred))[0]

    def from_axis(self, u: Float[np.ndarray, "*rows"]) -> Float[np.ndarray, "*rows"]:
        """The inverse of `to_axis`."""
        place = self.axis_map.inverse(u)
        return place if self.scale is None else self.scale.inverse(place)

    @cached_property
    def spike_edges(self) -> Float[np.ndarray, "2 spikes"]:
        """The centred interval that is recorded as each of `spikes`."""
        at = np.array(self.spikes) - self.origin
        if self.scale is None:
            return np.stack([at - self.spike_width / 2, at + self.spike_width / 2])
        piece = np.array(self.spike_pieces, int)
        return self.scale.knots[np.stack([piece, piece + 1])].astype(np.float64)

    def spike_at(self, centred: Float[np.ndarray, "*rows"]) -> Int[np.ndarray, "*rows"]:
        """The place among `spikes` of the one that each value is recorded as, or -1."""
        starts, stops = self.spike_edges
        found = np.searchsorted(starts, centred, "right") - 1
        found = np.where(centred <= np.append(stops, -np.inf)[found], found, -1)
        # Spikes that float32 cannot tell apart lie in one another's intervals.
        at = np.append(np.array(self.spikes) - self.origin, np.inf)
        exact = np.searchsorted(at[:-1], centred)
        return np.where((at[exact] == centred) & np.isfinite(centred), exact, found)

    def encode(
        self, series: pd.Series, unseen: Unseen, out: Float[np.ndarray, " rows"] | None = None
    ) -> Float[np.ndarray, " rows"]:
        """The values less `offset`, with NaN for missing ones: in `out`, or else in a new float64 array."""
        return np.subtract(numbers.to_floats(series, self.quantity, self.name), self.offset, out=out)

    def encode_plain(self, cell: Any) -> float | None:
        """One cell, if it and the column are plain numbers. Any other gives None, and needs `encode`."""
        if self.quantity == "number" and _is_plain_number(cell):
            return float(cell) - self.offset
        return None

    def recorded(self, encoded: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " rows"]:
        """The nearest plain values that the column could hold: on its step, a spike or an allowed day."""
        values = encoded + self.offset
        if self.calendar:
            values = self.calendar.nearest(values, *self.listed)
        elif self.step:
            values = rounding.to_step(values, self.anchor, self.step)
        if self.spikes:
            spike = self.spike_at(self.centred(encoded))
            values = np.where(spike < 0, values, np.array(self.spikes)[spike])
        return np.clip(values, self.smallest, self.largest)

    def decode(self, encoded: Float[np.ndarray, " rows"]) -> pd.Series:
        """Encoded values as cells that the column could have recorded."""
        return self.cells(self.recorded(encoded))

    def answers(self, encoded: Float[np.ndarray, "*rows"], rounded: bool) -> Shaped[np.ndarray, "*rows"]:
        """Predictions: numbers in float64, and times as the column holds them (with a zone, in pandas)."""
        flat = encoded.ravel()
        rounded = rounded or bool(self.text) or self.quantity == "date"  # which hold nothing in between
        plain = self.recorded(flat) if rounded else flat + self.offset
        if self.quantity == "number":
            return plain.reshape(encoded.shape)
        in_seconds = self.step >= 1 and self.unit.high - self.unit.low > _MANY_SECONDS
        cells = self.cells(np.rint(plain) if in_seconds else plain)
        if in_seconds and isinstance(cells.dtype, np.dtype) and cells.dtype.kind in "mM":
            cells = cells.dt.as_unit("s")  # so that a cast to float gives seconds, as an encoded array has
        is_zoned = isinstance(cells.dtype, pd.DatetimeTZDtype)  # NumPy has no zones
        return (cells.array if is_zoned else np.array(cells)).reshape(encoded.shape)

    def cells(self, plain: Float[np.ndarray, " rows"]) -> pd.Series:
        """Plain values in the column's own dtype."""
        if self.text:
            return iso.write(plain, self.text).astype(named_dtype(self.dtype))
        if self.decimals is not None:
            return numbers.to_decimals(plain, self.decimals)
        return numbers.from_floats(plain, self.quantity, self.dtype)


@dataclass(frozen=True, kw_only=True)
class Discrete(_Units):
    """A column of labels. A label's code is its place in `levels`; `len(levels)` is any unseen label."""

    name: Hashable
    dtype: str
    levels: tuple[Hashable, ...]
    ordered: bool
    typical: int
    missing_route: bool
    pooled: bool = False  # whether its last level stands for all other labels, so that none is unseen

    origin = offset = 0.0

    @cached_property
    def _codes(self) -> dict[Hashable, int]:
        return {label: code for code, label in enumerate(self.levels)}

    @cached_property
    def _codes_by_meaning(self) -> dict[Hashable, int]:
        """Levels that share a meaning, as "1" and "01" do, are left out."""
        return unambiguous_codes(list(map(_meaning, self.levels)))

    @cached_property
    def _codes_as_floats(self) -> dict[Hashable, int]:
        """Long whole numbers as pandas rounds them in a column with a blank, where they stay distinct."""
        return unambiguous_codes([float(label) if isinstance(label, int) else None for label in self.levels])

    def code(self, label: Hashable) -> int:
        """A label's code, even if it comes as 1 and was "1" in training, or the reverse."""
        unseen = len(self.levels)
        if (code := self._codes.get(label)) is not None:
            return code
        if isinstance(label, float) and label in self._codes_as_floats:
            return self._codes_as_floats[label]
        if not self._codes_by_meaning:
            return unseen
        code = self._codes_by_meaning.get(_meaning(label), unseen)
        both_text = code < unseen and isinstance(label, str) and isinstance(self.levels[code], str)
        return unseen if both_text else code

    def encode(
        self, series: pd.Series, unseen: Unseen, out: Float[np.ndarray, " rows"] | None = None
    ) -> Float[np.ndarray, " rows"]:
        """The codes, with NaN for missing labels: in `out`, or else in a new float64 array.

        It adds to `unseen` the labels that have no code of their own.
        """
        out = np.empty(len(series)) if out is None else out
        repays_arrow = is_arrow_text(series) and len(series) > len(self.levels)  # which takes time to set up
        if not repays_arrow:
            return self._encode_labels(series, unseen, out)
        out[:] = places_among(series, self.levels)
        if (unmatched := np.isnan(out)).any():
            out[unmatched] = self._encode_labels(series.iloc[unmatched], unseen, np.empty(unmatched.sum()))
        return out

    def _encode_labels(
        self, series: pd.Series, unseen: Unseen, out: Float[np.ndarray, " rows"]
    ) -> Float[np.ndarray, " rows"]:
        """`encode` for labels of any type."""
        index, labels = factorize(series, self.name)
        codes = [min(self.code(label), len(self.levels) - self.pooled) for label in labels]
        new = [label for label, code in zip(labels, codes, strict=True) if code == len(self.levels)]
        unseen.update(dict.fromkeys(new[:_REMEMBERED]))
        lookup = np.array([*codes, np.nan], out.dtype)
        return lookup.take(index, out=out, mode="wrap")  # a missing cell's index is -1

    def encode_plain(self, cell: Any) -> float | None:
        """One cell's code, if it is a plain label that was seen. Any other gives None, and needs `encode`."""
        if type(cell) in (str, bool) or _is_plain_number(cell):
            return self._codes.get(cell)
        return None

    def check(self, encoded: Real[np.ndarray, "*rows"]) -> None:
        """Refuses numbers that are not codes, which are most likely labels that were never encoded."""
        wrong = (encoded < 0) | (encoded > len(self.levels)) | (np.floor(encoded) < encoded)
        if wrong.any():
            raise ValueError(
                f"column {self.name!r} is discrete, so an array must hold its codes 0 to "
                f"{len(self.levels) - 1}, not {encoded[wrong][0]:g}; use schema.encode, or pass a table"
            )

    def decode(self, encoded: Real[np.ndarray, " rows"]) -> pd.Series:
        """Codes as labels. The code for unseen labels names none, so it comes back as missing."""
        self.check(encoded)
        codes = np.where(encoded < len(self.levels), encoded, -1).astype(np.int64)
        levels = pd.Index(list(self.levels), tupleize_cols=False)
        series = pd.Series(pd.Categorical.from_codes(codes, levels, ordered=self.ordered))
        if self.dtype == "category":
            return series
        dtype = named_dtype(self.dtype)
        if (codes < 0).any() and isinstance(dtype, np.dtype) and dtype.kind in "biu":
            dtype = pd.array(np.zeros(0, dtype)).dtype  # its nullable twin
        return series.astype(object).astype(dtype)


Column = Continuous | Discrete


def factorize(series: pd.Series, name: Hashable) -> tuple[Int[np.ndarray, " rows"], list[Hashable]]:
    """Each cell's place among the column's distinct labels (-1 if missing), and those labels."""
    try:
        index, labels = pd.factorize(series)
    except (TypeError, NotImplementedError):
        cause = f"column {name!r} holds lists, structs or other values that cannot be labels"
        raise TypeError(Fault(f"{cause} until they are flattened", Cure.DROP)) from None
    return index, [label.item() if isinstance(label, np.generic) else label for label in labels.tolist()]


def check_column(column: Column) -> None:
    """Refuses a description, read from a file, that no fit could have made."""
    pd.api.types.pandas_dtype(column.dtype)  # which raises if it names none
    checks = [isinstance(column.missing_route, bool), isinstance(column.dtype, str)]
    if isinstance(column, Discrete):
        levels = len(column.levels)
        checks += [
            isinstance(column.levels, tuple) and len(set(column.levels)) == levels <= MAX_LEVELS,
            isinstance(column.typical, int) and 0 <= column.typical < levels,
            isinstance(column.pooled, bool),
        ]
    else:
        unit, span, widths = column.unit, column.span, (column.step, column.noise, column.spike_width)
        values = *column.spikes, *column.eras, column.origin, column.offset, column.anchor, column.typical
        checks += [
            column.quantity in get_args(Quantity),
            all(map(math.isfinite, (*unit, *widths, *values))),
            min(unit.below, unit.above, *widths) >= 0 and unit.below + unit.above < 1,
            unit.high - unit.low > 1e-37 and max(map(abs, unit)) < 1e37,
            bool(np.float32(unit.low) < np.float32(unit.high)),
            column.smallest <= column.largest,
            list(column.spikes) == sorted(column.spikes),
            column.spike_edges.shape == (2, len(column.spikes)),
            not span or (len(span) == 2 and -1e13 < span[0] <= span[1] < 1e13),
            len(column.eras) < (ERAS if span else 1),
            column.decimals in (None, *range(MAX_DECIMALS + 1)),
            not column.text or bool(iso.split(column.text)),
            not column.calendar or len(column.calendar.around(0, 0)) > 1,
        ]
    require(all(checks), f"the description of column {column.name!r} is not valid")
