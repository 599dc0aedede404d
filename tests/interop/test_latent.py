import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC, NUTS, SVI, Trace_ELBO, autoguide, init_to_median, init_to_value
from numpyro.infer.util import initialize_model, potential_energy

import jdentree as jd
from jdentree.interop.numpyro import NetworkDistribution

KEY = jax.random.key(0)
BOUNDS = {"share": (0, 1), "size": (0, None), "debt": (None, 5), "far": (-1e4, 1e4)}
READING, NOISE = 1.5e5, 2e4
SCORES = np.random.default_rng(0).uniform(-3.5, 3.5, (50, 5)).astype(np.float32)


@pytest.fixture(autouse=True)
def rank_promotion():
    """NumPyro relies on it."""
    with jax.numpy_rank_promotion("allow"):
        yield


def houses(scale=1.0):
    a, b = np.random.default_rng(0).normal(size=(2, 1000))
    return pd.DataFrame({"rate": 1e-3 * np.exp(a / 2), "price": scale * 1e5 * np.exp(a / 4 + b / 3)})


@pytest.fixture(scope="module")
def free():
    return jd.fit(houses(), graph={"price": ["rate"]}, learner="smooth")


@pytest.fixture(scope="module")
def bounded():
    rng, count = np.random.default_rng(0), 1000
    table = {
        "share": rng.uniform(size=count),
        "size": 1e5 * rng.exponential(size=count),
        "debt": 5 - rng.gamma(3, size=count),
        "far": rng.normal(size=count),
        "year": 2000 + rng.normal(size=count),
    }
    return jd.fit(table, graph={}, bounds=BOUNDS, learner="smooth")


def onto(net, given=None):
    return dist.biject_to(NetworkDistribution(net, given).support)


def program(net):
    row = numpyro.sample("row", NetworkDistribution(net))
    numpyro.sample("reading", dist.Normal(row[1], NOISE), obs=READING)


def assert_is_posterior(draws, net, within=0.2):
    many = np.asarray(net.sample(KEY, (50_000,)), float)
    weights = np.exp(-(((many[:, 1] - READING) / NOISE) ** 2) / 2)
    mean = np.average(many, axis=0, weights=weights)
    deviation = np.sqrt(np.average((many - mean) ** 2, axis=0, weights=weights))
    np.testing.assert_array_less(np.abs(draws.mean(axis=0) - mean), within * deviation)
    np.testing.assert_allclose(draws.std(axis=0), deviation, rtol=within)


@pytest.mark.parametrize(("wide", "error"), [(False, 0.01), (True, 1e-8)])
def test_the_inverse_undoes_the_map(bounded, wide, error):
    with jax.enable_x64(wide):
        back = jax.jit(lambda own, z: own.inv(own(z)))(onto(bounded), SCORES)
        np.testing.assert_allclose(back, SCORES, atol=error)


def test_the_jacobian_is_that_of_autodiff(bounded):
    transform, scores = onto(bounded), np.vstack([SCORES, np.zeros(5), np.full(5, -7), np.full(5, 7)])

    def slopes(z):
        x = transform(z)
        return jax.jacrev(transform)(z), jax.jacrev(transform.inv)(x), transform.log_abs_det_jacobian(z, x)

    with jax.enable_x64():
        forward, backward, log_det = map(np.asarray, jax.jit(jax.vmap(slopes))(scores))
    assert (np.sign(forward) == np.eye(5)).all()
    np.testing.assert_allclose(log_det, np.linalg.slogdet(forward)[1], atol=1e-6)
    np.testing.assert_allclose(forward @ backward, np.broadcast_to(np.eye(5), forward.shape), atol=1e-4)


def test_each_column_becomes_about_standard_normal(bounded):
    scores = jax.jit(onto(bounded).inv.__call__)(bounded.sample(KEY, (2000,)))
    quantiles = np.quantile(scores, [0.0228, 0.1587, 0.5, 0.8413, 0.9772], axis=0)
    assert np.abs(quantiles - np.arange(-2, 3)[:, None]).max() < 0.5


def test_the_map_stays_within_the_bounds_and_reaches_them(bounded):
    support, scores = NetworkDistribution(bounded).support, np.array([-1e15, -1e4, -30, -8, 8, 30, 1e4, 1e15])
    transform, scores = dist.biject_to(support), np.tile(scores[:, None], 5)
    rows, log_det = jax.jit(lambda z: (transform(z), transform.log_abs_det_jacobian(z, None)))(scores)
    assert support(rows).all()
    assert np.isfinite(log_det).all()
    assert np.isfinite(bounded.log_prob(np.asarray(rows))).all()
    plain = np.asarray(rows) - bounded.schema.encode({name: [0.0] for name in [*BOUNDS, "year"]})
    np.testing.assert_allclose(plain[0, [0, 1, 3]], [0, 0, -1e4], atol=1e-6)
    np.testing.assert_allclose(plain[-1, [0, 2, 3]], [1, 5, 1e4], atol=1e-6)
    edges = bounded.schema.encode(
        {"share": [0, 1, 1.1, 1], "size": [0, 1, 1, -1], "debt": [5] * 4, "far": [0] * 4, "year": [0] * 4}
    )
    assert support(edges).tolist() == [True, True, False, False]
    assert np.isfinite(transform.inv(edges)).all(axis=1).tolist() == [True, True, False, False]


def test_the_support_is_otherwise_the_plain_one(free):
    rows = NetworkDistribution(free)
    assert rows.support == dist.constraints.real_vector
    assert rows.support(np.array([[-1e30, 0], [np.inf, 0], [0, np.nan]])).tolist() == [True, False, False]
    assert rows.support(rows.support.feasible_like(np.zeros((3, 2)))).all()
    assert dist.biject_to(rows.expand((3,)).to_event(1).support)(np.zeros((3, 2)))[:, 1].min() > 5e4
    assert NetworkDistribution(jd.fit(houses(), graph={})).support is dist.constraints.real_vector


def test_given_columns_are_left_out():
    table = houses()
    net, given = jd.fit(table, given=["rate"], learner="smooth"), table[:3]
    np.testing.assert_allclose(onto(net, given)(np.zeros((3, 1))), table.price.median(), rtol=0.1)
    mixed = dist.MixtureSameFamily(dist.Categorical(jnp.ones(3) / 3), NetworkDistribution(net, given))
    assert mixed.event_shape == (1,)


def test_nuts_in_raw_units_with_a_traced_network(free):
    chain = MCMC(NUTS(program), num_warmup=300, num_samples=1500, progress_bar=False, jit_model_args=True)
    chain.run(KEY, free, extra_fields=["num_steps"])
    assert_is_posterior(chain.get_samples()["row"], free)
    assert chain.get_extra_fields()["num_steps"].mean() < 16


def test_a_chain_that_goes_on_under_another_network_is_decoded_by_that_one(free):
    other = jd.fit(houses(3.0), graph={"price": ["rate"]}, learner="smooth")
    started = initialize_model(KEY, program, model_args=(free,), dynamic_args=True, validate_grad=False)
    row = started.postprocess_fn(other)({"row": jnp.zeros(2)})["row"]
    np.testing.assert_allclose(row, houses(3.0).median(), rtol=0.1)


def test_scanned_rows_have_the_energy_of_their_steps(free):
    def series(net):
        scan(lambda *_: (None, numpyro.sample("row", NetworkDistribution(net))), None, None, length=3)

    scores, transform = jnp.array(SCORES[:3, :2]), onto(free)
    found = jax.jit(lambda net: potential_energy(series, (net,), {}, {"row": scores}))(free)
    slopes = jax.jit(jax.grad(lambda z: transform(z).sum()))(scores)
    expected = free.log_prob(transform(scores)).sum() + np.log(slopes).sum()
    np.testing.assert_allclose(-found, expected, atol=0.01)


@pytest.mark.slow
def test_a_chain_starts_where_it_is_told(free):
    row = np.array([2e-3, 3e5], np.float32)
    told = init_to_value(values={"row": row}), row, 1e-4
    for start, expected, error in told, (init_to_median(num_samples=500), houses().median(), 0.1):
        found = initialize_model(KEY, program, model_args=(free,), init_strategy=start)
        np.testing.assert_allclose(found.postprocess_fn(found.param_info.z)["row"], expected, rtol=error)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [autoguide.AutoNormal, autoguide.AutoMultivariateNormal])
def test_an_autoguide_in_raw_units(free, kind):
    guide = kind(program)
    fitted = SVI(program, guide, numpyro.optim.Adam(0.01), Trace_ELBO(8)).run(
        KEY, 1000, free, progress_bar=False
    )
    assert_is_posterior(guide.sample_posterior(KEY, fitted.params, sample_shape=(2000,))["row"], free, 0.3)
