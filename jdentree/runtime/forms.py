"""The form that a program is traced in: for a CPU, or for an accelerator. No result depends on it.

A CPU works through short loops that stay in its cache, and skips whatever a column does not need. An
accelerator gets all the work at once, with no branch and no loop of unknown length, since it would wait for
its host at each.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

import jax
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Float, Shaped

from jdentree.runtime.arrays import Numbers, library

FEW_ROWS = 256  # for fewer, setting up a loop costs a CPU more than running it

_for_cpu = jax.make_user_context(default_value=None)  # jit keeps a trace for each value
_identity = jax.jit(lambda array: array)


def form(cpu: bool) -> AbstractContextManager[object]:
    """Within this context, programs are traced for a CPU or for an accelerator."""
    return _for_cpu(cpu)


def is_for_cpu() -> bool:
    """Whether programs are traced for a CPU: by the chosen `form`, or else by JAX's default device."""
    if _for_cpu.value is not None:
        return bool(_for_cpu.value)
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return (getattr(device, "platform", device) or jax.default_backend()) == "cpu"


def is_long_on_cpu(array: Shaped[Numbers, "..."], rows: int = -1) -> bool:
    """Whether this is a JAX array of many rows, which lie on the axis `rows`, in the form for a CPU."""
    if library(array) is np or not array.ndim or not is_for_cpu():
        return False
    count = array.shape[rows]
    return not isinstance(count, int) or count >= FEW_ROWS  # an exported program's may be symbolic


def stored(array: Shaped[Numbers, "*shape"], rows: int = -1) -> Shaped[Numbers, "*shape"]:
    """The same array, which a CPU now writes to memory before anything reads it.

    XLA would otherwise work it out again within each loop that reads it. If it is an index, LLVM then leaves
    all of that work unvectorised, which takes four times as long. A call that may not be inlined stops the
    fusion; `jax.lax.optimization_barrier` does so only from JAX 0.11 on.
    """
    if not is_long_on_cpu(array, rows):
        return array
    with set_xla_metadata(inlineable="false"):
        return _identity(array)


def stored_everywhere(array: Float[Numbers, "*shape"]) -> Float[Numbers, "*shape"]:
    """As `stored`, but an accelerator writes it too. It is for the few places where that was timed to pay."""
    if library(array) is np or is_for_cpu():
        return stored(array)
    return jax.lax.optimization_barrier(array)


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
