"""`params`, `with_params` and `refine`."""

import chex
import jax
import numpy as np
import optax
import pandas as pd
import pytest

import jdentree as jd
from jdentree.factors.registry import KINDS
from tests.helpers import MIXED_GRAPH, QUICK, SLOW_ENSEMBLE, mixed_table, shaken, slow

FRESH, TEST = mixed_table(4000, seed=1), mixed_table(3000, seed=2)


@pytest.mark.parametrize("kind", KINDS)
def test_any_params_give_a_distribution(table, kind, tmp_path):
    net = jd.fit(table, graph=MIXED_GRAPH, learner=QUICK if kind == "ensemble" else kind)
    np.testing.assert_allclose(net.with_params(net.params).log_prob(TEST), net.log_prob(TEST), atol=2e-4)
    for scale in (30.0, 1e30):
        wild = shaken(net, scale)
        chex.assert_tree_all_finite((wild.log_prob(TEST), wild["y"].sample(jax.random.key(0), TEST)))
        np.testing.assert_allclose(wild["label"].probs(TEST).sum(axis=1), 1, atol=1e-5)
        cdf = np.asarray(wild["y"].cdf(np.sinh(np.linspace(-14, 14, 400))[:, None], TEST[:10]))
        assert np.diff(cdf, axis=0).min() > -1e-5
        np.testing.assert_allclose(cdf[[0, -1]], [[0] * 10, [1] * 10], atol=1e-4)
        jd.save(wild, tmp_path / "wild")
        np.testing.assert_array_equal(jd.load(tmp_path / "wild").log_prob(TEST), wild.log_prob(TEST))


@pytest.mark.parametrize("trees", [True, slow(False)], ids=["net", "ensemble"])
def test_gradients_in_the_params_match_differences(trees, request):
    """A number's trend would move rows over the borders of leaves, and gradients do not see those jumps."""
    either = jd.fit(mixed_table(4000), graph=MIXED_GRAPH) if trees else request.getfixturevalue("ensemble")
    rows = either.schema.encode(TEST[:200])
    rows[0, :2] = 1e30, -1e30

    def each(params):
        return either.with_params(params).log_prob(rows)

    slope = jax.jit(jax.grad(lambda params: each(params).sum()))(either.params)
    chex.assert_tree_all_finite(slope)
    leaves, tree = jax.tree.flatten(jax.tree.map(np.asarray, either.params))
    assert all(max(np.abs(a).max(initial=0) for a in jax.tree.leaves(column)) > 0.05 for column in slope)
    for i, own in enumerate(map(np.asarray, jax.tree.leaves(slope))):
        if (size := np.linalg.norm(own)) > 0.05:
            step = min(0.05 / size, 0.05)
            ahead, behind = (
                np.asarray(
                    each(tree.unflatten([*leaves[:i], leaves[i] + s * own / size, *leaves[i + 1 :]])), float
                )
                for s in (step, -step)
            )
            assert (ahead - behind).sum() / (2 * step) == pytest.approx(size, rel=0.05)
        elif own.size:  # where it claims no slope, a random step must find none
            move = 1e-2 * np.random.default_rng(i).normal(size=own.shape) / own.size**0.5
            ahead, behind = (
                np.asarray(each(tree.unflatten([*leaves[:i], leaves[i] + m, *leaves[i + 1 :]])), float)
                for m in (move, -move)
            )
            assert abs((ahead - behind).sum()) < 2e-3


@SLOW_ENSEMBLE
def test_it_recovers_a_planted_gain(either):
    """Noise in the params costs a known amount, and the same structure can win it back."""
    noise = 5.0 if "ensemble" in repr(either) else 2.5  # an expert's params are stretched, and feel it less
    damaged = shaken(either["y"], noise, seed=2)
    models = either["y"], damaged, jd.refine(damaged, FRESH, steps=600)
    sound, before, after = (model.log_prob(TEST.y, TEST).mean() for model in models)
    assert before < sound - 0.2
    assert after > sound - 0.1 * (sound - before)


@pytest.mark.parametrize(
    "optimizer",
    [optax.sgd(3.0, momentum=0.9), optax.lbfgs(), optax.MultiSteps(optax.adam(0.2), 2)],
    ids=["sgd", "lbfgs", "accumulated"],
)
def test_other_optimisers_and_conditionals(net, optimizer):
    damaged = shaken(net["y"], 1.5)
    tuned = jd.refine(damaged, FRESH[["x", "y"]].to_numpy(), optimizer, steps=50)
    assert (tuned.log_prob(TEST.y, TEST) - damaged.log_prob(TEST.y, TEST)).mean() > 0.1


@pytest.mark.parametrize("rate", [-1.0, np.inf])
def test_it_never_does_worse_on_the_held_out_rows(net, rate):
    tuned = jd.refine(net["y"], FRESH, optax.sgd(rate), validation=TEST)
    np.testing.assert_array_equal(tuned.log_prob(TEST.y, TEST), net["y"].log_prob(TEST.y, TEST))


def test_missing_cells_do_not_stop_it(net):
    gappy = FRESH.mask(np.random.default_rng(0).random(FRESH.shape) < 0.1)
    damaged = shaken(net, 1.5, seed=3)  # which costs even the root's single slope enough to win back
    gain = jd.refine(damaged, gappy, steps=100).log_prob_by_column(TEST) - damaged.log_prob_by_column(TEST)
    assert (gain.mean(axis=0) > 0.02).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda net: net.with_params(net["y"].params), "structure of this network's"),
        (lambda net: net.with_params(net.params[::-1]), "params for column 'x' do not have"),
        (lambda net: shaken(net, np.nan), "NaN or infinity"),
        (lambda net: jd.refine(TEST, net), "takes a Network or a Conditional"),
        (lambda net: jd.refine(net, TEST, optax.adam), "must be an optax optimiser"),
        (lambda net: jd.refine(net["y"], TEST, optax.lookahead(optax.sgd(1), 2, 0.5)), "that it wraps"),
        (lambda net: jd.refine(net, TEST[:2]), "too few to hold out"),
        (lambda net: jd.refine(net, TEST, validation=TEST[:0]), "`validation` must have rows"),
        (lambda net: jd.refine(net, TEST.assign(y=np.inf)), "column 'y' that are infinite"),
        (lambda net: jd.refine(net, TEST[["x", "y"]]), "'label'"),
    ],
)
def test_mistakes(net, call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(net)


def test_weights_tune_towards_the_weighted_rows(net):
    heavy = FRESH.assign(weight=np.where(FRESH.label == "a", 9.0, 1.0))
    tuned = jd.refine(net["label"], heavy, weights="weight", steps=200)
    goal = np.average(FRESH.label == "a", weights=heavy.weight)
    assert np.average(tuned.probs(FRESH)[:, 0], weights=heavy.weight) == pytest.approx(goal, abs=0.02)
    more = pd.concat([heavy, TEST.assign(weight=0.0)], ignore_index=True)
    same = jd.refine(net["label"], more, weights=7 * more.weight, steps=200)
    np.testing.assert_array_equal(same.probs(TEST), tuned.probs(TEST))
    with pytest.raises(ValueError, match="negative in row 0"):
        jd.refine(net, FRESH, weights=-heavy.weight)
    with pytest.raises(ValueError, match="must name a column"):
        jd.refine(net, FRESH, weights=heavy.weight, validation=TEST)
