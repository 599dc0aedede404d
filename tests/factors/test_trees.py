"""Each kind of tree, against the paper's formulas."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import jdentree as jd
from tests.helpers import arrays_of, leaf_boxes, mixed_table

BOX = {"x": (0, 1), "y": (0, 1)}
paper = partial(jd.Learner, paper=True)


@pytest.fixture(scope="module")
def boxed():
    table = mixed_table(1500)
    return table.assign(x=1 / (1 + np.exp(-table.x)), y=1 / (1 + np.exp(-table.y)))


def plain_joint(arrays, x, y, label):
    """Sum over leaves of P(l) P(parents | l), and the same with P(y | parents, l): section 2.3."""
    low, high = leaf_boxes(arrays["nodes"], [0, 0, 3])
    width = high - low
    s, t = (x - low[:, 0]) / width[:, 0], (y - low[:, 1]) / width[:, 1]
    mass = np.exp(arrays["log_weight"]) * width[:, 0]
    assert mass.sum() == pytest.approx(1, abs=1e-5)
    over = mass * ((s >= 0) & (s < 1)) * arrays["frequencies2"][:, label] / width[:, 0]
    w00, w01, w10, w11 = arrays["params"].T
    marginal = 2 * ((w00 + w01) * (1 - s) + (w10 + w11) * s)
    joint = 4 * (w00 * (1 - s) * (1 - t) + w01 * (1 - s) * t + w10 * s * (1 - t) + w11 * s * t)
    return over * marginal, over * joint * ((t >= 0) & (t < 1)) / width[:, 1]


@pytest.mark.parametrize("kind", ["joint", "conditionalized"])
def test_exact_conditioning_is_the_papers_formula(boxed, kind):
    model = jd.fit_conditional(boxed, "y", learner=paper(kind), bounds=BOX)
    rng, arrays = np.random.default_rng(0), arrays_of(model)
    x, y, label = rng.random(200), rng.random(200), rng.integers(3, size=200)
    terms = [plain_joint(arrays, *row) for row in zip(x, y, label, strict=True)]
    expected = np.log([0.999 * joint.sum() / marginal.sum() + 0.001 for marginal, joint in terms])
    np.testing.assert_allclose(model.log_prob(y, np.column_stack([x, label])), expected, atol=2e-4)


@pytest.mark.parametrize("alpha", ["density", "posterior"])
def test_alpha_is_the_papers_mean_over_a_cell(boxed, alpha):
    joint = arrays_of(jd.fit_conditional(boxed, "y", learner=paper("joint"), bounds=BOX))
    learner = paper("approximate", alpha=alpha, cell_rows=0, cell_gain=None)
    arrays = arrays_of(jd.fit_conditional(boxed, "y", learner=learner, bounds=BOX))
    label, checked = pd.Categorical(boxed.label).codes, 0
    pointers = np.split(np.arange(len(arrays["leaf"])), np.cumsum(arrays["sizes"])[:-1])
    for low, high, mine in zip(*leaf_boxes(arrays["cells"], [0, 0, 3]), pointers, strict=True):
        rows = np.flatnonzero(boxed.x.between(low[0], high[0]) & (label >= low[2]) & (label < high[2]))
        if 0 < len(rows) < 40:
            weights = np.array([plain_joint(joint, boxed.x[i], 0.5, label[i])[0] for i in rows])
            mean = (weights / weights.sum(axis=1, keepdims=True) if alpha == "posterior" else weights).mean(0)
            np.testing.assert_allclose(
                arrays["alpha"][mine], mean[arrays["leaf"][mine]] / mean.sum(), atol=1e-4
            )
            checked += 1
    assert checked > 5


def test_masses_are_smoothed_counts_of_all_rows():
    y = np.random.default_rng(0).random(1000) / 2 + 0.5 * (np.arange(1000) < 100)
    learner = paper("stratified", leaf="uniform", prune_margin=10)
    model = jd.fit_conditional({"y": y}, "y", learner=learner, bounds={"y": (0, 1)})
    expected = 0.999 * 2 * np.array([900.5, 100.5]) / 1001 + 0.001
    np.testing.assert_allclose(np.exp(model.log_prob(np.array([0.2, 0.7]), None)), expected, rtol=1e-5)


def test_a_budget_bounds_the_pointers_and_costs_accuracy(boxed):
    sizes, scores = [], []
    for budget in (40, 150, None):
        model = jd.fit_conditional(boxed, "y", learner=paper(max_pointers=budget), bounds=BOX)
        sizes.append(len(arrays_of(model)["leaf"]))
        scores.append(model.log_prob(boxed.y, boxed).mean())
    assert sizes[0] <= 40 < sizes[1] <= 150 < sizes[2]
    assert scores[0] < scores[1] < scores[2]


def test_an_auxiliary_tree_past_the_limit_is_refused(boxed, monkeypatch):
    monkeypatch.setattr("jdentree.trees.auxiliary.MAX_POINTERS", 100)
    with pytest.raises(ValueError, match=r"over 100 pointers.*max_pointers"):
        jd.fit_conditional(boxed, "y", learner=paper("conditionalized"), bounds=BOX)


def test_finer_cells_bring_the_approximation_closer_to_exact(boxed):
    learners = paper("joint"), paper(), paper(cell_gain=None)
    exact, *rest = (jd.fit_conditional(boxed, "y", learner=k).log_prob(boxed.y, boxed) for k in learners)
    finer, coarser = (np.abs(scores - exact).mean() for scores in rest)
    assert finer < 0.8 * coarser


def test_stratified_trees_look_past_a_parent_split_that_one_leaf_cannot_see():
    """Both halves of x give y the same mean and variance, so only whole subtrees tell them apart."""
    rng = np.random.default_rng(0)
    noise, x = rng.random((2, 3000))
    centre = np.where(x < 0.5, rng.choice([1, 7, 8, 14], 3000), rng.choice([2, 4, 11, 13], 3000))
    table = {"noise": noise, "x": x, "y": (centre + rng.random(3000)) / 16}
    learner = paper("stratified", leaf="uniform")
    model = jd.fit_conditional(table, "y", learner=learner, bounds=BOX)
    assert arrays_of(model)["cells"][0] == 1
    assert model.log_prob(table["y"], table).mean() == pytest.approx(np.log(4), abs=0.03)


def test_regression_leaves_recover_a_line():
    rng = np.random.default_rng(0)
    x = rng.normal(size=3000)
    table = {"x": x, "y": 2 * x + 0.1 * rng.normal(size=3000)}
    model = jd.fit_conditional(table, "y", learner=paper("cart", leaf="regression"))
    low, middle = model.quantile(np.array([[0.1587], [0.5]]), np.array([[-1.0], [0.5]]))
    np.testing.assert_allclose(middle, [-2, 1], atol=0.03)
    np.testing.assert_allclose(middle - low, 0.1, atol=0.02)


def test_a_parent_with_81_labels():
    rng = np.random.default_rng(0)
    label, means = rng.integers(81, size=8000), rng.uniform(-10, 10, 81)
    table = {"label": label, "y": means[label] + 0.3 * rng.normal(size=8000)}
    model = jd.fit_conditional(table, "y", discrete=["label"], learner="approximate")
    np.testing.assert_allclose(model.quantile(0.5, {"label": np.arange(81)}), means, atol=0.25)
    back = jd.fit_conditional(table, "label", discrete=["label"], learner="approximate")
    assert back.log_prob(label, table).mean() > -2.5  # chance is -4.4
