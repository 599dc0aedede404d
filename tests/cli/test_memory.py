"""A model remembers how its table was read."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jdentree as jd
from jdentree.cli.hints import Hints, Memory
from jdentree.cli.main import main
from jdentree.cli.reading import open_stream
from jdentree.model import parts_of
from tests.cli.helpers import frame

FEBRUARY, JANUARY = pd.Timestamp("2024-02-01"), pd.Timestamp("2024-01-02")


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("memory"), np.random.default_rng(0)
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(90, size=60), "D")
    table = pd.DataFrame({"price": rng.uniform(1, 2, 60).round(3), "day": days, "ok": ["TRUE", "FALSE"] * 30})
    table.loc[0, "price"] = -999
    table.to_csv(folder / "t.csv", sep=";", decimal=",", date_format="%d/%m/%Y", index=False)
    assert main(["fit", str(folder / "t.csv"), "-o", str(folder / "m"), "--missing=-999"]) == 0
    return folder / "m"


def read(model, tmp_path, content, memory=None, **hints):
    parts = parts_of(jd.load(model))
    (tmp_path / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    memory = replace(Memory.from_json(parts.reading), **memory or {})
    with open_stream(str(tmp_path / "t.csv"), Hints(**hints), memory, print, parts.columns[:2]) as stream:
        return next(stream.parts([])).rows.fillna(0).iloc[0].tolist()


def test_score_needs_no_flags(run, model, tmp_path):
    (tmp_path / "t.csv").write_text("price;day;ok\n1,234;01/02/2024;true\n-999;01/02/2024;true\n")
    rows = {"price": [1.234, None], "day": [FEBRUARY] * 2, "ok": [True] * 2}
    scores = frame(run("score", model, tmp_path / "t.csv")).log_prob
    np.testing.assert_allclose(scores, jd.load(model).log_marginal(rows), rtol=1e-6)
    assert run("show", model).out.endswith("--decimal , --date-order dmy --missing -999\n")


def test_impute_spells_new_cells_like_the_others(run, model, tmp_path):
    (tmp_path / "t.csv").write_text("price;day;ok\n1,234;01/02/2024;TRUE\n1,5;2/2/2024;FALSE\n-999;;NA\n")
    last = run("impute", model, tmp_path / "t.csv").out.splitlines()[-1]
    assert re.fullmatch(r"1,\d{1,3};\d\d/0[123]/2024;(TRUE|FALSE)", last)


def test_parquet_has_the_same_missing_values(run, model, tmp_path):
    pd.DataFrame({"price": [-999.0, None], "day": FEBRUARY, "ok": True}).to_parquet(tmp_path / "t")
    first, second = frame(run("score", model, tmp_path / "t")).log_prob
    assert first == pytest.approx(second, abs=0.1)


@pytest.mark.parametrize(
    ("content", "settings", "first"),
    [
        ("price;day\nNA;1/2/24\n", {}, [0, FEBRUARY]),
        ("price;day\n1.234;01/02/2024\n1.5;01/31/2024\n", {}, [1.234, JANUARY]),
        ("price,day\n1.234,2024-02-01\n", {}, [1.234, FEBRUARY]),
        ("price;day\n1,234;01/02/2024\n", {"decimal": ".", "date_order": "mdy"}, [1234, JANUARY]),
        ("price;day\n-999;01/02/2024\n", {"missing": ()}, [-999, FEBRUARY]),
        ("price;day\n1;01.02.2024\n", {"memory": {"date_order": "mdy"}}, [1, FEBRUARY]),
        ("price;day\n1;24/02/01\n", {"memory": {"date_order": "ymd", "date_forms": ("/2",)}}, [1, FEBRUARY]),
        ("price~day\n1~01/02/2024\n", {"memory": {"delimiter": "~"}}, [1, FEBRUARY]),
        ("a;b\nc;d\nprice;day\n1;01/02/2024\n", {"memory": {"header_row": 3}}, [1, FEBRUARY]),
        ("price;day\n1;01/02/2024\n", {"memory": {"header_row": 3}}, [1, FEBRUARY]),
        (
            "price;day;Ижиця\n1;01/02/2024;\n".encode("cp1251"),
            {"memory": {"encoding": "cp1251"}},
            [1, FEBRUARY],
        ),
    ],
)
def test_flags_and_the_file_come_before_memory(model, tmp_path, content, settings, first):
    assert read(model, tmp_path, content, **settings) == first


@pytest.mark.parametrize(
    ("content", "flag"),
    [("price\tday\n1,234\t01/02/2024\n", "--decimal"), ("price;day\n1;01-02-2024\n", "--date-order")],
)
def test_a_file_of_another_form_is_still_in_doubt(model, tmp_path, content, flag):
    with pytest.raises(ValueError, match=flag):
        read(model, tmp_path, content)


@pytest.mark.parametrize(
    "record",
    [
        "{",
        "[]",
        '{"decimal": []}',
        '{"missing": [1]}',
        '{"encoding": "zlib"}',
        '{"header_row": -1}',
        "[" * 10**5,
    ],
    ids=range(7),
)
def test_a_damaged_record_is_one_line(run, net, tmp_path, record):
    jd.save(jd.Network(replace(parts_of(net), reading=record)), tmp_path / "m")
    assert "how its table was read is damaged" in run("score", tmp_path / "m", "t.csv", status=1).err


def test_older_and_newer_records_are_read():
    old = jd.load(Path(__file__).parents[1] / "saved" / "cart-1.jd")
    assert Memory.from_json(parts_of(old).reading) == Memory.from_json('{"later": 1}') == Memory()
