"""What a leaf family must provide."""

from typing import Annotated, Any, Protocol, runtime_checkable

from jax import Array

Params = Annotated[Array, "params"]
Point = Annotated[Array, "axes"]


@runtime_checkable
class LeafFamily(Protocol):
    """Densities on the unit cube of one leaf's continuous axes, as pure JAX functions of one point.

    A continuous target is the last axis. The library rescales each leaf's box to the cube and batches
    these functions with `vmap`. A family must be hashable, and equal families share compiled kernels.

    Quantiles are found by bisection, unless the family also has `quantile(conditional, q, flat)`: the
    inverse of `(1 - flat) * cdf(conditional, t) + flat * t`.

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
        """The number of passes that a fit makes, and the most rows that it reads (None for all)."""

    def start(self, axes: int) -> Params:
        """The parameters before the first pass, which a leaf without rows keeps."""

    def statistics(self, params: Params, x: Point) -> Annotated[Array, "statistics"]:
        """What one row adds to the totals of a pass."""

    def update(self, params: Params, totals: Array, rows: Array, prior: Array) -> Params:
        """The parameters after a pass over `rows` rows, smoothed by `prior` imaginary ones."""

    def condition(self, params: Params, parents: Annotated[Array, "axes-1"]) -> tuple[Array, Any]:
        """The log marginal density of all axes but the last, and the parameters of the last given them."""

    def log_density(self, conditional: Any, t: Array) -> Array:
        """The log-density of the last axis at `t`; it must integrate to one over [0, 1]."""

    def cdf(self, conditional: Any, t: Array) -> Array:
        """The integral of that density from 0 to `t`."""
