"""A network as a NumPyro distribution over rows."""

from collections.abc import Hashable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float
from numpyro.distributions import constraints
from numpyro.distributions.util import validate_sample

from jdentree.interop.numpyro.base import Learned, log_seen, refusing_jumps
from jdentree.interop.numpyro.supports import KeepsRowSupport, RowSupport, WithLabels, support_of
from jdentree.model import parts_of
from jdentree.network import Network
from jdentree.runtime.arrays import Values
from jdentree.runtime.messages import listed
from jdentree.tables import frames
from jdentree.tables.column import Discrete
from jdentree.tables.columns import Columns
from jdentree.tables.frames import Rows
from jdentree.tables.some_columns import given_rows, with_cells


class NetworkDistribution(KeepsRowSupport, Learned):
    """The distribution of one encoded row: the event shape is (columns,).

    For a network that was fitted with `given`, a value has just the other columns, in their order.

    Args:
        model: A network.
        given: A table, or an array [..., given columns]. Its rows are the batch.
        validate_args: As for any NumPyro distribution.
    """

    model: Network
    pytree_data_fields = ("model", "given")

    def __init__(
        self, model: Network, given: Rows | None = None, *, validate_args: bool | None = None
    ) -> None:
        if not isinstance(model, Network):
            raise TypeError(f"NetworkDistribution takes a Network, not {type(model).__name__}")
        read = parts_of(model).columns.select(parts_of(model).given)
        whole = given is None and not read
        self.model, self.given = model, np.zeros(0, np.float32) if whole else given_rows(read, given)
        super().__init__(self._rows, (len(self._columns),), validate_args=validate_args)

    @property
    def _columns(self) -> Columns:
        return parts_of(self.model).columns.select(parts_of(self.model).modelled)

    @property
    def support(self) -> constraints.Constraint:
        """Each column's bounds, or the codes of its labels.

        NumPyro reaches rows of numbers from their normal scores. To mix a network with other distributions,
        give `MixtureGeneral` its `support`.
        """
        return self._cells if self._labels else RowSupport(self)

    @property
    def _labels(self) -> list[Hashable]:
        return [column.name for column in self._columns if isinstance(column, Discrete)]

    @property
    def _cells(self) -> constraints.Constraint:
        """The support as a plain constraint."""
        cells = list(map(support_of, self._columns))
        if self._labels:
            rows = WithLabels(constraints.cat(cells, -1), 1)
            rows.labels = listed(self._labels)
            return rows
        free = all(cell is constraints.real for cell in cells)
        return constraints.real_vector if free else constraints.independent(constraints.cat(cells, -1), 1)

    def _whole(self, value: Float[Values, "... modelled"]) -> Float[Values, "... columns"]:
        """Rows of all columns, with the given ones filled in."""
        if not (parts := parts_of(self.model)).given:
            return value
        value = self._columns.array(value)
        shape = (*jnp.broadcast_shapes(value.shape[:-1], self._rows), len(parts.columns))
        value = with_cells(np.zeros(shape, np.float32), parts.modelled, value)
        return with_cells(value, parts.given, self.given)

    def _draw(self, key: Array, shape: tuple[int, ...]) -> Float[Array, "... modelled"]:
        if not (parts := parts_of(self.model)).given:
            return self.model.sample(key, shape)
        return self.model.sample(key, shape, given=self.given)[..., np.array(parts.modelled)]

    @validate_sample
    def _log_prob(self, value: Float[Values, "... modelled"]) -> Float[Array, "..."]:
        return self.model.log_prob(refusing_jumps(self.model, self._whole(value))) - log_seen(self.model)

    def log_prob(self, value: Rows, intermediates: Sequence[object] | None = None) -> Array:
        """The log-density of rows.

        Args:
            value: An encoded array, or a table.
            intermediates: Ignored; sampling leaves none.

        Returns:
            Nats for each row.
        """
        rows = self._columns.encode(value) if frames.is_table(value) else value
        return self._each(NetworkDistribution._log_prob, rows)
