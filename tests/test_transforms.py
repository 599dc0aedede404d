"""Models inside other JAX programs."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jdentree as jd
from tests.helpers import MIXED_GRAPH, QUICK, SLOW_ENSEMBLE, mixed_table, shaken, slow

KEY = jax.random.key(0)


@pytest.fixture(scope="module")
def rows(net, table):
    return net.schema.encode(table[:24]).astype(np.float32)


@SLOW_ENSEMBLE
def test_a_model_is_carried_through_scan_with_vmap_inside(either, rows):
    def step(model, batch):
        return model, jax.vmap(model.log_prob)(batch)

    carried, scores = jax.lax.scan(step, either, rows.reshape(3, 8, 3))
    np.testing.assert_allclose(scores.ravel(), either.log_prob(rows), atol=1e-4)
    assert carried.graph == either.graph


def test_vmap_over_models(either, rows):
    models = [either["y"], shaken(either["y"], 1.0)]
    stacked = jax.tree.map(lambda *arrays: np.stack(arrays), *models)
    scores = jax.jit(jax.vmap(lambda model: model.log_prob(rows[:, 1], rows[:, :1])))(stacked)
    np.testing.assert_allclose(
        scores, [model.log_prob(rows[:, 1], rows[:, :1]) for model in models], atol=1e-4
    )


def test_a_model_can_be_donated(either, rows):
    copy = jax.tree.map(lambda array: jax.device_put(np.array(array)) + 0, either["y"])
    step = jax.jit(lambda model: model.with_params(model.params), donate_argnums=0)
    kept = step(step(copy))
    assert any(array.is_deleted() for array in jax.tree.leaves(copy))
    expected = either["y"].log_prob(rows[:, 1], rows[:, :1])
    np.testing.assert_allclose(kept.log_prob(rows[:, 1], rows[:, :1]), expected, atol=1e-4)


def test_an_exported_program_gives_the_same_scores(either, rows, tmp_path):
    """It is serialised with the model as an argument, and takes any number of rows."""
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("rows, 3"), np.float32)
    exported = jax.export.deserialize(
        jax.export.export(jax.jit(jd.Network.log_prob))(either, shape).serialize()
    )
    jd.save(either, tmp_path / "model")
    np.testing.assert_allclose(
        exported.call(jd.load(tmp_path / "model"), rows), either.log_prob(rows), atol=1e-4
    )


@SLOW_ENSEMBLE
def test_quantiles_have_second_derivatives(either):
    """The cdf of a quantile is q, so the quantile's second derivative is -p'(y) / p(y)**3."""
    model, q = either["x"], np.float32([0.13, 0.37, 0.61, 0.88])
    y = model.quantile(q, None)
    bends = jax.jit(jax.vmap(jax.grad(jax.grad(lambda q: model.quantile(q, None)))))(q)
    logs, slopes = jax.jit(jax.vmap(jax.value_and_grad(lambda y: model.log_prob(y, None))))(y)
    np.testing.assert_allclose(bends, -slopes * np.exp(-2 * logs), rtol=0.01, atol=1e-3)
    assert np.abs(bends).max() > 0.01


def test_strict_modes_are_obeyed(table):
    with jax.numpy_dtype_promotion("strict"), jax.transfer_guard("disallow"):
        net = jd.fit(table, graph=MIXED_GRAPH)
        found = (
            net.log_prob(table),
            net.sample(KEY, (5,)),
            net["y"].quantile(0.5, table),
            net.log_marginal(table.assign(x=None)[:9]),
        )
    assert all(np.isfinite(own).all() for own in found)


def test_the_papers_pruning_and_a_vanishing_uniform_share(net, table, tmp_path):
    other = jd.fit(table, graph=MIXED_GRAPH, learner=jd.Learner(uniform_share=1e-50, prune_margin=0))
    jd.save(other, tmp_path / "model")
    new = mixed_table(1500, seed=1)  # without a margin, a tree flatters its own rows
    assert jd.load(tmp_path / "model").log_prob(new).mean() == pytest.approx(
        float(net.log_prob(new).mean()), abs=0.1
    )


@pytest.mark.parametrize(
    ("learner", "tilt"), [(jd.Learner(), 3), (jd.Learner(leaf="multilinear"), 0), slow(QUICK, 0)], ids=str
)
def test_samples_are_reparameterised(table, learner, tilt):
    """The slope of a draw in its parent is that of its quantile. Linear leaves leave it to the trend."""
    model = jd.fit_conditional(table.assign(y=table.y + tilt * table.x), "y", ["x"], learner=learner)
    given = np.linspace(-1.5, 1.5, 200, dtype=np.float32)[:, None]
    slope = jax.jit(jax.grad(lambda given: model.sample(KEY, given).sum()))(given)[:, 0]
    q = np.asarray(model.cdf(model.sample(KEY, given), given))
    differences = (model.quantile(q, given + 1e-3) - model.quantile(q, given - 1e-3)) / 2e-3
    assert np.isclose(slope, differences, rtol=0.05, atol=0.02).mean() > 0.85  # the others cross a jump
    assert np.abs(slope).mean() > 0.05


def test_samples_have_gradients_in_the_params(either):
    model = either["x"]

    def moment(params):
        return jnp.tanh(model.with_params(params).sample(KEY, None, 500)).mean()

    slope = jax.jit(jax.grad(moment))(model.params)
    size = sum(np.square(array).sum() for array in jax.tree.leaves(slope))
    step = 0.003 / size
    ahead, behind = (
        moment(jax.tree.map(lambda p, g, s=s: p + s * g, model.params, slope)) for s in (step, -step)
    )
    assert (ahead - behind) / (2 * step) == pytest.approx(size, rel=0.05)


def test_an_ensemble_works_in_64_bit_mode(table):
    with jax.enable_x64():
        model = jd.fit_conditional(table[:300], "y", ["x"], learner=jd.Learner("ensemble", effort=0.1))
        given = jnp.array([0.3])
        y = model.quantile(0.3, given)
        assert y.dtype == model.log_prob(y, given).dtype == np.float32
        assert model.cdf(y, given) == pytest.approx(0.3, abs=1e-4)


def test_extras_are_not_loaded_and_say_what_to_install():
    program = """
import importlib, sys, jdentree, jdentree.export
[getattr(jdentree, name) for name in jdentree.__all__]
extras = {"matplotlib": "plot", "numpyro": "interop.numpyro", "sklearn": "interop.sklearn"}
assert not extras.keys() & sys.modules.keys()
for library, module in extras.items():
    sys.modules[library] = None
    try:
        importlib.import_module(f"jdentree.{module}")
    except ImportError as error:
        print(error)
"""
    lines = subprocess.run([sys.executable, "-c", program], check=True, capture_output=True, text=True).stdout
    for name, line in zip(("matplotlib", "numpyro", "scikit-learn"), lines.splitlines(), strict=True):
        assert f"pip install {name}" in line
