"""Compiles for a model that is asked about single rows again and again, while NumPy goes on answering."""

from collections import Counter
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

import jax
import numpy as np
from jaxtyping import Float

from jdentree.runtime.workers import device_of, working_on

Program = Callable[[Float[np.ndarray, "columns rows"]], Float[np.ndarray, "outputs rows"]]

BUSY_CALLS = 500  # by then NumPy has spent about half of what compiling takes, and a short script has ended

_compiler = ThreadPoolExecutor(1)


@dataclass
class _Service:
    """What one operand has been asked, and its programs, by their function."""

    calls: Counter[Hashable] = field(default_factory=Counter)
    programs: dict[Hashable, Future[Program]] = field(default_factory=dict)


_services: WeakKeyDictionary[object, _Service] = WeakKeyDictionary()


def _compile(function: Callable, operand: object, block: Float[np.ndarray, "columns rows"]) -> Program:
    """The program keeps the operand's arrays but not the operand, whose end releases it."""
    arrays, structure = jax.tree.flatten(operand)
    with working_on(device_of(operand)):
        work = jax.jit(lambda arrays, block: function(jax.tree.unflatten(structure, arrays), block))
        executable = work.lower(arrays, block).compile()
    return lambda block: np.asarray(executable(arrays, block))


def program_for(
    function: Callable, operand: object, block: Float[np.ndarray, "columns rows"]
) -> Program | None:
    """Counts a call of `function(operand, block)`, whose blocks must all have one shape.

    Returns:
        The compiled function of a block, or None if the calls are still few or it is not ready.
    """
    service = _services.setdefault(operand, _Service())
    service.calls[function] += 1
    if service.calls[function] < BUSY_CALLS:
        return None
    if function not in service.programs:
        service.programs[function] = _compiler.submit(_compile, function, operand, block)
    program = service.programs[function]
    return program.result() if program.done() else None
