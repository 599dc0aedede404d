"""What the scorer needs of one column's conditional, whatever its kind."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import Any, Protocol, Self

from jaxtyping import Float

from jdentree.maps.parents import Parents
from jdentree.maps.views import Cell
from jdentree.runtime.arrays import Numbers
from jdentree.runtime.shapes import PerRow

ByLabel = Float[Numbers, " levels *rows"]


class Distribution(Protocol):
    """That of a column in each of some rows, given their parents: a pytree. Values are centred."""

    def log_prob(self, cell: Cell) -> PerRow:
        """The log-density of each row's cell: NaN if it is missing, and -inf if it is impossible."""

    def draw(self, u: PerRow) -> PerRow:
        """A value for each uniform number. It need not rise with `u`, so it may be faster than a quantile."""


class OverNumbers(Distribution, Protocol):
    def cdf(self, cell: Cell) -> PerRow: ...

    def quantile(self, q: PerRow) -> PerRow: ...

    def mean(self) -> PerRow: ...


class OverLabels(Distribution, Protocol):
    def probs(self) -> ByLabel:
        """The probability of each label, given that it is a seen one. They may be padded with zeros."""


class Packed(ABC):
    """A conditional as a pytree of arrays and tables, or a stack of those that have one `key`."""

    whole = False  # whether a stack has its members on a first axis; see `runtime/stacks.py`

    @abstractmethod
    def given(self, parents: Parents, scale: Any) -> Distribution:
        """The distribution given these parents. `scale` is a continuous target's `PackedScale`, or None."""

    @property
    @abstractmethod
    def key(self) -> Hashable:
        """Conditionals of one key can be stacked."""

    @property
    @abstractmethod
    def row_bytes(self) -> int:
        """About how much memory one member needs for each row."""

    @property
    def sources(self) -> list[int]:
        """The views of its parents and its target that it reads, by `source_of`. Values need no mention."""
        return []

    def in_turn(self, rows: Float[Numbers, "... rows"]) -> bool:
        """Whether the members of a stack should take these rows one after another, and not all at once."""
        return self.whole

    @property
    def rough(self) -> Self:
        """A stack of the same shapes that is near this one, and no slower."""
        return self
