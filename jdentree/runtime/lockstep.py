"""Runs jobs side by side, so that their like calls of a kernel are one batched call.

Each job keeps its own plain loop, and stops when it likes.
"""

import threading
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future
from functools import partial, wraps
from operator import itemgetter
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp

from jdentree.runtime.workers import in_threads

P = ParamSpec("P")
T = TypeVar("T")
R = TypeVar("R")

_SIZES = 4, 16  # that batches are padded to

_this = threading.local()


@partial(jax.jit, static_argnums=0)
def _batched(kernel: Callable[..., Any], calls: list[tuple[Any, ...]]) -> list[Any]:
    found = jax.vmap(kernel)(*jax.tree.map(lambda *arrays: jnp.stack(arrays), *calls))
    return [jax.tree.map(itemgetter(i), found) for i in range(len(calls))]


class _Team:
    """Nothing runs until every job waits or has ended, so the batches do not depend on chance."""

    def __init__(self, size: int) -> None:
        self._busy, self._lock = size, threading.Lock()
        self._waiting: dict[int, tuple[Hashable, Any, tuple[Any, ...], Future[Any]]] = {}

    def call(self, member: int, kernel: Callable[..., R], arguments: tuple[Any, ...]) -> R:
        arrays, structure = jax.tree.flatten(arguments)
        kind = kernel, structure, *map(jax.typeof, arrays)
        self._waiting[member] = kind, kernel, arguments, (future := Future[R]())
        self.rest()
        return future.result()

    def rest(self) -> None:
        with self._lock:
            self._busy -= 1
            if not self._busy and self._waiting:
                self._run_largest_batch()

    def _run_largest_batch(self) -> None:
        """The other calls go on waiting, and so gather company."""
        alike = defaultdict[Hashable, list[int]](list)
        for member in sorted(self._waiting):
            alike[self._waiting[member][0]].append(member)
        largest = max(alike.values(), key=len)
        _, kernels, calls, futures = zip(*map(self._waiting.pop, largest), strict=True)
        self._busy = len(calls)
        spare = min((size - len(calls) for size in _SIZES if size >= len(calls)), default=0)
        try:
            found = _batched(kernels[0], [*calls, *calls[:1] * spare])
        except Exception as error:
            for future in futures:
                future.set_exception(error)
        else:
            for future, result in zip(futures, found, strict=False):
                future.set_result(result)


def batchable(kernel: Callable[P, R]) -> Callable[P, R]:
    """Marks a kernel whose arguments are all arrays, given by position."""

    @wraps(kernel)
    def call(*arguments: P.args, **options: P.kwargs) -> R:
        joined = getattr(_this, "call", None)
        return kernel(*arguments, **options) if joined is None else joined(kernel, arguments)

    return call


def team_size(most: int) -> int:
    """The most jobs whose padded batch has at most so many members, or one."""
    return max((size for size in _SIZES if size <= most), default=1)


def in_lockstep(job: Callable[[T], R], items: Sequence[T]) -> list[R]:
    if len(items) < 2:
        return list(map(job, items))
    team, started = _Team(len(items)), threading.Barrier(len(items))

    def run(member: int) -> R:
        try:
            started.wait()  # or a job that fails at once could cancel one that the others wait for
            _this.call = partial(team.call, member)
            return job(items[member])
        finally:
            _this.call = None
            team.rest()

    return list(in_threads(run, range(len(items)), least=len(items), release=started.abort))
