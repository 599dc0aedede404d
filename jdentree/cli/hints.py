"""What is known about a file before it is read: the user's flags, and what a model remembers."""

import json
from collections.abc import Callable
from dataclasses import asdict, dataclass

Note = Callable[[str], None]

DECIMALS = (".", ",")
DATE_ORDERS = ("dmy", "mdy", "ymd")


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
        return json.dumps({name: value for name, value in asdict(self).items() if value is not None})

    @staticmethod
    def from_json(text: str) -> "Memory":
        """Keys that a later release may add are passed over."""
        try:
            found = json.loads(text or "{}")
        except (ValueError, RecursionError):
            found = None
        if not isinstance(found, dict) or not all(_VALID[key](found[key]) for key in _VALID if key in found):
            raise ValueError("the model's record of how its table was read is damaged; fit it again")
        found |= {key: tuple(value) for key, value in found.items() if isinstance(value, list)}
        return Memory(**{key: found[key] for key in _VALID if key in found})


def is_encoding(name: object) -> bool:
    try:
        return isinstance(name, str) and "".encode(name) is not None
    except (LookupError, ValueError):
        return False


def _is_texts(value: object) -> bool:
    return isinstance(value, list) and all(isinstance(text, str) for text in value)


_VALID: dict[str, Callable[[object], bool]] = {
    "encoding": is_encoding,
    "delimiter": lambda value: isinstance(value, str) and (len(value) == 1 or value == "  "),
    "header_row": lambda value: type(value) is int and 0 <= value < 2**31,
    "decimal": DECIMALS.__contains__,
    "date_order": DATE_ORDERS.__contains__,
    "missing": _is_texts,
    "sheet": lambda value: isinstance(value, str),
    "date_forms": _is_texts,
}
