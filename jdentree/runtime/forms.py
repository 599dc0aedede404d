"""The two forms of a kernel, which give the same results.

The portable one has no branch and no loop of unknown length, since an accelerator waits for its host at each.
The CPU's form skips padding, takes columns one at a time, and keeps kernels from being fused.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial, reduce
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata

T = TypeVar("T")
_UNROLLED = 16
_for_cpu = jax.make_user_context(default_value=False)  # jit keeps a trace for each value


def form(cpu: bool) -> AbstractContextManager[Any]:
    return _for_cpu(cpu)


def is_for_cpu() -> bool:
    return _for_cpu.value


def by_platform(run: Callable[[], T]) -> T:
    """`run()` in the form for whatever platform the trace is lowered for."""

    def on(cpu: bool) -> Callable[[], T]:
        def formed() -> T:
            with form(cpu):
                return run()

        return formed

    return jax.lax.platform_dependent(cpu=on(True), default=on(False))


def apart(run: Callable[[], T]) -> T:
    """`run()`. On a CPU, XLA would otherwise compute it anew in each loop that uses it."""
    if not is_for_cpu():
        return run()

    def kernel() -> T:
        with set_xla_metadata(inlineable="true"):
            return run()

    with set_xla_metadata(inlineable="false"):
        return jax.jit(kernel)()


def repeat(needed: Array, most: int, step: Callable[[Array, T], T], state: T) -> T:
    """A loop whose turns after the `needed` ones change nothing. Its state must have no gradient."""
    if is_for_cpu():
        return jax.lax.fori_loop(jnp.int32(0), needed, step, state)
    turns = jnp.arange(most, dtype=jnp.int32)
    return jax.lax.scan(lambda state, turn: (step(turn, state), None), state, turns)[0]


def until(done: Callable[[T], Array], most: int, step: Callable[[T], T], state: T) -> T:
    """A loop that is done after at most `most` turns."""
    if is_for_cpu():
        return jax.lax.while_loop(lambda state: ~done(state), step, state)
    return jax.lax.scan(lambda state, _: (when(~done(state), step, state), None), state, length=most)[0]


def when(needed: Array, step: Callable[[T], T], state: T) -> T:
    """`step(state)` if it is `needed`, and else `state`."""
    if is_for_cpu():
        return jax.lax.cond(needed, step, lambda state: state, state)
    return jax.tree.map(partial(jnp.where, needed), step(state), state)


def each(function: Callable[[Any], T], members: Any) -> T:
    """`function` of each entry on the first axis of a pytree."""
    return jax.lax.map(function, members) if is_for_cpu() else jax.vmap(function)(members)


def fold(join: Callable[[Array, Array], Array], matrix: Array) -> Array:
    """Joins the entries on the first axis. A CPU's own reductions over a short axis are ten times slower."""
    if not is_for_cpu():
        return {jnp.add: jnp.sum, jnp.maximum: jnp.max}[join](matrix, axis=0).astype(matrix.dtype)  # type: ignore[index, operator]
    if len(matrix) <= _UNROLLED:
        return reduce(join, [matrix[i] for i in range(len(matrix))])
    return jax.lax.scan(lambda total, row: (join(total, row), None), matrix[0], matrix[1:])[0]


def softmax(logits: Array) -> Array:
    """Over the first axis."""
    sizes = apart(lambda: jnp.exp(logits - fold(jnp.maximum, jax.lax.stop_gradient(logits))[None]))
    return sizes * apart(lambda: 1 / fold(jnp.add, sizes))[None]


@contextmanager
def own_rules() -> Iterator[None]:
    """Whatever the caller's modes, the package mixes types and sends its own tables to the device.

    Every public function that reaches JAX runs under this.
    """
    with jax.numpy_dtype_promotion("standard"), jax.transfer_guard("allow"):
        yield
