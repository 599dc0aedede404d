import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jdentree as jd
from jdentree.fitting import stages
from jdentree.fitting.plan import SAMPLE_ROWS
from jdentree.model import parts_of
from tests.helpers import MIXED_GRAPH, drawn, mixed_table


def test_trees_learn_from_the_rows_beyond_the_sample():
    """Only all the rows give each code its exact share."""
    table, fresh = mixed_table(3 * SAMPLE_ROWS // 2), mixed_table(4000, 1)
    table["code"] = np.arange(len(table)) % 2 * 1000 + np.arange(len(table)) // 150
    whole, few = (
        jd.fit(rows, graph=MIXED_GRAPH, discrete=["code"], seed=3) for rows in (table, table[:3000])
    )
    assert "on a trend" in repr(whole["label"])
    shares = np.asarray(whole["code"].probs(fresh[:1]))[0]
    np.testing.assert_allclose(shares, table.code.value_counts(normalize=True).sort_index(), rtol=0.02)
    for name in "y", "label":
        ahead, behind = (net[name].log_prob(fresh[name], fresh).mean() for net in (whole, few))
        assert ahead > behind
    true = np.log(sum(stats.norm.pdf(fresh.y, np.sin(2 * fresh.x) + shift, 0.3) for shift in (-1.5, 1.5)) / 2)
    assert whole["y"].log_prob(fresh.y, fresh).mean() > true.mean() - 0.05


def test_a_label_on_a_trend_follows_the_learner():
    table = mixed_table(4000)
    usual, stunted = (
        repr(jd.fit(table, graph=MIXED_GRAPH, learner=jd.Learner(min_rows=rows))["label"])
        for rows in (10, 10_000)
    )
    assert "leaves, on a trend" in usual
    assert "1 multinomial leaf, on a trend" in stunted


def test_clusters_follow_the_weights():
    x = np.random.default_rng(0).normal(size=2000) + np.repeat([0, 100], 1000)
    parts = parts_of(jd.fit({"x": x}, weights=np.repeat([1, 1e-4], 1000)))
    heavy, light = parts.clusters.distance(np.float32([[0, 100]]) - np.float32(parts.columns[0].origin))
    assert heavy < 5 and light > 500


@pytest.mark.parametrize("rows", [1500, 6000])
def test_a_table_with_gaps_is_searched_once_and_keeps_its_shape(rows, monkeypatch):
    """A line would fill the gaps of y between its two modes."""
    searches, plan = [], stages.plan_network
    monkeypatch.setattr(
        stages, "plan_network", lambda *given: searches.append(given[5] is None) or plan(*given)
    )
    fresh, losses = mixed_table(3000, 1), []
    for seed in (0, 2, 4):  # one fit's score varies by half the bound
        table, searches[:] = mixed_table(rows, seed), []
        net = jd.fit(table.mask(np.random.default_rng(0).random(table.shape) < 0.2))
        assert sum(searches) == 1
        losses.append(jd.fit(table[: rows // 2]).log_prob(fresh).mean() - net.log_prob(fresh).mean())
    assert np.mean(losses) < 0.1


def test_gaps_do_not_loosen_a_tight_relation():
    rng = np.random.default_rng(0)
    a, b, noise = rng.normal(size=(3, 6000))
    table = pd.DataFrame({"a": a, "b": b, "c": a - 2 * b + noise / 50})
    fake = drawn(jd.fit(table.mask(rng.random(table.shape) < 0.2)), 4000)
    assert stats.iqr(fake.c - fake.a + 2 * fake.b, scale="normal") == pytest.approx(1 / 50, rel=0.2)
