"""Keeps what JAX compiles in the user's cache folder, so that the next command need not compile it."""

import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_MOST_BYTES = 2**28
_TROUBLE = re.compile(r"Error (reading|writing) persistent compilation cache entry for '(.*?)'")


def cache_folder() -> Path:
    base = os.environ.get("XDG_CACHE_HOME", "")
    if not os.path.isabs(base):
        base = os.environ.get("LOCALAPPDATA", "") if sys.platform == "win32" else ""
    usual = "Library/Caches" if sys.platform == "darwin" else ".cache"
    return (Path(base) if base else Path.home() / usual) / "jdentree"


def _entries(folder: Path) -> Iterator[tuple[os.stat_result, Path]]:
    for path in folder.glob("*-cache"):
        with suppress(FileNotFoundError):  # another command has just trimmed it
            yield path.lstat(), path


def _private_folder() -> Path | None:
    """None if it cannot be made, or if others could have written its files: they are code that is run."""
    try:
        folder = cache_folder()
        folder.mkdir(0o700, parents=True, exist_ok=True)
        if sys.platform == "win32":
            return folder
        owners = {folder.stat().st_uid, *(status.st_uid for status, _ in _entries(folder))}
        return folder if owners == {os.getuid()} and not folder.stat().st_mode & 0o022 else None
    except (OSError, RuntimeError):
        return None


def _trim(folder: Path) -> None:
    """Deletes the entries that were used longest ago. JAX's own limit needs a lock that commands wait for."""
    with suppress(OSError):
        entries = list(_entries(folder))
        excess = sum(status.st_size for status, _ in entries) - _MOST_BYTES
        for status, path in sorted(entries, key=lambda entry: max(entry[0].st_atime, entry[0].st_mtime)):
            if excess <= 0:
                break
            path.unlink()
            excess -= status.st_size


def _forget(folder: Path, function: str) -> None:
    """JAX never replaces an entry that it cannot read. It names only the function, so namesakes go too."""
    with suppress(OSError):
        for path in folder.glob("*-cache"):
            if path.name.startswith(f"{function}-"):
                path.unlink()


@contextmanager
def compilation_cache(wanted: bool) -> Iterator[None]:
    """Changes JAX's settings for good. A cache that the user has given to JAX is left as it is."""
    import jax

    folder = None
    if not wanted or os.environ.get("JDENTREE_NO_CACHE", "") not in ("", "0"):
        jax.config.update("jax_enable_compilation_cache", False)
    elif "JAX_COMPILATION_CACHE_DIR" not in os.environ and (folder := _private_folder()):
        _trim(folder)
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    show: Callable[..., None] = warnings.showwarning

    def mend(message: Warning | str, *details: object, **more: object) -> None:
        if folder is None or not (trouble := _TROUBLE.match(str(message))):
            show(message, *details, **more)
        elif trouble[1] == "reading":
            _forget(folder, trouble[2])

    with warnings.catch_warnings():
        warnings.showwarning = mend
        yield
