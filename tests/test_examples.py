"""Each example shows what it says, and with both learners if it takes one."""

import jax
import numpy as np
import pytest
from numpyro.diagnostics import effective_sample_size

from examples import anomalies, inference, multimodal, posterior, prior, synthetic, training
from tests.helpers import QUICK, largest_gap, slow

BOTH = pytest.mark.parametrize("learner", ["approximate", slow(QUICK)], ids=str)


@BOTH
def test_anomalies(learner):
    blame = anomalies.main(learner).blame
    assert (blame[10], blame[120]) == ("body_mass_g", "bill_length_mm")


@BOTH
def test_multimodal(learner):
    short, middling, long = multimodal.main(learner)
    assert long[0] > 0.85
    assert min(short[1], long[1]) > 2 * middling[1]


@BOTH
def test_synthetic(learner):
    real, drawn, heavy = synthetic.main(learner)
    np.testing.assert_allclose(drawn.groupby("species").mean(), real.groupby("species").mean(), rtol=0.05)
    assert heavy.body_mass_g.between(5500, 6500).all()


@BOTH
def test_training(learner):
    np.testing.assert_allclose(*training.main(learner), atol=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("learner", ["smooth", "approximate", QUICK], ids=str)
def test_inference(learner):
    with jax.numpy_rank_promotion("allow"):  # NumPyro relies on it
        low, high = inference.main(learner)
    assert 19 < low < 22 < high < 25


@pytest.mark.slow
def test_nuts_under_a_learned_prior_finds_the_true_posterior():
    with jax.numpy_rank_promotion("allow"):
        drawn, steps = prior.main()
    many = prior.patients(2_000_000, rng := np.random.default_rng(1))
    exact = many[np.abs(rng.normal(many.waist, prior.NOISE) - prior.READING) < 0.5]
    assert ((drawn.mean() - exact.mean()).abs() < 0.2 * exact.std()).all()
    np.testing.assert_allclose(drawn.std(), exact.std(), rtol=0.2)  # few training rows are this large
    assert steps < 16
    assert effective_sample_size(drawn.to_numpy()[None]).min() > 200


def test_a_posterior_from_simulations_is_that_of_rejection_sampling():
    drawn, many = posterior.main(), posterior.throws(10**6, np.random.default_rng(1))
    exact = many[(many.distance - posterior.DISTANCE).abs() < 0.1]
    for figure in ("speed", "angle", "speed**2 * sin(angle / 28.648)"):
        expected = np.sort(exact.eval(figure))
        assert largest_gap(drawn.eval(figure), expected, np.linspace(0, 1, len(expected))) < 0.08


@pytest.mark.slow
def test_an_encoder_and_a_network_train_together_and_stay_a_density():
    from examples import encoder

    with jax.numpy_rank_promotion("allow"):
        before, after, mass = encoder.main()
    assert after > before + 0.5
    assert after < -np.log(encoder.NOISE * np.sqrt(2 * np.pi * np.e)) + 0.1  # the truth's
    assert mass == pytest.approx(1, abs=0.01)


@pytest.mark.slow
def test_a_flow_on_a_network_starts_as_that_and_adapts():
    from examples import flow

    with jax.numpy_rank_promotion("allow"):
        alone, untrained, trained = flow.main()
    assert untrained == pytest.approx(alone, abs=0.02)
    assert trained > alone + 0.2
