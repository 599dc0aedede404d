"""What a model knows of one column, and how its cells become numbers and come back."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import TypeVar, get_args

import numpy as np
import pandas as pd

from jdentree.columns import numbers
from jdentree.columns.numbers import Quantity
from jdentree.columns.unit import UnitMap
from jdentree.runtime.validity import require

Number = TypeVar("Number", float, np.ndarray)

MAX_LEVELS = 4096
_REMEMBERED = 1000  # unseen labels from each part of a table


class _Units:
    """A value has three forms: plain, as in a table; encoded, less `offset`; and centred, less `origin`.

    Arrays that users see are encoded, and kernels take centred values.
    """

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
    spikes: tuple[float, ...]
    spike_width: float
    smallest: float  # decoded values are kept within these two
    largest: float
    typical: float
    missing_route: bool  # whether trees learn a branch of their own for missing cells

    def encode(self, series: pd.Series, unseen: dict[Hashable, None]) -> np.ndarray:
        return numbers.to_floats(series, self.quantity, self.name) - self.offset

    def decode(self, encoded: np.ndarray) -> pd.Series:
        exact = values = encoded + self.offset
        if self.step:
            values = self.anchor + np.rint((exact - self.anchor) / self.step) * self.step
            decimals = 6 - int(np.floor(np.log10(self.step)))  # removes float error, as in 0.1 * 3
            if round(self.step, decimals) == self.step and 0 < decimals < 23:
                values = np.where(np.abs(values) < 10.0 ** (15 - decimals), values.round(decimals), values)
        for spike in self.spikes:
            values = np.where(np.abs(exact - spike) <= self.spike_width / 2, spike, values)
        return numbers.from_floats(np.clip(values, self.smallest, self.largest), self.quantity, self.dtype)


@dataclass(frozen=True, kw_only=True)
class Discrete(_Units):
    """A column of labels. A label's code is its place in `levels`; `len(levels)` is any unseen label."""

    name: Hashable
    dtype: str
    levels: tuple[Hashable, ...]
    ordered: bool
    typical: int
    missing_route: bool

    origin = offset = 0.0

    def encode(self, series: pd.Series, unseen: dict[Hashable, None]) -> np.ndarray:
        """Adds to `unseen` the labels that have no code of their own."""
        index, labels = factorize(series, self.name)
        known = {label: code for code, label in enumerate(self.levels)}
        unseen.update(dict.fromkeys([label for label in labels if label not in known][:_REMEMBERED]))
        return np.array([*(known.get(label, len(known)) for label in labels), np.nan])[index]

    def check(self, encoded: np.ndarray) -> None:
        """Refuses numbers that are not codes, which are most likely labels that were never encoded."""
        wrong = (encoded < 0) | (encoded > len(self.levels)) | (np.rint(encoded) < encoded)
        wrong |= np.rint(encoded) > encoded
        if wrong.any():
            raise ValueError(
                f"column {self.name!r} is discrete, so an array must hold its codes 0 to "
                f"{len(self.levels) - 1}, not {encoded[wrong][0]:g}; use schema.encode, or pass a table"
            )

    def decode(self, encoded: np.ndarray) -> pd.Series:
        """The code for unseen labels names no label, so it comes back as missing."""
        self.check(encoded)
        codes = np.where(encoded < len(self.levels), encoded, -1).astype(np.int64)
        levels = pd.Index(list(self.levels), tupleize_cols=False)
        series = pd.Series(pd.Categorical.from_codes(codes, levels, ordered=self.ordered))
        if self.dtype == "category":
            return series
        dtype = pd.api.types.pandas_dtype(self.dtype)
        if (codes < 0).any() and isinstance(dtype, np.dtype) and dtype.kind in "biu":
            dtype = pd.array(np.zeros(0, dtype)).dtype
        return series.astype(object).astype(dtype)


Column = Continuous | Discrete


def factorize(series: pd.Series, name: Hashable) -> tuple[np.ndarray, list[Hashable]]:
    """Each cell's place among the column's distinct labels (-1 if missing), and those labels."""
    try:
        index, labels = pd.factorize(series)
    except (TypeError, NotImplementedError):
        raise TypeError(
            f"column {name!r} holds lists or other values that cannot be labels; drop it or convert it"
        ) from None
    return index, [label.item() if isinstance(label, np.generic) else label for label in labels.tolist()]


def check_column(column: Column) -> None:
    pd.api.types.pandas_dtype(column.dtype)
    sound = isinstance(column.missing_route, bool) and isinstance(column.dtype, str)
    if isinstance(column, Discrete):
        levels = len(column.levels)
        sound &= isinstance(column.levels, tuple) and len(set(column.levels)) == levels <= MAX_LEVELS
        sound &= isinstance(column.typical, int) and 0 <= column.typical < levels
    else:
        unit, widths = column.unit, (column.step, column.noise, column.spike_width)
        numbers = *unit, *widths, *column.spikes, column.origin, column.offset, column.anchor, column.typical
        sound &= all(map(math.isfinite, numbers)) and column.quantity in get_args(Quantity)
        sound &= min(unit.below, unit.above, *widths) >= 0 and unit.below + unit.above < 1
        sound &= unit.high - unit.low > 1e-37 and max(map(abs, unit)) < 1e37
        sound &= np.float32(unit.low) < np.float32(unit.high) and column.smallest <= column.largest
    require(sound, f"the description of column {column.name!r} is not valid")
