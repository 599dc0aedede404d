"""A network as a flow: its normal scores, and what training may change."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jdentree as jd
from tests.helpers import MIXED_GRAPH, mixed_table

KEY = jax.random.key(0)


def stock(count, seed):
    """`left` is under `held`, which a rule keeps."""
    rng = np.random.default_rng(seed)
    held = rng.gamma(4, size=count)
    return pd.DataFrame({"held": held, "left": held * rng.random(count), "age": rng.normal(held, 1)})


@pytest.fixture(scope="module", params=["approximate", pytest.param("smooth", marks=pytest.mark.slow)])
def numbers(request):
    return jd.fit(stock(1500, 0), learner=request.param)


def test_scores_of_samples_are_independent_normals(net, ensemble):
    for model in (net, ensemble):
        z = np.asarray(model.to_normal(model.sample(KEY, 4000), jax.random.key(1)))
        assert min(stats.kstest(column, "norm").pvalue for column in z.T) > 1e-3
        np.testing.assert_allclose(np.corrcoef(z.T), np.eye(z.shape[1]), atol=0.06)


def test_rows_with_labels_come_back(net, ensemble, table):
    for model in (net, ensemble):
        rows = np.float32(model.schema.encode(table[:300]))
        back = model.from_normal(model.to_normal(table[:300], KEY))
        assert np.isclose(back, rows, atol=2e-3).all(axis=1).mean() > 0.99


def test_the_change_of_variables_gives_the_density(numbers):
    rows = np.float32(numbers.schema.encode(stock(60, 1)))
    z, slopes = jax.jit(jax.vmap(lambda row: (numbers.to_normal(row), jax.jacfwd(numbers.to_normal)(row))))(
        rows
    )
    density = stats.norm.logpdf(z).sum(axis=1) + np.linalg.slogdet(slopes)[1]
    np.testing.assert_allclose(density, numbers.log_prob(rows), atol=0.02)
    np.testing.assert_allclose(numbers.from_normal(z), rows, atol=2e-3)


def test_long_jitted_calls_agree_with_small_ones(net):
    z = np.random.default_rng(0).normal(size=(600, 3)).astype(np.float32)

    def there_and_back(net, z):
        rows = net.from_normal(z)
        return rows, net.to_normal(rows, KEY)

    for found, expected in zip(jax.jit(there_and_back)(net, z), there_and_back(net, z), strict=True):
        assert np.isclose(found, expected, atol=2e-3).mean() > 0.995


def test_far_values_stay_finite_and_blanks_stay_blank(numbers):
    far = np.array([[9.0] * 3, [-9.0] * 3, [np.nan] * 3])
    for found in (numbers.from_normal(far), numbers.to_normal(far * 1e20)):
        assert np.isfinite(found[:2]).all() and np.isnan(found[2]).all()


def test_given_columns_pass_through():
    table = mixed_table(800)
    given = next(name for name in table if not MIXED_GRAPH.get(name))
    net, place = jd.fit(table, graph=MIXED_GRAPH, given=[given]), list(table).index(given)
    rows = np.float32(net.schema.encode(table[:200]))
    z = net.to_normal(rows, KEY)
    np.testing.assert_array_equal(z[:, place], rows[:, place])
    assert np.isclose(net.from_normal(z), rows, atol=2e-3).mean() > 0.99


def test_labels_need_a_key(net, table):
    with pytest.raises(TypeError, match="needs a random `key`"):
        net.to_normal(table[:3])


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jitted"])
def test_only_params_can_be_trained(net, table, wrap):
    rows, (arrays, structure) = net.schema.encode(table[:9]), jax.tree.flatten(net)
    floats = {i: array for i, array in enumerate(arrays) if jnp.issubdtype(array.dtype, jnp.floating)}
    score = wrap(lambda model: model.log_prob(rows).sum())

    def as_a_module(floats):
        return jax.tree.unflatten(structure, [floats.get(i, array) for i, array in enumerate(arrays)])

    with pytest.raises(TypeError, match="params"):
        jax.eval_shape(jax.grad(lambda floats: score(as_a_module(floats))), floats)
    fixed = jax.eval_shape(jax.grad(lambda floats: score(jax.lax.stop_gradient(as_a_module(floats)))), floats)
    trained = jax.eval_shape(jax.grad(lambda params: score(net.with_params(params))), net.params)
    assert fixed.keys() == floats.keys()
    assert jax.tree.structure(trained) == jax.tree.structure(net.params)
