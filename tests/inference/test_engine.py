"""The engine on cells that their children pin, against Gaussian closed forms, quadrature and plain sums."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

import jdentree as jd
from jdentree.inference.groups import Groups
from jdentree.inference.proposal import Gaussian, Proposal
from jdentree.model import parts_of
from tests.helpers import compilations

KEY = jax.random.key(0)
NAN = np.nan
GRAPH = {"b": ["a"], "c": ["b"], "x": ["a"], "y": ["b"], "z": ["c"]}
# A chain a -> b -> c, with a close measurement of each.
ROOT = np.linalg.inv(np.eye(6) - np.eye(6, k=-3) - np.diag([0.8, 0.8, 0, 0, 0], -1)) * [
    1,
    0.6,
    0.6,
    0.05,
    0.05,
    0.05,
]
COVARIANCE = ROOT @ ROOT.T


def chain(rows, seed):
    return pd.DataFrame(np.random.default_rng(seed).normal(size=(rows, 6)) @ ROOT.T, columns=list("abcxyz"))


@pytest.fixture(scope="module")
def pinned():
    return jd.fit(chain(6000, 0), graph=GRAPH)


def test_three_joined_cells_match_the_gaussian(pinned):
    rows = chain(200, 1).assign(a=NAN, b=NAN, c=NAN)
    seen, gain = rows[list("xyz")].to_numpy(), COVARIANCE[:3, 3:] @ np.linalg.inv(COVARIANCE[3:, 3:])
    scores = np.asarray(pinned.log_marginal(rows))
    assert np.abs(scores - multivariate_normal(cov=COVARIANCE[3:, 3:]).logpdf(seen)).mean() < 0.15
    assert np.abs(scores - pinned.log_marginal(rows, KEY)).mean() < 0.06
    assert np.abs(pinned.impute(rows)[list("abc")] - seen @ gain.T).to_numpy().mean() < 0.01
    spread = (pinned.impute(rows, KEY)[list("abc")] - seen @ gain.T).to_numpy().std()
    assert spread == pytest.approx(
        np.diag(COVARIANCE[:3, :3] - gain @ COVARIANCE[3:, :3]).mean() ** 0.5, rel=0.12
    )


def test_two_joined_cells_match_quadrature(pinned):
    rows, steps = chain(3, 2).to_numpy(copy=True), np.linspace(-0.6, 0.6, 301)
    grid = np.stack(np.meshgrid(steps, steps, *[0] * 4), axis=-1).reshape(-1, 6)
    expected = logsumexp(pinned.log_prob(rows[:, None] + grid), axis=1) + 2 * np.log(steps[1] - steps[0])
    rows[:, :2] = NAN
    np.testing.assert_allclose(pinned.log_marginal(rows), expected, atol=0.06)


def test_evidence_pins_the_chain_above_it(pinned):
    seen, gain = np.array([1.5, 0.5, -0.5]), COVARIANCE[:3, 3:] @ np.linalg.inv(COVARIANCE[3:, 3:])
    found = np.asarray(pinned.sample(KEY, (5000,), evidence=dict(zip("xyz", seen, strict=True))))[:, :3]
    np.testing.assert_allclose(found.mean(axis=0), gain @ seen, atol=0.015)
    np.testing.assert_allclose(found.std(axis=0), 0.05, rtol=0.25)


def test_groups_are_the_cells_that_families_join(pinned):
    missing = np.array([[name in gaps for name in "abcxyz"] for gaps in ("ac", "abz", "cz")])
    groups = Groups.of(parts_of(pinned).sweep(), missing, 2, 512, True)
    assert groups.used.tolist() == [[True, True], [True, True], [False, False]]
    assert groups.same[:2, 0, 1].tolist() == [0, 1]
    assert ["".join(np.array(list("abcxyz"))[own > 0]) for own in groups.member[0]] == ["abx", "cz"]


def test_a_poor_estimate_warns():
    """Twenty joined cells are too many for 32 draws."""
    hidden, noise = np.random.default_rng(0).normal(size=(2, 1500, 20))
    values = np.hstack([hidden.cumsum(axis=1), np.sin(hidden.cumsum(axis=1)) + noise / 20])
    net = jd.fit(values, graph={j: [j - 1 if j < 20 else j - 20] for j in range(1, 40)}, learner="cart")
    values[:, :20] = NAN
    with pytest.warns(UserWarning, match=r"estimates for \d+ of 5 rows .* raise `draws`"):
        net.log_marginal(values[:5], draws=32)


def test_nine_binary_parents_are_summed_out_exactly():
    bits = np.random.default_rng(0).random((3000, 9)) < 0.4
    table = pd.DataFrame(bits).add_prefix("p").assign(many=bits.sum(axis=1) > 5)
    net = jd.fit(table, graph={"many": list(table)[:9]}, learner="cart")
    for count in (6, 9):
        row = np.array([NAN] * count + [1] * (10 - count))
        whole = np.array([[*codes, *row[count:]] for codes in itertools.product(range(3), repeat=count)])
        assert net.log_marginal(row) == pytest.approx(logsumexp(net.log_prob(whole)), abs=2e-5)


def test_scattered_gaps_do_not_blur_a_fit():
    table = chain(2000, 3)[list("ax")].assign(sum=lambda own: own.a + own.x)
    gappy = table.mask(np.random.default_rng(0).random(table.shape) < 0.2)
    graph, test = {"x": ["a"], "sum": ["a", "x"]}, chain(500, 4).assign(sum=lambda own: own.a + own.x)
    whole, filled = (jd.fit(own, graph=graph) for own in (table, gappy))
    assert filled["x"].log_prob(test.x, test).mean() > whole["x"].log_prob(test.x, test).mean() - 0.05
    assert np.isnan(filled.sample(KEY, (5000,), missing=True)).mean() == pytest.approx(0.2, abs=0.02)


def test_only_uneven_groups_take_further_rounds(pinned, monkeypatch):
    """Without its measurement `a` is nearly as its child says, which the first guess already knows."""
    rounds, adapt = [], Proposal.adapted

    def counted(proposal, groups, z, log_weight):
        rounds.append(groups.sampled.any(axis=1).sum())
        return adapt(proposal, groups, z, log_weight)

    monkeypatch.setattr(Proposal, "adapted", counted)
    easy, hard = chain(100, 5).assign(a=NAN, x=NAN), chain(20, 6).assign(a=NAN, b=NAN, c=NAN)
    together = pinned.impute(pd.concat([easy, hard]))
    assert rounds[:2] == [120, 120] and max(rounds[2:], default=0) < 40
    np.testing.assert_allclose(together[100:], pinned.impute(hard), atol=1e-3)


def test_a_proposal_knows_its_own_density(pinned):
    """Weighted by their ratios, its draws are standard normal in each group, wherever it has moved."""
    missing = np.array([[name in gaps for name in "abcxyz"] for gaps in ("ac", "abc", "b")])
    groups, rng = Groups.of(parts_of(pinned).sweep(), missing, 3, 512, True), np.random.default_rng(0)
    z = rng.standard_normal((3, 3, 64), np.float32)
    proposal = Proposal.at(Gaussian.standard(groups)).adapted(groups, z, groups.same @ (z - z * z))
    z, log_ratio = proposal.draw(groups, rng.random((3, 3, 2**16), np.float32).clip(1e-7))
    for power, moment in enumerate([1, 0, 1]):
        np.testing.assert_allclose(
            (np.exp(log_ratio) * z**power).mean(axis=2)[groups.used], moment, atol=0.05
        )


def test_a_traced_program_does_not_grow_with_the_columns():
    def lines(width):
        table = np.random.default_rng(0).normal(size=(300, width)).cumsum(axis=1)
        graph = {j: [j - 1] for j in range(1, width)}
        net = jd.fit(table, graph=graph, learner=jd.Learner(trend=False))
        return jax.jit(jd.Network.log_marginal).lower(net, table[:8]).as_text().count("\n")

    assert lines(12) < 1.1 * lines(3)


@pytest.mark.slow
def test_a_trace_meets_evidence_as_numpy_does():
    """Numbers and labels alternate down the graph, so that the traced loops have padding."""
    a, b, c = np.random.default_rng(0).normal(size=(3, 2000)).cumsum(axis=0)
    table = pd.DataFrame({"a": a, "up": a + b > 0, "b": b, "far": np.abs(b) > 1, "c": c})
    net = jd.fit(table, graph={"up": ["a"], "b": ["a", "up"], "far": ["b"], "c": ["b", "far"]})

    def sample(net, key):
        return net.sample(key, 4000, evidence={"c": jd.Between(1, 2), "up": True}, draws=2**14)

    traced, eager = np.asarray(jax.jit(sample)(net, KEY)), np.asarray(sample(net, KEY))
    assert (traced[:, 1] == 1).all() and (np.abs(traced[:, 4] - 1.5) <= 0.5).all()
    np.testing.assert_allclose(traced.mean(axis=0), eager.mean(axis=0), atol=0.03)
    np.testing.assert_allclose(traced.std(axis=0), eager.std(axis=0), atol=0.03)


def test_filling_thousands_of_rows_compiles_nothing(pinned):
    rows = chain(3000, 7)
    gappy = rows.mask(np.random.default_rng(0).random(rows.shape) < 0.2)
    with compilations() as seen:
        filled = pinned.impute(gappy)
    assert not seen
    assert (filled - rows).abs().to_numpy()[gappy.isna()].mean() < 0.2
