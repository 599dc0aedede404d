"""A row is encoded alike whether it comes alone, in a short table, or in any part of a long one."""

import decimal
import threading
import warnings

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import jdentree as jd
from jdentree.tables import frames
from jdentree.tables.column import Discrete
from jdentree.tables.columns import Columns
from jdentree.tables.infer import infer_columns
from jdentree.tables.scoring import score_table

PART = 64
CELLS = [
    *(0, 1, 2.5, True, "a", "1", "", "new", None, np.nan, pd.NA, np.inf, 1e300, 2**53, 2**53 + 1),
    *(np.float32(0.1), np.int64(1), decimal.Decimal("1.5"), pd.Timestamp("2024-01-02"), "2024-01-02"),
]


def labels(name, *levels):
    return Discrete(name=name, dtype="object", levels=levels, ordered=False, typical=0, missing_route=False)


def outcome(function, *arguments):
    """The result or the error, and the warnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            result = np.asarray(function(*arguments))
        except (ValueError, TypeError) as error:
            result = repr(error)
    return result, [str(warning.message) for warning in caught]


@pytest.fixture
def short_parts(monkeypatch):
    monkeypatch.setattr("jdentree.tables.encoder._part_rows", lambda width: PART)


@pytest.fixture(scope="module")
def columns():
    numbers = {"x": np.linspace(0, 1, 40), "epoch": 1.7e9 + np.arange(40) / 7}
    times = {"when": pd.date_range("2024-01-01", periods=40, freq="7h")}
    continuous = infer_columns(frames.read(numbers | times), (), {}, False, ())
    return Columns([*continuous, labels("mixed", "a", 1, "1", 2.5, ""), labels("long", 2**53, 2**53 + 1)])


@pytest.mark.parametrize("cell", CELLS, ids=lambda cell: repr(cell)[:20])
def test_a_single_value_is_encoded_as_a_column_of_it_is(columns, cell):
    for column in columns:
        encode = Columns([column]).encode
        expected = outcome(encode, {column.name: [cell]})
        np.testing.assert_equal(outcome(encode, {column.name: cell}), expected)
        np.testing.assert_equal(outcome(encode, pd.DataFrame({column.name: [cell], "extra": 0.5})), expected)


def test_a_row_of_plain_cells_makes_no_series(net, table, monkeypatch):
    expected = net.log_prob(table[:2])[:1]
    monkeypatch.delattr(frames, "as_series")
    for row in table[:1], table[:1].to_dict("records")[0]:
        np.testing.assert_array_equal(net.log_prob(row), expected)


def test_a_single_row_must_have_each_column_once(net, table):
    with pytest.raises(ValueError, match="has no column 'y'"):
        net.log_prob({"x": 1.0, "label": "a"})
    with pytest.raises(ValueError, match="more than one column named 'y'"):
        net.log_prob(table[:1][[*table, "y"]])


@pytest.mark.parametrize(
    "dtype", [object, "category", "string[pyarrow]", pd.ArrowDtype(pa.string())], ids=str
)
def test_text_has_the_same_codes_however_it_is_held(dtype):
    columns = Columns([labels("c", 1, "b\n", "a", "\ud800", "")])
    cells = pd.Series(["a", "1", None, "", "b\n", "z"] * 2, dtype=dtype)
    with pytest.warns(UserWarning, match="not seen in training.*: 'z'$"):
        encoded = columns.encode({"c": cells})
    np.testing.assert_array_equal(encoded[:, 0], [2, 0, np.nan, 4, 1, 5] * 2)


@pytest.mark.parametrize("convert", [pd.DataFrame, dict, pa.table, pl.from_pandas])
def test_parts_give_the_scores_and_warnings_of_the_whole(net, table, convert, request):
    rows = table[: 5 * PART + 3].astype({"label": object})
    rows.loc[[70, 200, 300], "label"] = "second", "first", "second"
    rows.loc[[3, 130], "x"] = np.nan
    rows.loc[[130, 321], "label"] = None
    rows.loc[[140, 260, 261], "y"] = 1e100, -1e39, np.inf
    expected = [outcome(method, rows) for method in (net.log_prob_by_column, net.schema.encode)]
    request.getfixturevalue("short_parts")
    found = [outcome(method, convert(rows)) for method in (net.log_prob_by_column, net.schema.encode)]
    np.testing.assert_equal(found, expected)
    (scores, (unseen, missing)), (encoded, _) = found
    assert unseen.endswith("'second', 'first'")
    assert missing.startswith("3 of 323 rows have missing cells, in 'x', 'label'")
    np.testing.assert_array_equal(scores, net.log_prob_by_column(encoded))
    assert np.isfinite(scores[[140, 260]]).all()


@pytest.mark.usefixtures("short_parts")
def test_later_parts_are_scored_in_other_threads_and_in_float32(columns):
    calls = []

    def score(rows, cells):
        calls.append((threading.current_thread() is caller, rows.dtype, cells))
        return rows

    caller, x = threading.current_thread(), np.arange(3.0 * PART)
    np.testing.assert_array_equal(score_table(columns.select([0]), {"x": x}, score, (), ()), x)
    assert calls == [(own, np.float32, len(x)) for own in (True, False, False)]


@pytest.mark.usefixtures("short_parts")
def test_an_error_in_a_later_part_reaches_the_caller(net, table):
    rows = table[: 4 * PART].astype({"x": object})
    rows.loc[3 * PART, "x"] = "none"
    with pytest.raises(ValueError, match="column 'x' must hold numbers"):
        net.log_prob(rows)


@pytest.mark.usefixtures("short_parts")
def test_a_traced_network_scores_a_table_of_several_parts(net, table):
    rows = table[: 3 * PART]
    np.testing.assert_allclose(jax.jit(lambda net: net.log_prob(rows))(net), net.log_prob(rows), atol=1e-4)


def test_a_table_is_centred_for_a_network_that_was_fitted_on_an_array():
    array = 1e9 + np.random.default_rng(0).normal(size=(200, 1))
    with pytest.warns(UserWarning, match="float32 cannot hold the detail"):
        net = jd.fit(array)
    np.testing.assert_array_equal(net.log_prob(pd.DataFrame(array)), net.log_prob(array))
    np.testing.assert_array_equal(net.log_prob({0: array[0, 0]}), net.log_prob(array[:1]))
