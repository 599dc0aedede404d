"""Trees on a trend, on tables whose true density is known."""

import chex
import jax
import numpy as np
import optax
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats
from scipy.special import log_softmax

import jdentree as jd
from jdentree import plot
from tests.helpers import QUICK, drawn, largest_gap, shaken, slow, unspread

TREES = jd.Learner()


def shortfall(table, truth, rows, learner=TREES, **settings):
    model = jd.fit_conditional(table[:rows], "y", learner=learner, **settings)
    return np.mean(truth[rows:]) - model.log_prob(table.y[rows:], table[rows:]).mean(), model


def sloped(view, rows=4000):
    """y depends on five of eight inputs, in a way that is a straight line in one view."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, 8))
    centre, spread = x[:, :4].sum(axis=1) / 2, 0.2 * np.exp(x[:, 4] / 3)
    z = centre + spread * rng.normal(size=rows)
    y, slope = {
        "value": (z, np.ones(rows)),
        "soft": (np.exp(z), np.exp(z)),
        "normal": (stats.norm.cdf(z), stats.norm.pdf(z)),
    }[view]
    return pd.DataFrame(x).assign(y=y), stats.norm.logpdf(z, centre, spread) - np.log(slope)


@pytest.fixture(scope="module", params=["value", "soft", "normal"])
def fitted(request):
    table, truth = sloped(request.param)
    gap, model = shortfall(table, truth, 1500)
    return table, gap, unspread(model)


def test_it_finds_location_and_spread_and_no_other_parents(fitted):
    _, gap, model = fitted
    assert gap < 0.1
    assert model.parents == (0, 1, 2, 3, 4)


@pytest.mark.parametrize("shake", [0, 1.0])
def test_its_queries_agree_with_integrals_of_its_density(fitted, shake):
    table, _, model = fitted
    model, given = shaken(model, shake), table.to_numpy()[:4, :-1].copy()
    given[2, 0], given[3, :4] = np.nan, 1e20
    knots = np.asarray(model.quantile(np.linspace(1e-5, 1 - 1e-5, 201)[:, None], given), float)
    edges = np.concatenate(np.linspace(knots[:-1], knots[1:], 150, endpoint=False, axis=1))
    middles = (edges[1:] + edges[:-1]) / 2
    masses = np.exp(np.asarray(model.log_prob(middles, given), float)) * np.diff(edges, axis=0)
    np.testing.assert_allclose(masses.sum(axis=0), 1, atol=0.01)
    np.testing.assert_allclose(model.cdf(edges[1:], given), masses.cumsum(axis=0), atol=0.01)
    np.testing.assert_allclose(
        model.mean(given), (masses * middles).sum(axis=0) / masses.sum(axis=0), rtol=0.01, atol=5e-3
    )
    for row, own in enumerate(np.asarray(model.sample(jax.random.key(0), given, 4000)).T):
        assert largest_gap(own, edges[1:, row], masses[:, row].cumsum()) < 0.035


def test_far_values_score_finitely_with_finite_gradients(fitted):
    table, _, model = fitted
    rows = np.tile(np.float32(table.to_numpy()[0]), (7, 1))
    rows[1:, -1], rows[0, :2] = [1e3, 1e10, 1e30, -1e3, -1e10, -1e30], [1e30, np.nan]

    def total(rows):
        each = model.log_prob(rows[:, -1], rows[:, :-1])
        return each.sum(), each

    slope, scores = jax.jit(jax.grad(total, has_aux=True))(rows)
    chex.assert_tree_all_finite((slope, scores))
    assert (np.diff(scores[1:].reshape(2, 3)) < 0).all()


def test_it_is_saved_whole_and_refined(fitted, tmp_path):
    table, _, model = fitted
    jd.save(model, tmp_path / "m")
    chex.assert_trees_all_equal(jd.load(tmp_path / "m"), model)
    params = model.params
    params["trend/spread/weights"] *= 0
    params["trend/spread/bias"] += 4
    damaged = model.with_params(params)
    tuned = jd.refine(damaged, table[:3000], optax.adam(0.05), steps=200)
    sound, before, after = (m.log_prob(table.y[3000:], table[3000:]).mean() for m in (model, damaged, tuned))
    assert before < sound - 0.1 < after - 0.07


def test_the_heat_map_draws_it(fitted):
    table, _, model = fitted
    ax = plot.heatmap(model, 0, table.median().to_frame().T, ax=Figure().add_subplot())
    low, middle, high = (line.get_ydata() for line in ax.lines)
    rows = np.tile(table.median().to_numpy()[:-1], (len(middle), 1))
    rows[:, 0] = ax.lines[0].get_xdata()
    np.testing.assert_allclose(middle, model.quantile(0.5, rows), rtol=0.05, atol=0.03)
    assert ((low < middle) & (middle < high)).all()


def test_who_takes_a_trend():
    table = sloped("value", 600)[0]
    for learner, takes in (
        (jd.Learner(paper=True), False),
        (jd.Learner(trend=False), False),
        ("joint", False),
        (jd.Learner("joint", trend=True), True),
        (jd.Learner("cart", trend=True), True),
    ):
        assert ("on a trend" in repr(jd.fit_conditional(table, "y", learner=learner))) == takes


def test_an_explicit_cap_or_graph_bounds_its_parents():
    table = sloped("value", 600)[0]
    assert max(map(len, jd.fit(table, search=jd.Search(max_parents=2)).graph.values())) == 2
    net = jd.fit(table, graph={"y": [0, 7]})
    assert net.graph["y"] == (0, 7)
    changed = table.rename(columns={1: 2, 2: 1})
    np.testing.assert_array_equal(
        net.log_prob_by_column(changed)[:, -1], net.log_prob_by_column(table)[:, -1]
    )


def test_a_label_with_many_levels_gets_an_effect_for_each():
    rng = np.random.default_rng(0)
    shop, x = rng.integers(120, size=4000), rng.normal(size=(4000, 2))
    truth = stats.norm(rng.normal(size=120)[shop] + x.sum(axis=1), 0.3)
    table = pd.DataFrame(x).assign(shop=[f"s{i}" for i in shop], y=truth.rvs(random_state=rng))
    assert shortfall(table, truth.logpdf(table.y), 2400)[0] < 0.1


@pytest.mark.parametrize("levels", [2, 4])
def test_a_label_follows_its_logits(levels, tmp_path):
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.normal(size=(5000, 3)), rng.random((5000, 7)) < 0.4])
    log_probs = log_softmax(x[:, :7] @ rng.normal(size=(7, levels)), axis=1)
    y = (log_probs + rng.gumbel(size=log_probs.shape)).argmax(axis=1)
    table = pd.DataFrame(x).astype(dict.fromkeys(range(3, 10), bool)).assign(y=pd.Categorical(y))
    gap, model = shortfall(table, log_probs[np.arange(5000), y], 3000)
    assert gap < 0.025
    np.testing.assert_allclose(
        np.exp(shaken(model, 3.0).log_prob(np.arange(levels + 1)[:, None], x[:9])).sum(axis=0), 1, atol=1e-5
    )
    jd.save(model, tmp_path / "m")
    chex.assert_trees_all_equal(jd.load(tmp_path / "m"), model)


def test_a_few_hundred_skewed_rows_keep_their_correlations():
    rng = np.random.default_rng(1)
    table = pd.DataFrame(
        stats.gamma.ppf(
            stats.norm.cdf(0.6 * rng.normal(size=(300, 1)) + 0.8 * rng.normal(size=(300, 5))), 0.7
        )
    )
    real, found = (
        rows.corr("spearman").to_numpy()[np.triu_indices(5, 1)].mean()
        for rows in (table, drawn(jd.fit(table)))
    )
    assert found == pytest.approx(real, abs=0.07)


@pytest.mark.parametrize("learner", [TREES, slow(QUICK)], ids=["trees", "ensemble"])
def test_rules_between_recorded_values_hold_in_samples(learner, tmp_path):
    rng = np.random.default_rng(0)
    net, tax, product = (
        rng.lognormal(3, 0.5, 1500).round(2),
        rng.gamma(4, 1, 1500).round(2),
        rng.integers(150, size=1500),
    )
    opened = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(900, size=1500), "D")
    table = pd.DataFrame({
        "gross": (net + tax).round(2), "net": net, "tax": tax,
        "opened": opened, "closed": opened + pd.to_timedelta(rng.integers(1, 6, 1500), "D"),
        "product": [f"p{i}" for i in product], "brand": [f"b{i // 6}" for i in product],
    })  # fmt: skip
    jd.save(jd.fit(table, learner=learner), tmp_path / "m")
    rows = drawn(jd.load(tmp_path / "m"), 4000)
    assert np.isclose(rows.gross, rows.net + rows.tax).mean() > 0.95
    assert (rows.closed >= rows.opened).mean() > 0.99
    assert len(rows.merge(table[["product", "brand"]].drop_duplicates())) > 0.98 * len(rows)


@pytest.mark.parametrize("rounded_first", [True, False])
def test_rounding_does_not_choose_the_score_of_a_row_on_an_exact_line(rounded_first):
    parts = np.random.default_rng(0).normal(0, 20, (300, 2))
    table = pd.DataFrame(parts.round(), columns=["a", "b"])
    total = (table if rounded_first else parts).sum(axis=1).round()
    model = jd.fit(table.assign(total=total), graph={"total": ["a", "b"]})["total"]
    below, above = (model.log_prob(table.a + table.b + nudge, table) for nudge in (-0.004, 0.004))
    assert np.median(np.abs(above - below)) < 0.02
