import datetime
import decimal
import errno
import json
import os
import subprocess
import sys
import zipfile
from functools import partial
from itertools import product
from pathlib import Path

import chex
import jax
import numpy as np
import pandas as pd
import pytest

import jdentree as jd
from examples.own_leaf import Quadratic
from jdentree.runtime.values import from_json, to_json
from tests.helpers import RELEASED_KINDS, drawn, unspread

SAVED = Path(__file__).parents[1] / "saved"


@pytest.fixture
def path(net, tmp_path):
    jd.save(net, tmp_path / "net.jd")
    return tmp_path / "net.jd"


def rewrite(path, change):
    """Changes a saved model's header and arrays, and gives it valid checksums again."""
    with zipfile.ZipFile(path) as archive:
        header = json.loads(archive.read("model.json"))
        arrays = {
            name: np.frombuffer(archive.read(name), a["type"]).copy() for name, a in header["arrays"].items()
        }
    change(header, arrays)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("model.json", json.dumps(header))
        for name, array in arrays.items():
            archive.writestr(name, array.tobytes())


def test_a_network_comes_back_bit_for_bit(table, tmp_path):
    net = jd.fit(table)
    jd.save(net, tmp_path / "a")
    loaded = jd.load(tmp_path / "a")
    np.testing.assert_array_equal(loaded.log_prob(table), net.log_prob(table))
    pd.testing.assert_frame_equal(loaded.trace, net.trace)
    chex.assert_trees_all_equal(loaded, net)
    jd.save(loaded, tmp_path / "b")
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()


@pytest.mark.parametrize(
    ("name", "version"), [*product([*RELEASED_KINDS, "conditional"], [1, 2, 3]), ("smooth", 3), ("given", 3)]
)
def test_files_of_every_format_version_still_open(name, version, tmp_path):
    rows = pd.read_csv(SAVED / f"scores-{version}.csv", parse_dates=["when"])
    model = jd.load(SAVED / f"{name}-{version}.jd")
    scores = model.log_prob(rows.y, rows) if name == "conditional" else model.log_prob(rows)
    np.testing.assert_allclose(scores, rows[name], atol=1e-4)
    jd.save(model, tmp_path / "again")
    chex.assert_trees_all_equal(jd.load(tmp_path / "again"), model)


@pytest.mark.parametrize("name", ["searched", "switches", "telling"])
def test_the_optional_parts_of_version_2_open_whole(name, tmp_path):
    """Between them: a trace, a reading, centres, copulas, a trend of logits, switches and a telling arc."""
    rows, model = pd.read_csv(SAVED / "options-2.csv").dropna(), jd.load(SAVED / f"{name}-2.jd")
    scores = model.log_prob(rows.z, rows) if name == "switches" else model.log_prob(rows)
    np.testing.assert_allclose(scores, rows[name], atol=2e-3)
    jd.save(model, tmp_path / "again")
    with zipfile.ZipFile(SAVED / f"{name}-2.jd") as old, zipfile.ZipFile(tmp_path / "again") as new:
        assert {name.replace("centres", "clusters/means") for name in old.namelist()} <= set(new.namelist())
        before, after = (json.loads(archive.read("model.json")) for archive in (old, new))
    assert all(after[key] == before[key] for key in ("reading", "blanks", "trace"))


@pytest.mark.parametrize(
    ("name", "table"),
    [("trends", "trends"), ("paper", "trends"), ("rules", "rules"), ("rules-given", "rules")],
)
def test_the_optional_parts_of_version_3_answer_as_released(name, table, tmp_path):
    """The rows include blanks, unseen labels, broken rules and values far outside the training table.

    trends: a trend in each view, with and without bounds; a label's trend; a lookup; terms that round, fold
        and fill; and tilted scales.
    paper: linear boxes, one of them bounded.
    rules: equations, orders, a code, a gate, and a blank that tells of another column.
    rules-given: an equation, and two given columns, one of which has blanks.
    """
    rows, net = pd.read_csv(SAVED / f"{table}-3.csv"), jd.load(SAVED / f"{name}-3.jd")
    cells = rows[[f"{name} log_prob {column}" for column in net]].to_numpy()
    close = partial(np.testing.assert_allclose, rtol=1e-5, atol=2e-4)
    with pytest.warns(UserWarning, match="not seen in training|missing cells"):
        close(net.log_prob_by_column(rows), cells)
        close(net.log_prob(rows), cells.sum(axis=1))
        close(jax.jit(jd.Network.log_prob_by_column)(net, net.schema.encode(rows)), cells)
        for column in [column for column in net if f"{name} cdf {column}" in rows]:
            close(
                net[column].cdf(rows[column], rows, rounded=False),
                rows[f"{name} cdf {column}"],
                err_msg=column,
            )
            close(
                net[column].quantile(0.3, rows, rounded=False),
                rows[f"{name} quantile {column}"],
                err_msg=column,
            )
    jd.save(net, tmp_path / "again")
    chex.assert_trees_all_equal(jd.load(tmp_path / "again"), net)


def test_a_file_of_version_3_keeps_what_its_blanks_tell():
    rows = drawn(jd.load(SAVED / "rules-3.jd"), 2000, missing=True)
    blank = rows.tip.isna()
    assert blank[rows.kind == "a"].mean() == pytest.approx(0.8, abs=0.07)
    assert rows.mood[blank].mean() == pytest.approx(-3, abs=0.2)
    assert rows.mood[~blank].mean() == pytest.approx(1, abs=0.2)


def test_a_switch_takes_any_other_code_as_unseen_and_has_no_slope():
    model, rows = jd.load(SAVED / "switches-2.jd"), pd.read_csv(SAVED / "options-2.csv")
    switch = model.inputs.index(model.parents[1])
    given = np.tile(model.schema.encode(rows[:1]), (6, 1)).astype(np.float32)
    given[:, switch] = [0, 1, 2, -1, 0.5, np.nan]
    score = partial(unspread(model).log_prob, np.float32(rows.z[0]))
    seen, slope = jax.jit(
        lambda x: jax.jvp(score, (x,), (np.eye(x.shape[1], dtype=np.float32)[[switch] * 6],))
    )(given)
    assert seen[0] != seen[1]
    assert set(seen[2:].tolist()) == {float(seen[2])} <= set(seen[:2].tolist())
    assert not slope.any()


@pytest.mark.parametrize("kind", RELEASED_KINDS)
def test_a_file_of_version_2_answers_as_its_release_did(kind):
    rows, net = pd.read_csv(SAVED / "whole-2.csv"), jd.load(SAVED / f"whole-{kind}-2.jd")
    found = {
        "log_prob": net.log_prob(rows),
        "cdf": net["y"].cdf(rows.y, rows, rounded=False),
        "quantile": net["tip"].quantile(0.3, rows, rounded=False),
        "mean": net["y"].mean(rows),
        "probs": net["label"].probs(rows)[:, 1],
        "without x": net["y"].cdf(rows.y, rows.assign(x=np.nan), rounded=False),
    }
    for name, values in found.items():
        np.testing.assert_allclose(values, rows[f"{kind} {name}"], atol=1e-4, err_msg=name)
    jitted = jax.jit(jd.Network.log_prob)(net, net.schema.encode(rows))
    np.testing.assert_allclose(jitted, rows[f"{kind} log_prob"], atol=1e-4)


def test_a_file_of_version_2_keeps_its_calendar_text_and_blanks():
    rows = drawn(jd.load(SAVED / "approximate-2.jd"), 2000, missing=True)
    assert (rows.when.dt.day_of_week < 5).all()
    assert rows.stamp.str.fullmatch(r"20\d\d-\d\d-\d\dT\d\d:\d\d").all()
    assert (rows.tip.isna() == (rows.label == "a")).mean() > 0.95


def test_a_file_of_version_1_cannot_give_the_blanks_that_it_had(tmp_path):
    (tmp_path / "m").write_bytes((SAVED / "cart-1.jd").read_bytes())
    model = jd.load(tmp_path / "m")
    rewrite(
        tmp_path / "m",
        lambda header, _: [
            c.update(missing_route=True)
            for c in header["columns"]
            if not any(c["name"] in p for p in model.graph.values())
        ],
    )
    with pytest.raises(ValueError, match=r"does not say where .* is blank"):
        jd.load(tmp_path / "m").sample(jax.random.key(0), 5, missing=True)


@pytest.mark.parametrize(
    "value",
    [
        *(1, 1.0, True, "1", b"1", (1, ("a", 2.5)), float("inf"), 2**70, decimal.Decimal("1.10")),
        *(
            datetime.date(2024, 1, 2),
            datetime.datetime(2024, 1, 2, 3),
            datetime.time(4, 5),
            datetime.timedelta(1, 2),
        ),
        *(
            pd.Timestamp("2024-01-02", tz="Asia/Tokyo"),
            pd.Timedelta(5),
            pd.Period("2024Q1"),
            pd.Interval(0, 1.5),
        ),
    ],
    ids=repr,
)
def test_label_types_survive(value):
    back = from_json(json.loads(json.dumps(to_json(value), allow_nan=False)))
    assert (back, type(back)) == (value, type(value))


def test_a_label_that_cannot_be_saved_is_named(tmp_path):
    with pytest.raises(TypeError, match=r"cannot save column 'c'.*frozenset"):
        jd.save(jd.fit({"c": [frozenset("a"), frozenset("b")]}), tmp_path / "m")
    assert not list(tmp_path.iterdir())


def test_an_own_leaf_family_must_be_given(table, tmp_path):
    jd.save(jd.fit_conditional(table, "y", [], learner=jd.Learner(leaf=Quadratic())), tmp_path / "m")
    with pytest.raises(ValueError, match=r"'quadratic'.*leaves=\[family\]"):
        jd.load(tmp_path / "m")


def test_a_full_disk_leaves_the_earlier_file(net, path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        jd.save(net["y"], path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_a_kill_leaves_the_earlier_file(path):
    program = """
import os, sys, zipfile, jdentree as jd
model, write = jd.load(sys.argv[1])["y"], zipfile.ZipFile.writestr
def die(archive, *member):
    write(archive, *member), archive.fp.flush(), os.kill(os.getpid(), 9)
zipfile.ZipFile.writestr = die
jd.save(model, sys.argv[1])
"""
    before = path.read_bytes()
    assert subprocess.run([sys.executable, "-c", program, path], check=False).returncode == -9
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda h, a: h.update(version=5), "format version 5.*upgrade"),
        (lambda h, a: h.pop("columns"), "lacks 'columns'"),
        (lambda h, a: h["trees"][0].update(parents=[9]), "not other columns"),
        (lambda h, a: h["trees"][1].update(kind="joint"), "not of kind"),
        (lambda h, a: h["columns"][0].update(unit={"tuple": [1, 0, 0.1, 0.1]}), "column 'x' is not valid"),
        (lambda h, a: h["arrays"]["1/leaf"].update(shape=[10**12]), "reshape"),
        (lambda h, a: a["1/leaf"].put(0, 10**6), "out of range"),
        (lambda h, a: a["1/leaf"].sort(), "do not tile"),
        (lambda h, a: a["1/cells"].put(0, 5), "axis that it does not have"),
        (lambda h, a: a["1/cells"].put(-1, 0), "one node for each branch"),
        (lambda h, a: a["1/alpha"].put(0, np.nan), "not finite"),
        (lambda h, a: a["1/alpha"].put(0, 2), "sum to one"),
        (lambda h, a: a["1/params"].put(0, -1), "not valid linear"),
        (lambda h, a: a["2/probs"].put(0, 3), "sum to one"),
        (lambda h, a: a["scales/0/knots"].put(1, -99), "a scale does not rise"),
        (lambda h, a: a["scales/0/masses"].put(1, 0.5), "sum to one"),
        (lambda h, a: h["blanks"].update(columns=[7]), "not those of its columns"),
    ],
)
def test_what_the_scorer_trusts_is_checked(path, change, message):
    rewrite(path, change)
    with pytest.raises(ValueError, match=message):
        jd.load(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda h, a: a["1/weights"].put(0, 2), "sum to one"),
        (lambda h, a: a["1/bag_parents"].put(0, 1), "are not parents"),
        (lambda h, a: a["1/experts/0/knots"].put(3, -1), "does not rise"),
        (lambda h, a: a["1/experts/0/first"].put(0, 1e30), "too large"),
        (lambda h, a: a["1/trees/0/tails"].put(0, 0), "grid does not suit"),
        (lambda h, a: a["1/trees/1/alpha"].put(0, 2), "sum to one"),
        (lambda h, a: h["arrays"].pop("2/experts/0/bias"), "has the arrays"),
        (lambda h, a: h["trees"][2].update(parents=[0]), "wrong shape"),
    ],
)
def test_what_an_ensemble_trusts_is_checked(tmp_path, change, message):
    (tmp_path / "m").write_bytes((SAVED / "ensemble-1.jd").read_bytes())
    rewrite(tmp_path / "m", change)
    with pytest.raises(ValueError, match=message):
        jd.load(tmp_path / "m")


def test_damaged_bytes_are_refused_or_harmless(net, path):
    whole, rng, refused = path.read_bytes(), np.random.default_rng(0), 0
    for trial in range(300):
        damaged = bytearray(whole)
        place = rng.integers(len(whole)) if trial % 2 else rng.integers(-1000, 0)
        damaged[place] ^= 1 << rng.integers(8)
        path.write_bytes(damaged[:place] if trial % 5 == 0 else damaged)
        try:
            chex.assert_trees_all_equal(jd.load(path), net)
        except ValueError:
            refused += 1
    assert refused > 200


@pytest.mark.parametrize("name", ["approximate-1", "conditionalized-1", "ensemble-1", "approximate-2"])
def test_altered_arrays_are_refused_or_still_score(name, tmp_path):
    rng, rows = np.random.default_rng(0), pd.read_csv(SAVED / f"scores-{name[-1]}.csv", parse_dates=["when"])

    def alter(header, arrays):
        array = arrays[rng.choice([name for name in arrays if len(arrays[name])])]
        array[rng.integers(len(array))] = rng.choice([-2, -1, 0, 1, 2, 3, 2**23, 2**31 - 1])

    for _ in range(150):
        (tmp_path / "m").write_bytes((SAVED / f"{name}.jd").read_bytes())
        rewrite(tmp_path / "m", alter)
        try:
            model = jd.load(tmp_path / "m")
        except ValueError:
            continue
        assert np.isfinite(model.log_prob(rows)).all()


def test_a_failed_save_names_the_file(net, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.EFBIG, "File too large")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="File too large") as caught:
        jd.save(net, tmp_path / "m")
    assert (caught.value.filename, os.listdir(tmp_path)) == (str(tmp_path / "m"), [])
