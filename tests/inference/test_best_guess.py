import jax
import numpy as np
import pandas as pd
import pytest

import jdentree as jd

ROWS = 1500


def with_gaps(table, seed=1):
    return table[:300].mask(np.random.default_rng(seed).random((300, table.shape[1])) < 0.6)


@pytest.fixture(scope="module")
def cars():
    """The commonest model is not of the commonest make, and none has the median length."""
    rng = np.random.default_rng(0)
    model = rng.choice(7, ROWS, p=[0.25, 0.15, 0.14, 0.13, 0.11, 0.11, 0.11])
    length = np.array([3.5, 4.9, 5.2, 5.5, 4.1, 3.8, 4.4])[model] + rng.normal(0, 0.02, ROWS)
    return pd.DataFrame(
        {
            "model": np.array(list("abcdefg"))[model],
            "make": np.array(list("xyyyzzz"))[model],
            "length": length.round(3),
            "age": rng.normal(size=ROWS),
        }
    )


@pytest.mark.parametrize(
    "graph",
    [
        {"make": ["model"], "length": ["model"]},
        {"model": ["make"], "length": ["model"], "age": ["model", "make"]},
    ],
)
def test_labels_and_the_numbers_that_they_fix_go_together(cars, graph):
    filled = jd.fit(cars, graph=graph).impute(with_gaps(cars))
    true = cars.groupby("model").agg({"make": "first", "length": "median"}).loc[filled.model]
    assert filled.make.tolist() == true.make.tolist()
    assert np.abs(filled.length.to_numpy() - true.length).max() < 0.1


def test_the_row_with_the_fewest_wrong_labels_is_chosen_under_jit_too(cars):
    """Of the pairs that exist, (b, y) expects 0.15 + 0.42 right labels and (a, x) only 0.25 + 0.25."""
    net = jd.fit(cars[["model", "make"]], graph={"make": ["model"]})
    row = np.full((1, 2), np.nan, np.float32)
    for impute in net.impute, jax.jit(net.impute):
        (filled,) = net.schema.decode(impute(row)).itertuples()
        assert filled.make == "y"
        assert filled.model in "bcd"


def test_orders_hold_among_filled_cells():
    rng = np.random.default_rng(0)
    seats = rng.integers(20, 200, ROWS)
    sold = rng.binomial(seats, rng.random(ROWS))
    held = rng.binomial(seats - sold, 0.97)
    opened = rng.normal(0, 100, ROWS)
    table = pd.DataFrame({"seats": seats, "sold": sold, "held": held, "opened": opened.round(1)})
    table["closed"] = (opened + rng.exponential(2, ROWS)).round(1)
    table["clerk"] = opened + rng.normal(0, 100, ROWS)
    graph = {"sold": ["seats"], "held": ["seats", "sold"], "closed": ["opened"], "clerk": ["opened"]}
    filled = jd.fit(table, graph=graph).impute(with_gaps(table), draws=2048)
    assert (filled.sold + filled.held <= filled.seats).all()
    assert (filled.opened <= filled.closed).all()


def test_cells_that_fit_together_keep_their_own_medians():
    rng = np.random.default_rng(0)
    z = rng.normal(size=(4, 4000)).cumsum(axis=0)
    table = pd.DataFrame(z.T, columns=list("abcd"))
    net = jd.fit(table, graph={"b": ["a"], "c": ["b"], "d": ["c"]})
    filled = net.impute(table[:300].assign(b=np.nan, c=np.nan))
    rise = (table.d - table.a)[:300]
    assert np.abs(filled.b - filled.a - rise / 3).mean() < 0.12
    assert np.abs(filled.c - filled.a - 2 * rise / 3).mean() < 0.12
