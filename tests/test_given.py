"""Networks that are given some of their columns."""

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.stats import norm

import jdentree as jd
from jdentree import export, plot
from jdentree.model import parts_of
from tests.helpers import QUICK, real_line, slow

KEY = jax.random.key(0)
GIVEN = ["site", "x"]  # not in the table's order


def make(rows, seed=0):
    """The given columns are causes of `a` and effects of nothing, and tied to each other."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=rows)
    site = np.where(x + rng.normal(size=rows) > 0, "north", "south")
    a = x + 2 * (site == "north") + 0.5 * rng.normal(size=rows)
    return pd.DataFrame({"a": a, "x": 50 + x, "b": a + 0.3 * rng.normal(size=rows), "site": site})


def truth(rows):
    return norm.logpdf(rows.a, rows.x - 50 + 2 * (rows.site == "north"), 0.5) + norm.logpdf(
        rows.b, rows.a, 0.3
    )


@pytest.fixture(scope="module")
def net():
    return jd.fit(make(2000), given=GIVEN)


@pytest.mark.parametrize(
    "learner",
    ["approximate", slow("cart"), slow("smooth"), slow(QUICK), slow(jd.Learner("stratified", paper=True))],
    ids=str,
)
def test_it_learns_the_other_columns_given_these(learner):
    net, rows = jd.fit(make(2000), given=GIVEN, learner=learner), make(2000, 1)
    assert net.graph["x"] == net.graph["site"] == () and not net.trace.child.isin(GIVEN).any()
    by_column = np.asarray(net.log_prob_by_column(rows))
    assert (by_column[:, [1, 3]] == 0).all()
    np.testing.assert_allclose(by_column.sum(axis=1), net.log_prob(rows), atol=1e-4)
    slack = 0.1 if learner in ("approximate", "smooth", QUICK) else 0.7
    assert -slack < np.mean(by_column.sum(axis=1) - truth(rows)) < 0.02
    drawn = net.schema.decode(net.sample(KEY, given=rows))
    assert (drawn.site == rows.site).all() and np.corrcoef(drawn.b, rows.b)[
        0, 1
    ] > 0.85 - slack / 4  # 0.9 at best


def test_it_integrates_to_one_and_samples_follow_it(net):
    _, points, widths = real_line(500, 1.0, 2.5, 5.0)
    a, b = (grid.ravel() for grid in np.meshgrid(points, points, indexing="ij"))
    density = np.exp(net.log_prob(pd.DataFrame({"a": a, "b": b, "x": 50.5, "site": "north"})))
    mass = density * np.outer(widths, widths).ravel()
    assert mass.sum() == pytest.approx(1, abs=0.01)
    drawn = net.schema.decode(net.sample(KEY, 20_000, given={"x": [50.5], "site": ["north"]}))
    assert (drawn.b > drawn.a + 0.2).mean() == pytest.approx(mass[b > a + 0.2].sum(), abs=0.02)
    assert (drawn.a < 2).mean() == pytest.approx(mass[a < 2].sum(), abs=0.015)
    event, evidence = {"a": jd.Between(None, 2)}, {"x": 50.5, "site": "north"}
    assert net.probability(event, evidence) == pytest.approx(mass[a < 2].sum(), abs=0.015)
    same = net.schema.decode(net.sample(KEY, 20_000, evidence=evidence))
    assert (same.a < 2).mean() == pytest.approx(mass[a < 2].sum(), abs=0.015)


def test_samples_are_the_same_under_transforms(net):
    rows = make(3, 1)
    given = net.given_schema.encode(rows).astype(np.float32)
    eager = np.asarray(net.sample(KEY, (500,), given=given))
    assert eager.shape == (500, 3, 4) and (eager[..., [3, 1]] == given).all()
    np.testing.assert_allclose(net.sample(KEY, (500,), given=rows), eager, atol=1e-3)

    def draw(net, row):
        return net.sample(KEY, given=row)[2]

    given = net.given_schema.encode(make(20, 1).assign(x=lambda t: t.x.mask(t.index == 0)))
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(draw, 1), (None, 0)))(net, given)
    assert np.isnan(values[0])
    here, ahead = (
        np.array([draw(net, np.add(row, [0, step])) for row in given[1:20]]) for step in (0, 0.002)
    )
    np.testing.assert_allclose(values[1:20], here, atol=1e-3)
    assert np.median(np.abs(slopes[1:20, 1] - (ahead - here) / 0.002)) < 0.02 < 0.5 < np.median(slopes[1:, 1])


def test_other_columns_are_imputed_and_integrated_out(net):
    rows = make(300, 1)
    assert np.std(net.impute(rows.assign(a=np.nan)).a - rows.a) < 0.3  # 0.26 at best
    expected = norm.logpdf(rows.b, rows.x - 50 + 2 * (rows.site == "north"), np.hypot(0.5, 0.3))
    assert abs(np.mean(net.log_marginal(rows.drop(columns="a")) - expected)) < 0.08


def test_drift_leaves_out_the_given_columns(net):
    rows = make(3000, 2).query("x > 49.7")
    assert (found := net.drift(make(1500, 1), rows)).p_value.min() > 0.01 and {*found.index} == {"a", "b"}
    assert net.drift(make(1500, 1), rows.assign(b=rows.b + 0.2)).p_value.min() < 1e-6


def test_it_is_saved_and_tuned(net, tmp_path):
    rows = make(50, 1)
    jd.save(net, tmp_path / "net.jd")
    for other in (jd.load(tmp_path / "net.jd"), net.with_params(net.params)):
        assert other.given_schema.names == tuple(GIVEN) and repr(other) == repr(net)
        np.testing.assert_allclose(other.log_prob(rows), net.log_prob(rows), atol=1e-4)
    assert net.params[1] == {} and "x    (given)" in repr(net)


@pytest.mark.slow
def test_it_is_refined(net):
    tuned = jd.refine(net, rows := make(2000, 1), steps=20)
    assert (
        tuned.given_schema.names == tuple(GIVEN) and tuned.log_prob(rows).mean() >= net.log_prob(rows).mean()
    )


def test_samples_are_pictured_beside_their_given_cells(net):
    ax = plot.samples(net, make(500, 1).query("x > 50"), ["x", "a"], ax=Figure().subplots())
    real, sampled = (np.asarray(points.get_offsets()) for points in ax.collections)
    np.testing.assert_allclose(sampled.mean(axis=0), real.mean(axis=0), atol=0.25)


def test_its_arcs_and_calibration_are_shown(net):
    arcs = {(parent, child) for child, parents in net.graph.items() for parent in parents}
    for table in None, make(500, 1):
        assert {arc[:2] for arc in export.edges(net, table)} == arcs
    assert f"{len(arcs)} arcs" in export.text(net)
    assert len(plot.graph(net, ax=Figure().subplots()).texts) > 4
    legend = plot.calibration(net, make(500, 1), ax=Figure().subplots()).get_legend()
    assert [text.get_text() for text in legend.texts] == ["a", "b"]


def test_a_blank_that_is_given_is_read_as_one(tmp_path):
    rng, table = np.random.default_rng(0), make(2000).drop(columns="site")
    blank = rng.random(2000) < 0.3
    table = table.assign(x=table.x.mask(blank), a=table.a + 10 * blank, b=table.b.mask(table.a > 2))
    jd.save(jd.fit(table, given="x"), tmp_path / "net.jd")
    net = jd.load(tmp_path / "net.jd")
    assert parts_of(net).blanks.columns == (2,) and np.isfinite(net.log_prob(table.dropna(subset="b"))).all()
    drawn = net.schema.decode(net.sample(KEY, given=table, missing=True))
    assert drawn.a[blank].median() == pytest.approx(11, abs=0.6) and drawn.x.isna().equals(table.x.isna())
    assert drawn.b.isna().mean() == pytest.approx(table.b.isna().mean(), abs=0.04)


def test_what_cannot_be_answered_names_the_cure(net):
    rows, whole = make(30, 1), jd.fit(make(30))
    for call, message in (
        (lambda: net.sample(KEY, 3), "'site', 'x'; pass their values as `given`"),
        (lambda: net.sample(KEY, given=rows[["x"]]), "site"),
        (lambda: net.sample(KEY, given=np.zeros((2, 4))), r"array \[..., 2\]"),
        (lambda: net.sample(KEY, given=rows.assign(x=np.nan)), "'x' is given, and has missing cells"),
        (lambda: net.sample(KEY, given=rows, do={"a": 1}), "put its values in `evidence`"),
        (lambda: net.probability({"a": jd.Between(0, 1)}, {"x": jd.Between(49, 50)}), "one value for each"),
        (lambda: net.impute(rows.drop(columns="x")), "'x' is given.*fit without `given`"),
        (lambda: net.log_marginal(rows.assign(x=np.nan)), "'x' is given.*fit without `given`"),
        (lambda: net.anomaly_score(rows), "rank rows by log_prob"),
        (lambda: net["x"], "'x' is given"),
        (lambda: whole.sample(KEY, given=rows), "pass `evidence`"),
        (lambda: jd.fit(rows, given=list(rows)), "nothing to model"),
        (lambda: jd.fit(rows, given=["z"]), "unknown column in `given`: 'z'"),
        (lambda: jd.fit(rows, given=rows[["x"]]), "names of columns"),
        (lambda: jd.fit(rows, given=["x"], graph={"x": ["a"]}), "'x' is given, so it cannot have parents"),
        (lambda: jd.fit(rows, given=["x"], search=jd.Search(required=[("a", "x")])), "cannot have parents"),
    ):
        with pytest.raises((ValueError, TypeError), match=message):
            call()
