import os
import subprocess
import sys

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

    def score():
        done = subprocess.run(command, input=rows, capture_output=True, check=True)
        assert done.stderr == b""
        return done.stdout, {path: path.stat().st_mtime_ns for path in cache.glob("*-cache")}

    scores, entries = score()
    assert score() == (scores, entries)
    largest = max(entries, key=lambda path: path.stat().st_size)
    largest.write_bytes(largest.read_bytes()[:50])
    assert score()[0] == scores
    assert largest.stat().st_size > 50


@pytest.mark.parametrize(("wanted", "variable"), [(False, ""), (True, "1")])
def test_it_can_be_turned_off(cache, settings, monkeypatch, wanted, variable):
    monkeypatch.setenv("JDENTREE_NO_CACHE", variable)
    assert caching.use_cache(wanted) is None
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
    assert (caching.use_cache(True), settings) == (None, {})


def test_jax_is_given_the_folder_and_its_limit(cache, settings):
    assert caching.use_cache(True) == cache
    assert settings["jax_compilation_cache_dir"] == str(cache)
    assert settings["jax_compilation_cache_max_size"] == 256 * 2**20
    assert cache.stat().st_mode & 0o777 == 0o700


def test_a_command_within_another_program_changes_nothing(run, cache, settings):
    assert "No such file" in run("sample", "absent.jd", "-n", 0, status=1).err
    assert (settings, cache.exists()) == ({}, False)
