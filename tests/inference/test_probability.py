import itertools
import pickle
from contextlib import nullcontext
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jdentree as jd
from tests.helpers import drawn, real_line

KEY = jax.random.key(0)
GRAPH = {"treated": ["ward"], "ill": ["ward", "treated"], "days": ["ill"], "fee": ["treated"]}
LABELS = ["ward", "treated", "ill"]
EDGES, MIDDLES, WIDTHS = real_line(20_000)


@pytest.fixture(scope="module")
def patients():
    rng = np.random.default_rng(0)
    ward = rng.integers(3, size=4000)
    treated = rng.random(4000) < 0.1 + 0.4 * ward
    ill = rng.random(4000) < 0.2 + 0.3 * ward - 0.1 * treated
    fee = np.where(treated, rng.lognormal(5, 0.3, 4000), 0)
    days = rng.poisson(1 + 3 * ill)
    return pd.DataFrame(
        {"ward": np.array(list("abc"))[ward], "treated": treated, "ill": ill, "days": days, "fee": fee}
    )


@pytest.fixture(scope="module")
def clinic(patients):
    return jd.fit(patients, graph=GRAPH)


@pytest.fixture(scope="module")
def grid(clinic):
    """Every combination of labels, and each one's probability given its parents."""
    rows = pd.DataFrame(itertools.product(*map(clinic.schema.levels.get, LABELS)), columns=LABELS)
    terms = np.exp(clinic.log_prob_by_column(rows.assign(days=0, fee=0))[:, :3])
    return rows, pd.DataFrame(terms, columns=LABELS)


def test_labels_are_summed_exactly(clinic, grid):
    rows, mass = grid[0], grid[1].prod(axis=1)
    found = clinic.probability({"ward": {"a", "c"}, "treated": False}, {"ill": True, "ward": {"b", "c"}})
    seen = rows.ill & (rows.ward != "a")
    assert found == pytest.approx(
        mass[seen & (rows.ward == "c") & ~rows.treated].sum() / mass[seen].sum(), 1e-5
    )
    assert found.error == 0
    assert clinic.probability({"ill": True}) == pytest.approx(mass[rows.ill].sum() / mass.sum(), 1e-5)


def test_doing_leaves_out_the_columns_own_term(clinic, grid):
    rows, terms = grid
    mass = (terms.ward * terms.ill)[rows.treated]
    true = mass[rows.ill].sum() / mass.sum()
    assert clinic.probability({"ill": True}, do={"treated": True}) == pytest.approx(true, 1e-5)
    assert clinic.probability({"ill": True}, {"treated": True}) > true + 0.1
    samples = drawn(clinic, do={"treated": True})
    assert samples.treated.all()
    assert samples.ill.mean() == pytest.approx(true, abs=0.012)
    among_ill = drawn(clinic, 5000, do={"treated": True}, evidence={"ill": True})
    true = mass[rows.ill & (rows.ward == "a")].sum() / mass[rows.ill].sum()
    assert (among_ill.ward == "a").mean() == pytest.approx(true, abs=0.015)


@pytest.mark.parametrize("search", [None, jd.Search(required=[("treated", "ill")], max_rounds=0)])
def test_doing_is_refused_after_a_search(patients, search, tmp_path):
    learned = jd.fit(patients[LABELS], search=search)
    jd.save(learned, tmp_path / "learned.jd")
    for net in learned, jd.load(tmp_path / "learned.jd"):
        with pytest.raises(ValueError, match="fit again with graph="):
            net.probability({"ill": True}, do={"treated": True})
        with pytest.raises(ValueError, match="fit again with graph="):
            net.sample(KEY, do={"treated": True})
        assert net.probability({"ill": True}, do={}) == pytest.approx(patients.ill.mean(), abs=0.02)


def test_a_model_remembers_that_its_graph_was_given(clinic, tmp_path):
    jd.save(clinic, tmp_path / "clinic.jd")
    copies = (
        jd.load(tmp_path / "clinic.jd"),
        clinic.with_params(clinic.params),
        pickle.loads(pickle.dumps(clinic)),
    )
    true = clinic.probability({"ill": True}, do={"treated": True})
    for net in copies:
        assert net.probability({"ill": True}, do={"treated": True}) == pytest.approx(true, 1e-5)


@pytest.mark.parametrize(
    ("name", "stated"),
    [("cart-1", True), ("cart-2", True), ("trends-3", True), ("searched-2", False), ("cart-3", False)],
)
def test_earlier_files_tell_by_their_trace_whether_the_graph_was_given(name, stated):
    net = jd.load(Path(__file__).parents[1] / "saved" / f"{name}.jd")
    column = next(iter(net))
    done = {column: drawn(net, 1)[column][0]}
    with nullcontext() if stated else pytest.raises(ValueError, match="were learned"):
        assert net.sample(KEY, 2, do=done).shape == (2, len(net.graph))


def test_events_are_of_recorded_values(clinic):
    samples = drawn(clinic, 50_000)
    for name, value, holds in [
        ("days", 0, samples.days == 0),
        ("days", jd.Between(1.5, 3), samples.days.between(2, 3)),
        ("fee", 0, samples.fee == 0),
    ]:
        assert clinic.probability({name: value}) == pytest.approx(holds.mean(), abs=0.007)
    parts = 0, 1, jd.Between(2)
    assert sum(clinic.probability({"days": part}) for part in parts) == pytest.approx(1, abs=1e-6)
    assert clinic.probability({"days": jd.Between(-5, -1)}) == clinic.probability({"days": 0.5}) == 0


def test_an_event_on_a_known_column(clinic):
    assert clinic.probability({"ill": True}, {"ill": False}) == 0
    assert clinic.probability({"days": jd.Between(2)}, do={"days": 3}) == 1
    wide, narrow = (clinic.probability({"days": jd.Between(low)}) for low in (2, 4))
    assert clinic.probability({"days": jd.Between(4)}, {"days": jd.Between(2)}) == pytest.approx(
        narrow / wide, 2e-3
    )


def test_estimates_match_quadrature_within_their_error(net):
    prior = np.exp(net["x"].log_prob(MIDDLES, None)) * WIDTHS
    at = np.exp(net["y"].log_prob(np.float32(2), MIDDLES[:, None]))
    above = 1 - np.asarray(net["y"].cdf(np.float32(2), MIDDLES[:, None]), float)
    label = np.asarray(net["label"].probs(np.column_stack([MIDDLES, np.full_like(MIDDLES, 2)])))[:, 1]
    positive = MIDDLES > 0
    for found, true in [
        (net.probability({"y": jd.Between(2)}), prior @ above),
        (
            net.probability({"x": jd.Between(0)}, {"y": jd.Between(2)}),
            (prior * above) @ positive / (prior @ above),
        ),
        (net.probability({"label": "b"}, {"y": 2}), (prior * at) @ label / (prior @ at)),
        (net.probability({"label": "b"}, do={"y": 2}), prior @ label),
    ]:
        assert 0 < found.error < 0.002
        assert found == pytest.approx(true, abs=4 * found.error + 1e-4)
    assert pickle.loads(pickle.dumps(found)).error == found.error


def test_the_stated_error_is_the_spread_over_keys(net):
    event, evidence = {"x": jd.Between(0)}, {"label": "b"}
    found = [net.probability(event, evidence, key=key, draws=1024) for key in jax.random.split(KEY, 12)]
    assert 0.5 < np.std(found, ddof=1) / np.mean([own.error for own in found]) < 2


@pytest.mark.parametrize(
    ("evidence", "message"),
    [
        ({"treated": False, "fee": jd.Between(120, 180)}, "makes 'fee' contradict 'treated'"),
        ({"treated": True, "fee": 0}, "makes 'fee' contradict 'treated'"),
        ({"days": 40}, "on 'days' never occurs"),
    ],
)
def test_evidence_that_never_occurs_warns(clinic, evidence, message):
    with pytest.warns(UserWarning, match=message):
        clinic.probability({"ill": True}, evidence)
    with pytest.warns(UserWarning, match=message):
        clinic.sample(KEY, 5, evidence=evidence, draws=1000)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"event": {"ward": "z"}}, "event on 'ward' must be among 'a', 'b', 'c', not 'z'"),
        ({"event": {"bed": 1}}, "unknown column in `event`: 'bed'"),
        ({"event": {}}, "names no column"),
        ({"event": {"fee": 150.0}}, "'fee' is not rounded"),
        ({"event": {"days": jd.Between(3, 1)}}, "no value of 'days'"),
        ({"do": {"ward": {"a", "b"}}}, "must set 'ward' to one value"),
        ({"do": {"ward": "a"}, "evidence": {"ward": "a"}}, "'ward' is in both"),
    ],
)
def test_bad_questions(clinic, arguments, message):
    with pytest.raises(ValueError, match=message):
        clinic.probability(**{"event": {"ill": True}} | arguments)


def test_absent_columns_are_missing_and_only_chosen_ones_are_filled(clinic, patients):
    rows = patients.head(20).assign(days=np.nan)
    np.testing.assert_array_equal(clinic.log_marginal(rows.drop(columns="days")), clinic.log_marginal(rows))
    gappy = rows.drop(columns="fee").assign(ward=None)
    filled = clinic.impute(gappy, columns=["days"])
    pd.testing.assert_frame_equal(filled, gappy.assign(days=clinic.impute(gappy).days))
    array = clinic.impute(clinic.schema.encode(gappy.assign(fee=np.nan)), columns="days")
    assert np.isnan(array).all(axis=0).tolist() == [True, False, False, False, True]


def test_imputed_cells_keep_within_bounds():
    share = np.random.default_rng(0).beta(0.5, 0.5, 400)
    table = pd.DataFrame({"share": 2 + share.round(2), "count": (share * 5).round().astype(int) + 1})
    net = jd.fit(table, graph={"count": ["share"]}, bounds={"share": (2, 3), "count": (1, 6)})
    for name in table:
        filled = net.impute(pd.concat([table] * 5).drop(columns=name), KEY)[name]
        assert (filled.min(), filled.max()) == (table[name].min(), table[name].max())


@pytest.mark.slow
def test_doing_under_jit(clinic):
    def draw(net, key):
        return net.sample(key, 4000, do={"treated": True})

    np.testing.assert_allclose(
        jax.jit(draw)(clinic, KEY).mean(axis=0), draw(clinic, KEY).mean(axis=0), rtol=0.02
    )
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(lambda net: net.probability({"ill": True}))(clinic)


def test_more_combinations_of_labels_than_are_weighed_at_once():
    """Ten labels have 59,049, and the last of them must not be cut off."""
    codes = np.random.default_rng(0).integers(3, size=(11, 300)).astype(str)
    net = jd.fit(dict(enumerate(codes)), graph={j + 1: [j] for j in range(10)})
    samples = drawn(net, 2000, evidence={10: "0"})
    assert ((samples.iloc[:, :10] == "2").mean() > 0.2).all()
