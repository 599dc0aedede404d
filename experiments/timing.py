"""Clocks that wait for JAX and keep compilation apart."""

import multiprocessing
import os
import platform
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax

_compilations: list[float] = []
_spent = [0.0]


def _listen(event: str, seconds: float, **details: object) -> None:
    if event.endswith("backend_compile_duration"):
        _compilations.append(seconds)
    if event.endswith(("backend_compile_duration", "jaxpr_to_mlir_module_duration")):
        _spent[0] += seconds


jax.monitoring.register_event_duration_secs_listener(_listen)


def compiling_seconds() -> float:
    """So far in this process."""
    return _spent[0]


def once(call: Callable) -> tuple[object, float]:
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return result, time.perf_counter() - start


def warm(call: Callable, repeats: int = 0) -> tuple[object, float, float]:
    """The result, the best time without compilation, and what compilation added to the first call."""
    before = len(_compilations)
    result, first = once(call)
    compiled = len(_compilations) > before
    times = [once(call)[1] for _ in range(max(repeats, compiled))]
    best = min([first, *times])
    return result, best, first - best if compiled else 0.0


def in_new_process(function: Callable, *arguments: object, limit: float | None = None) -> object:
    """So that nothing is compiled yet. None if it is stopped after `limit` seconds."""
    context = multiprocessing.get_context("spawn")
    if limit is None:  # in a pool's daemon, scikit-learn would use only one core
        with ProcessPoolExecutor(1, context) as executor:
            return executor.submit(function, *arguments).result()
    with context.Pool(1) as process:
        try:
            return process.apply_async(function, arguments).get(limit)
        except multiprocessing.TimeoutError:
            return None


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    models = [line for line in info.read_text().splitlines() if "model name" in line] if info.exists() else []
    processor = models[0].partition(": ")[2] if models else platform.processor()
    return f"{jax.devices()[0].device_kind} ({processor}, {os.cpu_count()} cores), JAX {jax.__version__}"
