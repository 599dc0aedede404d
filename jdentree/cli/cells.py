"""One column of a file as text, before its kind is known."""

import re
from collections.abc import Hashable, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from jdentree.cli.spellings import DATE, NUMBER_READERS, NUMERIC_DATE, Stored, narrow, tidy, unprotect

CURES = "mend it, list it in --missing, or fit the column with --discrete or --ignore"

_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "<na>", "nat", "\\n"}
_NO_NUMBER = {"none", "nil", "missing", "n.a.", "#na", "-", "--", "\u2013", "\u2014", "?", "."}


def sentinels(missing: Sequence[str]) -> list[float]:
    """The numbers that mean missing: -999 also stands for -999.0."""
    return [NUMBER_READERS["."](narrow(text)) for text in missing if any(map(str.isalnum, text))]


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
        self.name, self._lines, self.guessed = name, cells.index, missing is None
        self._index, distinct = pd.factorize(cells.to_numpy(object))
        self.counts = np.bincount(self._index)
        self.values = pd.Series([unprotect(tidy(str(text))) for text in distinct], dtype=object)
        self.plain = pd.Series(list(map(narrow, self.values)), dtype=object)  # to read numbers and times from
        self.numbers = {
            mark: np.array(list(map(read, self.plain)), float) for mark, read in NUMBER_READERS.items()
        }
        stored = np.array([isinstance(text, Stored) for text in distinct], bool)
        self.numbers[","][stored] = self.numbers["."][stored]
        listed = also_missing if missing is None else missing
        number = np.where(np.isnan(self.numbers["."]), self.numbers[","], self.numbers["."])
        self.numeric = ~np.isnan(number)  # with either decimal mark
        given = self.values.isin(["", *listed]).to_numpy() | np.isin(number, sentinels(listed))
        self.no_label = self.no_number = given
        if missing is None:
            lower = self.plain.str.lower()
            self.no_label = given | lower.isin(_MISSING).to_numpy()
            self.no_number = self.no_label | lower.isin(_NO_NUMBER).to_numpy()

    def by_row(self, values: object) -> pd.Series:
        return pd.Series(values).iloc[self._index].reset_index(drop=True)

    def mostly(self, fits: object) -> bool:
        present = self.counts[~self.no_number].sum()
        return bool(present) and 2 * self.counts[np.asarray(fits, bool) & ~self.no_number].sum() >= present

    def matching(self, pattern: re.Pattern[str] | str) -> np.ndarray:
        return np.array([bool(re.match(pattern, text)) for text in self.plain], bool)

    @cached_property
    def dated(self) -> np.ndarray:
        return self.matching(NUMERIC_DATE) | self.matching(DATE)

    def refuse(self, wrong: np.ndarray | pd.Series, complaint: str) -> None:
        """Raises if any cell that is not missing is `wrong`."""
        wrong = np.asarray(wrong, bool) & ~self.no_number
        if wrong.any():
            line = self._lines[np.argmax(self._index == wrong.argmax())]
            where = f" on line {line}" if line else ""
            raise ValueError(f"column {self.name!r} has {self.values[wrong.argmax()]!r}{where}, {complaint}")

    def stray(self, wrong: np.ndarray | pd.Series | list[bool], kind: str) -> None:
        wrong = np.asarray(wrong)
        first = bool(wrong[0] and not self.no_number[0])
        cures = CURES + "; if this line has the names, give --header-row" * first
        self.refuse(wrong, f"which is not a {kind} like the other cells; {cures}")
