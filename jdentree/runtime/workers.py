"""Spreads work over the cores of this machine, and over the devices and processes of a mesh."""

import os
from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cached_property
from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np

from jdentree.runtime.arrays import Values, is_traced
from jdentree.runtime.forms import form, is_for_cpu, package_modes

Device: TypeAlias = jax.Device | None  # None is JAX's default

T = TypeVar("T")
R = TypeVar("R")

_MOST_THREADS = 8  # the interpreter's lock leaves little for more
_idle: defaultdict[int, list[ThreadPoolExecutor]] = defaultdict(list)  # by their number of threads
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)


class unlocked_property(cached_property[T]):
    """A `cached_property` without the lock that all objects of a class share before Python 3.12."""

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        if instance is None:
            return self
        value = vars(instance)[self.func.__name__] = self.func(instance)
        return value


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def device_of(tree: object) -> jax.Device:
    """Where work on a pytree's concrete arrays runs: on the device that they are committed to, if any."""
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    if (first := next(arrays, None)) is not None and first.committed:
        return min(first.devices(), key=lambda device: device.id)
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def fetched(array: Values) -> Values:
    """The array in NumPy, from any device. One that is traced, or partly in other processes, stays."""
    if isinstance(array, jax.Array) and (is_traced(array) or not array.is_fully_addressable):
        return array
    return np.asarray(array)


def is_cpu(device: jax.Device) -> bool:
    return bool(device.platform == "cpu")


@contextmanager
def working_on(device: Device) -> Iterator[None]:
    """New arrays go to this device, or to the caller's default, and kernels take the form for it."""
    device = device or device_of(None)
    with jax.default_device(device), form(is_cpu(device)), package_modes():
        yield


@contextmanager
def _pool(threads: int) -> Iterator[ThreadPoolExecutor]:
    """One that nothing else is using, so that calls can nest.

    Pools are kept, since glibc gives each new thread another heap, and a heap holds on to tens of megabytes.
    """
    try:
        pool = _idle[threads].pop()
    except IndexError:
        pool = ThreadPoolExecutor(threads)
    try:
        yield pool
    finally:
        _idle[threads].append(pool)


def in_threads(
    function: Callable[[T], R], items: Sequence[T], least: int = 1, apart: bool = False
) -> Iterator[R]:
    """`map`, on all cores. NumPy and XLA both release the interpreter while they work.

    A single item is left to the caller's thread, unless it must run `apart` from that.
    """
    if len(items) < 2 - apart:
        with package_modes():
            found = list(map(function, items))
        yield from found
        return
    device, cpu = jax.config.jax_default_device, is_for_cpu()  # type: ignore[attr-defined]

    def work(item: T) -> R:
        """A new thread does not inherit JAX's contexts."""
        with jax.default_device(device), form(cpu), package_modes():
            return function(item)

    with _pool(max(least, min(cores(), _MOST_THREADS))) as pool:
        pending = deque(pool.submit(work, item) for item in items)
        try:
            while pending:
                yield pending[0].result()
                pending.popleft()
        finally:
            wait([future for future in pending if not future.cancel()])


def devices_of(mesh: jax.sharding.Mesh | None) -> list[Device]:
    if mesh is None:
        return [None]
    if not isinstance(mesh, jax.sharding.Mesh):
        raise TypeError(f"`mesh` must be a jax.sharding.Mesh, not {mesh!r}")
    processes = {device.process_index for device in mesh.devices.flat}
    if processes != {jax.process_index()} and len(processes) != jax.process_count():
        raise ValueError("`mesh` must hold devices of this process alone, or of every process")
    return list(mesh.devices.flat)


def is_local(device: Device) -> bool:
    return device is None or device.process_index == jax.process_index()
