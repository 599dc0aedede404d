"""A model holds no one's name or record, and no row's number."""

import warnings

import numpy as np
import pandas as pd
import pytest

import jdentree as jd
from jdentree.tables.infer import infer_columns
from tests.helpers import drawn


def modelled(table, discrete=(), needed=()):
    with warnings.catch_warnings(action="ignore"):
        return infer_columns(dict(pd.DataFrame(table).items()), discrete, {}, False, needed)


def tickets(rows=600):
    rng = np.random.default_rng(0)
    own = rng.random(rows) < 0.25
    note = np.where(own, [f"ring Ann on {i // 2}" for i in range(rows)], rng.choice(["late", "ok"], rows))
    return pd.DataFrame({"note": note, "minutes": rng.normal(10 + 20 * own, 2).round(1)})


def payslips(people=150, months=8):
    rng = np.random.default_rng(1)
    staff = pd.DataFrame({
        "worker": [f"w{i}" for i in range(people)],
        "hired": pd.Timestamp("1990-01-01") + pd.to_timedelta(rng.integers(0, 12_000, people), "D"),
        "pay": rng.lognormal(8, 0.4, people).round(2),
        "debt": rng.lognormal(9, 1, people).round() * (rng.random(people) < 0.6),
        "team": rng.choice(list("abc"), people),
    })  # fmt: skip
    rows = staff.loc[staff.index.repeat(months)].reset_index(drop=True)
    return rows.assign(hours=rng.normal(160, 12, len(rows)).round(1))


def test_rare_words_are_pooled_and_keep_their_share_and_their_relations(tmp_path):
    table = tickets()
    with pytest.warns(UserWarning, match="'note' has .* pooled"):
        jd.save(jd.fit(table), tmp_path / "m")
    net = jd.load(tmp_path / "m")
    assert net.schema.levels["note"] == ("late", "ok", "(rare)")
    assert b"Ann" not in (tmp_path / "m").read_bytes()
    fake = drawn(net, 3000)
    assert (fake.note == "(rare)").mean() == pytest.approx(table.note.str.contains("Ann").mean(), abs=0.03)
    assert fake.minutes[fake.note == "(rare)"].median() == pytest.approx(30, abs=1)
    assert jd.compare(table, fake[:600]).detection < 0.6
    with warnings.catch_warnings(action="error"):
        new, old = net.log_prob({"note": ["ring Bob", "(rare)"], "minutes": [30.0, 30.0]})
    assert new == old
    gappy = table.assign(minutes=np.nan)[:20]
    pd.testing.assert_series_equal(net.impute(gappy).note, gappy.note)


def test_declared_labels_and_a_few_rare_choices_stay():
    table = tickets()
    for columns in modelled(table, ["note"]), modelled(table.astype({"note": "category"})):
        assert set(columns[0].levels) == set(table.note)
    assert len(modelled({"fuel": np.repeat(list("abcdef"), [90, 50, 20, 9, 2, 1])})[0].levels) == 6
    assert modelled({"remark": ["none"] * 200 + list("abcd")})[0].levels == ("none", "(rare)")


@pytest.mark.parametrize(
    "key",
    [
        lambda names: names,
        lambda names: names.astype("category"),
        lambda names: names.str[1:].astype(int),
        lambda names: np.random.default_rng(0).integers(10**9, 10**10, 150)[names.str[1:].astype(int)],
    ],
)
def test_the_key_of_repeated_records_is_left_out_unless_it_is_named(key):
    table = payslips()
    table = table.assign(worker=key(table.worker), team=table.team.mask(table.hours > 175))
    assert modelled(table).names == tuple(table)[1:]
    assert modelled(table, discrete=["worker"]).names == modelled(table, needed=["worker"]).names == (*table,)


def test_a_key_that_fixes_little_stays_and_so_does_a_day_with_its_calendar():
    table = payslips().drop(columns=["hired", "debt"]).assign(flag=lambda t: t.worker == "w3")
    assert modelled(table).names == (*table,)
    day = np.arange(2000) // 5
    table = {"n": day, "a": day // 30, "b": day // 90, "c": day // 7, "d": day % 7, "x": np.sin(range(2000))}
    assert modelled(table).names == (*table,)


@pytest.mark.parametrize(
    ("dropped", "learner"),
    [([], "approximate"), (["worker"], "approximate"), pytest.param([], "ensemble", marks=pytest.mark.slow)],
)
@pytest.mark.filterwarnings("ignore:column .worker. is .* key")
def test_samples_do_not_repeat_the_numbers_of_records(dropped, learner):
    table = payslips().drop(columns=dropped)
    fake = drawn(jd.fit(table, learner=learner), 3000)
    assert fake.pay.isin(table.pay).mean() < 0.01
    assert fake.debt[fake.debt > 0].isin(table.debt).mean() < 0.03
    assert fake.hired.isin(table.hired).mean() < 0.04  # 150 of 12,000 days
    assert (fake.debt == 0).mean() == pytest.approx((table.debt == 0).mean(), abs=0.04)
    assert jd.compare(table, fake[:500]).copies == 0

    def near(people):
        hired = np.abs(fake.hired.to_numpy()[:, None] - people.hired.to_numpy()) < np.timedelta64(60, "D")
        return (hired & np.isclose(fake.pay.to_numpy()[:, None], people.pay, rtol=0.03)).any(axis=1).mean()

    staff = table[::8]
    assert near(staff) < 1.3 * near(staff.assign(pay=np.roll(staff.pay, 1)))


@pytest.mark.parametrize(
    ("name", "values", "key"),
    [
        ("Unnamed: 0", np.arange(300), True),
        ("ticket", np.random.default_rng(0).permutation(900)[:300] + 5000, True),
        ("patient_id", np.arange(300) ** 2, True),
        ("paid", np.arange(300) ** 2, False),
        ("grade", np.arange(300) % 80, False),
        ("day", np.arange(300), False),
        ("built", np.arange(1700, 2000), False),
        (0, np.arange(300), False),
    ],
)
def test_a_row_number_is_left_out_and_an_axis_is_not(name, values, key):
    table = {name: values, "level": np.sin(range(300))}
    assert (name not in modelled(table).names) == key
    assert name in modelled(table, needed=[name]).names


def test_a_fit_names_a_row_number_and_how_to_keep_it():
    table = {"row": np.arange(50), "level": np.sin(range(50))}
    with pytest.warns(UserWarning, match="'row' looks like a key or a row number.*left out.*bounds"):
        assert jd.fit(table).schema.names == ("level",)
    assert jd.fit(table, bounds={"row": (None, None)}).schema.names == ("row", "level")


def test_several_rankings_are_measurements():
    table = {
        name: np.random.default_rng(i).permutation(80) for i, name in enumerate(["wealth", "crime", "rain"])
    }
    assert modelled(table).names == (*table,)
