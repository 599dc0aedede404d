"""What a fit would move between host and accelerator, and how long it would compile.

The accelerator's form and sizes run on the device at hand, in one thread.
"""

import sys
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from unittest.mock import patch

import jax
import numpy as np

from experiments.timing import compiling_seconds
from jdentree.runtime.arrays import is_traced

_KERNEL = type(jax.jit(abs))


@contextmanager
def as_on_an_accelerator() -> Iterator[None]:
    with patch("jdentree.runtime.workers.is_cpu", lambda device: False):
        yield


def _bytes(tree: object, kind: type) -> int:
    return sum(leaf.nbytes for leaf in jax.tree.leaves(tree) if isinstance(leaf, kind))


def traffic(fit: Callable[[], object]) -> dict[str, float]:
    found = Counter[str]()

    def watched(call: Callable, moved: type) -> Callable:
        def run(*arguments, **options):
            if any(map(is_traced, jax.tree.leaves(arguments))):
                return call(*arguments, **options)
            found["bytes"] += _bytes(arguments, moved)
            return call(*arguments, **options)

        return run

    def fetching(call: Callable) -> Callable:
        def run(array, *arguments, **options):
            found["bytes"] += array.nbytes if isinstance(array, jax.Array) and not is_traced(array) else 0
            return call(array, *arguments, **options)

        return run

    ours = [module for name, module in sys.modules.items() if name.startswith("jdentree.")]
    with ExitStack() as stack, as_on_an_accelerator():
        for module in ours:
            for name, value in vars(module).items():
                if isinstance(value, _KERNEL):
                    stack.enter_context(patch.object(module, name, watched(value, np.ndarray)))
        stack.enter_context(patch("jax.device_put", watched(jax.device_put, np.ndarray)))
        stack.enter_context(patch("numpy.asarray", fetching(np.asarray)))
        stack.enter_context(patch("jdentree.runtime.workers.cores", lambda: 1))
        compiling = compiling_seconds()
        fit()
    return {"megabytes moved": found["bytes"] / 1e6, "seconds compiling": compiling_seconds() - compiling}
