"""The command line's manners: one line for each mistake, and a quiet end when it is interrupted."""

import gc
import os
import signal
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from contextlib import nullcontext
from functools import cache
from importlib import import_module
from typing import NoReturn

from jdentree.cli.arguments import build_parser
from jdentree.cli.cache import compilation_cache
from jdentree.runtime.faults import Cure, fault_of

_CURES = {
    Cure.DROP: "leave it out with --ignore",
    Cure.DROP_UNLESS_MEASURED: "leave it out with --ignore unless its size means something",
    Cure.DISCRETE: "name it in --discrete to keep it as labels",
    Cure.CONVERT: "convert it to numbers",
    Cure.FINITE: "mend it or list it in --missing",
    Cure.FEWER: "leave columns out with --ignore, or fit on a part of it",
}


def say(message: object) -> None:
    """One line on stderr."""
    print(f"jdentree: {' '.join(str(message).splitlines())}", file=sys.stderr)


def _worded(problem: BaseException | str) -> str:
    """With flags for the cures that have one."""
    fault = None if isinstance(problem, str) else fault_of(problem)
    return str(problem) if fault is None else fault.worded(_CURES)


def _run(args: Namespace, own_process: bool) -> None:
    if own_process:  # what imports create lives to the end, and searching it for garbage takes a while
        gc.disable()
    # Imported only now, so that --help and mistakes in the arguments do not wait for JAX.
    command = getattr(import_module(f"jdentree.cli.{args.module}"), args.command)
    if own_process:
        gc.freeze()
        gc.enable()
    note = cache(say)  # each part of a long table may give the same note
    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = lambda message, *_, **__: note(f"warning: {_worded(message)}")
        with compilation_cache(not args.no_cache) if own_process and "no_cache" in args else nullcontext():
            command(args, note)
    sys.stdout.flush()


def main(arguments: Sequence[str] | None = None, own_process: bool = False) -> int:
    """Only in its `own_process` does it change settings of JAX and of Python."""
    args = build_parser().parse_args(arguments)
    try:
        _run(args, own_process)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the exit's own flush complains
        return 128 + 13
    except OSError as error:
        say(f"{error.filename}: {error.strerror}" if error.filename else error)
        return 1
    except (ValueError, TypeError, ImportError, MemoryError) as error:
        say(_worded(error) or "out of memory")
        return 1
    return 0


def launch() -> NoReturn:
    """Ctrl-C ends the process at once; a model that was being replaced stays whole."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    sys.stdout.reconfigure(encoding="utf-8", newline="")  # type: ignore[union-attr]
    sys.exit(main(own_process=True))
