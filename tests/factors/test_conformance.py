"""Every kind of tree with every leaf goes through the same checks, or is refused."""

from functools import cache

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jdentree as jd
from examples.own_leaf import Quadratic
from jdentree.factors.registry import KINDS, TREE_KINDS
from jdentree.trees.leaves import FAMILIES
from tests.helpers import largest_gap, mixed_table, real_line, shaken, slow, unspread

REFUSED = [(kind, "regression") for kind in ("joint", "conditionalized", "approximate", "ensemble")]
LEARNERS = [
    jd.Learner(kind, leaf=leaf, trend=False)
    for leaf in FAMILIES
    for kind in TREE_KINDS
    if (kind, leaf) not in REFUSED
]
LEARNERS += [
    jd.Learner("stratified", leaf=Quadratic()),
    jd.Learner("approximate", leaf=Quadratic()),
    jd.Learner("approximate", alpha="posterior", cell_gain=None),
    jd.Learner("approximate", max_pointers=60),
    jd.Learner("conditionalized", max_pointers=60),
    jd.Learner("ensemble", leaf="multilinear"),
    jd.Learner("smooth", leaf="multilinear"),
    jd.Learner("approximate", paper=True),
    jd.Learner("ensemble", paper=True, effort=0.4),
]
TABLE = mixed_table(800)
# x and the label's code: usual, far outside the training range, missing, and unseen
GIVEN = np.array([[0.3, 1], [-1.1, 0], [1e6, 2], [-40, 0], [np.nan, np.nan], [0.0, 3]])
EDGES, MIDDLES, WIDTHS = real_line(16_000)


def marked(learner):
    """Some repeat at length what others check."""
    rare = learner.kind == "conditionalized" and learner.leaf in ("gaussian", "exponential", "uniform")
    return slow(learner) if rare or learner.kind == "ensemble" else learner


@cache
def fitted(learner):
    """Unknown inputs are spread in the same way for every kind, so one kind is enough to check that."""
    model = jd.fit_conditional(TABLE, "y", learner=learner)
    return model if learner == jd.Learner("approximate", leaf="multilinear") else unspread(model)


@pytest.fixture(scope="module", params=[*map(marked, LEARNERS), *KINDS], ids=repr)
def model(request):
    """A kind's bare name stands for its model with randomly changed params."""
    if isinstance(request.param, str):
        return shaken(fitted(jd.Learner(request.param, leaf="multilinear")), 1.0)
    return fitted(request.param)


@pytest.fixture(scope="module")
def masses(model):
    """Far from its parents, a leaf that regresses on them is narrower than a cell, and needs more points."""
    points = 16 if any(name in repr(model) for name in ("gaussian_full", "regression")) else 1
    y = MIDDLES + WIDTHS * ((np.arange(points)[:, None] + 0.5) / points - 0.5)
    return np.exp(np.asarray(model.log_prob(y[..., None], GIVEN), float)).mean(axis=0) * WIDTHS[:, None]


def test_density_integrates_to_one(masses):
    np.testing.assert_allclose(masses.sum(axis=0), 1, atol=3e-3)


def test_cdf_is_the_integral_of_the_density(model, masses):
    np.testing.assert_allclose(model.cdf(EDGES[1::40, None], GIVEN), masses.cumsum(axis=0)[::40], atol=3e-3)


def test_quantile_inverts_cdf(model):
    q = np.array([1e-4, 0.01, 0.2, 0.5, 0.77, 0.999])[:, None]
    np.testing.assert_allclose(model.cdf(model.quantile(q, GIVEN), GIVEN), np.tile(q, len(GIVEN)), atol=2e-5)


def test_mean_is_the_first_moment(model, masses):
    moment = MIDDLES @ masses / masses.sum(axis=0)
    np.testing.assert_allclose(model.mean(GIVEN), moment, atol=5e-3)


def test_samples_follow_the_density(model, masses):
    samples = np.asarray(model.sample(jax.random.key(0), GIVEN, (4000,)))
    for drawn, mass in zip(samples.T, masses.T, strict=True):
        assert largest_gap(drawn, EDGES[1:], mass.cumsum()) < 0.035


def test_jitted_values_and_gradients(model):
    rows = np.column_stack([[0.9, -2.1, 0.2, 1e30, 1.0, -1.3], GIVEN]).astype(np.float32)

    def total(rows, model):
        each = model.log_prob(rows[:, 0], rows[:, 1:])
        return each.sum(), each

    slope, values = jax.jit(jax.grad(total, has_aux=True))(rows, model)
    np.testing.assert_allclose(values, total(rows, model)[1], rtol=1e-4, atol=1e-4)
    chex.assert_tree_all_finite(slope)
    for column in (0, 1):
        near = [total(rows[:2] + k * 5e-4 * np.eye(3)[column], model)[1] for k in np.arange(10) - 4.5]
        found = np.median(np.diff(near, axis=0), axis=0) / 5e-4  # some differences span a jump of the density
        np.testing.assert_allclose(slope[:2, column], found, rtol=0.02, atol=0.02)


def test_saved_model_scores_bit_for_bit(model, tmp_path):
    jd.save(model, tmp_path / "model")
    loaded = jd.load(tmp_path / "model", leaves=[Quadratic()])
    chex.assert_trees_all_close(loaded.cdf(TABLE.y, TABLE), model.cdf(TABLE.y, TABLE), atol=1e-6)
    np.testing.assert_array_equal(loaded.log_prob(TABLE.y, TABLE), model.log_prob(TABLE.y, TABLE))


@pytest.mark.parametrize("learner", list(map(marked, LEARNERS)), ids=repr)
def test_a_fitted_model_is_saved_whole(learner, tmp_path):
    jd.save(fitted(learner), tmp_path / "model")
    chex.assert_trees_all_equal(jd.load(tmp_path / "model", leaves=[Quadratic()]), fitted(learner))


@pytest.mark.parametrize(("kind", "leaf"), REFUSED)
def test_regression_leaves_are_refused_in_joint_trees(kind, leaf):
    with pytest.raises(ValueError, match="give the parents no density"):
        jd.Learner(kind, leaf=leaf)


@pytest.mark.parametrize("kind", [*TREE_KINDS, slow("ensemble"), "smooth"])
def test_discrete_target(kind, tmp_path):
    model = jd.fit_conditional(TABLE, "label", learner=kind)
    given = np.array([[0.1, 1.0], [-2, -1], [1e9, -1e9], [np.nan, 0]])
    each = np.exp(model.log_prob(np.arange(4)[:, None], given))
    np.testing.assert_allclose(each.sum(axis=0), 1, atol=1e-6)
    assert (each[3] < each[:3].min(axis=0)).all()
    probs = np.asarray(model.probs(given))
    np.testing.assert_allclose(probs, (each[:3] / each[:3].sum(axis=0)).T, rtol=1e-5)
    np.testing.assert_allclose(jax.jit(jd.Conditional.probs)(model, given), probs, rtol=1e-4)
    samples = np.asarray(model.sample(jax.random.key(0), given, (4000,)))
    np.testing.assert_allclose((samples[..., None] == np.arange(3)).mean(axis=0), probs, atol=0.03)
    test = mixed_table(500, seed=1)
    assert model.log_prob(test.label, test).mean() > -0.6  # ignoring the inputs gives about -1.04
    jd.save(model, tmp_path / "model")
    chex.assert_trees_all_equal(jd.load(tmp_path / "model"), model)


@pytest.mark.parametrize("kind", ["approximate", "conditionalized", "ensemble", "smooth"])
def test_quantile_has_the_gradient_of_the_inverse(kind):
    model = fitted(jd.Learner(kind, leaf="multilinear"))
    given, q = jnp.array([0.3, 1.0]), 0.4
    by_q, by_given = jax.jit(jax.grad(model.quantile, (0, 1)))(q, given)
    assert float(by_q) == pytest.approx(np.exp(-model.log_prob(model.quantile(q, given), given)), rel=1e-3)
    near = np.asarray(given) + np.arange(-10, 11)[:, None] * np.array([[5e-4, 0]])
    slope = np.median(np.diff(model.quantile(q, near))) / 5e-4  # some steps cross a split, where it jumps
    assert float(by_given[0]) == pytest.approx(float(slope), rel=0.03, abs=3e-3)
