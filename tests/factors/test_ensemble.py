"""What the ensemble promises beyond conformance, on tables whose true density is known."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import log_softmax

import jdentree as jd
from jdentree.factors.ensemble.expert import BLOCK, DEPTH, Boosted
from jdentree.factors.ensemble.weights import mixture_weights, recipe_weights
from jdentree.tables.row_weights import RowWeights
from tests.helpers import QUICK, mixed_table, real_line, slow


def shortfall(table, truth, rows, learner=QUICK, **settings):
    """How many nats per row a model of y is under the truth, on the rows that it did not see."""
    model = jd.fit_conditional(table[:rows], "y", learner=learner, **settings)
    return np.mean(truth[rows:]) - model.log_prob(table.y[rows:], table[rows:]).mean(), model


def test_it_learns_a_smooth_function_of_more_parents_than_a_tree_takes():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(7000, 6))
    truth = stats.norm(
        np.sin(2 * x[:, 0]) + x[:, 1] * x[:, 2] + x[:, 3:].sum(axis=1), 0.4 * np.exp(x[:, 0] / 3)
    )
    table = pd.DataFrame(x).assign(y=truth.rvs(random_state=rng))
    gap, model = shortfall(table, truth.logpdf(table.y), 4000, "ensemble")
    assert gap < 0.1
    assert shortfall(table, truth.logpdf(table.y), 4000, jd.Learner("ensemble", effort=0.1))[0] > gap
    low, high = model.quantile(np.array([[0.05], [0.95]]), table[4000:])
    assert table.y[4000:].between(low, high).mean() == pytest.approx(0.9, abs=0.03)


@pytest.mark.parametrize(("rows", "most"), [(100, 0.35), slow(2000, 0.1)])
def test_a_hundred_inputs_of_which_two_matter(rows, most):
    rng = np.random.default_rng(1)
    x = rng.normal(size=(rows + 2000, 100))
    truth = stats.norm(x[:, 17] - x[:, 80], 0.5)  # ignoring the inputs loses 1.1 nats
    table = pd.DataFrame(x).assign(y=truth.rvs(random_state=rng))
    gap, model = shortfall(table, truth.logpdf(table.y), rows, "ensemble")
    assert gap < most
    assert {17, 80} <= set(model.parents)
    assert len(model.parents) <= 32


def test_sixty_labels_are_grouped():
    """Each has 40 rows. They differ in their mean, and in a slope that no summary of y alone shows."""
    rng = np.random.default_rng(2)
    label, x = rng.integers(60, size=5000), rng.normal(size=5000)
    truth = stats.norm(rng.choice([-2, 0, 2], 60)[label] + rng.choice([-1, 1], 60)[label] * x, 0.4)
    table = pd.DataFrame({"label": [f"L{i}" for i in label], "x": x, "y": truth.rvs(random_state=rng)})
    gap = shortfall(table, truth.logpdf(table.y), 2400, "ensemble")[0]
    assert gap < 0.15
    assert gap < shortfall(table, truth.logpdf(table.y), 2400, "approximate")[0] - 0.1


def test_labels_that_say_nothing_cost_little():
    rng = np.random.default_rng(3)
    table = pd.DataFrame({"label": np.arange(2300) % 100, "y": rng.normal(size=2300)})
    assert shortfall(table, stats.norm.logpdf(table.y), 300, discrete=["label"])[0] < 0.08


def test_many_parents_of_two_labels_are_read_and_saved(tmp_path):
    rng = np.random.default_rng(0)
    flags = pd.DataFrame(rng.random((4000, 10)) < 0.4).add_prefix("flag")
    table = flags.assign(y=flags @ np.linspace(1, 2, 10) + rng.normal(size=4000))
    model, test = jd.fit_conditional(table[:3100], "y", learner=QUICK), table[3100:]
    scores = model.log_prob(test.y, test)
    assert np.mean(scores) > -np.log(2 * np.pi * np.e) / 2 - 0.1
    jd.save(model, tmp_path / "model")
    np.testing.assert_array_equal(jd.load(tmp_path / "model").log_prob(test.y, test), scores)


def test_a_target_of_many_labels():
    rng = np.random.default_rng(4)
    x = rng.normal(size=(5000, 3))
    log_probs = log_softmax(x @ rng.normal(size=(3, 30)), axis=1)
    y = (log_probs + rng.gumbel(size=log_probs.shape)).argmax(axis=1)
    table = pd.DataFrame(x).assign(y=pd.Categorical(y))
    assert shortfall(table, log_probs[np.arange(5000), y], 3500, "ensemble")[0] < 0.08


def test_a_missing_input_is_information():
    rng = np.random.default_rng(5)
    x, gone = rng.normal(size=3000), rng.random(3000) < 0.3
    truth = stats.norm(np.where(gone, 5, x), 0.3)
    table = pd.DataFrame({"x": np.where(gone, np.nan, x), "y": truth.rvs(random_state=rng)})
    assert shortfall(table, truth.logpdf(table.y), 1500)[0] < 0.1


def test_samples_keep_the_dependence_on_a_column_of_zeros_and_ones():
    rng = np.random.default_rng(6)
    flag = rng.integers(2, size=1500)
    table = pd.DataFrame({"flag": flag, "y": 10 * flag + rng.normal(size=1500)})
    net = jd.fit(table, graph={"y": ["flag"]}, learner=QUICK)
    drawn = net.schema.decode(net.sample(jax.random.key(0), 2000))
    assert (np.abs(drawn.y - 10 * drawn.flag) < 3).mean() > 0.97


def test_bounds_hold():
    rng = np.random.default_rng(7)
    x = rng.normal(size=1000)
    table = {"x": x, "y": rng.beta(0.8, np.exp(x / 2))}
    model, given = jd.fit_conditional(table, "y", bounds={"y": (0, 1)}, learner=QUICK), np.array([0.5])
    middles = (np.arange(100_000) + 0.5) / 100_000
    mass = np.exp(np.asarray(model.log_prob(middles, given), float)) / 100_000
    assert mass.sum() == pytest.approx(1, abs=3e-3)
    assert model.mean(given) == pytest.approx(mass @ middles, abs=3e-3)
    np.testing.assert_array_equal(
        model.log_prob(np.array([-0.1, 1.1, np.nan]), given), [-np.inf, -np.inf, np.nan]
    )
    np.testing.assert_array_equal(model.quantile(np.array([0.0, 1.0]), given), [0, 1])


@pytest.mark.parametrize("rows", [1, 2, 7, 30])
def test_tiny_tables_give_a_density(rows):
    model = jd.fit_conditional(mixed_table(rows).assign(same=3.0), "y")
    _, middles, widths = real_line(100_000, reach=9)
    density = np.exp(np.asarray(model.log_prob(middles, np.array([0.1, 0, 3])), float))
    assert density @ widths == pytest.approx(1, abs=5e-3)


@pytest.fixture(scope="module")
def five():
    x = np.random.default_rng(8).normal(size=(400, 5)).cumsum(axis=1)
    return pd.DataFrame(x, columns=list("abcde"))


def test_it_keeps_to_a_given_graph(five):
    graph = {"a": (), "b": (), "c": ("a",), "d": (), "e": ("d", "a", "c", "b")}
    net = jd.fit(five, graph=graph, learner=QUICK)
    assert net.graph == graph
    before, after = (net.log_prob_by_column(rows) for rows in (five, five.assign(b=-five.b)))
    assert list(five.columns[np.asarray(before != after).any(axis=0)]) == ["b", "e"]


def test_it_keeps_to_the_search(five):
    banned = [("a", "b"), ("b", "a"), ("c", "e"), ("e", "c")]
    net = jd.fit(five, learner=QUICK, search=jd.Search(required=[("e", "a")], forbidden=banned))
    arcs = {(parent, child) for child, parents in net.graph.items() for parent in parents}
    assert ("e", "a") in arcs
    assert len(arcs) == 8
    assert not arcs & set(banned)
    search = jd.Search(max_parents=2, required=[("a", "e")], forbidden=[("d", "e")])
    assert jd.fit_conditional(five, "e", learner=QUICK, search=search).parents == ("a", "c")


def test_the_seed_decides_the_model(five):
    first, again, other = (
        jd.fit_conditional(five, "b", ["a"], learner=QUICK, seed=seed).log_prob(five.b, five)
        for seed in (1, 1, 2)
    )
    np.testing.assert_array_equal(first, again)
    assert (first != other).any()


def test_tied_values_score_alike_on_numpy_and_under_jit():
    """Each is a spike of the scale, and must not lie on a knot of a warp, where the slope jumps."""
    rng = np.random.default_rng(11)
    y = rng.choice(rng.normal(size=40).round(3), 1000, p=rng.dirichlet(np.full(40, 3.0)))
    table, fresh = (pd.DataFrame({"x": y + rng.normal(size=1000) / 50, "y": y}) for _ in range(2))
    model = jd.fit_conditional(table, "y", learner=QUICK)
    jitted = jax.jit(jd.Conditional.log_prob)(model, y, fresh[["x"]].to_numpy())
    np.testing.assert_allclose(model.log_prob(y, fresh), jitted, atol=2e-3)


def test_boosted_trees_against_a_plain_walk():
    rng = np.random.default_rng(9)
    axis, cut = rng.integers(6, size=(3, BLOCK, DEPTH)), rng.normal(size=(3, BLOCK, DEPTH))
    leaves, x = rng.normal(size=(3, BLOCK, 2**DEPTH, 2)), rng.normal(size=(6, 20))
    expected = np.zeros((3, 20))
    for tree in np.ndindex(2, BLOCK):  # the third block is padding
        for row in range(20):
            path = "".join(str(int(x[a, row] > c)) for a, c in zip(axis[tree], cut[tree], strict=True))
            expected[:2, row] += leaves[tree][int(path, 2)]
    found = jax.jit(Boosted.add_to)(Boosted(axis, cut, leaves, 2), np.zeros((3, 20)), x)
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_em_finds_planted_mixture_weights():
    rng, means = np.random.default_rng(10), np.array([-2, 0, 3])
    y = rng.normal(rng.choice(means, 20_000, p=[0.2, 0.7, 0.1]))
    np.testing.assert_allclose(
        mixture_weights(stats.norm.logpdf(y, means[:, None]), RowWeights(len(y))), [0.2, 0.7, 0.1], atol=0.015
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jd.Learner("ensemble", effort=0), "`effort` must be above 0"),
        (lambda: jd.Learner("joint", effort=2), "setting of the kind 'ensemble'"),
        (lambda: jd.Search(compare="ensemble"), "single kind of tree"),
    ],
)
def test_bad_settings(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_recipes_and_the_bag_are_weighed_by_their_rows():
    """Where each row rules out one member, the weights are counts of rows, real and imaginary."""
    scores = np.where(np.arange(400) < 100, [[0.0], [-50.0]], [[-50.0], [0.0]])
    np.testing.assert_allclose(recipe_weights(scores, RowWeights(400)), np.array([102, 301]) / 403)
