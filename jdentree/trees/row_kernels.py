"""The kernels of rows that stay on a device.

Rows are sorted by their box, with padding last. A box's rows are found by a search and added by doubling,
so that no scatter has many rows meet in one slot.
"""

from collections.abc import Callable
from functools import partial
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jdentree.runtime.arrays import take
from jdentree.trees.boxes import LEAF, WHOLE, branch_of, centre_of, holds
from jdentree.trees.leaves.em import CHUNK
from jdentree.trees.leaves.multinomial import Prior

GONE = 2**31 - 1  # the box of padding


class Entries(NamedTuple):
    owner: Array
    row: Array
    origin: Array
    tree: Array
    centre: Annotated[Array, "rows axes"]  # that of its box, so that the host need not send it

    def picked(self, index: Array, real: Array) -> "Entries":
        found = Entries._make(take(field, jnp.where(real, index, 0)) for field in self)
        return found._replace(owner=jnp.where(real, found.owner, GONE))


class Source(NamedTuple):
    """A space on the device."""

    codes: Array
    start: Annotated[Array, "trees axes"]
    levels: Annotated[Array, "trees axes"]
    weights: Array | None

    def code(self, entries: Entries, axis: Array) -> Array:
        return take(self.codes, self.start[entries.tree, axis] + entries.row)


class Nodes(NamedTuple):
    axis: Array
    cut: Array
    child: Array
    leaf: Array
    widest: Array


def _places(size: int) -> Array:
    return jnp.arange(size, dtype=jnp.int32)


def _search(rising: Array, values: Array, side: str = "left") -> Array:
    return jnp.searchsorted(rising, values, side).astype(jnp.int32)


def _firsts(*keys: Array) -> Array:
    """For each entry, the first of its run of equal keys."""
    changes = jnp.stack([key != jnp.roll(key, 1) for key in keys]).any(axis=0)
    return jax.lax.cummax(jnp.where(changes, _places(len(changes)), 0))


def _run_totals(join: Callable[[Array, Array], Array], values: Array, first: Array) -> Array:
    """Joins each value with all after it in its run, so the run's first entry has the total."""

    def double(step: Array, totals: Array) -> Array:
        ahead = _places(len(first)) + (1 << step)
        same = (ahead < len(first)) & (first.at[ahead].get(mode="clip") == first)
        return jnp.where(same, join(totals, totals.at[ahead].get(mode="clip")), totals)

    return jax.lax.fori_loop(jnp.int32(0), jnp.int32((len(first) - 1).bit_length()), double, values)


def _evidence(weights: Array, owner: Array) -> Array:
    """Weights that add up to the effective rows of each run."""
    first = _firsts(owner)
    mass, squares = (take(_run_totals(jnp.add, own, first), first) for own in (weights, weights**2))
    return weights * mass / jnp.where(squares > 0, squares, 1)


@jax.jit
def look_up(table: Array, owner: Array) -> Array:
    return table.at[owner].get(mode="clip")


@partial(jax.jit, static_argnums=1)
def head(values: Array, size: int) -> Array:
    return values[:size]


@partial(jax.jit, static_argnums=2)
def loaded(row: Array, ends: Array, axes: int) -> Entries:
    """Rows whose boxes end at these places. Their trees and centres are still to come."""
    place = _places(len(row))
    owner = jnp.where(place < ends[-1], _search(ends, place, "right"), GONE)
    return Entries(owner, row, place, jnp.zeros_like(row), jnp.zeros((len(row), axes), jnp.int32))


@partial(jax.jit, static_argnums=3)
def arranged(entries: Entries, order: Array, count: Array, room: int) -> Entries:
    return entries.picked(order[:room], _places(room) < count)


@jax.jit
def kept(owner: Array, keep: Array) -> tuple[Array, Array]:
    """The order that puts these rows first, and their number."""
    keep &= owner != GONE
    rank, place = jnp.cumsum(keep, dtype=jnp.int32), _places(len(keep))
    goal = jnp.where(keep, rank - 1, rank[-1] + place - rank)
    return place.at[goal].set(place, unique_indices=True), rank[-1]


@jax.jit
def by_owner(owner: Array) -> tuple[Array, Array]:
    """The order that sorts rows by their box, and how many are real."""
    return jnp.argsort(owner, stable=True).astype(jnp.int32), (owner != GONE).sum(dtype=jnp.int32)


@jax.jit
def held_out(owner: Array, stride: Array, phase: Array) -> tuple[Array, Array]:
    place = _places(len(owner)) - _firsts(owner) + phase + 1
    held = ((place & 0xFFFF).astype(jnp.uint32) * stride & 0xFFFF) < stride
    return ~held, held


@jax.jit
def strided(owner: Array, first: Array, step: Array) -> Array:
    return _places(len(owner)) % step == first


@partial(jax.jit, static_argnums=1)
def box_counts(owner: Array, boxes: int) -> Array:
    return jnp.diff(_search(owner, _places(boxes + 1)))


@partial(jax.jit, static_argnums=3)
def run_totals(entries: Entries, weights: Array | None, values: Array, logs: bool) -> Array:
    if weights is not None:
        own = take(weights, entries.row)
        values = values + jnp.log(own) if logs else values * own
    return _run_totals(jnp.logaddexp if logs else jnp.add, values, _firsts(entries.owner))


@partial(jax.jit, static_argnums=2)
def by_box(owner: Array, totals: Array, boxes: int, empty: Array) -> Array:
    edges = _search(owner, _places(boxes + 1))
    return jnp.where(jnp.diff(edges) > 0, look_up(totals, edges[:-1]), empty)


@jax.jit
def routed(source: Source, entries: Entries, axis: Array, first: Array) -> Entries:
    """`axis` and `first` are those of each row's box. The result is not sorted."""
    axis, moves = jnp.maximum(axis, 0).astype(jnp.int32), (axis != LEAF) & (entries.owner != GONE)
    cut = take(entries.centre, (_places(len(axis)), axis))
    branch = branch_of(source.code(entries, axis), cut, jnp)
    on_axis = _places(entries.centre.shape[1])[None] == axis[:, None]
    centre = jnp.where(on_axis, centre_of(branch, cut, jnp)[:, None], entries.centre)
    return entries._replace(owner=jnp.where(moves, first + branch, GONE), centre=centre)


@jax.jit
def copy_plan(owner: Array, source: Array, boxes: Array) -> tuple[Array, Array, Array]:
    """Where each new box's rows end, how far from there they come from, and how many there are in all."""
    stop = _search(owner, source, "right")
    ends = jnp.cumsum(jnp.where(_places(len(source)) < boxes, stop - _search(owner, source), 0))
    return ends, stop - ends, ends[-1]


@partial(jax.jit, static_argnums=3)
def copies(entries: Entries, ends: Array, shift: Array, room: int) -> Entries:
    place = _places(room)
    box, real = _search(ends, place, "right"), place < ends[-1]
    origin = jnp.where(real, place + look_up(shift, box), 0)
    return entries.picked(origin, real)._replace(owner=jnp.where(real, box, GONE), origin=origin)


@jax.jit
def descended(
    source: Source, entries: Entries, nodes: Nodes, node: Array, rank: Array, free: Array, layers: Array
) -> Array:
    """Each row's leaf. Of the ways down at splits on axis `free`, a row takes that of its `rank`, if any."""
    ends = jnp.cumsum(nodes.widest)

    def step(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        node, rank = state
        axis, cut, child = (look_up(table, node) for table in nodes[:3])
        goal = look_up(ends - nodes.widest, child) + rank
        fork = _search(ends, goal, "right")
        rest = goal - look_up(ends - nodes.widest, fork)
        below = child + branch_of(source.code(entries, jnp.maximum(axis, 0)), cut, jnp)
        stays, forks = (axis == LEAF) | (rank >= look_up(nodes.widest, node)), axis == free
        return (
            jnp.where(stays, node, jnp.where(forks, fork, below)),
            jnp.where(forks & ~stays, rest, rank),
        )

    node, rank = jax.lax.fori_loop(jnp.int32(0), layers, step, (node, rank))
    real = (entries.owner != GONE) & (rank < look_up(nodes.widest, node))
    return jnp.where(real, look_up(nodes.leaf, node), GONE)


@jax.jit
def rehoused(entries: Entries, owner: Array, frames: Annotated[Array, "boxes 1+axes"]) -> Entries:
    """`frames` has each box's tree and centre."""
    own, real = look_up(frames, owner), entries.owner != GONE
    return entries._replace(owner=jnp.where(real, owner, GONE), tree=own[:, 0], centre=own[:, 1:])


def _origins(entries: Entries) -> Array:
    """Scatters drop the padding."""
    return jnp.where(entries.owner == GONE, GONE, entries.origin)


@jax.jit
def normalised(entries: Entries, logs: Array) -> Array:
    """Every row has a copy, so there are no more origins than entries."""
    logs -= look_up(jax.ops.segment_max(logs, _origins(entries), len(logs)), entries.origin)
    totals = jax.ops.segment_sum(jnp.exp(logs), _origins(entries), len(logs))
    return logs - jnp.log(look_up(totals, entries.origin))


@partial(jax.jit, static_argnums=4)
def mixed(source: Source, entries: Entries, logs: Array, axis: Array, discrete: bool) -> Array:
    own = holds(source.code(entries, axis), entries.centre[:, axis], discrete)
    return jax.ops.segment_sum(jnp.where(own, jnp.exp(logs), 0), _origins(entries), len(logs))


@partial(jax.jit, static_argnums=2)
def frames(source: Source, entries: Entries, axes: int) -> Annotated[Array, "rows 2*axes"]:
    """What the leaves' kernels need to place a row in its box."""
    return jnp.concatenate([take(source.start, entries.tree)[:, :axes], entries.centre[:, :axes]], axis=1)


@partial(jax.jit, static_argnums=(3, 4))
def chunked(
    source: Source, entries: Entries, most: Array, axes: int, room: int
) -> tuple[Array, Array, Array | None]:
    """The chunks, rows and weights that `fit_chunks` takes, from the first `most` rows of each box."""
    place = _places(room)
    edges = _search(entries.owner, _places(room + 1))
    size = jnp.minimum(jnp.diff(edges), most)
    ends = jnp.cumsum(need := -(-size // CHUNK))
    real = place < ends[-1]
    box = jnp.where(real, _search(ends, place, "right"), place)
    passed = (place - take(ends - need, box)) * CHUNK
    first, count = take(edges, box) + passed, jnp.where(real, take(size, box) - passed, 0)
    row = look_up(entries.row, first[:, None] + _places(CHUNK)[None])
    own = frames(source, entries.picked(first, real), axes)
    chunks = jnp.concatenate([row, count[:, None], box[:, None], own], axis=1)
    if source.weights is None:
        return chunks, size.astype(jnp.float32), None
    weights = jnp.where(_places(CHUNK)[None] < count[:, None], take(source.weights, row), 0)
    weights = _evidence(weights.ravel(), jnp.repeat(box, CHUNK)).reshape(weights.shape)
    return chunks, jax.ops.segment_sum(weights.sum(axis=1), box, room), weights


@jax.jit
def label_totals(source: Source, train: Entries, axis: Array) -> tuple[Array, Array, Array]:
    """The codes, sorted in each box, and the evidence from each entry on: for its code, and in its box."""
    _, code, row = jax.lax.sort((train.owner, source.code(train, axis), train.row), num_keys=2)
    weights = jnp.ones(len(row), jnp.float32)
    if source.weights is not None:
        weights = _evidence(take(source.weights, row), train.owner)
    count, total = (_run_totals(jnp.add, weights, _firsts(train.owner, *own)) for own in ([code], []))
    return code, count, total


@jax.jit
def log_frequency(
    source: Source, asked: Entries, owner: Array, totals: tuple[Array, ...], axis: Array, prior: Prior
) -> Array:
    """`owner` and `totals` are those of the training rows."""
    (codes, count, total), code = totals, source.code(asked, axis)
    start, stop = (_search(owner, asked.owner, side) for side in ("left", "right"))

    def halve(step: Array, place: Array) -> Array:
        ahead = place + ((1 << len(owner).bit_length()) >> (step + 1))
        return jnp.where((ahead <= stop) & (look_up(codes, ahead - 1) < code), ahead, place)

    place = jax.lax.fori_loop(jnp.int32(0), jnp.int32(len(owner).bit_length()), halve, start)
    count = jnp.where((place < stop) & (look_up(codes, place) == code), look_up(count, place), 0)
    total = jnp.where(start < stop, look_up(total, start), 0)
    share = prior.smoothed(count, total, source.levels[asked.tree, axis], jnp)
    return jnp.where(asked.centre[:, axis] == WHOLE, jnp.log(share), 0)
