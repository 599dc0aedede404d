import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC, SA, Predictive
from numpyro.infer.util import log_density
from scipy import stats

import jdentree as jd
from jdentree.interop.numpyro import ConditionalDistribution, NetworkDistribution
from tests.helpers import SLOW_ENSEMBLE, largest_gap, real_line, shaken

KEY = jax.random.key(0)
EDGES, MIDDLES, WIDTHS = real_line(4000, reach=3)


@pytest.fixture(autouse=True)
def rank_promotion():
    """NumPyro relies on it."""
    with jax.numpy_rank_promotion("allow"):
        yield


def posterior(kernel, samples):
    chain = MCMC(kernel, num_warmup=500, num_samples=samples, progress_bar=False)
    chain.run(KEY)
    return chain.get_samples()


@SLOW_ENSEMBLE
def test_as_a_likelihood_the_posterior_matches_a_grid(either):
    observed = np.array([2.2, -0.7, 2.6], np.float32)

    def program():
        x = numpyro.sample("x", dist.Normal(0.7, 0.4))
        with numpyro.plate("rows", 3):
            numpyro.sample("y", ConditionalDistribution(either["y"], x[None]), obs=observed)

    likelihood = np.asarray(either["y"].log_prob(observed[:, None], MIDDLES[:, None]), float).sum(axis=0)
    mass = stats.norm.pdf(MIDDLES, 0.7, 0.4) * np.exp(likelihood) * WIDTHS
    draws = posterior(SA(program, adapt_state_size=40), 20_000)["x"]
    assert largest_gap(draws, EDGES[1:], mass.cumsum() / mass.sum()) < 0.05
    assert largest_gap(draws, EDGES[1:], stats.norm.cdf(EDGES[1:], 0.7, 0.4)) > 0.1


def test_as_a_prior_with_bounds():
    rng = np.random.default_rng(0)
    table = {"share": rng.beta(2, 4, 1000), "size": rng.gamma(3, size=1000)}
    net = jd.fit(table, graph={}, bounds={"share": (0, 1), "size": (0, None)})

    def program():
        row = numpyro.sample("row", NetworkDistribution(net))
        numpyro.sample("heads", dist.Binomial(5, row[0]), obs=4)

    share = (np.arange(1000) + 0.5) / 1000
    mass = np.exp(net["share"].log_prob(share, None)) * stats.binom.pmf(4, 5, share)
    draws = posterior(SA(program, adapt_state_size=40), 20_000)["row"]
    assert largest_gap(draws[:, 0], share, mass.cumsum() / mass.sum()) < 0.05
    assert draws[:, 1].mean() == pytest.approx(net["size"].mean(None), abs=0.25)
    support = NetworkDistribution(net).support
    assert support(np.array([[0.5, 1], [1.5, 1], [0.5, -1]])).tolist() == [True, False, False]
    assert NetworkDistribution(net).has_rsample
    assert ConditionalDistribution(net["share"]).support == dist.constraints.interval(0.0, 1.0)


@SLOW_ENSEMBLE
def test_plates_and_predictive(either, table):
    def program():
        with numpyro.plate("rows", 5):
            numpyro.sample("row", NetworkDistribution(either))
            numpyro.sample("label", ConditionalDistribution(either["label"], table[:5]))

    drawn = Predictive(program, num_samples=400)(KEY)
    assert drawn["row"].shape == (400, 5, 3)
    assert NetworkDistribution(either).support(drawn["row"]).all()
    assert drawn["label"].dtype.kind == "i"
    shares = (drawn["label"][..., None] == np.arange(3)).mean(axis=0)
    np.testing.assert_allclose(shares, either["label"].probs(table[:5]), atol=0.08)


@SLOW_ENSEMBLE
def test_distributions_survive_flattening(either, table):
    rows = either.schema.encode(table[:4]).astype(np.float32)
    joint, y = NetworkDistribution(either), ConditionalDistribution(either["y"], table[:4])
    joint, y = jax.jit(lambda *both: both)(joint, y)
    assert (joint.batch_shape, joint.event_shape, y.batch_shape, y.event_shape) == ((), (3,), (4,), ())
    np.testing.assert_allclose(joint.log_prob(rows), either.log_prob(rows), atol=1e-3)
    np.testing.assert_allclose(y.icdf(y.cdf(rows[:, 1])), rows[:, 1], atol=1e-3)
    assert y.support is dist.constraints.real
    assert y.has_rsample
    assert not joint.has_rsample


@SLOW_ENSEMBLE
def test_a_series_scanned_by_numpyro_has_the_density_of_its_steps(either, table):
    rows = jnp.array(either.schema.encode(table[:6]), jnp.float32).reshape(3, 2, 3)
    y = rows[..., 1]

    def step(before, row):
        with numpyro.plate("series", 2):
            numpyro.sample("row", NetworkDistribution(either), obs=row)
            now = numpyro.sample("y", ConditionalDistribution(either["y"], before[:, None]), obs=row[:, 1])
            numpyro.sample("start", ConditionalDistribution(either["x"]), obs=row[:, 0])
        return now, None

    found = log_density(lambda: scan(step, jnp.zeros(2), rows), (), {}, {})[0]
    before = np.vstack([np.zeros(2), y[:-1]])[..., None]
    parts = either.log_prob(rows), either["y"].log_prob(y, before), either["x"].log_prob(rows[..., 0], None)
    assert found == pytest.approx(np.sum(parts), abs=0.01)


def test_stacked_distributions_answer_each_for_its_own_model(net):
    models, given = [net["y"], shaken(net["y"], 1.0)], jnp.array([[-1.0], [0], [1]])
    both = jax.tree.map(lambda *a: jnp.stack(a), *(ConditionalDistribution(m, given) for m in models))
    values = jnp.linspace(-2, 2, 4)[:, None]
    for j, model in enumerate(models):
        np.testing.assert_allclose(
            both.log_prob(values[..., None])[:, j], model.log_prob(values, given), atol=1e-4
        )
        np.testing.assert_allclose(both.mean[j], model.mean(given), atol=1e-4)
        np.testing.assert_allclose(both.sample(KEY, (4000,))[:, j].mean(axis=0), model.mean(given), atol=0.15)


def test_a_series_or_a_table_holds_cells(net, table):
    rows = table[:4]
    label = ConditionalDistribution(net["label"], rows)
    np.testing.assert_allclose(label.log_prob(rows.label), net["label"].log_prob(rows.label, rows), atol=1e-3)
    np.testing.assert_allclose(NetworkDistribution(net).log_prob(rows), net.log_prob(rows), atol=1e-3)


@SLOW_ENSEMBLE
def test_labels_sum_to_one_over_the_support(either, table):
    label = ConditionalDistribution(either["label"], table[:4])
    probs = np.exp(label.log_prob(label.enumerate_support()))
    np.testing.assert_allclose(probs.sum(axis=0), 1, atol=1e-6)
    np.testing.assert_allclose(label.mean, np.arange(3) @ probs, atol=1e-5)


def test_only_a_gradient_through_the_cells_is_refused(net):
    row = jnp.array([0.3, 1.0, 1.0])

    def observed(mean):
        return NetworkDistribution(net).log_prob(row) + dist.Normal(mean).log_prob(1.0)

    jax.eval_shape(jax.grad(observed), 0.0)
    jax.eval_shape(NetworkDistribution(net).log_prob, row)
    with pytest.raises(TypeError, match=r"density of 'y'.*learner=.smooth."):
        jax.eval_shape(jax.grad(lambda x: ConditionalDistribution(net["y"], x[None]).log_prob(1.0)), row[0])


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize(("low", "high"), [(0.1, 0.7), (-0.7, -0.1), (-1.3, 0), (1e6 + 0.1, 1e6 + 0.7)])
def test_the_support_holds_a_value_on_a_bound(low, high, wide):
    net = jd.fit({"x": np.random.default_rng(0).uniform(low, high, 200)}, bounds={"x": (low, high)})
    ends = net.schema.encode({"x": [low, high, low - 0.001, high + 0.001]})
    with jax.enable_x64(wide):
        for rows in ends, jnp.asarray(ends), ends.astype(np.float32):
            assert NetworkDistribution(net).support(rows).tolist() == [True, True, False, False]
            assert ConditionalDistribution(net["x"]).support(rows[:2, 0]).all()


def test_a_network_that_is_given_columns_has_the_others_as_its_event(table):
    net, rows = jd.fit(table, given=["x"]), table[:4]
    others, encoded = NetworkDistribution(net, given=rows), net.schema.encode(rows)
    assert (others.batch_shape, others.event_shape) == ((4,), (2,))
    np.testing.assert_array_equal(others.sample(KEY, (5,)), net.sample(KEY, (5,), given=rows)[..., 1:])
    for value in rows, encoded[:, 1:]:
        np.testing.assert_allclose(others.log_prob(value), net.log_prob(rows), atol=1e-3)
    traced = jax.jit(lambda x, value: NetworkDistribution(net, x).log_prob(value))
    np.testing.assert_allclose(traced(encoded[:, :1], encoded[0, 1:])[0], net.log_prob(rows)[0], atol=1e-3)
    with pytest.raises(ValueError, match="pass their values as `given`"):
        NetworkDistribution(net)


def test_mistakes(net):
    with pytest.raises(TypeError, match="takes a Network"):
        NetworkDistribution(net["y"])
    with pytest.raises(TypeError, match="takes a Conditional"):
        ConditionalDistribution(net)
    with pytest.raises(NotImplementedError, match="discrete columns 'label'"):
        dist.biject_to(NetworkDistribution(net).support)


def test_log_prob_takes_the_intermediates_that_wrappers_pass_on(net):
    for one in NetworkDistribution(net), ConditionalDistribution(net["y"], np.ones(1)):
        value, intermediates = one.sample_with_intermediates(KEY, (3,))
        np.testing.assert_array_equal(one.expand((3,)).log_prob(value, intermediates), one.log_prob(value))
