"""Rules in words."""

import numpy as np
import pandas as pd
import pytest

import jdentree as jd
from jdentree import export

ROWS = 500
RNG = np.random.default_rng(0)
COUNT, SMALL = RNG.integers(300, size=ROWS), RNG.integers(1, 20, ROWS)
PRICE, FEE = RNG.lognormal(3, 0.7, ROWS).round(2), RNG.uniform(0, 9, ROWS).round(2)
START, DAYS = pd.Timestamp("2020-01-01") + pd.to_timedelta(COUNT, "D"), pd.to_timedelta(SMALL, "D")


def last_column(table):
    *parents, target = table
    return export.text(jd.fit(table, graph={target: parents})[target])


@pytest.mark.parametrize(
    ("rule", "table"),
    [
        ("b = a + 1234567", {"a": COUNT, "b": COUNT + 1234567}),
        ("b = a - 123456.78", {"a": PRICE, "b": (PRICE - 123456.78).round(2)}),
        ("b = 1609.344 * a", {"a": PRICE, "b": (1609.344 * PRICE).round(2)}),
        ("cash = fee - q * p", {"q": SMALL, "p": PRICE, "fee": FEE, "cash": (FEE - SMALL * PRICE).round(2)}),
        ("due = start + 30 days", {"start": START, "due": START + pd.Timedelta(days=30)}),
        ("due = start - 36 hours", {"start": START, "due": START - pd.Timedelta(hours=36)}),
        ("end >= start + 1 day", {"start": START, "end": START + DAYS}),
        ("end = start + nights * 1 day", {"start": START, "nights": SMALL, "end": START + DAYS}),
        (
            "when = elapsed * 1 second + 2020-09-13 12:28:43",
            {"elapsed": COUNT, "when": pd.to_datetime(COUNT + 1600000123, unit="s")},
        ),
    ],
)
def test_a_rule_reads_as_it_was_made(rule, table):
    assert f"  {rule}  (100.0% of rows)" in last_column(table).splitlines()


def test_a_difference_of_times_names_its_unit():
    assert "Conditional(end - start (seconds)" in last_column({"start": START, "end": START + DAYS})


def test_one_exception_does_not_round_to_all_rows():
    a = np.random.default_rng(0).integers(300, size=2500)
    assert "b = a + 7  (99.96% of rows)" in last_column({"a": a, "b": a + 7 + 40 * (np.arange(2500) == 0)})


def test_a_code_without_exceptions_holds_in_all_rows():
    rng = np.random.default_rng(0)
    u, v = np.where(rng.random(2000) < 0.04, 50, rng.normal([[45], [60]], 9, (2, 2000)).round(3))
    assert "v = 50 just where u = 50  (100.0% of rows)" in last_column({"u": u, "v": v})
