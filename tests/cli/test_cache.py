import os
import subprocess
import sys
import warnings

import jax
import pytest

import jdentree as jd
from jdentree.cli import cache as caching
from jdentree.runtime.blocks import NUMPY_CELLS


@pytest.fixture
def settings(monkeypatch):
    """What would have been changed in JAX."""
    changed = {}
    monkeypatch.setattr(jax.config, "update", changed.__setitem__)
    return changed


def test_a_second_command_reuses_the_cache_and_replaces_what_is_damaged(cache, tmp_path):
    jd.save(jd.fit({"label": ["a", "b", "b"] * 20}), tmp_path / "m")
    command = [sys.executable, "-m", "jdentree", "score", tmp_path / "m", "-"]
    rows = b"label\n" + b"a\n" * (NUMPY_CELLS + 1)  # a shorter table compiles nothing
    first = subprocess.run(command, input=rows, capture_output=True, check=True)
    entries, (damaged,) = sorted(cache.iterdir()), cache.glob("jit_compiled-*")
    others = [path for path in entries if path != damaged]
    written = [path.stat().st_mtime_ns for path in others]
    damaged.write_bytes(damaged.read_bytes()[:50])
    second = subprocess.run(command, input=rows, capture_output=True, check=True)
    assert (second.stdout, second.stderr, first.stderr) == (first.stdout, b"", b"")
    assert sorted(cache.iterdir()) == entries
    assert damaged.stat().st_size > 50
    assert [path.stat().st_mtime_ns for path in others] == written


@pytest.mark.parametrize(("wanted", "variable"), [(False, ""), (True, "1")])
def test_it_can_be_turned_off(cache, settings, monkeypatch, wanted, variable):
    monkeypatch.setenv("JDENTREE_NO_CACHE", variable)
    with caching.compilation_cache(wanted):
        assert (settings, cache.exists()) == ({"jax_enable_compilation_cache": False}, False)


@pytest.mark.parametrize("obstacle", ["a file", "open to others", "another's", "another's entry", "JAX's"])
def test_a_folder_that_will_not_do_is_left_alone(cache, settings, monkeypatch, obstacle):
    if obstacle == "a file":
        cache.parent.write_text("")
    elif obstacle == "open to others":
        cache.mkdir(parents=True)
        cache.chmod(0o777)
    elif obstacle == "another's":
        monkeypatch.setattr(os, "getuid", lambda: cache.stat().st_uid + 1)
    elif obstacle == "another's entry":
        cache.mkdir(0o700, parents=True)
        (cache / "jit_f-1-cache").touch()
        foreign = os.stat_result([0, 0, 0, 0, os.getuid() + 1, 0, 0, 0, 0, 0])
        monkeypatch.setattr(type(cache), "lstat", lambda path: foreign)
    else:
        monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "elsewhere")
    with caching.compilation_cache(True):
        assert settings == {}


def test_a_failure_to_write_is_quiet_and_other_warnings_are_not(settings, monkeypatch):
    shown = []
    monkeypatch.setattr(warnings, "showwarning", lambda message, *_: shown.append(str(message)))
    with caching.compilation_cache(True):
        warnings.simplefilter("always")
        warnings.warn("Error writing persistent compilation cache entry for 'f': OSError", stacklevel=1)
        warnings.warn("another", stacklevel=1)
    assert shown == ["another"]


def test_an_unreadable_entry_goes_with_its_namesakes_and_no_others(cache, settings):
    cache.mkdir(0o700, parents=True)
    for name in ["jit_f-1-cache", "jit_f-2-cache", "jit_f2-1-cache"]:
        (cache / name).touch()
    with caching.compilation_cache(True):
        warnings.simplefilter("always")
        warnings.warn("Error reading persistent compilation cache entry for 'jit_f': error", stacklevel=1)
    assert [path.name for path in cache.iterdir()] == ["jit_f2-1-cache"]


def test_the_oldest_entries_go_when_it_is_full(cache, settings, monkeypatch):
    monkeypatch.setattr(caching, "_MOST_BYTES", 25)
    cache.mkdir(0o700, parents=True)
    for age, name in enumerate(["new-cache", "middle-cache", "old-cache", "notes"]):
        (cache / name).write_bytes(bytes(10))
        os.utime(cache / name, (1000 - age, 1000 - age))
    with caching.compilation_cache(True):
        assert {path.name for path in cache.iterdir()} == {"new-cache", "middle-cache", "notes"}


def test_a_command_within_another_program_changes_nothing(run, cache, settings):
    assert "No such file" in run("sample", "absent.jd", "-n", 0, status=1).err
    assert (settings, cache.exists()) == ({}, False)
