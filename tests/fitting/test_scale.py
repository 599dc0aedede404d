"""A column's learned scale alone, against the distributions that its values came from."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jdentree as jd
from jdentree.fitting.scales import ties
from jdentree.maps.scale import Scale
from jdentree.model import parts_of
from tests.helpers import column_of, drawn, from_scale


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize(
    "truth", [stats.norm(5, 2), stats.uniform(), stats.lognorm(1.5), stats.t(2), stats.beta(0.5, 3)]
)
def test_a_smooth_column_is_close_to_its_distribution_and_has_no_spikes(truth):
    column = column_of(truth.rvs(5000, random_state=0))
    edges = np.concatenate([[-np.inf], truth.ppf(np.arange(1, 100) / 100), [np.inf]])
    masses = np.diff(column.scale.forward(edges))
    assert stats.entropy(np.full(100, 0.01), masses) < 0.008
    assert not column.spikes


def jumps(scale):
    """Of the log-slope, at each inner knot."""
    inner = scale.knots[1:-1].astype(float)
    return scale.log_slope(inner) - scale.log_slope(np.nextafter(inner, -np.inf))


@pytest.mark.parametrize("truth", [stats.norm(5, 2), stats.gamma(4), stats.logistic(), stats.laplace()])
def test_a_smooth_column_has_no_jumps_and_the_gradient_of_its_density(truth):
    net = jd.fit({"x": truth.rvs(5000, random_state=0)})
    x = truth.ppf(np.linspace(0.03, 0.97, 400))
    found = jax.grad(lambda rows: net.log_prob(rows).sum())(np.float32(x)[:, None])[:, 0]
    gradient = (truth.logpdf(x + 1e-6) - truth.logpdf(x - 1e-6)) / 2e-6
    assert np.abs(found - gradient).mean() < 0.25 * np.abs(gradient).mean()
    assert np.abs(jumps(parts_of(net).columns[0].scale)).max() < 2e-3


def test_a_tail_meets_the_last_piece(rng):
    scale = column_of(rng.normal(size=3000)).scale
    np.testing.assert_allclose(
        np.exp(scale.log_slope(scale.knots[[0, -1]])), 3 * scale.masses[[0, -1]] / scale.reach, 1e-4
    )


def test_a_true_jump_stays_sharp(rng):
    x = rng.normal(size=8000)
    scale = column_of(x[(x < 0.5) | (rng.random(8000) < 0.25)]).scale
    (at,) = np.flatnonzero(np.abs(jumps(scale)) > 0.01)
    assert scale.knots[at + 1] == pytest.approx(0.5, abs=0.02)
    assert jumps(scale)[at] == pytest.approx(np.log(0.25), abs=0.25)


@pytest.mark.parametrize("mean", [1, 8, 300])
def test_a_count_has_about_one_density_over_its_step(rng, mean):
    x = rng.poisson(mean, 4000)
    scale, seen = column_of(x).scale, np.unique(x)[1:-1]
    assert np.abs(scale.log_slope(seen + 0.49) - scale.log_slope(seen - 0.49)).max() < 0.2
    assert np.mean(stats.poisson.logpmf(x, mean) - scale.log_slope(x)) < 0.003


def test_flat_pieces_lose_little(rng):
    x = rng.gamma(3, size=5000)
    flat, tilted = (column_of(x, flat).scale for flat in (True, False))
    assert not flat.tilts.any()
    assert np.mean(tilted.log_slope(x) - flat.log_slope(x)) < 0.004


def test_the_density_on_a_bound_is_that_of_the_rows_near_it():
    for seed in range(10):
        scale = column_of(np.random.default_rng(seed).exponential(size=1000), x=(0, None)).scale
        assert scale.log_slope(0.0) == pytest.approx(0, abs=0.3)


@pytest.mark.parametrize("rows", [200, 200_000])
def test_few_values_keep_their_shares_and_nothing_else_is_drawn(rng, rows):
    sizes = pd.Series(rng.choice([0.33, 0.5, 0.75, 1.5, 5.0], rows, p=[0.3, 0.3, 0.2, 0.12, 0.08]))
    shares = from_scale(column_of(sizes)).value_counts(normalize=True)
    np.testing.assert_allclose(
        shares[sizes.unique()], sizes.value_counts(normalize=True)[sizes.unique()], atol=1e-3
    )
    assert shares.drop(sizes.unique()).sum() < 1e-4


def test_heaps_on_round_numbers_keep_their_share(rng):
    minutes = rng.gamma(4, 12, 6000)
    minutes = pd.Series(np.where(rng.random(6000) < 0.6, 15 * np.ceil(minutes / 15), np.ceil(minutes)))
    assert (from_scale(column_of(minutes)) % 15 == 0).mean() == pytest.approx(
        (minutes % 15 == 0).mean(), abs=0.01
    )


def test_several_spikes_in_a_column_that_is_not_rounded(rng):
    spikes, x = np.array([0, np.pi, 7.25]), rng.gamma(2, 2, 4000)
    x[:900] = np.repeat(spikes, [600, 280, 20])
    found = from_scale(column_of(x))
    np.testing.assert_allclose([(found == spike).mean() for spike in spikes], [0.15, 0.07, 0.005], rtol=0.02)


@pytest.mark.parametrize("codes", [[-9], [999, 9999], [-1e12, 99_999_998, 99_999_999]])
def test_codes_leave_the_other_values_alone(rng, codes):
    hours = np.where(rng.random(3000) < 0.1, rng.choice(codes, 3000), rng.normal(38, 6, 3000).round())
    found, real = from_scale(column_of(hours)), hours[~np.isin(hours, codes)]
    for code in codes:
        assert (found == code).mean() == pytest.approx((hours == code).mean(), abs=1e-3)
    assert stats.ks_2samp(found[~found.isin(codes)], real).statistic < 0.025
    assert (~found.isin(codes) & ~found.between(0, 100)).mean() < 1e-4


def test_clusters_of_unlike_sizes_keep_their_shapes_and_the_gaps_stay_empty(rng):
    sizes = np.array([1e-5, 1, 3e4])
    found = np.log(from_scale(column_of(np.repeat(sizes, 1000) * rng.lognormal(0, 0.1, 3000))).clip(1e-300))
    errors = found.to_numpy()[:, None] - np.log(sizes)
    assert (np.abs(errors).min(axis=1) > 0.6).mean() < 2e-4
    for own in errors.T:
        assert own[np.abs(own) < 0.6].std() == pytest.approx(0.1, rel=0.1)


def test_a_narrow_gap_stays_empty(rng):
    x = rng.random(4000)
    assert from_scale(column_of(x[np.abs(x - 0.4) > 0.01])).between(0.391, 0.409).mean() < 1e-4


@pytest.mark.parametrize("rows", [200, 5000])
def test_a_tail_has_the_chance_of_a_new_record(rng, rows):
    x = rng.pareto(1.5, rows)
    column = column_of(x)
    kept = x[ties.inliers(*np.unique(x, return_counts=True)).stop - 1 == np.argsort(np.argsort(x))]
    assert 1 - column.scale.forward(kept)[0] == pytest.approx(1 / (rows + 1), rel=0.05)
    assert (1 - column.scale.forward(np.sort(x)[-10:-9])[0]) * rows == pytest.approx(10, rel=0.5)


def test_a_typing_error_draws_no_samples_towards_it(rng):
    height = np.append(rng.normal(170, 9, 1000).round(), 1700)
    assert (from_scale(column_of(height)) > 260).mean() < 1e-4


def test_values_seen_once_are_not_copied(rng):
    x = np.append(rng.lognormal(8, 1, 1500).round(2), np.zeros(500))
    values, counts = np.unique(x, return_counts=True)
    cells = np.diff(column_of(x).scale.forward(values[counts == 1] + np.array([[-0.005], [0.005]])), axis=0)
    assert cells.max() < 0.02 / len(x)


def test_copied_rows_do_not_make_their_values_spikes(rng):
    table = pd.DataFrame(rng.normal(size=(600, 3))).sample(600, replace=True, random_state=0)
    table = table[table.groupby(level=0)[0].transform("size") < 6]
    assert not drawn(jd.fit(table, graph={})).isin(table.to_numpy().ravel()).any(axis=None)


@pytest.mark.parametrize("repeated", [False, True])
def test_a_million_values_cost_a_bounded_number_of_knots(rng, repeated):
    x = rng.normal(size=10**6)
    column = column_of(rng.choice(x[:50_000], 10**6) if repeated else x)
    assert len(column.scale.knots) < (4000 if repeated else 200)
    assert stats.kstest(from_scale(column), stats.norm.cdf).statistic < 0.01


@pytest.mark.parametrize(("decimals", "size"), [(1, 30), (2, 50), (2, 2e8), (3, 0.5)])
def test_decimals_have_no_dust(decimals, size):
    for seed in range(20):
        found = from_scale(
            column_of((size * np.random.default_rng(seed).lognormal(0, 0.5, 500)).round(decimals)), 500
        )
        assert all(len(repr(value).partition(".")[2]) <= decimals for value in found.tolist())


@pytest.mark.parametrize("bounds", [(0, 1), (0, None), (-5, 7)])
def test_bounds_end_the_scale(rng, bounds):
    scale = column_of(rng.beta(0.5, 0.5, 500).round(2), x=bounds).scale
    assert (scale.knots[0], scale.masses[0]) == (bounds[0], 0)
    assert (
        (scale.masses[-1] > 0) if bounds[1] is None else (scale.knots[-1], scale.masses[-1]) == (bounds[1], 0)
    )


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(
    values=st.lists(
        st.floats(-1e9, 1e9).map(lambda x: round(x, 12)) | st.integers(-3, 3), min_size=1, max_size=25
    ),
    seed=st.integers(0, 100),
)
def test_any_values_give_a_scale_that_a_file_may_hold(values, seed):
    x = np.repeat(np.array(values, float), np.random.default_rng(seed).choice([1, 1, 2, 40], len(values)))
    column = column_of(x)
    assert Scale.read(column.scale.arrays) == column.scale
    assert np.isfinite(from_scale(column, 100)).all()


@pytest.mark.parametrize("repeats", [2, 7, 20])
def test_a_tail_past_a_repeated_extreme_is_lighter_but_not_empty(rng, repeats):
    x = np.append(rng.integers(0, 30, 1000), [30] * repeats)
    beyond = 1 - column_of(x).scale.forward(np.array([30.5, 31.5]))
    assert beyond[0] * len(x) == pytest.approx(1 / repeats, rel=0.05)
    assert beyond[1] < beyond[0] / 2


def test_a_range_that_is_full_to_its_end_has_next_to_no_tail(rng):
    assert from_scale(column_of(rng.integers(0, 24, 500))).between(0, 23).all()
