"""How many rows make a block: few enough to bound its temporaries, and enough to repay setting it up."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

from jdentree.runtime.workers import cores

F = TypeVar("F", bound=Callable)


class Operand(Protocol):
    """A pytree of all that a function needs but the rows. Programs are shared by operands of like shapes."""

    def row_bytes(self, together: bool) -> int:
        """About how much memory a row needs, if a table's columns are worked on together, or else in turn."""

    @property
    def on_numpy(self) -> bool:
        """Whether it can run on NumPy."""


class _Limits(NamedTuple):
    table_rows: tuple[int, ...]  # the sizes that a table's blocks may have
    traced_rows: int  # the most in a block under jit
    budget: int  # bytes of temporaries


_CPU = _Limits((128, 8192), 2**14, 2**27)
_ACCELERATOR = _Limits((256, 4096, 2**17), 2**22, 2**31)
_FEWEST_ROWS = 16

_NUMPY_BYTES = 2**23  # of a block's temporaries, which should stay in cache
_NUMPY_ROWS = 2048  # that outweigh the cost of NumPy's calls
_CACHED_ROWS = 2048  # for a function that takes all columns at once
_WIDE_BYTES = 2048  # a row that needs more halves those
_SHARED_LOOPS = 4  # times those on several cores, where threads are woken for each loop


def columns_at_once(function: F) -> F:
    """Marks a score, whose every step is over all columns.

    A CPU gives it few rows at a time, to stay in cache. It is also compiled in the background if it keeps
    being asked about single rows.
    """
    function.columns_at_once = True  # type: ignore[attr-defined]
    return function


def takes_columns_at_once(function: Callable) -> bool:
    return hasattr(function, "columns_at_once")


def _within_budget(operand: Operand, cpu: bool) -> int:
    """The most rows whose temporaries fit, as a power of two so that it divides the usual batches."""
    budget = (_CPU if cpu else _ACCELERATOR).budget
    most = max(budget // operand.row_bytes(together=not cpu), _FEWEST_ROWS)
    return 1 << (most.bit_length() - 1)


def traced_rows(function: Callable, operand: Operand, cpu: bool) -> int:
    """The most rows that a program takes through `function` at a time."""
    most = (_CPU if cpu else _ACCELERATOR).traced_rows
    if cpu and takes_columns_at_once(function):
        most = _CACHED_ROWS if operand.row_bytes(together=True) <= _WIDE_BYTES else _CACHED_ROWS // 2
        most *= _SHARED_LOOPS if cores() > 1 else 1
    return min(most, _within_budget(operand, cpu))


def block_rows(operand: Operand, count: int, cpu: bool) -> int:
    """One of a few sizes near `count`, so that tables of any length share their programs."""
    sizes = (_CPU if cpu else _ACCELERATOR).table_rows
    size = next((size for size in sizes if count <= 4 * size), sizes[-1])
    return min(size, _within_budget(operand, cpu))


def numpy_rows(operand: Operand) -> int:
    """The most rows that NumPy takes at a time."""
    size = operand.row_bytes(together=True)
    return max(_NUMPY_BYTES // size, min(_CPU.budget // size, _NUMPY_ROWS), _FEWEST_ROWS)
