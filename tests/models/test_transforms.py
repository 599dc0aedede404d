"""Models inside other JAX programs."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jdentree as jd
from tests.helpers import shaken

KEY = jax.random.key(0)


@pytest.fixture(scope="module")
def rows(net, table):
    return net.schema.encode(table[:24]).astype(np.float32)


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


def test_an_exported_program_gives_the_same_scores(either, rows):
    exported = jax.export.export(jax.jit(either.log_prob))(rows)
    np.testing.assert_allclose(exported.call(rows), either.log_prob(rows), atol=1e-4)


def test_samples_are_reparameterised(either):
    """The slope of a draw in its parent is that of the quantile that it is."""
    model, given = either["y"], np.linspace(-1.5, 1.5, 200, dtype=np.float32)[:, None]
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
