"""What models need of one column's fitted conditional, whether it is a tree or an ensemble."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

from jax import Array

from jdentree.runtime.arrays import Arrays
from jdentree.scoring.ruler import Ruler
from jdentree.scoring.schedule import Ref, Scheduler
from jdentree.tables.column import Column
from jdentree.trees.leaves.protocol import LeafFamily

Params = dict[str, Any]  # a scorer's weights, as a pytree of unconstrained arrays


class Mapped(NamedTuple):
    """A column of rows in each of its `Views`, and its places. Where it has no scale, all are the same."""

    value: Array  # centred
    soft: Array
    normal: Array
    place: Array

    @staticmethod
    def plain(x: Array) -> "Mapped":
        return Mapped(x, x, x, x)


Parents = tuple[Mapped, ...]


class Scorer(Protocol):
    """A pytree that answers for columns of rows. It takes and gives the target's places, or values.

    `parents` holds a column for each parent, in the order of `parent_axes`. `like` is any column.
    """

    @property
    def row_bytes(self) -> int:
        """About how much memory a query needs for each row."""

    @property
    def arity(self) -> int:
        """How many columns `parents` may have. Those after the last parent are ignored."""

    @property
    def by_value(self) -> bool:
        """Whether it takes and gives the target's centred values, and leaves its scale aside."""

    @property
    def uniform(self) -> Array:
        """The weight of the uniform distribution."""

    @property
    def rough(self) -> "Scorer":
        """One that is near it and no slower, and shares its kernels."""

    def log_prob(self, y: Array, parents: Parents) -> Array: ...

    def schedule(self, scheduler: Scheduler, y: Ref, parents: Sequence[Any]) -> list[Ref]:
        """Adds the jobs of `log_prob`, which is the sum of one or two results. `parents` hold `Ref`s."""

    def cdf(self, y: Array, parents: Parents) -> Array: ...

    def quantile(self, q: Array, parents: Parents) -> Array:
        """For a discrete target this is the code that a uniform draw `q` selects."""

    def draw(self, u: Array, parents: Parents) -> Array:
        """A draw for each uniform one. It need not rise with `u`, and so may be faster than `quantile`."""

    def schedule_draw(self, scheduler: Scheduler, u: Ref, parents: Sequence[Any]) -> Ref:
        """Adds the job of `draw`, at the step `TREES`."""

    def mean(self, like: Array, parents: Parents, ruler: Ruler | None, width: int) -> Array:
        """As a centred value, by the target's ruler."""

    def probs(self, like: Array, parents: Parents) -> Array: ...

    @property
    def params(self) -> Params: ...

    def with_params(self, params: Params) -> "Scorer": ...


class Factor(Protocol):
    """A pytree and a dataclass. Kernels see only its scorer, so they are shared by factors of all sizes."""

    @property
    def kind(self) -> str: ...

    @property
    def on_trend(self) -> bool: ...

    @property
    def family(self) -> LeafFamily: ...

    @property
    def width(self) -> int:
        """At least the most pieces over any point."""

    @property
    def scorer(self) -> Scorer: ...

    def unpack(self, target: Column, parents: Sequence[Column]) -> Arrays:
        """The arrays to save. `parents` are in the order of `parent_axes`."""

    def describe(self) -> str: ...
