"""Checks on the numbers that users pass as settings."""

from numbers import Integral, Real


def check_count(name: str, value: object, least: int, optional: bool = False) -> None:
    if value is None and optional:
        return
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"`{name}` must be an integer{' or None' * optional}, not {value!r}")
    if int(value) < least:
        raise ValueError(f"`{name}` must be at least {least}, not {value}")


def check_between(name: str, value: object, low: float, high: float) -> None:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"`{name}` must be a number, not {value!r}")
    if not low < float(value) < high:
        raise ValueError(f"`{name}` must be above {low:g} and below {high:g}, not {value}")
