"""The primitives of `BoxedRows` on an accelerator. `on_host` says what each does.

Arrays are padded to a few sizes, so that layers and trees share kernels; the first `count` entries are real.
Runs of one group are added by doubling, which is accurate and lets no scatter have many rows meet in a slot.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jdentree.runtime.arrays import padded, room_for
from jdentree.trees.leaves.em import evaluate_points, fit_chunks
from jdentree.trees.leaves.protocol import LeafFamily
from jdentree.trees.space import Space

Fields = tuple[Array, ...]  # of one length

COPIES_AT_ONCE = 2**22
_row_room, _table_room = partial(room_for, least=2**12, growth=4), partial(room_for, least=2**8, growth=4)
_PAGES = 4  # a table crosses in pages, and those of padding alone stay behind
_NO_GROUP = 2**31 - 1  # that of padding, which scatters drop

xp = jnp
run = jax.jit(lambda formula, *arguments: formula(jnp, *arguments), static_argnums=0)
take = jax.jit(lambda table, index: table.at[index].get(mode="clip"))
_joined = jax.jit(lambda *pages: jnp.concatenate(pages))
_paged = jax.jit(lambda values: jnp.split(values, _PAGES))
_picked = jax.jit(lambda fields, order, room: tuple(take(a, order[:room]) for a in fields), static_argnums=2)


def codes_and_weights(space: Space) -> tuple[Array | None, Array | None]:
    return space.points.on_device, space.points.weights_on_device


def send(table: np.ndarray, room: int = 0) -> Array:
    size = (room or _table_room(len(table))) // _PAGES
    table = table.astype({"f": np.float32, "i": np.int32, "b": bool}[table.dtype.kind])
    pages = jax.device_put([padded(table[i : i + size], size) for i in range(0, len(table) or 1, size)])
    return _joined(*pages, *pages[:1] * (_PAGES - len(pages)))


def fetch(values: Array, count: int) -> np.ndarray:
    pages = _paged(values)[: 1 + max(count - 1, 0) * _PAGES // len(values)]
    found = np.concatenate([np.asarray(page) for page in pages])[:count]
    return found.astype(np.float64 if found.dtype.kind == "f" else np.int64)


def _places(size: int) -> Array:
    return jnp.arange(size, dtype=jnp.int32)


def _real(values: Array, count: int, padding: int = _NO_GROUP) -> Array:
    return jnp.where(_places(len(values)) < count, values, padding)


@jax.jit
def _kept_first(mask: Array, count: int) -> tuple[Array, Array]:
    place = _places(len(mask))
    mask &= place < count
    rank = jnp.cumsum(mask, dtype=jnp.int32)
    goal = jnp.where(mask, rank - 1, rank[-1] + place - rank)
    return place.at[goal].set(place, unique_indices=True), rank[-1]


def keep(fields: Fields, mask: Array, count: int) -> tuple[Fields, int]:
    order, kept = _kept_first(mask, count)
    count = int(np.asarray(kept))
    return _picked(fields, order, _row_room(count)), count


@partial(jax.jit, static_argnums=3)
def _appended(head: Fields, count: int, tail: Fields, room: int) -> Fields:
    place = _places(room)
    return jax.tree.map(
        lambda a, b: jnp.where(place < count, take(a, place), take(b, place - count)), head, tail
    )


def join(parts: list[tuple[Fields, int]]) -> tuple[Fields, int]:
    (fields, count), room = parts[0], _row_room(sum(size for _, size in parts))
    for tail, size in parts[1:]:
        fields, count = _appended(fields, count, tail, room), count + size
    return fields, count


@jax.jit
def sort(row: Array, box: Array, boxes: int, count: int) -> Fields:
    return jax.lax.sort_key_val(_real(box, count), row)[::-1]


_ends = jax.jit(lambda sizes, count: (ends := jnp.cumsum(_real(sizes, count, 0)), ends[-1]))


@partial(jax.jit, static_argnums=4)
def _ranges(starts: Array, sizes: Array, ends: Array, step: int, room: int) -> Fields:
    run = jnp.searchsorted(ends, _places(room), "right").astype(jnp.int32)
    return run, take(starts - step * (ends - sizes), run) + step * _places(room)


def ranges(starts: Array, sizes: Array, count: int, step: int = 1) -> tuple[Fields, int]:
    """The result has room for a table of the ranges too."""
    ends, last = _ends(sizes, count)
    total = int(np.asarray(last))
    return _ranges(starts, sizes, ends, step, _row_room(max(total, count))), total


@partial(jax.jit, static_argnums=1)
def _extents(box: Array, room: int, count: int) -> Fields:
    edges = jnp.searchsorted(_real(box, count), _places(room + 1))
    return edges[:-1], jnp.diff(edges)


def extents(box: Array, boxes: int, count: int) -> Fields:
    return _extents(box, _table_room(boxes), count)


def _firsts(*keys: Array) -> Array:
    """For each entry, the first of its run of equal keys."""
    changes = jnp.stack([key != jnp.roll(key, 1) for key in keys]).any(axis=0)
    return jax.lax.cummax(jnp.where(changes, _places(len(changes)), 0))


def _run_totals(join: Callable[[Array, Array], Array], values: Array, first: Array) -> Array:
    """Joins each value with all after it in its run, so the run's first entry has the total."""

    def double(step: Array, totals: Array) -> Array:
        ahead = _places(len(first)) + (1 << step)
        same = (ahead < len(first)) & (take(first, ahead) == first)
        return jnp.where(same, join(totals, take(totals, ahead)), totals)

    return jax.lax.fori_loop(jnp.int32(0), jnp.int32((len(first) - 1).bit_length()), double, values)


@partial(jax.jit, static_argnums=0)
def _by_run(join: Callable[[Array, Array], Array], group: Array, values: Array, count: int) -> Fields:
    """The total of each run and its group, at its first entry. Other entries have no group."""
    first = _firsts(group := _real(group, count))
    return _run_totals(join, values, first), jnp.where(first == _places(len(first)), group, _NO_GROUP)


_sums = jax.jit(jax.ops.segment_sum, static_argnums=2)


@partial(jax.jit, static_argnums=2)
def _log_sums(logs: Array, group: Array, groups: int) -> Array:
    top = jax.ops.segment_max(logs, group, groups)
    return top + jnp.log(jnp.maximum(_sums(jnp.exp(logs - take(top, group)), group, groups), 1))


def sum_by(group: Array, values: Array, groups: int, count: int) -> Array:
    return _sums(*_by_run(jnp.add, group, values, count), _table_room(groups))


def log_sum_by(group: Array, logs: Array, groups: int, count: int) -> Array:
    return _log_sums(*_by_run(jnp.logaddexp, group, logs, count), _table_room(groups))


@jax.jit
def within(weights: Array, group: Array, count: int) -> Array:
    first = _firsts(_real(group, count))
    mass, squares = (take(_run_totals(jnp.add, values, first), first) for values in (weights, weights**2))
    return weights * mass / jnp.where(squares > 0, squares, 1)


@jax.jit
def count_matches(seen: Fields, weights: Array | None, count: int, asked: Fields) -> Array:
    size = len(seen[0])
    box, label = map(jnp.concatenate, zip(seen, asked, strict=True))
    box, label, place = jax.lax.sort((box, label, _places(len(box))), num_keys=2)
    counted = jnp.where(place < count, jnp.float32(1) if weights is None else take(weights, place), 0)
    totals = take(_run_totals(jnp.add, counted, first := _firsts(box, label)), first)
    return totals.at[place].set(totals, unique_indices=True)[size:]


_resized = jax.jit(lambda rows, like: jnp.pad(rows, (0, len(like) - len(rows))).astype(jnp.float32))


def fit(
    family: LeafFamily, space: Space, chunks: Array, rows: Array, weights: Array | None,
    passes: np.int32, prior: np.float32,
) -> Array:  # fmt: skip
    return fit_chunks(family, space.points.on_device, chunks, _resized(rows, chunks), passes, prior, weights)


def evaluate(family: LeafFamily, space: Space, row: Array, box: Array, *tables: Array) -> Fields:
    return evaluate_points(family, space.points.on_device, row, *(take(table, box) for table in tables))
