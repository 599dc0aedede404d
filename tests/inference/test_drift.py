import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jdentree as jd
from jdentree import export

GRAPH = {"b": ["a"], "count": ["b"], "kind": ["b"], "note": ["kind"]}


def chain(rows, seed, start=0.0, shift=0.0, slope=1.0, spread=1.0, odds=0.0, blanks=0.1):
    rng = np.random.default_rng(seed)
    a = rng.normal(start, size=rows)
    b = slope * a + shift + spread * rng.normal(size=rows) / 2
    kind = np.where(rng.logistic(size=rows) < 2 * b + odds - 1, "high", "low")
    note = np.where(rng.random(rows) < blanks, np.nan, (kind == "high") + rng.normal(size=rows))
    return pd.DataFrame({"a": a, "b": b, "count": rng.poisson(np.exp(b / 2)), "kind": kind, "note": note})


@pytest.fixture(scope="module")
def model():
    return jd.fit(chain(3000, 0), graph=GRAPH)


@pytest.mark.parametrize(
    ("change", "column", "words", "shifted"),
    [
        ({"start": 1}, "a", "higher", "a"),
        ({"shift": -0.2}, "b", "lower", "b - a"),
        ({"spread": 1.3}, "b", "more spread", "b - a"),
        ({"slope": 0.8}, "b", "depends differently on 'a'", "b - a"),
        ({"odds": 0.8}, "kind", "more 'high'", "(kind == 'high') - 1 / (1 + exp(1 - 2 * b))"),
        ({"blanks": 0.2}, "note", "more blanks", "note != note"),
    ],
)
def test_only_the_column_that_changed_is_blamed(model, change, column, words, shifted):
    reference, rows = chain(3000, 1), chain(3000, 2, **change)
    found = model.drift(reference, rows)
    assert found.index[found.p_value < 0.01].tolist() == [column]
    assert found.change.iloc[0] == words
    true = rows.eval(shifted).mean() - reference.eval(shifted).mean()
    assert found["shift"].iloc[0] == pytest.approx(true, abs=0.01)


def test_the_shift_of_a_column_with_a_rule_counts_only_the_rows_that_moved():
    def bills(seed, debts=1.0):
        rng = np.random.default_rng(seed)
        bill = rng.uniform(50, 150, 3000).round(2)
        owed = np.where(rng.random(3000) < 0.6, 0, debts * rng.uniform(1, 20, 3000))
        return pd.DataFrame({"bill": bill, "paid": (bill - owed).round(2)})

    model, reference, rows = jd.fit(bills(0), graph={"paid": ["bill"]}), bills(1), bills(2, 2.0)
    assert "paid = bill" in export.text(model)
    found = model.drift(reference, rows)
    assert found.index[found.p_value < 0.01].tolist() == ["paid"]
    true = rows.eval("paid - bill").mean() - reference.eval("paid - bill").mean()
    assert found["shift"]["paid"] == pytest.approx(true, rel=0.05)


def test_size_is_in_deviations_given_the_parents(model):
    assert model.drift(chain(3000, 1), chain(3000, 2, shift=0.2))["size"]["b"] == pytest.approx(0.4, abs=0.06)


@pytest.mark.parametrize("sizes", [(300, 300), (1000, 30)])
def test_no_change_raises_few_alarms_even_if_the_model_is_wrong(model, sizes):
    least = [
        model.drift(*(chain(size, [run, i], slope=-1) for i, size in enumerate(sizes))).p_value.min()
        for run in range(40)
    ]
    assert stats.kstest(least, "uniform", alternative="greater").pvalue > 0.05
    assert np.median(least) < 0.85


def test_new_labels_empty_columns_and_wild_values(model):
    rows = chain(1000, 2).assign(note=np.nan)
    rows.loc[:50, "kind"], rows.loc[:50, "count"] = "new", -7
    rows.loc[0, "a"] = np.inf
    with pytest.warns(UserWarning, match="not seen in training"):
        found = model.drift(chain(1000, 1), rows)
    assert found.change[found.p_value < 0.01].to_dict() == {
        "note": "more blanks",
        "kind": "more unseen labels",
        "count": "more very low values",
    }


def test_tables_that_cannot_be_tested(model):
    rows = chain(500, 1)
    with pytest.warns(UserWarning, match="hardly overlap in the parents of 'b'"):
        model.drift(rows, chain(500, 2).eval("a = a + 20"))
    with pytest.warns(UserWarning, match="`reference` looks like the training table"):
        model.drift(chain(3000, 0), rows)
    with pytest.raises(ValueError, match="`rows` has 0 rows"):
        model.drift(rows, rows[:0])
    with pytest.raises(ValueError, match="no column 'b'"):
        model.drift(rows.drop(columns="b"), rows)
