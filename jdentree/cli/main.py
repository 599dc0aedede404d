"""The command line's manners: one line for each mistake, and a quiet end when it is interrupted."""

import errno
import gc
import os
import signal
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from functools import cache
from importlib import import_module
from typing import NoReturn

from jdentree.cli.arguments import build_parser
from jdentree.runtime.faults import Cure, fault_of

_CURES = {
    Cure.DROP: "leave it out with --ignore",
    Cure.MEASURED: "name it in --given to keep it as a measurement",
    Cure.DISCRETE: "name it in --discrete to keep it as labels",
    Cure.CONVERT: "convert it to numbers",
    Cure.FINITE: "mend it or list it in --missing",
    Cure.FEWER: "leave columns out with --ignore, or fit on a part of it",
}
_CACHE_TROUBLE = "persistent compilation cache entry"  # in JAX's warnings
_CLOSED_PIPE = 141  # the status of a process that SIGPIPE has ended
_NO_ROOM = errno.EFBIG, errno.ENOSPC, errno.EDQUOT


def say(message: object) -> None:
    """One line on stderr."""
    print(f"jdentree: {' '.join(str(message).splitlines())}", file=sys.stderr)


def _worded(problem: BaseException | str) -> str:
    """A problem's message, with flags for the cures that have one."""
    fault = None if isinstance(problem, str) else fault_of(problem)
    return str(problem) if fault is None else fault.worded(_CURES)


def _device_failure(error: RuntimeError) -> str | None:
    """The gist of an error of JAX's runtime, which may run to pages."""
    from jax.errors import JaxRuntimeError

    cause = str(error).strip().partition("\n")[0].rstrip(".")
    if not isinstance(error, JaxRuntimeError) and not cause.startswith("Unable to initialize backend"):
        return None
    cure = "; free some memory, or set JAX_PLATFORMS=cpu if it is a GPU's" * ("RESOURCE_EXHAUSTED" in cause)
    return f"JAX failed: {cause}{cure}"


def _drop_output() -> None:
    """Sends stdout nowhere, or the exit's own flush would fail again."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _run(args: Namespace, own_process: bool) -> int:
    """Runs a command, with its notes and warnings as lines on stderr. Returns its exit status."""
    if own_process:  # what imports create lives to the end, and searching it for garbage takes a while
        gc.disable()
    # Imported only now, so that --help and mistakes in the arguments do not wait for JAX.
    command = getattr(import_module(f"jdentree.cli.{args.module}"), args.command)
    from jdentree.cli.cache import empty_cache, use_cache

    folder = None
    if own_process:
        folder = use_cache(not args.no_cache)
        gc.freeze()
        gc.enable()
    note = cache(say)  # each part of a long table may give the same note

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if folder and _CACHE_TROUBLE in str(message):
            empty_cache(folder)
        else:
            note(f"warning: {_worded(message)}")

    with warnings.catch_warnings(action="default", category=UserWarning):
        warnings.showwarning = show
        status = command(args, note)
    sys.stdout.flush()
    return status or 0


def main(arguments: Sequence[str] | None = None, own_process: bool = False) -> int:
    """Runs the command line, and returns its exit status.

    Only in its `own_process` does it change settings of JAX and of Python.
    """
    args = build_parser().parse_args(arguments)
    try:
        return _run(args, own_process)
    except BrokenPipeError:
        _drop_output()
        return _CLOSED_PIPE
    except OSError as error:
        if error.errno in _NO_ROOM and not error.filename:  # whatever writes a file names it
            error.filename = "standard output"
            _drop_output()
        say(f"{error.filename}: {error.strerror}" if error.filename else error)
    except RuntimeError as error:
        if not (failure := _device_failure(error)):
            raise
        say(failure)
    except (ValueError, TypeError, ImportError, MemoryError) as error:
        say(_worded(error) or "out of memory")
    return 1


def launch() -> NoReturn:
    """The program `jdentree`. Ctrl-C ends it at once, and a model that was being replaced stays whole."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # or JAX takes 75% of a GPU's memory
    sys.stdout.reconfigure(encoding="utf-8", newline="")  # type: ignore[union-attr]
    sys.exit(main(own_process=True))
