"""Commands that write a table's rows copy its known cells, and give each record a line."""

import csv
import io

import numpy as np
import pandas as pd
import pytest

import jdentree as jd
from tests.cli.helpers import frame

HEADER = ["branch", "account", "area", "fee", "opened", "active"]


def lines(output):
    return list(csv.reader(io.StringIO(output.out), delimiter=";"))


@pytest.fixture(scope="module")
def records():
    rng = np.random.default_rng(5)
    choices = (
        ["007", "012", "120"],
        ["12345678901234567891", "12345678901234567892"],
        ["NA", "Europe", " Asia"],
        [f"{fee}.{rest},50 €" for fee in (1, 2) for rest in range(100, 900, 70)],
        [f"{day}/3/24" for day in range(1, 29)],
        ["TRUE", "FALSE"],
    )
    cells = np.column_stack([rng.choice(own, 80) for own in choices])
    cells[rng.random(cells.shape) < 0.1] = ""
    cells[[0, 40, 41]] = ""
    return cells


@pytest.fixture(scope="module")
def path(records, tmp_path_factory):
    path = tmp_path_factory.mktemp("echo") / "t.csv"
    path.write_text("".join(";".join(row) + "\n" for row in [HEADER, *records]), encoding="utf-8")
    return path


def check_filled(found, records):
    known = records != ""
    np.testing.assert_array_equal(found[known], records[known])
    assert (found != "").all()
    for j in (0, 1, 5):
        assert set(found[:, j]) <= set(records[:, j])


def test_impute_and_score_keep_every_record_and_known_cell(run, path, records, tmp_path):
    run("fit", path, "-o", tmp_path / "m")
    output = run("impute", tmp_path / "m", path)
    header, *found = lines(output)
    assert header == HEADER
    check_filled(np.array(found), records)
    (tmp_path / "filled.csv").write_text(output.out, encoding="utf-8")
    assert run("impute", tmp_path / "m", tmp_path / "filled.csv").out == output.out
    _, *scores = run("score", tmp_path / "m", path, "--keep", "branch").out.splitlines()
    assert [line.partition(",")[0] for line in scores] == list(records[:, 0])


def test_imputations_keep_every_record_and_known_cell(run, path, records):
    header, *found = lines(run("imputations", path, "-m", 1))
    original, completed = np.array(found)[:, 2:].reshape(2, *records.shape)
    assert header == [".imp", ".id", *HEADER]
    np.testing.assert_array_equal(original, records)
    check_filled(completed, records)


def test_given_rows_are_copied_and_the_draws_follow_their_form(run, tmp_path):
    (tmp_path / "t.csv").write_text("dose;effect\n" + "1,50;0,25\n2,50;0,75\n" * 20)
    run("fit", tmp_path / "t.csv", "-o", tmp_path / "m", "--given", "dose")
    header, *drawn = lines(run("sample", tmp_path / "m", "-n", 2, "--given-rows", tmp_path / "t.csv"))
    doses, effects = zip(*drawn, strict=True)
    assert (header, doses) == (["dose", "effect"], ("1,50", "1,50", "2,50", "2,50") * 20)
    assert all("," in effect for effect in effects)


def test_na_that_a_model_never_saw_is_kept_if_the_blanks_are_empty(run, tmp_path):
    jd.save(jd.fit({"state": ["NY", "TX", "TX"] * 9, "n": [1, 2, 2] * 9}), tmp_path / "m")
    for blank, state in (("", "NA"), ("NA", "TX"), ("1", "TX")):
        (tmp_path / "t.csv").write_text(f"state;n\nNA;2\nNY;{blank}\n")
        assert lines(run("impute", tmp_path / "m", tmp_path / "t.csv"))[1] == [state, "2"]


def test_cells_of_parquet_and_workbooks_are_copied(run, tmp_path):
    cells = ["1", "9007199254740993", "", "4"] * 10
    table = pd.DataFrame(
        {"key": pd.array([int(c) if c else None for c in cells]), "code": ["01", "", "2", "2"] * 10}
    )
    table.mask(table == "").to_parquet(tmp_path / "t.parquet")
    table.assign(key=cells).to_excel(tmp_path / "t.xlsx", index=False)
    for path in (tmp_path / "t.parquet", tmp_path / "t.xlsx"):
        found = frame(
            run("imputations", path, "-m", 1, "--discrete", "key"), dtype=str, keep_default_na=False
        )
        assert (list(found.key[:40]), list(found.code[:40])) == (cells, list(table.code))
        assert (set(found.key[40:]), set(found.code[40:])) == (set(cells) - {""}, {"01", "2"})


@pytest.mark.parametrize(
    ("content", "count"),
    [
        ("x,y,label\n,,\n1,2,a\n,,\n\n1,2,a\n", 4),
        ("x,y,label\n1,2,a\n,,\n,,\n", 1),
        ("x,y,label\n1,2,a\n2,3,a\n,,\n3,5,Total\n", 2),
        ("x,y,label\n,,\n", 1),
        ("x\n1\n\n2\n\n", 3),
        ('x\n1\n""\n', 2),
    ],
)
def test_which_blank_lines_are_records(run, saved, tmp_path, content, count):
    (tmp_path / "t.csv").write_text(content)
    written = run("impute", saved, tmp_path / "t.csv").out.splitlines()[1:]
    assert sum("Total" not in line for line in written) == count
