"""A network's map from normal scores as a NumPyro transform, which latent rows get by default."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float
from numpyro.distributions import biject_to, constraints, transforms

from jdentree.factors import bijection
from jdentree.factors.scorer import Scorer
from jdentree.interop.numpyro.base import refusing_jumps
from jdentree.interop.numpyro.network import NetworkDistribution
from jdentree.interop.numpyro.supports import RowSupport, refuse_latent
from jdentree.model import parts_of
from jdentree.network import Network
from jdentree.runtime.blocks import Function, over_rows
from jdentree.runtime.forms import package_modes
from jdentree.tables.frames import Rows
from jdentree.tables.some_columns import with_cells


class FromNormal(transforms.Transform):
    """The bijection from normal scores to a network's encoded rows, which must have no labels to model.

    It is `model.from_normal` for scores within 4 of zero. Beyond them it goes on to any bounds.

    Args:
        model: A network.
        given: As for `NetworkDistribution`. Scores and rows then have just the other columns.
    """

    def __init__(self, model: Network, given: Rows | None = None) -> None:
        self.rows = NetworkDistribution(model, given)
        if self.rows._labels:
            refuse_latent(self.rows._cells)

    @property
    def domain(self) -> constraints.Constraint:
        """All real vectors."""
        return constraints.real_vector

    @property
    def codomain(self) -> constraints.Constraint:
        """Each column's bounds."""
        return self.rows._cells

    @package_modes()
    def _run(
        self, function: Function[Scorer], x: ArrayLike | None, z: ArrayLike | None
    ) -> Float[Array, "... modelled"]:
        """`function` of the rows `x`, or of their scores `z`, or of one followed by the other."""

        def of_copy(rows: NetworkDistribution, *values: Array) -> Array:
            parts = parts_of(rows.model)
            blocks = [parts.columns.centre(rows._whole(value)) for value in values]
            if z is not None:
                blocks[-1] = with_cells(blocks[-1], parts.modelled, values[-1])
            joined = jnp.concatenate(jnp.broadcast_arrays(*blocks), axis=-1)
            found = over_rows(function, parts.scorer, refusing_jumps(rows.model, joined))
            return jnp.asarray(found)[..., np.array(parts.modelled)]

        values = (jnp.asarray(self.rows._columns.array(own), float) for own in (x, z) if own is not None)
        return self.rows._each(of_copy, *values, by_cell=True)

    def __call__(self, x: ArrayLike) -> Float[Array, "... modelled"]:
        return self.rows._columns.uncentre(self._run(bijection.forward, None, x))

    def _inverse(self, y: ArrayLike) -> Float[Array, "... modelled"]:
        inside = jnp.asarray(self.codomain(y))[..., None]
        return jnp.where(inside, self._run(bijection.inverse, y, None), jnp.nan)

    def log_abs_det_jacobian(self, x: ArrayLike, y: ArrayLike, intermediates: object = None) -> Array:
        """The log of the factor by which the map stretches volumes.

        Args:
            x: Scores.
            y: The rows that they map to.
            intermediates: Ignored.

        Returns:
            A number for each row.
        """
        return self._run(bijection.log_slope, y, x).sum(axis=-1)

    def tree_flatten(self) -> tuple[tuple, tuple]:
        """Takes it apart for JAX.

        Returns:
            Its arrays, and the rest.
        """
        return (self.rows,), (("rows",), {})


@biject_to.register(RowSupport)
def _onto_rows(support: RowSupport) -> transforms.Transform:
    """A map must not depend on `given`, which may be latent: NumPyro's guides keep the first that they see.

    So the rows of a network that is given columns are only brought to a common size.
    """
    if support.axes:
        return transforms.IndependentTransform(_onto_rows(RowSupport(support.rows)), support.axes)
    if not parts_of(support.rows.model).given:
        return FromNormal.tree_unflatten((("rows",), {}), (support.rows,))  # which keeps any copies
    plain = biject_to(support.rows._cells)
    low, high = plain.inv(support._points(lambda box: box.inverse(np.array([0.25, 0.75]))).T)
    sizing = transforms.AffineTransform((low + high) / 2, (high - low) / 2, constraints.real_vector)
    return transforms.ComposeTransform([sizing, plain])
