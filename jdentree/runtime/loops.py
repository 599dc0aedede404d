"""Loops and branches that run on NumPy or on JAX, by the arrays that they are given."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, Num

from jdentree.runtime.arrays import Numbers, fixed, library, matmul
from jdentree.runtime.forms import is_for_cpu
from jdentree.runtime.pytree import Static, pytree
from jdentree.runtime.shapes import BoolPerRow, IntPerColumn, IntPerRow, OneInt

T = TypeVar("T")
X = TypeVar("X")
Y = TypeVar("Y")

_UNROLLED = 16


def _is_jax_on_cpu(array: object) -> bool:
    """Whether this is a JAX array, in the form for a CPU."""
    return library(array) is jnp and is_for_cpu()


def either(mask: BoolPerRow, first: Callable[[], T], second: Callable[[], T]) -> T:
    """`where` over two pytrees of like shapes. NumPy and a CPU skip a side that is nowhere chosen."""
    if _is_jax_on_cpu(mask) and mask.size == 1:
        return jax.lax.cond(mask.reshape(()), first, second)
    if library(mask) is np and (chosen := np.count_nonzero(mask)) in (0, np.size(mask)):
        return first() if chosen else second()
    return jax.tree.map(lambda a, b: library(mask, a, b).where(mask, a, b), first(), second())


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
    """`function` of each entry on the first axis of a pytree: in turn, or on an accelerator by `vmap`."""
    if library(*jax.tree.leaves(inputs)) is jnp and not is_for_cpu():
        return jax.vmap(function)(inputs)
    return scan(lambda _, entry: (None, function(entry)), None, inputs)[1]


@pytree
class Count:
    """How many turns a loop needs, with a bound that is known when it is compiled."""

    needed: IntPerColumn
    most: Static[int]

    @staticmethod
    def of(needed: int, least: int) -> "Count":
        """The bound is at least `least`, so that most models have the same one and share their programs."""
        return Count(np.int32(needed), max(needed, least))

    @staticmethod
    def stacked(counts: Sequence["Count"]) -> "Count":
        return Count(np.stack([count.needed for count in counts]), max(c.most for c in counts))

    @property
    def size(self) -> int:
        """The turns to unroll, or the length of an axis: the bound, or on NumPy no more than is needed."""
        return int(self.needed.max()) if library(self.needed) is np else self.most


def repeat(count: Count, step: Callable[[OneInt, T], T], state: T) -> T:
    """`step(turns left after it, state)`, at least as often as is needed. The state must have no gradient."""
    if count.most and _is_jax_on_cpu(count.needed):
        turns = count.needed.max()
        return jax.lax.fori_loop(np.int32(0), turns, lambda turn, state: step(turns - 1 - turn, state), state)
    for left in reversed(range(count.size)):
        state = step(left, state)
    return state


def last_passed(
    passed: Callable[[IntPerRow], BoolPerRow], first: IntPerRow, last: IntPerRow, bits: Count | int
) -> IntPerRow:
    """By bisection, the last index that `passed`, or else the first. It is under `2**bits` from the first."""

    def advance(bit: OneInt, index: IntPerRow) -> IntPerRow:
        ahead = library(index).minimum(index + (1 << bit), last)
        good = passed(ahead)
        return library(good, ahead).where(good, ahead, index)

    return repeat(Count.of(bits, 0) if isinstance(bits, int) else bits, advance, first)


def search(
    rising: Float[Numbers, "*#batch entries"], values: Float[Numbers, "*#batch values"]
) -> Int[Numbers, "*#batch values"]:
    """`searchsorted` on the last axis of both: how many entries are under each value."""
    xp, count = library(rising, values), rising.shape[-1]

    def passed(found: IntPerRow) -> BoolPerRow:
        return xp.take_along_axis(rising, found - 1, axis=-1) < values

    return last_passed(passed, xp.zeros_like(values, np.int32), count, count.bit_length())


def until(done: Callable[[T], Bool[Numbers, ""]], most: int, step: Callable[[T], T], state: T) -> T:
    """A loop that is done after at most `most` turns, and that further turns do not change."""
    if library(state) is np:
        while not done(state):
            state = step(state)
        return state
    if is_for_cpu():
        return jax.lax.while_loop(lambda state: ~done(state), step, state)
    return jax.lax.fori_loop(0, most, lambda _, state: step(state), state, unroll=4)


def _fold(join: Callable[[Array, Array], Array], matrix: Num[Array, " terms *rows"]) -> Num[Array, "*rows"]:
    """Reduces the first axis by `join`. On a CPU, XLA's reductions over a short axis are ten times slower."""
    if len(matrix) <= _UNROLLED:
        return reduce(join, jnp.unstack(matrix))
    return jax.lax.scan(lambda found, row: (join(found, row), None), matrix[0], matrix[1:])[0]


def total(matrix: Num[Numbers, " terms *rows"]) -> Num[Numbers, "*rows"]:
    """The sum over the first axis."""
    if _is_jax_on_cpu(matrix):
        return _fold(jax.lax.add, matrix)
    return matrix.sum(axis=0, dtype=matrix.dtype)


def running_total(matrix: Float[Numbers, " terms *rows"]) -> Float[Numbers, " terms *rows"]:
    """The cumulative sum over the first axis. On a CPU, XLA's takes time in the square of its length."""
    if _is_jax_on_cpu(matrix):
        return jax.lax.scan(lambda found, row: (found + row,) * 2, jnp.zeros_like(matrix[0]), matrix)[1]
    return matrix.cumsum(axis=0)


def largest(matrix: Float[Numbers, " terms *rows"]) -> Float[Numbers, "*rows"]:
    """The maximum over the first axis, without a gradient."""
    if _is_jax_on_cpu(matrix):
        return _fold(jax.lax.max, fixed(matrix))
    return fixed(matrix).max(axis=0)


def softmax(logits: Float[Numbers, " outcomes *rows"]) -> Float[Numbers, " outcomes *rows"]:
    """Probabilities that sum to one over the first axis."""
    sizes = library(logits).exp(logits - largest(logits)[None])
    return sizes * (1 / total(sizes))[None]


def weighted_sums(
    weights: Float[Numbers, "outputs terms *members 1"], values: Float[Numbers, "terms *members rows"]
) -> Float[Numbers, "outputs *members rows"]:
    """For each output, the sum of the terms' values times their weights.

    A CPU is fastest with a matrix product. An accelerator gets a plain sum, which it fuses with the terms. So
    does NumPy for one output, since its product would then round a row by its position in the block.
    """
    plain = len(weights) == 1 if library(weights, values) is np else not is_for_cpu()
    if plain:
        return (weights * values).sum(axis=1)
    matrices = weights[..., 0].transpose(*range(2, values.ndim), 0, 1)
    return matmul(matrices, values.swapaxes(0, -2)).swapaxes(0, -2)
