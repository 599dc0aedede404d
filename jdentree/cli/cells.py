"""One column of a file as text, before its kind is known."""

import re
from collections.abc import Hashable, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from jdentree.cli.spellings import (
    DATE,
    Stored,
    as_number,
    as_numbers,
    check_calculated,
    narrow,
    tidy,
    unprotect,
)

CURES = "mend it, list it in --missing, or fit the column with --discrete or --ignore"

# Among labels the case counts, since Nan and Nat are names and Na is sodium.
_NO_LABEL = re.compile(r"|NA|na|#?[Nn]/[Aa]|NaN|nan|NAN|NULL|null|<NA>|NaT|\\N")
_NO_NUMBER = re.compile(rf"{_NO_LABEL.pattern}|none|nil|missing|n\.a\.|#na|--|[-\u2013\u2014?.]", re.I)


def sentinels(missing: Sequence[str]) -> list[float]:
    """The numbers that mean missing: -999 also stands for -999.0."""
    return [as_number(text) for text in missing if any(map(str.isalnum, text))]


class Text:
    """One column's distinct cells. Everything is worked out on those, then repeated for the rows.

    `missing` replaces the usual spellings of a missing cell, and `also_missing` adds to them.
    """

    def __init__(
        self,
        cells: pd.Series,
        name: Hashable,
        missing: Sequence[str] | None,
        also_missing: Sequence[str] = (),
    ) -> None:
        self.name, self._lines = name, cells.index
        self._index, distinct = pd.factorize(cells.to_numpy(object))
        check_calculated(distinct)
        self.counts = np.bincount(self._index)
        texts = [cell if isinstance(cell, Stored) else unprotect(tidy(cell)) for cell in distinct]
        self.values = pd.Series(texts, dtype=object)
        self.plain = pd.Series(list(map(narrow, texts)), dtype=object)  # to read times from
        self.point, self.comma = as_numbers(texts)  # its numbers, by either decimal mark
        number = np.where(np.isnan(self.point), self.comma, self.point)
        self.numeric = ~np.isnan(number)
        listed = also_missing if missing is None else missing
        self.listed = self.values.isin(["", *listed]).to_numpy() | np.isin(number, sentinels(listed))
        self.no_label = self.no_number = self.listed
        if missing is None:
            self.no_label = self.listed | self.plain.str.fullmatch(_NO_LABEL).to_numpy(bool)
            self.no_number = self.listed | self.plain.str.fullmatch(_NO_NUMBER).to_numpy(bool)

    def by_row(self, values: object) -> pd.Series:
        return pd.Series(values).iloc[self._index].reset_index(drop=True)

    def count(self, fits: np.ndarray | bool = True) -> int:
        """How many of the cells that are not missing fit."""
        return self.counts[fits & ~self.no_number].sum()

    def mostly(self, fits: np.ndarray) -> bool:
        return 2 * self.count(fits) >= self.count() > 0

    def matching(self, pattern: str) -> np.ndarray:
        """Which cells start with the pattern, in any case."""
        return self.plain.str.match(pattern, case=False).to_numpy(bool)

    @cached_property
    def dated(self) -> np.ndarray:
        return self.matching(DATE)

    def refuse(self, wrong: np.ndarray | pd.Series, complaint: str) -> None:
        """Raises if any cell that is not missing is `wrong`."""
        for place in np.flatnonzero(wrong & ~self.no_number):
            line = self._lines[np.argmax(self._index == place)]
            raise ValueError(f"column {self.name!r} has {self.values[place]!r} on line {line}, {complaint}")

    def stray(self, wrong: np.ndarray | pd.Series, kind: str) -> None:
        cures = f"{CURES}; if this line has the names, give --header-row" if wrong[0] else CURES
        self.refuse(wrong, f"which is not a {kind} like the other cells; {cures}")
