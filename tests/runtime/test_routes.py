"""Small calls run on NumPy, traced ones on JAX, and long tables in compiled blocks. All must agree."""

import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jdentree as jd
from jdentree.runtime.blocks import NUMPY_CELLS
from jdentree.runtime.draws import uniforms
from tests.helpers import MIXED_GRAPH, RELEASED_KINDS, compilations, mixed_table

KEY = jax.random.key(0)
SAVED = Path(__file__).parents[1] / "saved"
ROWS = pd.read_csv(SAVED / "whole-2.csv").iloc[:, :5]


@pytest.fixture(scope="module", params=[*RELEASED_KINDS, "fitted"])
def model(request):
    """The saved ones have multilinear leaves, and a default fit has linear ones."""
    if request.param == "fitted":
        return request.getfixturevalue("net")
    return jd.load(SAVED / f"whole-{request.param}-2.jd")


def assert_rows_agree(found, expected):
    """A row on a border may round across it."""
    assert (found.shape, found.dtype) == (expected.shape, np.float32)
    close = np.isclose(found, expected, rtol=1e-4, atol=1e-3).reshape(len(found), -1)
    assert close.all(axis=1).mean() > 0.997


def test_every_route_scores_alike(model):
    rows = np.asarray(model.sample(KEY, 1999))
    expected, again = np.asarray(model.log_prob(rows)), np.arange(NUMPY_CELLS // rows.shape[1] + 1) % 1999
    assert np.isfinite(expected).all()
    assert_rows_agree(jax.jit(jd.Network.log_prob)(model, rows), expected)
    assert_rows_agree(model.log_prob(rows[again]), expected[again])


def test_many_traced_rows_have_the_scores_and_gradients_of_few(net, table):
    """They go in several blocks, each with branches that few rows are spared."""

    def scored(rows):
        terms = net.log_prob_by_column(rows)
        return net.log_prob(rows).sum(), terms

    rows, again = net.schema.encode(table).astype(np.float32), np.arange(40_001) % len(table)
    many, few = map(jax.jit(jax.grad(scored, has_aux=True)), (rows[again], rows))
    for found, expected in zip(many, few, strict=True):
        assert_rows_agree(found, np.asarray(expected)[again])
    assert np.abs(few[0]).mean() > 0.1


def test_every_route_samples_alike(model, monkeypatch):
    expected = model.sample(KEY, 1999)
    assert_rows_agree(jax.jit(lambda model, key: model.sample(key, 1999))(model, KEY), expected)
    count = NUMPY_CELLS // len(model.schema) + 1
    long = model.sample(KEY, count)
    monkeypatch.setattr("jdentree.runtime.blocks.NUMPY_CELLS", 2 * NUMPY_CELLS)
    assert_rows_agree(long, model.sample(KEY, count))


def test_a_conditional_answers_alike_under_jit(model):
    def answers(model, given):
        y = model.quantile(0.3, given)
        return y, model.cdf(y + 0.1, given), model.mean(given), model.sample(KEY, given)

    given = model["y"].schema.encode(model.schema.decode(model.sample(KEY, 400)))
    found, expected = jax.jit(answers)(model["y"], given), answers(model["y"], given)
    assert_rows_agree(np.column_stack(found), np.column_stack(expected))


def first_calls():
    """For a new process, in which nothing has been compiled."""
    gappy, results = ROWS.assign(x=np.nan), []
    with compilations() as seen:
        for kind in RELEASED_KINDS:
            net = jd.load(SAVED / f"whole-{kind}-2.jd")
            y, rows = net["y"], net.schema.encode(ROWS)
            results += [net.log_prob(ROWS), net.log_prob(ROWS[:1]), net.log_prob(rows[0])]
            results += [net.log_prob_by_column(rows), net.sample(KEY, 1000), net.log_marginal(gappy[:5])]
            results += [net.anomaly_score(ROWS), net.anomaly_score(ROWS[:1], by_column=True)]
            results += [net.impute(net.schema.encode(gappy)), net["label"].probs(ROWS)]
            for given in (ROWS, gappy):
                results += [y.log_prob(ROWS.y, given), y.cdf(ROWS.y, given)]
                encoded = y.schema.encode(given)
                results += [y.quantile(0.3, encoded), y.mean(encoded), y.sample(KEY, encoded)]
                for cells in (y.quantile(0.3, given), y.mean(given), y.sample(KEY, given)):
                    assert (type(cells), cells.dtype) == (np.ndarray, np.float64)
            assert net.impute(gappy).notna().all(axis=None)
            assert not seen, (kind, seen)
        jax.jit(lambda x: x + 1)(0)
    assert len(seen) == 1  # so the listener does hear
    assert {(isinstance(result, jax.Array), result.dtype.name) for result in results} == {(True, "float32")}


def run(program, *arguments):
    command = [sys.executable, "-c", program, *arguments]
    done = subprocess.run(command, capture_output=True, text=True, check=False, cwd=SAVED.parents[1])
    assert done.returncode == 0, done.stderr


def test_small_first_calls_compile_nothing():
    run(f"from {__name__} import first_calls; first_calls()")


def test_models_of_like_shape_share_a_program():
    first, second = (jd.fit(mixed_table(1000, seed), graph=MIXED_GRAPH) for seed in (1, 2))
    long = mixed_table(NUMPY_CELLS // 2)
    scores = first.log_prob(long)
    with compilations() as seen:
        others = second.log_prob(long[:-999])
    assert not seen
    assert_rows_agree(np.asarray(others)[:999], second.log_prob(long[:999]))
    assert np.abs(others - scores[:-999]).mean() > 0.05


@pytest.mark.parametrize("shape", [(), (0, 3), (7,), (1001, 3)])
@pytest.mark.parametrize("key", [jax.random.key(5), jax.random.split(jax.random.PRNGKey(6))[1]])
def test_uniforms_on_the_host_are_those_of_jax(key, shape):
    found = uniforms(key, shape)
    assert not isinstance(found, jax.Array)
    assert found.dtype == np.float32
    np.testing.assert_array_equal(found, jax.random.uniform(key, shape) + 2.0**-24)


def test_an_export_with_the_model_as_an_argument_runs_in_a_new_process(either, table, tmp_path):
    rows = either.schema.encode(table[:50]).astype(np.float32)
    exported = jax.export.export(jax.jit(jd.Network.log_prob))(either, rows)
    (tmp_path / "program").write_bytes(exported.serialize())
    jd.save(either, tmp_path / "model")
    np.save(tmp_path / "rows", rows)
    program = """
import pathlib, sys, jax, numpy as np, jdentree as jd
folder = pathlib.Path(sys.argv[1])
model = jd.load(folder / "model")
exported = jax.export.deserialize(bytearray((folder / "program").read_bytes()))
np.save(folder / "scores", exported.call(model, np.load(folder / "rows.npy")))
"""
    run(program, tmp_path)
    np.testing.assert_allclose(np.load(tmp_path / "scores.npy"), either.log_prob(rows), atol=1e-4)
