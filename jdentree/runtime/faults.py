"""Errors and warnings that carry their cause as data, so that a caller can word the cure its own way."""

from collections.abc import Mapping
from enum import Enum
from typing import Self


class Cure(Enum):
    """What a user can do about a fault, in the words of the Python interface."""

    DROP = "drop it"
    MEASURED = "give it the `bounds` (None, None) to keep it as a measurement"
    DISCRETE = "name it in `discrete` to keep it as labels"
    GROUP = "group its rare labels"
    CONVERT = "convert it with pandas.to_numeric"
    FINITE = "replace it with NaN or a finite number"
    UNITS = "change its units"
    FEWER = "fit on a part of it"


class Fault(str):
    """A message that knows its parts. It serves as the text of an error or of a warning."""

    cause: str
    cures: tuple[Cure, ...]

    def __new__(cls, cause: str, *cures: Cure) -> Self:
        fault = super().__new__(cls, _sentence(cause, [cure.value for cure in cures]))
        fault.cause, fault.cures = cause, cures
        return fault

    def worded(self, words: Mapping[Cure, str]) -> str:
        """The message with other words for some cures."""
        return _sentence(self.cause, [words.get(cure, cure.value) for cure in self.cures])


def _sentence(cause: str, cures: list[str]) -> str:
    *first, last = cures or [""]
    return f"{cause}; {', '.join(first)}, or {last}" if first else f"{cause}; {last}" if last else cause


def fault_of(problem: BaseException) -> Fault | None:
    """What an error or a warning was made from, if that was more than text."""
    return next((part for part in problem.args if isinstance(part, Fault)), None)
