"""The commands that open the manual's page, and how they spell what they write."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jdentree.cli import sampling
from tests.cli.helpers import frame

PAGE = Path(__file__).parents[2] / "docs" / "cli.md"


@pytest.fixture
def sales(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng, count = np.random.default_rng(0), 600
    units = rng.integers(1, 9, count)
    return pd.DataFrame(
        {
            "id": np.arange(count),
            "units": units,
            "rating": pd.Series(rng.integers(1, 6, count), dtype="Int64").mask(rng.random(count) < 0.2),
            "price": (10 * units + rng.normal(0, 3, count)).round(2),
        }
    )


def test_the_opening_commands_run_as_written(run, sales):
    sales[:250].to_excel("sales.xlsx", index=False)
    sales[250:500].to_csv("earlier.csv", index=False)
    sales[500:].to_csv("new.csv", index=False)
    block = re.search(r"```sh\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL)[1]
    for line in block.splitlines():
        command, _, path = line.partition(" > ")
        program, *arguments = shlex.split(command)
        output = run(*arguments).out
        assert program == "jdentree"
        assert output
        if path:
            Path(path).write_text(output, encoding="utf-8")
    assert pd.read_csv("fake.csv").rating.isna().any()
    assert pd.read_csv("filled.csv").notna().all(axis=None)
    assert pd.read_csv("prices.csv").id.tolist() == sales.id[500:].tolist()


def test_whole_numbers_with_blanks_have_no_point(run, sales):
    sales[["rating", "price"]].to_csv("t.csv", index=False)
    assert "rating: whole numbers from 1 to 5;" in run("fit", "t.csv", "-o", "m").err
    run("fit", "t.csv", "-o", "rating", "--target", "rating", "--learner", "cart")
    for column, *arguments in (
        ("rating", "sample", "m", "-n", 100, "--missing"),
        ("rating", "imputations", "t.csv", "-m", 2),
        ("quantile_0.5", "predict", "rating", "t.csv"),
    ):
        assert {"3"} <= set(frame(run(*arguments), dtype=str)[column].dropna()) <= set("0123456")


def test_expected_cells_are_spelled_as_their_column_is(run, sales):
    table = sales[["rating"]].assign(day=pd.Timestamp("2023-01-01") + pd.to_timedelta(sales.id % 90, "D"))
    table.to_csv("t.csv", index=False)
    run("fit", "t.csv", "-o", "m")
    Path("odd.csv").write_text("rating,day\n3,1990-01-01\n70,2023-02-01\n")
    found = frame(run("score", "m", "odd.csv", "--expected"), dtype=str)
    assert found.blame.tolist() == ["day", "rating"]
    assert re.fullmatch(r"2023-02-\d\d", found.expected[0])
    assert found.expected[1] == "3"


def test_a_column_of_fractions_keeps_its_point_in_a_part_that_happens_to_be_whole(run, sales, monkeypatch):
    (sales[["units"]] / 2).assign(price=sales.price).to_csv("t.csv", index=False)
    run("fit", "t.csv", "-o", "m")
    monkeypatch.setattr(sampling, "_SAMPLE_ROWS", 1)
    drawn = set(frame(run("sample", "m", "-n", 20), dtype=str).units)
    assert drawn <= {str(units / 2) for units in range(10)}
    assert any(cell.endswith(".0") for cell in drawn)
