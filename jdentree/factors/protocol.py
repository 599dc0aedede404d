"""What the scorer needs of one column's conditional, whatever its kind."""

from collections.abc import Hashable
from typing import Annotated, Protocol, Self

from jdentree.maps.packed_scale import PackedScale
from jdentree.maps.parents import Parents
from jdentree.maps.views import Scaled
from jdentree.runtime.arrays import Numbers


class Distribution(Protocol):
    """That of a column in each of some rows, given their parents: a pytree. Values are centred."""

    def log_prob(self, y: Scaled) -> Numbers: ...

    def draw(self, u: Numbers) -> Numbers:
        """One for each uniform number. It need not rise with `u`, and so may be faster than a quantile."""


class OverNumbers(Distribution, Protocol):
    def cdf(self, y: Scaled) -> Numbers: ...

    def quantile(self, q: Numbers) -> Numbers: ...

    def mean(self) -> Numbers: ...


class OverLabels(Distribution, Protocol):
    def probs(self) -> Annotated[Numbers, "levels ... rows"]:
        """Given that the label is a seen one. They may be padded with zeros."""


class Packed(Protocol):
    """A conditional as a pytree of arrays and tables, or a stack of those that have one `key`.

    It is a `PackedTree`, a `PackedEnsemble` or a `PackedSmooth`.
    """

    @property
    def key(self) -> Hashable: ...

    @property
    def together(self) -> bool:
        """Whether `given` takes a stack."""

    @property
    def row_bytes(self) -> int:
        """About how much memory one member needs for each row."""

    @property
    def on_numpy(self) -> bool: ...

    @property
    def rough(self) -> Self:
        """A stack of the same shapes that is near this one, and no slower."""

    def given(self, parents: Parents, scale: PackedScale | None, stacked: bool) -> Distribution:
        """`scale` is the target's."""
