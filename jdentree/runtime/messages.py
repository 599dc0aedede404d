"""Helpers for errors and warnings."""

import contextlib
import inspect
import warnings
from collections.abc import Iterable
from pathlib import Path


def warn(message: str) -> None:
    """Warns at the line of the user's code that called the library."""
    package, level, frame = str(Path(__file__).parents[1]), 1, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith((package, contextlib.__file__)):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def listed(names: Iterable[object], most: int = 8) -> str:
    """The first few of `names`, for a message."""
    shown = [repr(name) for name in names]
    more = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more


def counted(count: float, noun: str) -> str:
    return f"{count:.15g} {noun}{'s' * (count != 1)}"
