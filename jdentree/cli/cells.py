"""One column of a file as text, before its kind is known."""

from collections.abc import Hashable, Sequence
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Bool, Shaped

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

Mask = Bool[np.ndarray, " distinct"]  # of the distinct cells of a column

CURES = "mend it, list it in --missing, or fit the column with --discrete or --ignore"

# Among labels the case counts, since Nan and Nat are names and Na is sodium.
_NO_LABEL = r"NA|na|#?[Nn]/[Aa]|NaN|nan|NAN|NULL|null|<NA>|NaT|\\N"
_NO_NUMBER = rf"{_NO_LABEL}|none|nil|missing|n\.a\.|#na|--|[-\u2013\u2014?.]"


def sentinels(missing: Sequence[str]) -> list[float]:
    """The numbers that mean missing: -999 also stands for -999.0."""
    return [as_number(text) for text in missing if any(map(str.isalnum, text))]


class Text:
    """One column's distinct cells. Everything is worked out on those, and then repeated for the rows.

    Args:
        cells: The column's text, indexed by line.
        name: Its name, for messages.
        missing: Replaces the usual spellings of a missing cell.
        also_missing: Adds to the usual spellings.

    Attributes:
        values: Each distinct cell, without padding or a quote that protects it.
        counts: How many rows have it.
        plain: The same, with digits and signs in ASCII.
        point: Its number if the decimal mark is a point, or NaN.
        comma: Its number if the decimal mark is a comma, or NaN.
        numeric: Whether it has either.
        listed: Whether it is empty, or the user has said that it means missing.
        no_label: Whether it means missing among labels.
        no_number: Whether it means missing among numbers and times, where more spellings do.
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
        self.plain = pd.Series(list(map(narrow, texts)), dtype=object)
        self.point, self.comma = as_numbers(texts)
        number = np.where(np.isnan(self.point), self.comma, self.point)
        self.numeric = ~np.isnan(number)
        listed = also_missing if missing is None else missing
        self.listed = self.values.isin(["", *listed]).to_numpy() | np.isin(number, sentinels(listed))
        self.no_label = self.no_number = self.listed
        if missing is None:
            self.no_label = self.listed | self.matching(rf"({_NO_LABEL})\Z", case=True)
            self.no_number = self.listed | self.matching(rf"({_NO_NUMBER})\Z")

    def by_row(self, values: pd.Series | Shaped[np.ndarray, " distinct"]) -> pd.Series:
        """A value for each row, from one for each distinct cell."""
        return pd.Series(values).iloc[self._index].reset_index(drop=True)

    def count(self, fits: Mask | bool = True) -> int:
        """How many rows have a cell that fits, and is not missing."""
        return self.counts[fits & ~self.no_number].sum()

    def mostly(self, fits: Mask) -> bool:
        """Whether at least half of the cells that are not missing fit."""
        return 2 * self.count(fits) >= self.count() > 0

    def matching(self, pattern: str, case: bool = False) -> Mask:
        """Which cells start with the pattern: in any case, unless the `case` counts."""
        return self.plain.str.match(pattern, case).to_numpy(bool)

    @cached_property
    def dated(self) -> Mask:
        """Which cells start with a date."""
        return self.matching(DATE)

    def refuse(self, wrong: Mask | pd.Series, complaint: str) -> None:
        """Raises for the first cell that is `wrong` and not missing, with its line and the `complaint`."""
        for place in np.flatnonzero(wrong & ~self.no_number):
            line = self._lines[np.argmax(self._index == place)]
            raise ValueError(f"column {self.name!r} has {self.values[place]!r} on line {line}, {complaint}")

    def stray(self, wrong: Mask | pd.Series, kind: str) -> None:
        """Refuses cells that are not of the column's `kind`, such as a word among numbers."""
        cures = f"{CURES}; if this line has the names, give --header-row" if wrong[0] else CURES
        self.refuse(wrong, f"which is not a {kind} like the other cells; {cures}")
