"""Pruning drops what chance has grown, and keeps what is there."""

import numpy as np
import pytest

import jdentree as jd
from jdentree.model import parts_of


def leaves(table, parents, learner):
    """For each column after the first few, which are the parents of the rest."""
    names = range(table.shape[1])
    graph, bounds = dict.fromkeys(names[parents:], names[:parents]), dict.fromkeys(names, (0, 1))
    net = jd.fit(table, graph=graph, bounds=bounds, learner=learner)
    return np.array([len(factor.arrays["params"]) for factor in parts_of(net).factors[parents:]])


@pytest.mark.parametrize(("rows", "parents"), [(300, 0), (300, 2), (3000, 1), (20_000, 0), (20_000, 1)])
def test_noise_gives_one_leaf(rows, parents):
    noise = np.random.default_rng(0).random((rows, 12 + parents))
    assert (leaves(noise, parents, jd.Learner(leaf="linear", trend=False)) > 1).sum() <= 1


def test_only_the_papers_method_prunes_by_the_margin_alone():
    noise = np.random.default_rng(0).random((3000, 13))
    settings = {"leaf": "linear", "trend": False, "prune_margin": 0.4, "em_rows": 26}
    assert (leaves(noise, 1, jd.Learner(paper=True, **settings)) > 1).sum() > 4
    assert (leaves(noise, 1, jd.Learner(**settings)) > 1).sum() <= 1


def test_a_faint_dependence_is_kept():
    rng = np.random.default_rng(0)
    table = rng.random((10_000, 6))
    copied = rng.random((10_000, 5)) < 0.2  # in these cells the child is in its parent's half
    table[:, 1:] = np.where(copied, (table[:, 1:] + (table[:, :1] > 0.5)) / 2, table[:, 1:])
    assert (leaves(table, 1, jd.Learner(leaf="linear", trend=False)) >= 4).all()
