import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC, NUTS, SA, SVI, Trace_ELBO, autoguide, init_to_median, init_to_value
from numpyro.infer.util import initialize_model, potential_energy
from scipy import stats

import jdentree as jd
from jdentree.interop.numpyro import FromNormal, NetworkDistribution

KEY = jax.random.key(0)
BOUNDS = {"share": (0, 1), "size": (0, None), "debt": (None, 5), "far": (-1e4, 1e4)}
READING, NOISE = 1.5e5, 2e4
SCORES = np.random.default_rng(0).uniform(-3.5, 3.5, (50, 5)).astype(np.float32)
FAR = np.array([[0, 5], [6, 0.5], [-4.5, -6], [9, 9]], np.float32)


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


@pytest.fixture(scope="module")
def trees():
    return jd.fit(houses(), graph={"price": ["rate"]}, bounds={"rate": (0, None)})


@pytest.mark.parametrize("wide", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_inverse_undoes_the_map_far_into_the_tails(trees, wide):
    scores = np.vstack([SCORES[:, :2], FAR])
    with jax.enable_x64(wide):
        transform = FromNormal(trees)
        rows = transform(scores)
        np.testing.assert_allclose(transform.inv(rows), scores, atol=0.02)
    np.testing.assert_allclose(rows[: len(SCORES)], trees.from_normal(SCORES[:, :2]), rtol=1e-3)


def test_the_slopes_are_those_of_differences(free):
    transform, scores, steps = onto(free), np.vstack([SCORES[:8, :2] / 2, FAR]), np.eye(2) / 100

    def slopes(z):
        differences = (transform(z + steps) - transform(z - steps)).T * 50
        return jax.jacrev(transform)(z), differences, transform.log_abs_det_jacobian(z, transform(z))

    jacobian, differences, log_det = map(np.asarray, jax.jit(jax.vmap(slopes))(scores))
    size = np.abs(differences).max(axis=2, keepdims=True)
    np.testing.assert_allclose(jacobian / size, differences / size, atol=0.05)
    np.testing.assert_allclose(log_det, np.linalg.slogdet(differences)[1], atol=0.05)


@pytest.mark.slow
def test_the_map_has_the_gradient_of_samples_in_params_and_given():
    net, z = jd.fit(houses(), given=["rate"], learner="smooth"), SCORES[:4, :1] / 2

    def both(params, rate):
        model = net.with_params(params)
        return FromNormal(model, rate)(z).sum(), model.from_normal(jnp.hstack([rate, z]))[:, 1].sum()

    found, expected = jax.jit(jax.jacrev(both, (0, 1)))(net.params, np.full((4, 1), 1e-3, np.float32))
    for own, other in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(own, other, atol=0.01 * np.abs(other).max(initial=0))


def test_rows_that_make_one_event_are_decoded_under_their_own_latent_params(free):
    def shifted(by):
        return free.with_params(jax.tree.map(lambda own: own + by, free.params))

    def model():
        by = numpyro.sample("by", dist.Normal(0, 0.1))
        numpyro.sample("rows", NetworkDistribution(shifted(by)).expand([3]).to_event(1))

    decode, z = initialize_model(KEY, model, validate_grad=False).postprocess_fn, SCORES[:3, :2]
    found = decode({"by": jnp.float32(0.3), "rows": jnp.asarray(z)})["rows"]
    np.testing.assert_allclose(found, shifted(0.3).from_normal(z), rtol=1e-3)
    assert not np.allclose(found, free.from_normal(z), rtol=0.05)


def test_gradients_through_jumps_are_refused(trees):
    def by_hand(net):
        numpyro.sample("row", dist.Normal(numpyro.param("middle", jnp.array([1e-3, 1e5])), 1e-5).to_event(1))

    def fit_by(guide):
        svi = SVI(program, guide, numpyro.optim.Adam(0.01), Trace_ELBO())
        return svi.update(svi.init(KEY, trees), trees)

    for attempt in (
        lambda: MCMC(NUTS(program), num_warmup=1, num_samples=1, progress_bar=False).run(KEY, trees),
        lambda: fit_by(autoguide.AutoNormal(program)),
        lambda: fit_by(by_hand),
    ):
        with pytest.raises(TypeError, match='learner="smooth"'):
            jax.eval_shape(attempt)


def test_a_sampler_without_gradients_finds_a_spike_in_its_share():
    rng = np.random.default_rng(0)
    net = jd.fit({"hours": np.where(rng.random(2000) < 0.3, 40, rng.gamma(6, 5, 2000))})

    def noisy():
        numpyro.sample("said", dist.Normal(numpyro.sample("row", NetworkDistribution(net))[0], 8), obs=30.0)

    chain = MCMC(SA(noisy, adapt_state_size=40), num_warmup=500, num_samples=20_000, progress_bar=False)
    chain.run(KEY)
    many = np.asarray(net.sample(KEY, 100_000))[:, 0]
    exact = np.average(np.abs(many - 40) < 0.05, weights=np.exp(-(((many - 30) / 8) ** 2) / 2))
    assert (np.abs(chain.get_samples()["row"] - 40) < 0.05).mean() == pytest.approx(exact, abs=0.05)


def test_the_map_stays_within_the_bounds_and_reaches_them(bounded):
    support, scores = NetworkDistribution(bounded).support, np.array([-1e15, -1e4, -30, -8, 8, 30, 1e4, 1e15])
    transform, scores = dist.biject_to(support), np.tile(scores[:, None], 5)
    rows, log_det = jax.jit(lambda z: (transform(z), transform.log_abs_det_jacobian(z, transform(z))))(scores)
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


def test_given_columns_are_left_out():
    table = houses()
    net, given = jd.fit(table, given=["rate"], learner="smooth"), table[:3]
    np.testing.assert_allclose(
        onto(net, given)(np.zeros((3, 1))), table.price.quantile([0, 1]).mean(), rtol=0.5
    )
    mixed = dist.MixtureSameFamily(dist.Categorical(jnp.ones(3) / 3), NetworkDistribution(net, given))
    assert mixed.event_shape == (1,)


@pytest.mark.slow
def test_nuts_in_raw_units_with_a_traced_network(free):
    chain = MCMC(NUTS(program), num_warmup=300, num_samples=1500, progress_bar=False, jit_model_args=True)
    chain.run(KEY, free, extra_fields=["num_steps"])
    assert_is_posterior(chain.get_samples()["row"], free)
    assert chain.get_extra_fields()["num_steps"].mean() < 16


def test_the_energy_is_the_posteriors_and_the_force_its_gradient(free):
    def energy(z):
        return potential_energy(program, (free,), {}, {"row": z})

    scores, steps = SCORES[:6, :2] / 2, np.eye(2, dtype=np.float32)[:, None] / 100
    points = np.concatenate([scores[None], scores + steps, scores - steps])
    found, force = jax.jit(jax.vmap(jax.vmap(jax.value_and_grad(energy))))(points)
    price = np.asarray(free.from_normal(scores))[:, 1]
    expected = stats.norm.logpdf(scores).sum(axis=1) + stats.norm.logpdf(READING, price, NOISE)
    np.testing.assert_allclose(-found[0], expected, atol=0.01)
    np.testing.assert_allclose(force[0].T, 50 * (found[1:3] - found[3:]), rtol=0.02, atol=0.02)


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
    np.testing.assert_allclose(-found, stats.norm.logpdf(scores).sum(), atol=0.01)
    stacked = jax.tree.map(lambda array: jnp.stack([array] * 3), NetworkDistribution(free))
    np.testing.assert_allclose(dist.biject_to(stacked.support)(scores), transform(scores), rtol=1e-3)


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
    if kind is autoguide.AutoNormal:  # it needs independent scores, and so a reading of a root
        free = jd.fit(houses(), graph={"rate": ["price"]}, learner="smooth")
    guide = kind(program)
    fitted = SVI(program, guide, numpyro.optim.Adam(0.01), Trace_ELBO(8)).run(
        KEY, 1000, free, progress_bar=False
    )
    assert_is_posterior(guide.sample_posterior(KEY, fitted.params, sample_shape=(2000,))["row"], free, 0.3)


@pytest.mark.slow
def test_nuts_reaches_a_posterior_far_beyond_the_training_rows():
    net, reading = jd.fit(houses()[["price"]], learner="smooth"), 1e7

    def far():
        price = numpyro.sample("row", NetworkDistribution(net))[0]
        numpyro.sample("reading", dist.Normal(price, 2e5), obs=reading)

    chain = MCMC(NUTS(far), num_warmup=500, num_samples=2000, progress_bar=False)
    chain.run(KEY)
    grid = np.linspace(4e6, 2e7, 2000)
    exact = np.average(grid, weights=np.exp(net.log_prob(grid[:, None])) * stats.norm.pdf(grid, reading, 2e5))
    assert net.from_normal(np.array([9.0]))[0] < 5e6
    assert chain.get_samples()["row"].mean() == pytest.approx(exact, abs=4e4)
