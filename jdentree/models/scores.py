"""The two ways to a network's log-densities: its schedule, or its factors one by one.

The schedule is one program, which each model compiles for itself. A long table on a CPU goes through the
factors' own kernels instead, which models share. They also spread better over cores, by about a quarter.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jdentree.model import Parts
from jdentree.runtime.arrays import Values, eager_rows
from jdentree.runtime.blocks import Vectors, over_rows, single
from jdentree.runtime.forms import fold, form, is_for_cpu
from jdentree.runtime.workers import device_of
from jdentree.scoring.schedule import Schedule
from jdentree.scoring.units import add, log_terms, measure
from jdentree.trees.axes import parent_axes

_MANY_ROWS, _NARROW = 2**15, 32  # in a block, and columns: where a CPU is faster by factors under jit too
_FEW_ROWS = 8  # the block in which up to four times as many go through the schedule


def _summands(parts: Parts, columns: Vectors) -> Iterator[list[Array]]:
    """For each column, what adds up to its log-density. It is measured once for all its children."""
    mapped, slopes = zip(*map(measure, parts.rulers, columns), strict=True)
    for (child, parents), factor in zip(parts.scopes, parts.factors, strict=True):
        given = tuple(mapped[j] for j in parent_axes(parts.columns, parents))
        yield log_terms(factor.scorer, mapped[child], slopes[child], given)


def _terms(parts: Parts, columns: Vectors) -> list[Array]:
    return [add(own) if len(own) > 1 else own[0] for own in _summands(parts, columns)]


def _total(parts: Parts, columns: Vectors) -> list[Array]:
    return [add([term for own in _summands(parts, columns) for term in own])]


@jax.jit
def _scheduled_terms(schedule: Schedule, x: Array) -> Array:
    return schedule(x)


@jax.jit
def _scheduled_total(schedule: Schedule, x: Array) -> Array:
    return fold(jnp.add, schedule(x))[None]


def _either(parts: Parts, x: Array, by_column: bool) -> Array | list[Array]:
    if is_for_cpu() and isinstance(x.shape[1], int) and x.shape[1] >= _MANY_ROWS:
        return (_terms if by_column else _total)(parts, tuple(x))
    return (_scheduled_terms if by_column else _scheduled_total)(parts.schedule, x)


_EITHER = {by_column: partial(_either, by_column=by_column) for by_column in (False, True)}


def score_rows(parts: Parts, rows: Values, by_column: bool) -> Values:
    """Of centred rows [..., columns]: [..., columns] by column, and else [..., 1]."""
    scheduled = Partial(_scheduled_terms if by_column else _scheduled_total, parts.schedule)
    arrays = jax.tree.leaves(parts.schedule)
    if (host := eager_rows(rows, arrays)) is None or device_of(arrays).platform != "cpu":
        return over_rows(
            Partial(_EITHER[by_column], parts) if len(parts.columns) <= _NARROW else scheduled, rows
        )
    if host.ndim == 2 and len(host) <= _FEW_ROWS:  # at this size, the usual way's checks would take longest
        with form(cpu=True):
            return np.asarray(scheduled(single(host.T, 0, _FEW_ROWS))).T[: len(host)]
    if host.size <= 4 * _FEW_ROWS * host.shape[-1]:
        return over_rows(scheduled, host, size=_FEW_ROWS)
    return over_rows(Partial(_terms if by_column else _total, replace(parts, schedule=None)), host)
