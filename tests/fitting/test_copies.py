"""Copies of rows are not new evidence, and rows that repeat by chance are."""

import numpy as np
import pandas as pd
import pytest

import jdentree as jd
from jdentree.fitting.copies import without_copies
from jdentree.tables.infer import infer_columns
from tests.helpers import drawn, mixed_table


def measured(rows, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(rng.normal(size=(rows, 1)) + rng.normal(size=(rows, 3)), columns=list("abc"))


def merged(table, weights=None):
    cells = dict(table.reset_index(drop=True).items())
    columns = infer_columns(cells, (), {}, False, needed=cells)
    return without_copies(columns, columns.encode(cells), np.ones(len(table)) if weights is None else weights)


def repeated(table, counts):
    return table.loc[table.index.repeat(counts)].sample(frac=1, random_state=0)


COUNTS = {
    "eight copies": lambda rng, rows: 8,
    "a resample": lambda rng, rows: rng.poisson(3, rows),
    "a join": lambda rng, rows: rng.geometric(0.2, rows),
}


@pytest.mark.parametrize("counts", COUNTS)
def test_copies_score_new_rows_about_as_their_originals_do(counts):
    table, fresh = measured(500), measured(3000, 1)
    copies = repeated(table, COUNTS[counts](np.random.default_rng(0), 500))
    assert jd.fit(copies).log_prob(fresh).mean() > jd.fit(table).log_prob(fresh).mean() - 0.12


def test_copies_gain_no_arcs():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 4))).assign(label=list("abc") * 100)
    assert not any(jd.fit(repeated(table, 6)).graph.values())


def test_the_distribution_is_that_of_the_table_as_given():
    table = mixed_table(1500)
    joined = repeated(table, np.where(table.x > 0, 5, 1))
    net = jd.fit(joined, graph={})  # a trend would smooth the step at zero
    assert (drawn(net).x > 0).mean() == pytest.approx((joined.x > 0).mean(), abs=0.02)


def test_each_row_keeps_the_weight_of_its_copies():
    rng, table = np.random.default_rng(0), measured(400).assign(key=range(400))
    joined = repeated(table.assign(a=table.a.mask(table.b > 1)), rng.geometric(0.3, 400))
    kept, weights = merged(joined, survey := rng.uniform(1, 3, len(joined)))
    assert len(kept) == 400
    np.testing.assert_allclose(weights, np.bincount(joined.key, survey)[joined.key.iloc[kept]])


def test_a_common_row_stays_common_evidence():
    table = measured(1000)
    table[:400] = 0.0
    assert merged(table) is None
    kept, weights = merged(pd.concat([table] * 3))
    assert len(kept) == 1000 and (weights == 3).all()


def by_chance():
    rng, rows = np.random.default_rng(0), 5000
    count, price = rng.integers(1, 100, rows), rng.choice([1.5, 2.25, 7.99, 31.4], rows)
    near = rng.integers(500, size=(rows, 1)) + rng.integers(3, size=(rows, 3)).cumsum(axis=1)
    return {
        "labels": pd.DataFrame(rng.random((rows, 30)) < 0.03),
        "zeros and ones": pd.DataFrame(rng.random((rows, 30)) < rng.beta(0.3, 5, (rows, 1))) * 1.0,
        "counts": pd.DataFrame(rng.poisson(rng.gamma(2, 3, (rows, 1)), (rows, 4))),
        "rounded": (3 * measured(rows)).round(),
        "a product": pd.DataFrame({"count": count, "price": price, "total": count * price}),
        "one number thrice": pd.DataFrame({"count": count, "log": np.log(count), "root": count**0.5}),
        "close numbers": pd.DataFrame(near),
        "two columns": repeated(measured(300)[["a", "b"]], 5),
    }


@pytest.mark.parametrize("name", by_chance())
def test_rows_that_repeat_by_chance_all_stay(name):
    table = by_chance()[name]
    assert table.duplicated().mean() > 0.1 and merged(table) is None
