"""What the smooth kind promises beyond the others. test_conformance.py has the rest."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jdentree as jd
from jdentree.export import text
from jdentree.model import parts_of
from tests.helpers import largest_gap, real_line, shaken, unspread
from tests.storage.test_models import rewrite

KEY = jax.random.key(0)
GRAPH = {"cost": ["size"], "share": ["size", "cost"], "wait": ["share", "size"], "late": ["wait", "cost"]}
BOUNDS = {"share": (0, 1), "wait": (0, None)}
ROW = np.array([4, 9, 0.4, 0.7, 1], np.float32)


def recorded(rows=1500, seed=0):
    """A coarse column, a skewed one with a spike, and two whose densities are high at their bounds."""
    rng = np.random.default_rng(seed)
    size = rng.integers(1, 9, rows).astype(float)
    cost = np.where(rng.random(rows) < 0.2, 10, 2 * size * rng.lognormal(0, 0.4, rows))
    share = rng.random(rows) ** (4 / (size + 3))
    wait = rng.exponential(0.5 + share)
    late = rng.random(rows) < wait / (1 + wait)
    return pd.DataFrame({"size": size, "cost": cost, "share": share, "wait": wait, "late": late})


@pytest.fixture(scope="module")
def with_copula():
    return jd.fit(recorded(), graph=GRAPH, bounds=BOUNDS, learner=jd.Learner("smooth", effort=0.5))


@pytest.fixture(scope="module")
def net(with_copula):
    return unspread(with_copula)


def varied(column, values):
    rows = np.tile(ROW, (len(values), 1))
    rows[:, column] = values
    return rows


@jax.jit
def scored_block(net, rows):
    values, back = jax.vjp(net.log_prob, rows)
    return values, back(np.ones(len(rows), np.float32))[0]


def scored(net, rows):
    """Each row's log-density, and its gradient."""
    return list(
        map(
            np.concatenate,
            zip(*(scored_block(net, own) for own in np.split(rows, len(rows) // 512)), strict=True),
        )
    )


def borders(net, j):
    """Where a formula changes for this column, as a child or a parent, or would for a tree."""
    column, (centre, unit, low, high) = parts_of(net).columns[j], parts_of(net).factors[j].arrays["warp"][:4]
    return [centre + unit * low, centre + unit * high, *column.unit[:2], *column.scale.knots[:60]]


@pytest.mark.parametrize(("j", "low", "high"), [(0, -9, 20), (1, -60, 160), (2, 0, 1), (3, 0, 30)])
def test_the_density_and_its_gradient_are_continuous(net, j, low, high):
    """The gradient must integrate to the density, and a finer grid must shrink its largest change."""
    rows = varied(j, np.linspace(low, high, 2**15))
    values, slopes = (np.asarray(found, float) for found in scored(net, rows))
    rises = np.diff(rows[:, j]) * (slopes[1:, j] + slopes[:-1, j]) / 2
    np.testing.assert_allclose(np.diff(values), rises, atol=3e-4)
    np.testing.assert_allclose(values[1:] - values[0], rises.cumsum(), atol=5e-3)
    coarse = np.abs(slopes[16:] - slopes[:-16]).max(axis=0)
    assert (np.abs(np.diff(slopes, axis=0)).max(axis=0) <= coarse / 6 + 1e-4).all()

    at = np.resize([x for x in borders(net, j) if low + 1e-3 < x < high - 1e-3], 2**14)
    pairs = np.asarray(scored(net, varied(j, np.append(at - 1e-5, at + 1e-5)))[1])
    np.testing.assert_allclose(*np.split(pairs, 2), atol=0.01, rtol=0.01)


@pytest.mark.parametrize(("j", "side"), [(0, -1), (0, 1), (1, -1), (1, 1), (3, 1)])
def test_the_tails_lead_back_to_the_data(net, j, side):
    far = side * np.geomspace(3 * recorded().iloc[:, j].max(), 1e37, 2**15)
    values, slopes = map(np.asarray, scored(net, varied(j, far)))
    assert np.isfinite(values).all()
    assert np.isfinite(slopes).all()
    assert (np.diff(values[::64]) < 0).all()
    assert (side * slopes[np.abs(far) < 1e30, j] < 0).all()


@pytest.mark.parametrize("scale", [0, 10])
@pytest.mark.parametrize(
    ("name", "edges"), [("share", np.linspace(0, 1, 8001)), ("wait", real_line(16_000)[0][8000:])]
)
def test_bounds_hold_all_the_mass(net, name, edges, scale):
    model, given, middles = shaken(net[name], scale), recorded(4, seed=1), (edges[1:] + edges[:-1]) / 2
    masses = np.exp(np.asarray(model.log_prob(middles[:, None], given), float)) * np.diff(edges)[:, None]
    np.testing.assert_allclose(masses.sum(axis=0), 1, atol=1e-3)
    np.testing.assert_allclose(model.cdf(edges[1::50, None], given), masses.cumsum(axis=0)[::50], atol=1e-3)
    np.testing.assert_allclose(model.mean(given), middles @ masses, rtol=3e-3)
    samples = np.asarray(model.sample(KEY, given, (3000,)))
    assert edges[0] <= samples.min() <= samples.max() <= edges[-1]
    assert largest_gap(samples[:, 0], edges[1:], masses[:, 0].cumsum()) < 0.035
    outside, on, inside = np.asarray(model.log_prob(np.array([[-1e-6], [0], [1e-6]]), given))
    assert np.isneginf(outside).all()
    np.testing.assert_allclose(on, inside, atol=0.01)
    np.testing.assert_array_equal(model.quantile(0.0, given), 0)


def test_a_density_that_is_high_at_its_bound_is_learned(net):
    test = recorded(4000, seed=1)
    true = stats.expon.logpdf(test.wait, scale=0.5 + test.share).mean()
    assert net["wait"].log_prob(test.wait, test).mean() > true - 0.03


@pytest.mark.parametrize("name", ["cost", "wait"])
def test_a_draw_moves_with_its_parents_as_its_gradient_says(net, name):
    model = net[name]
    given = np.asarray(model.schema.encode(recorded(1)), np.float32)[0]
    slopes = jax.jit(jax.jacfwd(lambda given: model.sample(KEY, given, (200,))))(given)
    for j, step in enumerate(5e-3 * np.eye(len(given), dtype=np.float32)):
        ahead, behind = (np.asarray(model.sample(KEY, given + side * step, (200,))) for side in (1, -1))
        np.testing.assert_allclose(slopes[:, j], (ahead - behind) / 1e-2, rtol=0.03, atol=0.01)


def test_a_spike_becomes_a_bump_that_keeps_its_mass(net):
    small = {"size": [1.0]}  # otherwise costs are near two
    wide, narrow = (np.ptp(net["cost"].cdf(10 + np.array([[-d], [d]]), small)) for d in (2.5, 0.05))
    assert wide == pytest.approx(0.2, abs=0.06)
    assert narrow < 0.03


def test_an_exact_sum_becomes_a_narrow_ridge():
    a, b = np.random.default_rng(0).normal(size=(2, 1500))
    model = jd.fit_conditional({"a": a, "b": b, "sum": a + b}, "sum", learner="smooth")
    assert np.quantile(np.abs(model.sample(KEY, {"a": a, "b": b}) - (a + b)), 0.95) < 0.01


def test_a_normal_column_has_its_true_slope_in_any_units():
    rng = np.random.default_rng(0)
    net, z = jd.fit({"x": 1e20 * rng.normal(size=4000)}, learner="smooth"), rng.uniform(-2, 2, (512, 1))
    assert np.abs(1e20 * scored(net, np.float32(1e20 * z))[1] + z).mean() < 0.15


def test_evidence_and_imputation_follow_the_relations(net):
    table = recorded(100_000, seed=1)
    found = net.probability({"late": True}, evidence={"wait": jd.Between(1, 2)})
    assert float(found) == pytest.approx(table.late[table.wait.between(1, 2)].mean(), abs=0.05)
    filled = net.impute(table[:300].assign(size=np.nan))
    assert np.corrcoef(filled["size"], table["size"][:300])[0, 1] > 0.6


def test_no_trend_is_taken():
    with pytest.raises(ValueError, match="takes no `trend`"):
        jd.Learner("smooth", trend=True)


def test_it_is_shown_without_splits(with_copula):
    assert "no splits" in text(with_copula["cost"])
    assert "median" in text(with_copula["cost"])


@pytest.mark.parametrize(
    ("name", "place", "value", "message"),
    [
        ("warp", 1, 0, "does not rise"),
        ("warp", 7, -1, "does not rise"),
        ("bumps", 0, 2, "sum to one"),
        ("bumps", 24, -1, "does not rise"),
        ("shapes", 1, 0.1, "in steps"),
        ("last", 0, 1e30, "too large"),
    ],
)
def test_what_it_trusts_in_a_file_is_checked(net, tmp_path, name, place, value, message):
    jd.save(net, tmp_path / "m")
    rewrite(tmp_path / "m", lambda _, arrays: arrays[f"1/{name}"].put(place, value))
    with pytest.raises(ValueError, match=message):
        jd.load(tmp_path / "m")
