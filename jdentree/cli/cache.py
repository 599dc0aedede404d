"""Keeps what JAX compiles in the user's cache folder, so that the next command need not compile it."""

import os
import sys
from contextlib import suppress
from pathlib import Path

import jax
from platformdirs import user_cache_path

_MOST_BYTES = 2**28
_OTHERS_MAY_WRITE = 0o022


def _is_private(folder: Path) -> bool:
    """Whether only this user can have written the folder's files, which are code that is run."""
    if sys.platform == "win32":
        return True
    owners = {path.lstat().st_uid for path in (folder.resolve(), *folder.iterdir())}
    return owners == {os.getuid()} and not folder.stat().st_mode & _OTHERS_MAY_WRITE


def use_cache(wanted: bool) -> Path | None:
    """Changes JAX's settings for good, unless the user has given JAX a cache of their own.

    Returns the folder, or None if ours is not used.
    """
    if not wanted or os.environ.get("JDENTREE_NO_CACHE", "") not in ("", "0"):
        jax.config.update("jax_enable_compilation_cache", False)
    elif "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        with suppress(OSError, RuntimeError):
            folder = user_cache_path("jdentree", appauthor=False, opinion=False)
            folder.mkdir(0o700, parents=True, exist_ok=True)
            if _is_private(folder):
                jax.config.update("jax_compilation_cache_dir", str(folder))
                jax.config.update("jax_compilation_cache_max_size", _MOST_BYTES)
                jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
                return folder
    return None


def empty_cache(folder: Path) -> None:
    """Deletes all entries, since JAX warns of a damaged one every time and never replaces it."""
    with suppress(OSError):
        for path in folder.glob("*-*"):  # the entries and their times, but not the lock
            path.unlink()
