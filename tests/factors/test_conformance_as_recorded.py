"""Every kind that keeps spikes, on columns with repeated values, gaps and blanks."""

import jax
import numpy as np
import pandas as pd
import pytest

import jdentree as jd
from jdentree.factors.registry import KINDS
from jdentree.model import parts_of
from tests.helpers import QUICK, largest_gap

CODE = 9999


def recorded(rows=2500):
    rng = np.random.default_rng(0)
    size = rng.choice([1.0, 2.0, 4.0, 8.0], rows)
    hours = np.ceil(size * rng.lognormal(2, 0.3, rows))
    hours = np.where(rng.random(rows) < 0.4, 10 * np.ceil(hours / 10), hours)
    hours = np.where(rng.random(rows) < 0.4 / size, 0, np.where(rng.random(rows) < 0.05, CODE, hours))
    table = pd.DataFrame({"size": size, "hours": hours})
    return table.mask(rng.random(table.shape) < [0.05, 0.1])


TABLE = recorded()
GIVEN = np.array([[1.0], [8.0], [3.0], [np.nan], [1e9]])
EDGES = np.arange(-50 * 16, 10_050 * 16 + 1) / 16 - 0.5
MIDDLES = (EDGES[1:] + EDGES[:-1]) / 2


@pytest.fixture(scope="module", params=[name for name, kind in KINDS.items() if not kind.smooth])
def model(request):
    return jd.fit_conditional(TABLE, "hours", learner=QUICK if request.param == "ensemble" else request.param)


@pytest.fixture(scope="module")
def masses(model):
    return np.exp(np.asarray(model.log_prob(MIDDLES[:, None], GIVEN), float)) / 16


def test_density_integrates_to_one_and_to_the_cdf(model, masses):
    np.testing.assert_allclose(masses.sum(axis=0), 1, atol=0.01)
    np.testing.assert_allclose(
        model.cdf(EDGES[16::16, None], GIVEN), masses.cumsum(axis=0)[15::16], atol=0.01
    )


def test_quantile_inverts_cdf(model):
    q = np.array([0.01, 0.2, 0.5, 0.77, 0.99])[:, None]
    np.testing.assert_allclose(model.cdf(model.quantile(q, GIVEN), GIVEN), np.tile(q, len(GIVEN)), atol=2e-4)


def test_mean_is_the_first_moment(model, masses):
    np.testing.assert_allclose(model.mean(GIVEN), MIDDLES @ masses, rtol=0.03)


def test_samples_follow_the_density_and_leave_the_gap_empty(model, masses):
    samples = np.asarray(model.sample(jax.random.key(0), GIVEN, (4000,)))
    for own, mass in zip(samples.T, masses.T, strict=True):
        assert largest_gap(own, EDGES[1:], mass.cumsum()) < 0.035
    assert not ((samples > 400) & (np.rint(samples) != CODE)).any()


def test_a_repeated_value_has_its_probability_within_one_step(model):
    if "cart" not in repr(model):  # one Gaussian cannot follow a spike whose share changes
        kind = parts_of(model).factors[0].structure.kind
        seeds = () if kind == "ensemble" else (1, 2)  # one tree's share varies by 0.03
        models = [model, *(jd.fit_conditional(TABLE, "hours", learner=kind, seed=seed) for seed in seeds)]
        found = [np.diff(own.cdf(np.array([[-0.5], [0.5]]), GIVEN[:2]), axis=0)[0] for own in models]
        np.testing.assert_allclose(np.mean(found, axis=0), [0.4, 0.05], atol=0.07)
