"""Loops and branches, each in the form that suits where it runs. No result depends on the form.

On NumPy they are Python's own. JAX on a CPU skips the padding. An accelerator gets no branch and no loop of
unknown length, since it would wait for its host at each.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import partial, reduce
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jdentree.runtime.arrays import Numbers, fixed, library, room_for
from jdentree.runtime.pytree import Static, pytree

T = TypeVar("T")
X = TypeVar("X")
Y = TypeVar("Y")

_UNROLLED = 16
_FEW_ROWS = 2048
_for_cpu = jax.make_user_context(default_value=None)  # jit keeps a trace for each value


def form(cpu: bool) -> AbstractContextManager[object]:
    return _for_cpu(cpu)


def is_for_cpu() -> bool:
    """By the form that is chosen, or else by JAX's default."""
    return jax.default_backend() == "cpu" if _for_cpu.value is None else bool(_for_cpu.value)


def by_platform(cpu: Callable[[], T], others: Callable[[], T]) -> T:
    """The one for whatever platform the trace is lowered for, unless a form is chosen."""
    if _for_cpu.value is not None:
        return cpu() if _for_cpu.value else others()

    def within(chosen: bool, run: Callable[[], T]) -> T:
        with form(chosen):
            return run()

    return jax.lax.platform_dependent(cpu=partial(within, True, cpu), default=partial(within, False, others))


@pytree
class Choice:
    """One of a few cases for each member of a stack. What none of them needs is not compiled."""

    case: Numbers
    cases: Static[tuple[int, ...]]

    @staticmethod
    def of(case: int) -> "Choice":
        return Choice(np.int32(case), (int(case),))

    @staticmethod
    def stacked(choices: Sequence["Choice"]) -> "Choice":
        cases = {case for choice in choices for case in choice.cases}
        return Choice(np.stack([choice.case for choice in choices]), tuple(sorted(cases)))

    def __eq__(self, case: object) -> Numbers:
        return (
            self.case == case if case in self.cases and len(self.cases) > 1 else np.bool_(case in self.cases)
        )


@pytree
class Count:
    """How many turns a loop needs, with a bound that is known when it is compiled."""

    needed: Numbers
    most: Static[int]

    @staticmethod
    def of(needed: int, least: int) -> "Count":
        return Count(np.int32(needed), room_for(needed, least))

    @staticmethod
    def stacked(counts: Sequence["Count"]) -> "Count":
        return Count(np.stack([count.needed for count in counts]), max(c.most for c in counts))

    @property
    def size(self) -> int:
        """For an axis of an array. NumPy takes no more than is needed."""
        return int(self.needed.max()) if library(self.needed) is np else self.most


def scan(step: Callable[[T, X], tuple[T, Y]], state: T, inputs: X) -> tuple[T, Y]:
    """As `jax.lax.scan`."""
    arrays, structure = jax.tree.flatten(inputs)
    if library(*arrays, *jax.tree.leaves(state)) is jnp:
        return jax.lax.scan(step, state, inputs)
    outputs = []
    for entries in zip(*arrays, strict=True):
        state, output = step(state, jax.tree.unflatten(structure, entries))
        outputs.append(output)
    return state, jax.tree.map(lambda *parts: np.stack(parts), *outputs)


def each(function: Callable[[X], Y], inputs: X) -> Y:
    """`function` of each entry on the first axis of a pytree."""

    def in_turn() -> Y:
        return scan(lambda _, entry: (None, function(entry)), None, inputs)[1]

    if library(*jax.tree.leaves(inputs)) is np:
        return in_turn()
    return by_platform(in_turn, lambda: jax.vmap(function)(inputs))


def repeat(count: Count, step: Callable[[Numbers, T], T], state: T) -> T:
    """`step(turn, state)`, at least as often as is needed. The state must have no gradient."""
    on_numpy = library(count.needed) is np
    step = step if on_numpy else jax.jit(step)  # so that it is traced once for both forms

    def needed() -> T:
        return jax.lax.while_loop(
            lambda at: (at[0] < count.needed).any(), lambda at: (at[0] + 1, step(*at)), (np.int32(0), state)
        )[1]

    def all_turns() -> T:
        turns = np.arange(count.size, dtype=np.int32)
        return scan(lambda state, turn: (step(turn, state), None), state, turns)[0] if count.size else state

    return all_turns() if on_numpy else by_platform(needed, all_turns)


def last_passed(
    passed: Callable[[Numbers], Numbers], first: Numbers, last: Numbers, bits: Count | int
) -> Numbers:
    """By bisection, the last index that `passed`, or else the first. It is under `2**bits` from the first.

    A plain number of bits is unrolled.
    """

    def advance(index: Numbers, stride: Numbers) -> Numbers:
        ahead = library(index).minimum(index + stride, last)
        return library(good := passed(ahead), ahead).where(good, ahead, index)

    if isinstance(bits, int):
        return reduce(advance, [2**bit for bit in reversed(range(bits))], first)
    return repeat(bits, lambda turn, index: advance(index, 1 << bits.needed >> turn + 1), first)


def search(rising: Numbers, values: Numbers) -> Numbers:
    """`searchsorted` on the last axis of both: how many entries are under each value."""
    xp, count = library(rising, values), rising.shape[-1]

    def passed(found: Numbers) -> Numbers:
        return xp.take_along_axis(rising, found - 1, axis=-1) < values

    return last_passed(passed, xp.zeros_like(values, np.int32), count, count.bit_length())


def until(done: Callable[[T], Numbers], most: int, step: Callable[[T], T], state: T) -> T:
    """A loop that is done after at most `most` turns, and that further turns do not change."""
    if library(state) is np:
        while not done(state):
            state = step(state)
        return state
    return by_platform(
        lambda: jax.lax.while_loop(lambda state: ~done(state), step, state),
        lambda: jax.lax.scan(lambda state, _: (step(state), None), state, length=most)[0],
    )


def when(needed: Numbers, step: Callable[[T], T], state: T) -> T:
    """`step(state)` if it is `needed`, and else `state`."""
    if library(needed) is np:
        return step(state) if needed else state
    return by_platform(
        lambda: jax.lax.cond(needed, step, lambda state: state, state),
        lambda: jax.tree.map(partial(jnp.where, needed), step(state), state),
    )


def masked(mask: Numbers, work: Callable[[Numbers], Numbers], inputs: Numbers, otherwise: float) -> Numbers:
    """`where(mask, work(inputs), otherwise)`. A CPU skips entries of the first axis that are all masked."""

    def whole(mask: Numbers, inputs: Numbers) -> Numbers:
        return library(mask).where(mask, work(inputs), otherwise)

    def one(entry: tuple[Numbers, Numbers]) -> Numbers:
        return when(entry[0].any(), lambda _: whole(*entry), jnp.full(entry[0].shape, otherwise, np.float32))

    if library(mask) is np:
        return whole(mask, inputs)
    return by_platform(lambda: each(one, (mask, inputs)), lambda: whole(mask, inputs))


def stored(work: Callable[[X], T], given: X, always: Numbers, few: int = _FEW_ROWS) -> T:
    """`work(given)`, behind a branch on a CPU, so that both what it takes and what it gives are stored.

    XLA would otherwise fuse them with their readers: again for each, in loops too long to vectorise.
    `always` is true, but the compiler must not know. So `few` rows would not repay compiling the branch.
    """
    rows = jax.tree.leaves(given)[0].shape[-1]
    if library(always) is np or (isinstance(rows, int) and rows <= few):
        return work(given)
    work = jax.jit(work)  # so that it is traced once

    def zeros(given: X) -> T:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(work, given))

    return by_platform(lambda: jax.lax.cond(always, work, zeros, given), lambda: work(given))


def either(mask: Numbers, first: Callable[[], T], second: Callable[[], T]) -> T:
    """`where` over pytrees. If the mask is on the host, a side that is nowhere chosen is not worked out."""
    if library(mask) is np and np.all(mask) == np.any(mask):
        return first() if np.any(mask) else second()
    return jax.tree.map(lambda a, b: library(mask, a, b).where(mask, a, b), first(), second())


def _fold(
    join: Callable[[Numbers, Numbers], Numbers], whole: Callable[..., Numbers], matrix: Numbers
) -> Numbers:
    """A CPU's own reductions over a short axis are ten times slower than these."""
    if len(matrix) <= _UNROLLED:
        return reduce(join, jnp.unstack(matrix))
    return by_platform(
        lambda: jax.lax.scan(lambda total, row: (join(total, row), None), matrix[0], matrix[1:])[0],
        lambda: whole(matrix, axis=0).astype(matrix.dtype),
    )


def total(matrix: Numbers) -> Numbers:
    """Over the first axis, as is the next."""
    return (
        matrix.sum(axis=0, dtype=matrix.dtype)
        if library(matrix) is np
        else _fold(jax.lax.add, jnp.sum, matrix)
    )


def largest(matrix: Numbers) -> Numbers:
    return matrix.max(axis=0) if library(matrix) is np else _fold(jax.lax.max, jnp.max, fixed(matrix))


def joined(parts: Sequence[Numbers]) -> Numbers:
    """On the first axis. XLA would work out the parts of a concatenation one number at a time."""
    if library(*parts) is np:
        return np.concatenate(parts)
    whole, start = jnp.zeros((sum(map(len, parts)), *parts[0].shape[1:]), parts[0].dtype), 0
    for part in parts:
        whole, start = jax.lax.dynamic_update_slice_in_dim(whole, part, start, 0), start + len(part)
    return whole


def filled(matrix: Numbers, rows: Numbers, values: Numbers) -> Numbers:
    """With values in rows that were zero. JAX adds them, since that has a simple gradient if rows repeat."""
    if library(matrix) is jnp:
        return matrix.at[rows].add(values, mode="promise_in_bounds")
    matrix[rows] = values
    return matrix


def softmax(logits: Numbers) -> Numbers:
    sizes = library(logits).exp(logits - largest(logits)[None])
    return sizes * (1 / total(sizes))[None]


@contextmanager
def package_modes() -> Iterator[None]:
    """Whatever the caller's modes, the package mixes types and ranks, and sends its tables to the device.

    Every public function that reaches JAX runs under this.
    """
    with (
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.transfer_guard("allow"),
    ):
        yield
