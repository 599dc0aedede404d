"""What is known about a file before it is read: the user's flags, and what a model remembers."""

import json
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

Note = Callable[[str], None]

DECIMALS = (".", ",")
DATE_ORDERS = ("dmy", "mdy", "ymd")

_TEXT = r'"([^"\\]|\\.)*"'
_TEXTS = rf"\[({_TEXT}(, )?)*\]"
_FORMS = {  # of what a model remembers, as JSON
    "encoding": _TEXT,
    "delimiter": r'"(\\?.|\\u....|  )"',
    "header_row": r"\d{1,9}",
    "decimal": '"[.,]"',
    "date_order": '"(dmy|mdy|ymd)"',
    "missing": _TEXTS,
    "sheet": _TEXT,
    "date_forms": _TEXTS,
}


@dataclass(frozen=True)
class Hints:
    """What the user has said about a file; None leaves a choice to the reader."""

    encoding: str | None = None
    delimiter: str | None = None
    header_row: int | None = None
    decimal: str | None = None
    date_order: str | None = None
    missing: tuple[str, ...] | None = None
    sheet: str | None = None


@dataclass(frozen=True)
class Memory(Hints):
    """How a model's table was read. It settles only what the flags and a later file leave open."""

    date_forms: tuple[str, ...] = ()  # each a separator and the number of digits in the last part, as in "/4"

    def to_json(self) -> str:
        return json.dumps({name: value for name, value in vars(self).items() if value is not None})

    @staticmethod
    def from_json(text: str) -> "Memory":
        """The inverse of `to_json`. Keys that a later release may add are passed over."""
        with suppress(ValueError, AttributeError, RecursionError):
            found = {key: value for key, value in json.loads(text or "{}").items() if key in _FORMS}
            valid = all(re.fullmatch(_FORMS[key], json.dumps(value)) for key, value in found.items())
            if valid and is_encoding(found.get("encoding", "utf-8")):
                lists = {key: tuple(value) for key, value in found.items() if isinstance(value, list)}
                found |= lists
                return Memory(**found)
        raise ValueError("the model's record of how its table was read is damaged; fit it again")


def is_encoding(name: str) -> bool:
    """Whether Python has a text encoding of this name."""
    try:
        return "".encode(name) is not None
    except (LookupError, ValueError):
        return False
