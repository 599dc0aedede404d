"""A network's anomaly score: it draws the rows that the kernels compare with, and feeds them in blocks."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec

from jdentree.inference.neighbours import Cloud
from jdentree.inference.oddness import (
    CANDIDATES,
    Reference,
    calibrated,
    cell_scores,
    measures,
    relief,
    row_scores,
)
from jdentree.model import parts_of
from jdentree.runtime.arrays import (
    FARTHEST,
    Values,
    as_result,
    in_trace,
    is_traced,
    on_host,
    padded,
    readable,
)
from jdentree.runtime.graphs import Graph
from jdentree.tables import frames
from jdentree.tables.column import Continuous
from jdentree.tables.frames import Rows

if TYPE_CHECKING:
    from jdentree.network import Network

_DRAWS = 4096  # that rows are compared with
_TRIALS = 1024  # further draws, which set the score's zero and unit
_BLOCK = 256  # rows whose distances to all draws are held at once
_SCORED = _BLOCK * CANDIDATES  # rows that the network scores at once

_REFERENCES: "WeakKeyDictionary[Network, Reference]" = WeakKeyDictionary()


def anomaly_score(net: "Network", rows: Rows, by_column: bool) -> Array:
    columns = parts_of(net).columns
    tail = (len(columns),) if by_column else ()
    if frames.is_table(rows):
        _, parts = columns.encode_parts(rows)
        found = [_scores(net, part, by_column) for _, part in parts]
        xp = jnp if any(isinstance(part, jax.Array) for part in found) else np
        return as_result(xp.concatenate([np.zeros((0, *tail), np.float32), *found]))
    array = columns.array(rows)
    scores = _scores(net, array.reshape(-1, len(columns)), by_column)
    return as_result(scores.reshape((*array.shape[:-1], *tail)))


def _scores(net: "Network", rows: Values, by_column: bool) -> Values:
    if not len(rows):
        return np.zeros(rows.shape if by_column else 0, np.float32)
    reference, host = _reference(net), on_host(rows)
    if host is None or is_traced(reference.middle) or in_trace(()):
        return _on_device(net, reference, _single(rows), by_column)
    return _judge(net, jax.device_put(reference), host, by_column)


def _judge(net: "Network", reference: Reference, rows: Values, by_column: bool) -> Values:
    log_density = _in_blocks(partial(_log_density, net), rows, size=_SCORED)
    if by_column:
        return _in_blocks(partial(_blame, net, reference), rows, log_density)

    def score(rows: Values, log_density: Values) -> Array:
        return row_scores(reference, measures(reference, rows, log_density), log_density)

    return _in_blocks(score, _single(rows), log_density)


@partial(jax.jit, static_argnums=3)
def _on_device(net: "Network", reference: Reference, rows: Array, by_column: bool) -> Values:
    """Rows that are sharded explicitly are scored where they lie."""
    sharding, judge = jax.typeof(rows).sharding, partial(_judge, by_column=by_column)
    if not sharding.mesh.explicit_axes:
        return judge(net, reference, rows)
    whole, spec = PartitionSpec(), PartitionSpec(*tuple(sharding.spec)[:1])
    specs: dict[str, Any] = {"in_specs": (whole, whole, spec), "out_specs": spec}
    return jax.shard_map(judge, mesh=sharding.mesh, check_vma=False, **specs)(net, reference, rows)


def _single(rows: Values) -> Values:
    """As float32, in which a finite value stays finite."""
    if isinstance(rows, np.ndarray) and rows.dtype.itemsize > 4:
        rows = np.where(np.isinf(rows), rows, np.clip(rows, -FARTHEST, FARTHEST))
    return rows.astype(np.float32)


def _in_blocks(function: Callable[..., Values], *arrays: Values, size: int = _BLOCK) -> Values:
    """On the host all blocks have one shape, so tables of any length share their compiled kernels."""
    count = len(arrays[0])
    if all(isinstance(array, np.ndarray) for array in arrays):
        found = [
            np.asarray(function(*(padded(np.asarray(a[i : i + size]), size) for a in arrays)))
            for i in range(0, count, size)
        ]
        return np.concatenate(found)[:count]
    size = min(count, size)
    blocks = [jnp.pad(a, ((0, -count % size), (0, 0))).reshape(-1, size, a.shape[1]) for a in arrays]
    result = jax.lax.map(lambda block: function(*block), blocks)
    return result.reshape(-1, *result.shape[2:])[:count]


def _arcs(graph: Graph) -> Annotated[np.ndarray, "children parents"]:
    arcs = np.zeros((len(graph), len(graph)), np.float32)
    for child, parents in enumerate(graph):
        arcs[child, list(parents)] = 1
    return arcs


def _log_density(net: "Network", rows: Values) -> Values:
    """Of each cell; NaN if it is blank, or has a blank parent that the model did not learn to do without."""
    parts, found = parts_of(net), net.log_prob_by_column(rows)
    needs = (_arcs(parts.graph) * np.array([not column.missing_route for column in parts.columns])).T
    if isinstance(rows, np.ndarray):
        lost = np.isnan(rows).astype(np.float32) @ needs > 0
        return np.where(lost & ~np.isneginf(found), np.float32(np.nan), found)
    lost = jnp.matmul(jnp.isnan(rows).astype(jnp.float32), needs, precision="highest") > 0
    return jnp.where(lost & ~jnp.isneginf(found), jnp.nan, found)


def _reference(net: "Network") -> Reference:
    """It is kept for as long as the network is. That of a traced network is part of the traced program."""
    if net not in _REFERENCES:
        if any(map(is_traced, jax.tree.leaves(net))):
            return _draw_reference(net)
        with jax.ensure_compile_time_eval() if in_trace(()) else nullcontext():
            _REFERENCES[net] = jax.device_get(_draw_reference(net))  # so that it is tied to no mesh
    return _REFERENCES[net]


@partial(jax.jit, static_argnums=0)
def _uncalibrated(
    numeric: tuple[int, ...], steps: Array, complete: Array, centres: Array | None, gappy: Array | None,
    log_density: Array, excused: Array,
) -> Reference:  # fmt: skip
    return Reference.of(Cloud.of(complete, numeric, steps), centres, gappy, log_density, excused)


def _draw_reference(net: "Network") -> Reference:
    columns, blanks = parts_of(net).columns, parts_of(net).blanks.columns
    excused = np.array([column.missing_route and j not in blanks for j, column in enumerate(columns)])
    steps = {j: column.noise for j, column in enumerate(columns) if isinstance(column, Continuous)}

    def draw(missing: bool) -> Values:
        drawn = net.sample(jax.random.key(int(missing)), (_DRAWS + _TRIALS,), missing=missing)
        return drawn if is_traced(drawn) else np.asarray(drawn)

    complete, centres = draw(False), parts_of(net).centres
    if centres is not None:
        centres = readable(centres) + columns.shift.astype(np.float32)[None]
    drawn = draw(True) if blanks else complete
    log_density = _in_blocks(partial(_log_density, net), drawn, size=_SCORED)
    reference = _uncalibrated(
        tuple(steps), np.array([*steps.values()], np.float32), complete[:_DRAWS], centres,
        drawn[:_DRAWS] if blanks else None, log_density[:_DRAWS], excused,
    )  # fmt: skip
    trials = _in_blocks(partial(measures, reference), drawn[_DRAWS:], log_density[_DRAWS:])
    return calibrated(reference, trials)


def _strangers(family: np.ndarray) -> Annotated[np.ndarray, "sets columns"]:
    """Splits the columns into sets within which no density depends on two."""
    related, chosen = family.T @ family > 0, np.full(len(family), -1)
    for j in range(len(family)):
        chosen[j] = np.setdiff1d(np.arange(j + 1), chosen[related[j]])[0]
    return chosen[None] == np.arange(chosen.max() + 1)[:, None]


def _blame(net: "Network", reference: Reference, rows: Values, log_density: Values) -> Array:
    """A wrong cell makes its children look odd too, so each is judged by what replacing it would mend."""
    graph, xp = parts_of(net).graph, np if isinstance(rows, np.ndarray) else jnp
    family = _arcs(graph) + np.eye(len(graph), dtype=np.float32)
    candidates = xp.asarray(reference.candidates)[:, None]

    def replace(chosen: Values) -> Values:
        tried = xp.where((chosen[None] & ~xp.isnan(rows))[None], candidates, rows[None])
        found = relief(reference.costs, log_density, _log_density(net, tried), family)
        return xp.where(chosen[None], found, 0)

    sets = _strangers(family)
    reliefs = sum(map(replace, sets)) if xp is np else jax.lax.map(replace, sets).sum(axis=0)
    return cell_scores(reference, _single(rows), log_density, reliefs)
