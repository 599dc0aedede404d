"""The rarer types of Arrow, polars and pandas, times with and without a zone, and very large floats."""

import datetime
from dataclasses import replace

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from jdentree.tables import filling, frames
from jdentree.tables.infer import infer_columns

LABELS = ["a", "b", None, "a"]
TIMES = pd.date_range("2024-01-01", periods=30, freq="7h")


def columns_of(table):
    return infer_columns(frames.read(table), (), {}, False, ())


def round_trip(table):
    columns = columns_of(table)
    cells = columns.decode(columns.encode(table)).c
    return cells.astype(object).where(cells.notna(), None).tolist()


@pytest.mark.parametrize(
    "values",
    [
        pa.array(LABELS, pa.string_view()),
        pa.array(LABELS).dictionary_encode(null_encoding="encode"),
        pa.array([10, 30, None, 10]).dictionary_encode(),
        pa.DictionaryArray.from_arrays(pa.array([0, 1, None, 0], "uint32"), pa.array("ab", pa.string_view())),
    ],
    ids=lambda values: str(values.type),
)
@pytest.mark.parametrize("holder", [pa.table, lambda c: pa.table(c).to_pandas(types_mapper=pd.ArrowDtype)])
def test_arrow_views_and_dictionaries_are_labels_that_can_be_filled(values, holder):
    table, cells = holder({"c": values}), values.to_pylist()
    assert columns_of(table)[0].levels == tuple(cells[:2])
    assert round_trip(table) == cells
    assert filling.filled(frames.as_frame(table).c, columns_of(table)[0], np.ones(4))[2] == cells[1]


@pytest.mark.parametrize("cells", [[1, 2, None, 7], [2**90, 2**91, None, 2**92]])
def test_polars_longest_integers_are_numbers(cells):
    assert round_trip(pl.DataFrame({"c": pl.Series(cells, dtype=pl.Int128)})) == cells


@pytest.mark.parametrize(("cell", "dtype"), [({"u": 1, "v": 2}, None), ([1, 2], pl.Array(pl.Int8, 2))])
def test_a_nested_column_is_named_if_it_is_modelled_and_else_carried(cell, dtype):
    table = pl.DataFrame({"c": pl.Series([cell] * 3, dtype=dtype)})
    with pytest.raises(TypeError, match=r"column 'c' holds lists, structs.*flattened; drop it"):
        columns_of(table)
    assert frames.as_frame(table).c.tolist() == [cell] * 3


@pytest.mark.parametrize("cells", [LABELS, [*TIMES.astype(str), None]], ids=["labels", "times"])
def test_a_blank_in_the_text_of_pandas_3_stays_blank_under_pandas_2(cells):
    (column,) = columns = columns_of({"c": cells})
    older = replace(column, dtype=str(np.dtype("str")))  # what pandas 2 takes the name "str" for
    found = older.decode(columns.encode({"c": cells})[:, 0])
    assert found.isna().tolist() == [cell is None for cell in cells]


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("form", [pd.Timestamp.to_pydatetime, pd.Timestamp.isoformat])
def test_a_mix_of_times_with_and_without_a_zone_is_named(first, form):
    cells = [form(time.tz_localize("UTC") if i % 2 == first else time) for i, time in enumerate(TIMES)]
    mixed = {"c": pd.Series(cells, dtype=object), "other": [True] * 30}
    for read in columns_of({"c": TIMES}).encode, columns_of:
        with pytest.raises(
            ValueError, match=r"'c' mixes times with a zone, such as 2024.*\+00:00, and without"
        ):
            read(mixed)


def test_times_must_have_a_zone_just_if_those_in_training_had():
    naive, zoned = columns_of({"c": TIMES}), columns_of({"c": TIMES.tz_localize("UTC")})
    with pytest.raises(ValueError, match=r"has no time zone, and .* 'c' is fitted on have one; add it"):
        zoned.encode({"c": TIMES})
    spellings = ["2024-01-01 01:00:00 +01:00", "20240101T00Z", "2023-12-31T19:00-0500"]
    np.testing.assert_array_equal(zoned.encode({"c": spellings}), naive.encode({"c": [TIMES[0]] * 3}))
    for text in spellings:
        with pytest.raises(ValueError, match=r"has a time zone, .* have none; remove it"):
            naive.encode({"c": [text]})


def test_times_among_dates_keep_their_hours():
    cells = [datetime.date(2024, 1, 1), *TIMES[1:].to_pydatetime()]
    assert round_trip({"c": pd.Series(cells, dtype=object)}) == list(TIMES)


def test_floats_too_large_for_fractions_are_no_keys_and_leak_no_warning():
    even = np.random.default_rng(0).uniform(1, 9, 200)
    for values in even * 1e29, (even * 1e9).astype(np.float32), 1e40 + even * 1e28:
        np.testing.assert_allclose(round_trip({"c": values}), values, rtol=1e-6)
    for values in even * 1e300, (even - 5) * 4e307:
        with pytest.raises(ValueError, match="change its units"):
            columns_of({"c": values})


def test_a_draw_beyond_a_short_float_stays_finite():
    columns = columns_of({"c": np.linspace(-6e4, 6e4, 50).astype(np.float16)})
    assert columns.decode(np.array([[-1e6], [1e6]])).c.tolist() == [-65504, 65504]
