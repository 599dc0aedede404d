"""What a leaf family must provide."""

from typing import Any, Protocol, runtime_checkable

import numpy as np
from jax import Array
from jaxtyping import Float

from jdentree.runtime.arrays import Numbers
from jdentree.runtime.shapes import PerRow

LeafParams = Float[Array, " params"]
Local = Float[Array, " axes"]  # a point of a leaf's unit cube
Totals = Float[Array, " statistics"]
Scalar = Float[Array, ""]

# In a built-in family, which takes many rows at once:
RowParams = Float[Numbers, "params *#rows"]  # those of each row's leaf
RowParents = Any  # a `PerRow` for each axis but the last: a list of them, or an array
AllParams = Float[Numbers, "leaves params"]  # those of a whole tree


@runtime_checkable
class LeafFamily(Protocol):
    """Densities on the unit cube of one leaf's continuous axes, as pure JAX functions of one point.

    A continuous target is the last axis. The library rescales each leaf's box to the cube and batches
    these functions with `vmap`. A family must be hashable, and equal families share compiled kernels.

    Quantiles are found by bisection, unless the family also has `quantile(conditional, q, flat)`: the
    inverse of `(1 - flat) * cdf(conditional, t) + flat * t`.

    Scoring uses `plain_density(conditional, t)`, if the family has it, for the exponential of `log_density`.

    `refine` leaves the parameters alone, unless the family also has `constrain(free)`, which makes valid
    parameters of any numbers, and its inverse `unconstrain(params)`.
    """

    @property
    def name(self) -> str:
        """Identifies the family in saved files."""

    @property
    def models_parents(self) -> bool:
        """Whether `condition` returns a fitted marginal, which joint trees need."""

    def __hash__(self) -> int: ...

    def budget(self, axes: int, em_steps: int, em_rows: int | None) -> tuple[int, int | None]:
        """How much work a fit takes.

        Args:
            axes: The number of continuous axes.
            em_steps: The `Learner`'s setting.
            em_rows: The `Learner`'s setting.

        Returns:
            The number of passes that a fit makes, and the most rows that it reads (None for all).
        """

    def start(self, axes: int) -> LeafParams | np.ndarray:
        """Where a fit begins.

        Args:
            axes: The number of continuous axes.

        Returns:
            The parameters before the first pass, which a leaf without rows keeps.
        """

    def statistics(self, params: LeafParams, x: Local) -> Totals:
        """One row's part in a pass.

        Args:
            params: The leaf's parameters.
            x: The row, in the unit cube.

        Returns:
            What it adds to the totals.
        """

    def update(self, params: LeafParams, totals: Totals, rows: Scalar, prior: Scalar) -> LeafParams:
        """Ends a pass.

        Args:
            params: The parameters before it.
            totals: The sum of `statistics` over the rows.
            rows: Their number.
            prior: The imaginary rows to smooth with.

        Returns:
            The parameters after it.
        """

    def condition(self, params: LeafParams, parents: Float[Array, " parents"]) -> tuple[Scalar, Any]:
        """Conditions the last axis on the others.

        Args:
            params: The leaf's parameters.
            parents: A point on all axes but the last.

        Returns:
            The log marginal density of that point, and any pytree that describes the last axis given it.
        """

    def log_density(self, conditional: Any, t: Scalar) -> Scalar:
        """The density of the last axis, which must integrate to one over [0, 1].

        Args:
            conditional: The second result of `condition`.
            t: A value between 0 and 1.

        Returns:
            Its log at `t`.
        """

    def cdf(self, conditional: Any, t: Scalar) -> Scalar:
        """The distribution function of the last axis.

        Args:
            conditional: The second result of `condition`.
            t: A value between 0 and 1.

        Returns:
            The integral of the density from 0 to `t`.
        """


class ArrayFamily(Protocol):
    """What scoring needs of a family. Parameters and parents lie on a first axis, and the rest broadcast."""

    def __hash__(self) -> int: ...

    def condition(self, params: RowParams, parents: RowParents) -> tuple[PerRow, Any]: ...

    def log_density(self, conditional: Any, t: PerRow) -> PerRow: ...

    def cdf(self, conditional: Any, t: PerRow) -> PerRow: ...


class BuiltInFamily(LeafFamily, Protocol):
    """An `ArrayFamily` too, on NumPy or JAX. Files just name it, so it checks the parameters they hold."""

    def valid(self, params: AllParams, axes: int) -> bool:
        """Whether these finite numbers are all parameters of densities."""
