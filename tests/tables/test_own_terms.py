"""A table in gives the table's own units, types and labels out."""

from decimal import Decimal

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy.stats import norm, poisson

import jdentree as jd
from jdentree.interop.sklearn import DensityRegressor
from jdentree.tables.equations import Equation, made_exact

KEY = jax.random.key(0)


def given_x(x, y):
    table = pd.DataFrame({"x": x, "y": y})
    return jd.fit(table, graph={"y": ["x"]})["y"], table


@pytest.fixture(scope="module")
def pressure():
    """Its mean is 101,325 + 10 x, and its deviation 2."""
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, 2000)
    model, table = given_x(x, 101_325 + 10 * x + rng.normal(0, 2, 2000))
    assert model.target_schema.array_offset[0]
    return model, table


@pytest.mark.parametrize("hold", [dict, pd.DataFrame, pl.DataFrame, pa.table])
def test_predictions_are_in_the_tables_units(pressure, hold):
    model, rows, centre = pressure[0], hold({"x": [-0.5, 0.5]}), np.array([101_320, 101_330])
    np.testing.assert_allclose(model.mean(rows), centre, atol=0.4, rtol=0)
    np.testing.assert_allclose(np.median(model.sample(KEY, rows, 999), axis=0), centre, atol=0.6, rtol=0)
    ends = model.quantile([[0.1], [0.9]], rows)
    np.testing.assert_allclose(ends, norm.ppf([[0.1], [0.9]], centre, 2), atol=0.6, rtol=0)
    np.testing.assert_allclose(model.cdf(ends, rows), [[0.1, 0.1], [0.9, 0.9]], atol=1e-3)


def test_the_offset_cannot_be_added_twice(pressure):
    model, rows = pressure[0], pressure[1][:5]
    mean, encoded = model.mean(rows), model.mean(model.schema.encode(rows))
    np.testing.assert_allclose(encoded + model.target_schema.array_offset, mean, atol=0.02, rtol=0)
    for values in mean, encoded:
        np.testing.assert_allclose(model.target_schema.decode(values[:, None]).y, mean, atol=1e-4, rtol=0)
    with pytest.raises(ValueError, match=r"add no offset.*array_offset"):
        mean + model.target_schema.offset
    with pytest.raises(TypeError, match="pass `given` as an array"):
        jax.jit(lambda model: model.mean(rows))(model)


def test_a_regressor_predicts_in_the_units_of_y(pressure):
    table = pressure[1]
    regressor = DensityRegressor("approximate").fit(table[["x"]], table.y)
    rows = pd.DataFrame({"x": [-0.5, 0, 0.5]})
    np.testing.assert_allclose(regressor.predict(rows), 101_325 + 10 * rows.x, atol=0.4, rtol=0)
    np.testing.assert_allclose(
        regressor.predict_quantiles(rows)[:, 1], regressor.predict(rows), atol=0.4, rtol=0
    )


@pytest.mark.parametrize(
    "convert",
    [
        lambda times: times,
        lambda times: times.dt.tz_localize("Asia/Tokyo"),
        lambda times: times.dt.date,
        lambda times: times.dt.strftime("%Y-%m-%d %H:%M:%S"),
        lambda times: times - pd.Timestamp("2019"),
    ],
    ids=["naive", "zoned", "dates", "text", "durations"],
)
def test_predicted_times_are_times(convert):
    rng = np.random.default_rng(0)
    month = rng.integers(0, 2, 600)
    seconds = 86_400 * 100 * month + rng.integers(0, 86_400 * 10, 600)
    model, _ = given_x(month > 0, convert(pd.Series(pd.Timestamp("2019") + pd.to_timedelta(seconds, "s"))))
    rows = {"x": [False, True]}
    centres = pd.Series(pd.to_datetime(["2019-01-06", "2019-04-16"]))
    first, last = (convert(centres + pd.Timedelta(days=days)) for days in (-5, 5))
    for found in model.mean(rows), model.quantile([[0.5]], rows)[0]:
        assert pd.Series(found).between(first, last).all()
        assert model.target_schema.decode(found[:, None]).y.between(first, last).all()
    drawn, encoded = (model.sample(KEY, given, 3)[..., None] for given in (rows, model.schema.encode(rows)))
    pd.testing.assert_frame_equal(model.target_schema.decode(drawn), model.target_schema.decode(encoded))


def test_a_count_has_the_quantiles_and_cdf_of_a_count():
    model = jd.fit({"y": np.random.default_rng(0).poisson(0.8, 4000)})["y"]
    q, y = np.array([0.01, 0.3, 0.6, 0.9]), np.arange(-1, 3)
    np.testing.assert_array_equal(model.quantile(q, None), poisson.ppf(q, 0.8))
    np.testing.assert_array_equal(jax.jit(lambda q: model.quantile(q, None))(q), poisson.ppf(q, 0.8))
    np.testing.assert_allclose(model.cdf(y, None), poisson.cdf(y, 0.8), atol=0.02)
    assert model.quantile(0.01, None, rounded=False) == model.quantile(0.01, np.zeros(0)) < 0
    assert jax.grad(lambda q: model.quantile(q, None))(0.3) == pytest.approx(1 / poisson.pmf(0, 0.8), rel=0.3)


def test_levels_are_paired_with_rows_only_on_request(pressure):
    model, rows, q = pressure[0], pressure[1][:2], np.array([0.2, 0.7])
    for levels, given in (q, rows), (q.tolist(), model.schema.encode(rows)):
        with pytest.raises(ValueError, match="flat list of 2 levels beside 2 rows"):
            model.quantile(levels, given)
    every = model.quantile(q[:, None], rows)
    np.testing.assert_array_equal(model.quantile(q[None], rows)[0], every.diagonal())
    np.testing.assert_array_equal(model.quantile(q, rows[:1]), every[:, 0])
    assert model.quantile(q, model.schema.encode(rows)).shape == (2,)


@pytest.fixture(scope="module")
def invoices():
    rng = np.random.default_rng(1)
    count, price, freight = rng.integers(1, 40, 1500), *rng.lognormal([[10], [9]], 0.5, (2, 1500)).round(2)
    goods = (count * price).round(2)
    table = pd.DataFrame({"units": count, "price": price, "freight": freight, "goods": goods})
    table["due"] = (goods + freight).round(2)
    return jd.fit(table), table


def share_off(table):
    misses = table.units * table.price - table.goods, table.goods + table.freight - table.due
    return (np.abs(misses) > 0.005).any(axis=0).mean()


@pytest.mark.parametrize("blank", [["due"], ["freight"], ["price"], ["goods", "due"], ["price", "goods"]])
def test_filled_amounts_are_right_to_the_cent(invoices, blank):
    net, rows = invoices[0], invoices[1][:50]
    pd.testing.assert_frame_equal(net.impute(rows.assign(**dict.fromkeys(blank))), rows, check_exact=True)


def test_samples_predictions_and_blame_are_right_to_the_cent(invoices):
    net, rows = invoices[0], invoices[1][:20]
    samples = net.sample(KEY, 1000)
    assert share_off(net.schema.decode(samples)) < 0.01
    assert share_off(net.schema.decode(np.asarray(samples, float))) > 0.3  # float64 rows are left alone
    np.testing.assert_array_equal(net["due"].quantile(0.5, rows), rows.due)
    blamed = net.blame(rows.assign(due=rows.due * 50))
    assert (own := blamed["column"] == "due").mean() > 0.5
    assert blamed.expected[own].tolist() == rows.due[own].tolist()


def test_only_a_rounding_error_in_an_estimated_cell_is_mended(invoices):
    columns, total = invoices[0].schema._columns[2:], Equation((2, 0, 1), (-1, 1, 1), (0, 0, 0), 0, 0)
    rows = np.array([[9000.01, 7e5, 709_000.06], [9000.01, 7e5, 709_005], [9000.01, 7e5, 709_000.06]])
    estimated = np.array([[0, 0, 1], [0, 0, 1], [0, 0, 0]], bool)
    assert made_exact(columns, [total], rows, estimated)[:, 2].tolist() == [709_000.01, 709_005, 709_000.06]


@pytest.mark.parametrize("blank", ["start", "end"])
def test_filled_times_are_right_to_the_second(blank):
    rng = np.random.default_rng(0)
    start, minutes = (
        pd.Timestamp("2005") + pd.to_timedelta(rng.integers(0, 5e8, 800), "s"),
        rng.integers(1, 300, 800),
    )
    table = pd.DataFrame({"start": start, "minutes": minutes, "end": start + pd.to_timedelta(minutes, "min")})
    assert (jd.fit(table).impute(table[:50].assign(**{blank: None}))[blank] == table[blank][:50]).all()


@pytest.mark.parametrize("hold", [dict, pl.DataFrame, pa.table])
def test_decimals_come_back_with_their_places(hold, tmp_path):
    rates = [Decimal(int(v)).scaleb(-3) for v in np.random.default_rng(0).integers(1, 9000, 200)]
    jd.save(jd.fit(hold({"rate": rates})), tmp_path / "net")
    net = jd.load(tmp_path / "net")
    cells = [*net.impute(hold({"rate": [rates[0], None]})).rate, *net.schema.decode(net.sample(KEY, 20)).rate]
    assert cells[0] == rates[0] and {cell.as_tuple().exponent for cell in cells} == {-3}


def test_a_model_of_floats_fills_decimals_with_decimals():
    net = jd.fit({"rate": np.random.default_rng(0).gamma(3, size=200).round(2)})
    assert isinstance(net.impute({"rate": [Decimal("1.50"), None]}).rate.sum(), Decimal)


@pytest.fixture(scope="module")
def codes():
    table = {
        "zone": ["007", "2.5", "1", "01", "n/a"] * 40,
        "grade": [10, 20] * 100,
        "ok": [True, False] * 100,
    }
    return jd.fit(table, discrete=["grade"], graph={"grade": ["ok"]})


def test_a_label_is_known_as_text_or_as_a_number(codes):
    assert codes.schema.levels["zone"] == ("007", "01", "1", "2.5", "n/a")
    table = {"zone": [7, 2.5], "grade": ["20", "10.0"], "ok": ["False", "TRUE"]}
    for hold in dict, pd.DataFrame, pa.table:
        np.testing.assert_array_equal(codes.schema.encode(hold(table)), [[0, 1, 0], [3, 0, 1]])
    assert codes.probability({"zone": {7, "n/a"}}) == pytest.approx(0.4, abs=0.01)


@pytest.mark.parametrize("label", [1, "7", 8], ids=["ambiguous", "other text", "new"])
def test_a_label_is_not_guessed(codes, label):
    with pytest.warns(UserWarning, match="not seen in training"):
        assert codes.schema.encode({"zone": label, "grade": 10, "ok": True})[0, 0] == 5


def test_filled_labels_are_spelled_as_their_neighbours(codes):
    table = pd.DataFrame(
        {"zone": "n/a", "grade": pd.Series(["10", "20", None], dtype=object), "ok": [1, 0, 0]}
    )
    assert codes.impute(table).grade.tolist() == ["10", "20", "20"]


def test_long_labels_survive_a_blank():
    cards = [10**17 + 1, 7 * 10**17 + 3]
    net = jd.fit([{"card": card} for card in [*cards, None] * 9], discrete=["card"])
    assert net.schema.levels["card"] == tuple(cards)
    np.testing.assert_array_equal(
        net.schema.encode(pd.DataFrame({"card": [*cards, None]}))[:, 0], [0, 1, np.nan]
    )


@pytest.mark.parametrize(
    "hold", [np.array, pd.array, pa.array, pl.Series, lambda cards: pa.array(map(Decimal, cards))]
)
def test_long_codes_are_labels(hold):
    cards = [4_532_015_112_830_366 + 7 * i for i in range(25)]
    net = jd.fit({"card": hold(cards * 8), "bank": [f"bank {i}" for i in range(25)] * 8})
    assert net.impute({"bank": ["bank 3", "bank 20"]}).card.tolist() == [cards[3], cards[20]]
    assert set(net.schema.decode(net.sample(KEY, 100)).card) <= set(cards)


def test_a_long_code_that_was_seen_once_is_not_kept():
    cards = pd.array([10**18 // 3 + 1] * 150 + [10**18 // 7 + 11 * i for i in range(50)])
    with pytest.warns(UserWarning, match="pooled"):
        assert jd.fit({"card": cards}).schema.levels["card"] == (10**18 // 3 + 1, "(rare)")


def test_a_clock_in_nanoseconds_and_round_amounts_are_no_codes():
    ticks = 1_700_000_000 * 10**9 + np.random.default_rng(0).integers(0, 10**15, 60).repeat(3)
    assert jd.fit({"at": ticks, "debt": np.arange(180) % 40 * 10**15}).schema.levels == {}


def test_float32_is_no_drift_but_a_change_still_is():
    rng = np.random.default_rng(0)
    train, old, new = (
        pd.DataFrame({"gain": 0.7, "level": (5e6 + rng.normal(0, 3, 500)).round(2)}) for _ in range(3)
    )
    net = jd.fit(train)
    for pair in (old, new.astype("float32")), (old.astype("float32"), new):
        assert net.drift(*pair).p_value.min() > 0.01
    assert net.drift(old, (new + np.array([0.001, 2])).astype("float32")).p_value.max() < 1e-6


def test_a_list_of_dicts_is_a_table(net, table):
    rows = table[:300].to_dict("records")
    np.testing.assert_array_equal(jd.fit(rows).log_prob(table), jd.fit(table[:300]).log_prob(table))
    np.testing.assert_array_equal(net["y"].mean(rows), net["y"].mean(table[:300]))
    del rows[0]["x"]
    assert net.log_marginal(rows[:2])[0] == net.log_marginal(rows[0])[0]
    assert net.impute(rows[:2]).notna().all(axis=None)
    with pytest.raises(TypeError, match="row 1 is None"):
        net.log_prob([rows[1], None])


@pytest.mark.parametrize("count", [10**14, 10**20])
def test_a_sample_too_large_for_memory_is_refused(net, count):
    for draw in (
        lambda: net.sample(KEY, count),
        lambda: net["x"].sample(KEY, net.schema.decode(np.zeros((1, 3))), count),
    ):
        with pytest.raises(MemoryError, match="draw it in parts"):
            draw()
