"""What models need of one column's fitted conditional, whether it is a tree or an ensemble."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, Protocol

from jax import Array

from jdentree.columns.column import Column
from jdentree.leaves.protocol import LeafFamily
from jdentree.runtime.arrays import Arrays
from jdentree.runtime.blocks import Vectors

Params = dict[str, Any]  # a scorer's weights, as a pytree of unconstrained arrays


class Scorer(Protocol):
    """A pytree that answers for columns of rows, in the columns' own units.

    `parents` holds a column for each parent, in the order of `parent_axes`. `like` is any column.
    """

    @property
    def block_rows(self) -> int:
        """How many rows a CPU should take at a time under `jit`."""

    @property
    def arity(self) -> int:
        """How many columns `parents` may have. Those after the last parent are ignored."""

    @property
    def uniform(self) -> Array:
        """The weight of the uniform distribution."""

    def log_prob(self, y: Array, parents: Vectors) -> Array: ...

    def cdf(self, y: Array, parents: Vectors) -> Array: ...

    def quantile(self, q: Array, parents: Vectors) -> Array:
        """For a discrete target this is the code that a uniform draw `q` selects."""

    def mean(self, like: Array, parents: Vectors, width: int) -> Array: ...

    def probs(self, like: Array, parents: Vectors) -> Array: ...

    @property
    def params(self) -> Params: ...

    def with_params(self, params: Params) -> "Scorer": ...


class Factor(Protocol):
    """A pytree and a dataclass. Kernels see only its scorer, so they are shared by factors of all sizes."""

    @property
    def kind(self) -> str: ...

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


@cache
def query(method: str, *constants: int) -> Callable[[Scorer, Vectors], list[Array]]:
    """A scorer's method as a function of one tuple of columns. Cached, since jit knows it by its identity."""
    return lambda scorer, columns: [getattr(scorer, method)(columns[0], columns[1:], *constants)]
