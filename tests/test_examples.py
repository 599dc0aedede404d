"""Each example runs with both learners, and shows what it says."""

import jax
import numpy as np
import pytest

from examples import anomalies, inference, multimodal, synthetic, training
from tests.helpers import QUICK, slow

pytestmark = pytest.mark.parametrize("learner", ["approximate", slow(QUICK)], ids=str)


def test_anomalies(learner):
    blame = anomalies.main(learner).blame
    assert (blame[10], blame[120]) == ("body_mass_g", "bill_length_mm")


def test_multimodal(learner):
    short, middling, long = multimodal.main(learner)
    assert long[0] > 0.85
    assert min(short[1], long[1]) > 2 * middling[1]


def test_synthetic(learner):
    real, drawn, heavy = synthetic.main(learner)
    np.testing.assert_allclose(drawn.groupby("species").mean(), real.groupby("species").mean(), rtol=0.05)
    assert heavy.body_mass_g.between(5500, 6500).all()


def test_training(learner):
    np.testing.assert_allclose(*training.main(learner), atol=0.3)


@pytest.mark.slow
def test_inference(learner):
    with jax.numpy_rank_promotion("allow"):  # NumPyro relies on it
        low, high = inference.main(learner)
    assert 19 < low < 22 < high < 25
