"""Compilation counts, lowering for accelerators, and meshes."""

import socket
import subprocess
import sys
import tracemalloc
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest

import jdentree as jd
from jdentree.factors.ensemble import boosting, gradient_steps
from jdentree.runtime.blocks import NUMPY_CELLS
from jdentree.trees.leaves import FAMILIES
from jdentree.trees.likelihood import _log_density, _statistics, _statistics_width
from jdentree.trees.row_list import Block, _added
from tests.helpers import MIXED_GRAPH, QUICK, compilations, mixed_table, slow


def test_a_default_fit_on_a_cpu_compiles_nothing():
    script = """
import jdentree as jd
from tests.helpers import compilations, mixed_table
with compilations() as seen:
    jd.fit(mixed_table(1000))
assert not seen, seen
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_more_rows_columns_and_depth_compile_nothing_new_in_a_fit(table):
    jd.fit(table, graph=MIXED_GRAPH, learner=jd.Learner(leaf="multilinear"))
    wide = pd.concat([mixed_table(5000, seed).add_suffix(str(seed)) for seed in range(4)], axis=1)
    graph = {
        f"{child}{i}": [f"{p}{i}" for p in parents]
        for child, parents in MIXED_GRAPH.items()
        for i in range(4)
    }
    with compilations() as seen:
        jd.fit(wide, graph=graph, learner=jd.Learner(leaf="multilinear", min_rows=4))
    assert not seen


def test_another_fold_compiles_nothing(table):
    jd.fit(table[:1000], graph=MIXED_GRAPH).log_prob(table)
    with compilations() as seen:
        jd.fit(table[500:], graph=MIXED_GRAPH).log_prob(table[:600])
    assert not seen


def test_long_tables_of_any_length_share_their_programs(net, table):
    def score(*lengths):
        for rows in lengths:
            part = table.iloc[np.arange(rows) % len(table)]
            net.log_prob(part), net.log_prob_by_column(net.schema.encode(part))
            net["y"].log_prob(part.y, part)

    score(NUMPY_CELLS)
    with compilations() as seen:
        score(1, 31, 400, 4097, 10_000, NUMPY_CELLS // 3 + 1, NUMPY_CELLS + 4097)
        assert not seen
        jax.jit(lambda x: x + 1)(0)
    assert len(seen) == 1  # so the listener does hear


def test_a_long_table_is_scored_in_bounded_memory(net, table, monkeypatch):
    monkeypatch.setattr("jdentree.tables.encoder._PART_CELLS", 1)
    monkeypatch.setattr("jdentree.runtime.workers.cores", lambda: 2)  # each thread holds a part
    long = pd.concat([table] * 400)
    expected = np.tile(net.log_prob(long[:150_000]), 4)  # which compiles
    tracemalloc.start()
    scores = net.log_prob(long)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(scores, expected)
    assert peak - scores.nbytes < 2e6  # the encoded table alone is 14 MB


def lowers(function, *arguments):
    text = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(*arguments).mlir_module()
    products = [line for line in text.splitlines() if "dot_general" in line and "stablehlo" in line]
    return "callback" not in text and all("HIGHEST" in line for line in products)


@pytest.mark.parametrize("kind", ["approximate", "joint", "conditionalized", QUICK], ids=str)
def test_scoring_and_sampling_lower_for_accelerators(table, kind):
    net = jd.fit(table, graph=MIXED_GRAPH, learner=kind)
    assert lowers(net.log_prob, np.zeros((100, 3), np.float32))
    assert lowers(lambda key: net.sample(key, (100,)), jax.random.PRNGKey(0))


@pytest.mark.parametrize("family", FAMILIES.values(), ids=FAMILIES)
def test_growing_kernels_lower_for_accelerators(family):
    index, frame = np.zeros(99, np.int32), np.ones((5, 2), np.int32)
    tables = frame, frame, np.tile(family.start(2), (5, 1))
    block = Block(index, np.ones(99, np.float32), index, index)
    for formula, width in (
        (_statistics(family), _statistics_width(family, 2)),
        (_log_density(family, True), 1),
    ):
        assert lowers(partial(_added, formula), np.zeros((8, width), np.float32), 99, 8, block, *tables)


def test_the_experts_kernels_lower_for_accelerators(table, monkeypatch):
    calls = {}
    for module, name in ((gradient_steps, "take_steps"), (boosting, "grow_block")):
        kernel = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *given, f=kernel: calls.update({f: given}) or f(*given))
    jd.fit_conditional(table, "y", learner=QUICK)
    assert len(calls) == 2
    for kernel, given in calls.items():
        if callable(given[0]):
            kernel, given = partial(kernel, given[0]), given[1:]
        arrays, tree = jax.tree.flatten(given)
        assert lowers(lambda *a, f=kernel, tree=tree: jax.tree.leaves(f(*tree.unflatten(a))), *arrays)


def test_another_fold_of_an_ensemble_compiles_nothing(table):
    jd.fit(table[:1000], graph=MIXED_GRAPH, learner=QUICK).log_prob(table)
    with compilations() as seen:
        jd.fit(table[500:], graph=MIXED_GRAPH, learner=QUICK).log_prob(table[:600])
    assert not seen


def launch(*arguments):
    command = [sys.executable, "-m", "tests.runtime.on_a_mesh", *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)


@pytest.mark.parametrize("processes", [slow(1), 2])
def test_a_mesh_gives_the_one_device_result(table, tmp_path, processes):
    if processes > 1 and not socket.gethostbyname(socket.gethostname()).startswith("127."):
        pytest.skip("JAX's CPU collectives connect by the host's name, which is not loopback here")
    jd.save(jd.fit(table), tmp_path / "expected")
    jd.save(jd.fit_conditional(table, "y", ["x"], learner=QUICK), tmp_path / "expected ensemble")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    running = [launch(tmp_path, port, processes, index) for index in range(processes)]
    try:
        for process in running:
            output, _ = process.communicate(timeout=400)
            assert process.returncode == 0, output
    finally:
        for process in running:
            process.kill()
    for index in range(processes):
        for suffix in ("", " ensemble"):
            assert (tmp_path / f"fitted{index}{suffix}").read_bytes() == (
                tmp_path / f"expected{suffix}"
            ).read_bytes()
