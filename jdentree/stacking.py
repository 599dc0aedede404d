"""Several networks of the same columns as one pytree with a leading axis, for `vmap` and `scan`."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NoReturn, cast

import jax
import numpy as np
from jaxtyping import Float

from jdentree.factors.scorer import Scorer
from jdentree.factors.together import pack_together
from jdentree.maps.box import BITS
from jdentree.model import Parts, parts_of
from jdentree.network import Network
from jdentree.runtime.arrays import Numbers, is_traced
from jdentree.runtime.forms import package_modes
from jdentree.runtime.messages import listed
from jdentree.runtime.pytree import Static, pytree
from jdentree.tables.column import Column, Continuous, Discrete
from jdentree.tables.columns import Columns
from jdentree.tables.equations import Equation

_DETAIL = 2.0**-14  # of a column's bulk, which float32 must resolve after the change to a common offset


@pytree
class _StackedParts:
    """As much of `Parts` as is needed to score and draw whole rows."""

    columns: Static[Columns]
    given: Static[tuple[int, ...]]
    shared: Static[tuple[Equation, ...]]  # that all networks keep
    scorers: Scorer
    tripwire: Float[Numbers, "*networks"]  # it has an axis until `vmap` or `scan` takes that away

    modelled, given_columns = Parts.modelled, Parts.given_columns

    def equations(self) -> tuple[Equation, ...]:
        return self.shared

    @property
    def scorer(self) -> Scorer:
        if np.ndim(self.tripwire):
            raise TypeError(
                "a stack holds several networks; map over them, as in "
                "jax.vmap(jd.Network.log_prob, in_axes=(0, None))(nets, nets.schema.encode(table))"
            )
        return self.scorers

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_"):
            raise AttributeError(name)
        raise TypeError(
            "a stack has only log_prob, log_prob_by_column, to_normal, from_normal, and sample without "
            "evidence or blanks; for anything else use the networks that it was made of"
        )


class Stack(Network, name="jdentree.Stack"):
    def __repr__(self) -> str:
        return f"Stack of networks of the columns {listed(self._columns.names)}"


def _common_numbers(columns: Sequence[Continuous]) -> Continuous:
    """A column that holds the values of them all, and rounds only as they all do."""
    first = max(columns, key=lambda column: abs(column.origin))
    for own in columns:
        if abs(own.origin - first.origin) * 2.0**-BITS > _DETAIL * (own.unit.high - own.unit.low):
            raise ValueError(
                f"column {first.name!r} lies so far apart in these networks that float32 cannot hold it for "
                "all; subtract each table's typical value before fitting"
            )
    steps = np.array([(own.anchor - first.anchor) / (first.step or 1) for own in columns])
    on_grid = {own.step for own in columns} == {first.step} and np.allclose(steps, steps.round(), 0, 1e-6)
    same_type = {(own.dtype, own.decimals) for own in columns} == {(first.dtype, first.decimals)}
    if not same_type and first.quantity == "number":
        first = replace(first, dtype="float64", decimals=None)
    return replace(
        first,
        step=first.step * on_grid,
        calendar=first.calendar if all(own.calendar == first.calendar for own in columns) else None,
        spikes=(),
        spike_pieces=(),
        smallest=min(own.smallest for own in columns),
        largest=max(own.largest for own in columns),
    )


def _common(columns: Sequence[Column]) -> Column:
    """The one column by which a stack encodes and decodes for all its networks."""
    first, routed = columns[0], all(own.missing_route for own in columns)
    kinds = [own.quantity if isinstance(own, Continuous) else "label" for own in columns]
    if len(set(kinds)) > 1:
        raise ValueError(
            f"column {first.name!r} is of the kinds {listed(list(dict.fromkeys(kinds)))} in these networks; "
            "give it one dtype in all tables, or name it in `discrete` for every fit"
        )
    if isinstance(first, Continuous):
        return replace(_common_numbers(cast(Sequence[Continuous], columns)), missing_route=routed)
    for number, own in enumerate(cast(Sequence[Discrete], columns)):
        if (own.levels, own.pooled) != (first.levels, first.pooled):
            raise ValueError(
                f"column {first.name!r} has the labels {listed(first.levels)} in network 0, but "
                f"{listed(own.levels)} in network {number}; give it one categorical dtype in all tables"
            )
    return replace(first, missing_route=routed)


@package_modes()
def stack(networks: Iterable[Network]) -> Network:
    """Joins networks for `vmap` and `scan`, whatever their graphs, sizes, learners and offsets.

    Args:
        networks: They must have the same columns in the same order, the same labels, and the same `given`.

    Returns:
        One pytree with a leading axis. Its `schema` encodes and decodes for all. Each entry has `log_prob`,
        `log_prob_by_column`, `to_normal`, `from_normal`, and `sample` without evidence or blanks.
    """
    nets = list(networks)
    if not nets or any(type(net) is not Network for net in nets):
        raise TypeError(
            "stack takes a list of networks; in place of a conditional, use fit(..., given=[...])"
        )
    if is_traced(nets):
        raise TypeError("stack cannot be traced; call it outside jit, vmap and grad")
    parts = list(map(parts_of, nets))
    first = parts[0]
    for number, own in enumerate(parts):
        if own.columns.names != first.columns.names or own.given != first.given:
            raise ValueError(
                f"networks 0 and {number} must have the same columns and `given`, in the same order, "
                f"but have {listed(first.columns.names)} and {listed(own.columns.names)}"
            )
    columns = Columns(map(_common, zip(*(own.columns for own in parts), strict=True)))
    origins = np.array([[column.origin for column in own.columns] for own in parts])
    shifts = np.array([column.origin for column in columns]) - origins
    scorers = pack_together([(own.columns, own.graph, own.factors) for own in parts], shifts)
    shared = tuple(one for one in nets[0]._equations if all(one in net._equations for net in nets))
    tripwire = np.zeros(len(nets), np.float32)
    return Stack(jax.device_put(_StackedParts(columns, first.given, shared, scorers, tripwire)))
