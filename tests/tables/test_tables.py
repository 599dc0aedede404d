"""Tables as people have them."""

import datetime
import decimal

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import stats

import jdentree as jd
from tests.helpers import MIXED_GRAPH, mixed_table

KEY = jax.random.key(0)
N = 400


def draw(net, rows=2000):
    return net.schema.decode(net.sample(KEY, (rows,)))


def awkward_columns(rng, n=N):
    x, whole = rng.normal(size=n), rng.integers(0, 40, n)
    seconds = pd.to_timedelta(rng.integers(0, 5000, n), unit="s")
    times = pd.Series(pd.Timestamp("2024-03-31") + seconds)
    days = pd.Series(pd.Timestamp("2020-01-01") + pd.to_timedelta(whole, unit="D"))
    pick = rng.integers(3, size=n)
    return {
        "float32": x.astype(np.float32),
        "cents": np.round(np.exp(x), 2),
        "int": whole - 20,
        "uint8": (255 - whole).astype(np.uint8),
        "Int16": pd.array(whole, "Int16"),
        "Float64": pd.array(x, "Float64"),
        "arrow int": pd.array(whole, "int32[pyarrow]"),
        "bool": x > 0,
        "boolean": pd.array(x > 0, "boolean"),
        "text NA": pd.array(np.array(["NA", "nan", ""])[pick], "string"),
        "mixed labels": np.array([1, "1", 2.5], object)[pick],
        "ordered": pd.Categorical.from_codes(pick, ["low", "mid", "high"], ordered=True),
        "int labels": pd.Categorical(pick * 100),
        "bins": pd.cut(x, 3),
        "time": times,
        "time ns": times.astype("datetime64[ns]"),
        "zoned": times.dt.tz_localize("UTC").dt.tz_convert("Europe/Paris"),
        "arrow time": times.astype("timestamp[ms][pyarrow]"),
        "date": days.dt.date,
        "day": days.astype("datetime64[s]"),
        "duration": pd.Series(seconds),
        "epoch": 1_700_000_000 + whole,
        "tiny": x * 1e-12,
        "huge": x * 1e12,
        "constant": np.full(n, 0.37),
        "constant int": np.full(n, 7),
        "constant label": ["same"] * n,
        "mostly zero": np.where(rng.random(n) < 0.9, 0, np.exp(x)),
        "sorted": np.sort(x),
    }


@pytest.fixture(scope="module")
def awkward():
    return pd.DataFrame(awkward_columns(np.random.default_rng(0)))


@pytest.fixture(scope="module")
def awkward_net(awkward):
    return jd.fit(awkward, graph={})


def test_every_dtype_round_trips_and_samples(awkward, awkward_net):
    schema = awkward_net.schema
    pd.testing.assert_frame_equal(schema.decode(schema.encode(awkward)), awkward, atol=0, rtol=1e-12)
    samples = draw(awkward_net)
    pd.testing.assert_series_equal(samples.dtypes, awkward.dtypes)
    assert np.isfinite(awkward_net.log_prob(awkward)).all()
    assert np.isfinite(awkward_net.log_prob(samples)).all()
    assert isinstance(samples.date[0], datetime.date)
    assert (samples.day == samples.day.dt.normalize()).all()
    assert abs(samples.zoned.median() - awkward.zoned.median()) < pd.Timedelta(minutes=5)


def test_schema_survives_saving(awkward, awkward_net, tmp_path):
    jd.save(awkward_net, tmp_path / "model")
    loaded = jd.load(tmp_path / "model")
    assert loaded.schema == awkward_net.schema
    pd.testing.assert_frame_equal(draw(loaded), draw(awkward_net))
    assert list(map(type, loaded.schema.levels["mixed labels"])) == [float, int, str]


def test_samples_keep_steps_spikes_signs_and_constants(awkward, awkward_net):
    samples = draw(awkward_net)
    assert (samples.cents == samples.cents.round(2)).all()
    assert samples.cents.min() >= 0
    assert samples["mostly zero"].min() == 0
    assert (samples["mostly zero"] == 0).mean() == pytest.approx(
        (awkward["mostly zero"] == 0).mean(), abs=0.03
    )
    assert (samples.constant == 0.37).all()
    assert (samples["constant int"] == 7).all()


def test_only_columns_that_need_one_have_an_offset(awkward_net):
    shifted = {
        n
        for n, offset in zip(awkward_net.schema.names, awkward_net.schema.array_offset, strict=True)
        if offset
    }
    assert {"epoch", "time", "zoned"} <= shifted
    assert not shifted & {"float32", "cents", "int", "uint8", "tiny", "huge", "duration", "constant"}


def test_missing_cells_of_every_dtype_round_trip(awkward):
    gappy = awkward.astype({"int": "Int64", "uint8": "UInt8", "bool": "boolean"})
    gappy = gappy.mask(np.random.default_rng(0).random(gappy.shape) < 0.3)
    schema = jd.fit(gappy, graph={}).schema
    encoded = schema.encode(gappy)
    np.testing.assert_array_equal(np.isnan(encoded), gappy.isna())
    np.testing.assert_allclose(schema.encode(schema.decode(encoded)), encoded, rtol=1e-12)


def test_rounding_is_not_learned():
    counts = np.random.default_rng(0).poisson(4, 5000)
    model = jd.fit({"n": counts})["n"]
    k = np.arange(10)
    gap = np.average(stats.poisson.logpmf(k, 4) - model.log_prob(k, None), weights=stats.poisson.pmf(k, 4))
    assert abs(gap) < 0.01  # each halving of the cells around the integers would gain log(2)
    np.testing.assert_allclose(model.log_prob(k + 0.1, None), model.log_prob(k, None), atol=0.2)


@pytest.mark.parametrize("rounded", [False, True])
@pytest.mark.parametrize(("scale", "shift"), [(1e-12, 0), (1e12, 0), (60, 1.7e9), (np.pi, -5)])
def test_units_change_scores_by_the_jacobian_only(table, scale, shift, rounded):
    table = table.round(1) if rounded else table
    moved = table.assign(y=table.y * scale + shift, x=table.x * scale + shift)
    plain, other = (np.asarray(jd.fit(t, graph=MIXED_GRAPH).log_prob(t)) for t in (table, moved))
    assert np.abs(other + 2 * np.log(scale) - plain).mean() < 0.01


def test_one_outlier_costs_nothing(table, net):
    spoiled = table.copy()
    spoiled.loc[0, ["x", "y"]] = 1e30
    model, test = jd.fit(spoiled, graph=MIXED_GRAPH), mixed_table(3000, seed=1)
    assert np.isfinite(model.log_prob(spoiled)).all()
    assert model.log_prob(test).mean() > net.log_prob(test).mean() - 0.05


def test_copies_functions_and_duplicate_rows(table):
    copied = pd.concat([table.assign(twin=table.x, square=table.x**2).head(300)] * 3)
    net = jd.fit(copied)
    assert np.isfinite(net.log_prob(copied)).all()
    samples = draw(net)
    assert (samples.x - samples.twin).abs().median() < 0.1


def test_no_complete_row():
    table = mixed_table(3000)
    gappy = table.mask(np.arange(3000)[:, None] % 3 == np.arange(3))
    net, test = jd.fit(gappy), mixed_table(1000, seed=1)
    assert net.log_prob(test).mean() > jd.fit(table, graph={}).log_prob(test).mean() + 0.6


@pytest.mark.parametrize("labels", [False, True])
def test_a_missing_input_takes_its_own_route_or_every_value(labels):
    rng = np.random.default_rng(0)
    x, hidden = rng.choice([0.0, 1.0, 1.0, 1.0, 2.0], 2000), rng.random(2000) < 0.2
    y, discrete = np.where(hidden, 10, x) + 0.1 * rng.normal(size=2000), ["x"] * labels
    routed = jd.fit_conditional(
        {"x": np.where(hidden, np.nan, x), "y": y}, "y", discrete=discrete, learner="approximate"
    )
    np.testing.assert_allclose(routed.quantile(0.5, {"x": [0, 2, None]}), [0, 2, 10], atol=0.1)
    plain = jd.fit_conditional(
        {"x": x[~hidden], "y": y[~hidden]}, "y", discrete=discrete, learner="approximate"
    )
    assert plain.mean({"x": [None]}) == pytest.approx(y[~hidden].mean(), abs=0.05)
    np.testing.assert_allclose(plain.quantile([0.1, 0.9], {"x": [None]}), [0, 2], atol=0.1)


def test_unseen_and_unused_labels(table):
    declared = table.assign(label=pd.Categorical(table.label, ["a", "b", "c", "never"]))
    net = jd.fit(declared, graph={"label": ["x"], "y": ["label"]})
    rows = {"x": [-2.0] * 6, "y": [0.0] * 6, "label": ["a", "b", "c", "never", "new", "new"]}
    with pytest.warns(UserWarning, match="'label'.*'new'") as caught:
        terms = np.asarray(net.log_prob_by_column(rows))
    assert len(caught) == 1
    assert np.isfinite(terms).all()
    assert terms[4, 2] < terms[:4, 2].min()


def test_five_parents_of_twenty_labels():
    rng = np.random.default_rng(0)
    table = {name: rng.integers(20, size=4000) for name in "abcde"}
    table["y"] = table["c"] + 0.2 * rng.normal(size=4000)
    model = jd.fit(table, graph={"y": list("abcde")}, discrete=list("abcde"))["y"]
    assert np.isfinite(model.log_prob(table["y"], table)).all()
    assert np.abs(model.quantile(0.5, table) - table["c"]).mean() < 1


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas, lambda t: t.to_dict("list")])
def test_other_tables_give_the_same_model(awkward, convert):
    table = awkward[["cents", "Int16", "boolean", "text NA", "zoned", "date", "duration"]].copy()
    table.iloc[::5] = None
    expected, net = (jd.fit(t, graph={"cents": ["text NA"]}) for t in (table, convert(table)))
    complete = table.dropna()
    np.testing.assert_array_equal(net.log_prob(convert(complete)), expected.log_prob(complete))


def test_columns_match_by_name_and_the_table_is_untouched(net, table):
    shuffled = table[["label", "y", "x"]].assign(extra=[[1]] * len(table))
    before = shuffled.copy(deep=True)
    np.testing.assert_array_equal(net.log_prob(shuffled), net.log_prob(table))
    jd.fit(shuffled[["x", "label"]], graph={})
    pd.testing.assert_frame_equal(shuffled, before)


def test_an_array_counts_as_encoded(net, table):
    rows = net.schema.encode(table)
    model = jd.fit(rows, graph={1: [0], 2: [0, 1]}, discrete=[2])
    np.testing.assert_array_equal(model.log_prob(rows), net.log_prob(table))
    late = rows + np.array([1.7e9, 0, 0])
    with pytest.warns(UserWarning, match="float32 cannot hold the detail of column 0"):
        model = jd.fit(late, graph={1: [0], 2: [0, 1]}, discrete=[2])
    assert np.abs(model.log_prob(late) - net.log_prob(table)).mean() < 0.01


def test_targets_are_cells_beside_a_table_and_encoded_beside_an_array(awkward):
    for target in ("int labels", "epoch", "zoned"):
        model = jd.fit_conditional(awkward, target, ["cents"], learner="approximate")
        cells, codes = awkward[target], model.target_schema.encode(awkward)[:, 0]
        expected, rows = model.log_prob(cells, awkward), model.schema.encode(awkward)
        for y, inputs in (
            (cells.to_numpy(), awkward),
            (codes, rows),
            (cells, rows),
            (jax.numpy.array(codes), awkward),
        ):
            np.testing.assert_array_equal(model.log_prob(y, inputs), expected)


def test_a_target_that_is_off_by_the_offset_is_refused(awkward, awkward_net):
    model = awkward_net["epoch"]
    with pytest.raises(ValueError, match="off by that much"):
        model.cdf(np.asarray(model.quantile(0.5, model.schema.encode(awkward))), awkward)


def test_numbers_with_a_stray_word_warn():
    with pytest.warns(UserWarning, match="'a' holds numbers but has 'oops'"):
        jd.fit({"a": [*range(30)] * 3 + ["oops"]})


@pytest.mark.parametrize("make", [pa.table, pl.DataFrame])
def test_integers_with_nulls_stay_exact(make):
    net = jd.fit(make({"a": [2**60 + 1, 2**60 + 2, None] * 9}), discrete=["a"])
    assert set(draw(net).a) == {2**60 + 1, 2**60 + 2}


def test_decimals_are_numbers():
    net = jd.fit({"price": [decimal.Decimal(i) / 4 for i in range(50)]})
    assert (draw(net).price % decimal.Decimal("0.25") == 0).all()


@settings(max_examples=30, deadline=None, derandomize=True, database=None)
@given(
    seed=st.integers(0, 2**20),
    rows=st.integers(1, 300),
    picks=st.lists(st.integers(0, 28), min_size=2, max_size=2, unique=True),
    gaps=st.sampled_from([0, 0.05, 0.6]),
)
@example(seed=0, rows=36, picks=[0, 22], gaps=0.05)
def test_any_pair_of_columns_is_normalised_and_round_trips(seed, rows, picks, gaps):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(awkward_columns(rng, rows)).iloc[:, picks]
    hidden = (rng.random(table.shape) < gaps) & (np.arange(rows) > 0)[:, None]
    table = pd.DataFrame({name: table[name].mask(hidden[:, j]) for j, name in enumerate(table)})
    parent, child = table.columns
    net = jd.fit(table, graph={child: [parent]})
    encoded, model = net.schema.encode(table), net[child]
    np.testing.assert_allclose(net.schema.encode(net.schema.decode(encoded)), encoded, rtol=1e-6)
    inputs = encoded[-1, :1]
    if child in net.schema.levels:
        total = np.exp(model.log_prob(np.arange(len(net.schema.levels[child]) + 1), inputs)).sum()
    else:  # quantiles only place the grid; the density alone gives the total
        # A missing parent of which the child is a function gives a comb, and each tooth needs many knots.
        q = np.linspace(0, 1, 4002)[1:-1]
        knots = np.asarray(model.quantile(q, inputs), float)
        edges = np.interp(np.arange(3999 * 20 + 1) / 20, np.arange(4000), knots)
        total = np.exp(model.log_prob((edges[1:] + edges[:-1]) / 2, inputs)) @ np.diff(edges) + 2 * q[0]
    assert total == pytest.approx(1, abs=0.01)
