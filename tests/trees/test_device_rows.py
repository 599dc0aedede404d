"""Growth as an accelerator does it, against the CPU's."""

import numpy as np
import pytest

import jdentree as jd
from experiments import data
from experiments.traffic import as_on_an_accelerator, traffic
from tests.helpers import MIXED_GRAPH, mixed_table


def test_the_same_tree_grows_while_the_rows_stay_on_the_device():
    table, fitted = mixed_table(60_000), []

    def fit():
        fitted.append(jd.fit_conditional(table, "y", ["x"], learner=jd.Learner(paper=True, min_rows=400)))

    moved = traffic(fit)["megabytes moved"]
    fit()
    np.testing.assert_allclose(*(model.log_prob(table.y, table) for model in fitted), atol=1e-3)
    assert 0.4 < moved < 6  # one copy of the two columns is 0.48


@pytest.mark.slow
@pytest.mark.parametrize("weights", [None, "distinct", "by stratum"])
@pytest.mark.parametrize("kind", ["approximate", "conditionalized", "stratified", "cart"])
def test_every_kind_grows_alike(table, kind, weights):
    distinct = np.random.default_rng(0).uniform(0.5, 2, len(table))
    by_name = {"distinct": distinct, "by stratum": np.where(table.x > 0.3, 0.7, 1.9)}
    options = {"graph": MIXED_GRAPH, "learner": kind, "weights": by_name.get(weights)}
    with as_on_an_accelerator():
        net = jd.fit(table, **options)
    np.testing.assert_allclose(net.log_prob(table), jd.fit(table, **options).log_prob(table), atol=1e-3)


@pytest.mark.slow
def test_a_whole_search_moves_under_100_megabytes():
    table = data.survey(5000, 10)
    assert traffic(lambda: jd.fit(table))["megabytes moved"] < 100
